"""What `realisation = "auto"` picks, and what it says."""

import json
from functools import cache

import pytest

from hil.targets import Target
from offline_design.analysis import Judge
from offline_design.backstepping.gains.synthesis import design
from offline_design.backstepping.realisations.acceptance import Acceptance
from offline_design.backstepping.realisations.delay_line import delay_line
from offline_design.backstepping.realisations.selection import select
from runtime.compensator import Compensator
from tests.support.random_plants import random_spec


@cache
def designed(name):
    reflections = {"mild": 0.3, "wild": 3.0}
    if name in reflections:
        spec = random_spec(0, p=1, m=1, n_xi=1, varying=False, diagonal=False, reflection=reflections[name])
    else:
        spec = Target(name).spec
    return spec, design(spec)


def choice_for(name, model="independent", **loop):
    spec, gains = designed(name)
    return select(spec.with_(loop=loop, emulator={"model": model}), gains)


@pytest.mark.parametrize(
    ("keys", "kind", "states", "words"),
    [
        ({"realisation": "delay_line", "rate_hz": 100, "states": 9}, "delay_line", None, "is not used"),
        ({"realisation": "state_space"}, "state_space", 66, "asks for it"),
        ({"states": 41}, "state_space", 41, "asks for it"),
        ({"model": "matched"}, "state_space", 66, "matched"),
    ],
)
def test_what_the_file_asks_for_is_not_searched(keys, kind, states, words):
    choice = choice_for("coupled4", **keys)
    assert choice.form.kind == kind and states in (None, choice.form.n_states)
    assert words in choice.reason and not choice.rejected


def test_a_plant_that_nothing_can_stabilise_is_not_searched():
    choice = choice_for("wild")
    assert choice.form.n_states == 33 and "fastest waves grow" in choice.reason


def test_a_well_damped_plant_gets_the_smallest_state_space():
    choice = choice_for("canal")
    assert (choice.form.kind, choice.form.n_states, choice.rejected) == ("state_space", 16, ())


def test_unstable_and_slow_state_spaces_are_passed_over_with_their_faults():
    choice = choice_for("coupled4")
    faults = {item["states"]: item["fault"] for item in json.loads(json.dumps(choice.notes))["rejected"]}
    assert choice.form.kind == "delay_line"
    assert faults[66] == Acceptance.UNSTABLE and "decays at less than" in faults[130]
    assert faults[130] in choice.reason


def test_it_warns_of_a_delay_line_that_needs_the_wave_speed_closely():
    assert "wave speeds are 1 % off" in choice_for("drill_string").reason
    assert "wave speeds" not in choice_for("mild", rate_hz=30).reason


def test_the_rate_decides_which_is_cheaper():
    slow, fast = choice_for("mild", rate_hz=30), choice_for("mild", rate_hz=3000)
    assert slow.form.kind == "delay_line" and "cheaper than the smallest" in slow.reason
    assert fast.form.kind == "state_space" and "cheapest" in fast.reason


def test_without_a_good_candidate_the_best_stable_one_is_taken_and_its_fault_told():
    choice = choice_for("drill_string", rate_hz=100_000)
    assert choice.form.n_states == 513
    assert all(words in choice.reason for words in ("largest stable", "too coarse", "too long"))


def test_it_says_so_when_nothing_is_stable():
    choice = choice_for("coupled4", rate_hz=2, latency_ticks=8)
    assert choice.form.n_states == 66 and "none of up to 514 states is stable" in choice.reason
    compensator = Compensator(choice.form, 2, notes={"selection": choice.notes})
    reason = Judge(designed("coupled4")[0]).verdict(compensator).reason
    assert reason.endswith('try method = "robust", a higher rate, gentler gains or optimise = "margin".')


def test_a_lost_margin_is_a_fault_though_the_decay_is_kept():
    spec, gains = designed("mild")
    eager = spec.with_(design={"controller_poles": [-4], "observer_poles": [-5]})
    exact, brittle = (Compensator(delay_line(s, design(s)), 1000) for s in (spec, eager))
    standard = Acceptance(spec.plant, gains, Judge(spec), lambda: exact)
    assert standard.shortfall(exact) is None
    assert "under two thirds of the exact design's margin" in standard.shortfall(brittle)
