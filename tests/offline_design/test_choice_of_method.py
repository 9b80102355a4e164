"""What `auto` picks, that it does no harm, and that each piece of advice works when it is followed."""

import json
import os
import pty
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from offline_design.assessment import assess
from offline_design.methods import make_design
from pdeloop import Judge, PlantError, Target, design, discretise, load, loads, simulate

PUBLISHED = Path(__file__).parents[1] / "published"
FIVE = {"wave_speed": 0.05, "gain": 0.05}
# The mode at s = 0.3 is a second away from the input, so that one transit already costs a good deal.
UNSTABLE = """
[parameters]
growth = 0.3
seen = 1
[signals]
w = ["a"]
xi = ["x"]
u = ["u"]
[plant]
Lambda = [-1]
boundary = ["a(0) = u"]
ode = ["x' = growth*x + a(length)"]
sensor = ["seen*x + 0.01*a(length)"]
[loop]
rate_hz = 40
[emulator]
xi0 = [1]
"""


def verdict(spec):
    return discretise(spec).verdict["verdict"]


def test_the_papers_design_stays_where_it_holds_the_set():
    spec = Target("canal").spec
    chosen = discretise(spec.with_(uncertainty={"gain": 0.05}))
    assert "method" not in chosen.notes
    assert np.array_equal(chosen.form.A, discretise(spec, design(spec)).form.A)
    assert chosen.verdict["margins"]["gain"] == [0.95, 1.05]


def test_a_thin_margin_is_warned_of_and_stating_the_set_mends_it():
    spec = Target("drill_torsion").spec
    (warning,) = assess(make_design(spec))["warnings"]
    assert "wave speed is under 5 %" in warning
    advised = {key: float(value) for key, value in re.findall(r"(\w+) = ([\d.]+\d)", warning)}
    found = make_design(spec.with_(uncertainty=advised))
    assert found.compensator.notes["method_reason"] == "backstepping does not hold the set"
    assert (found.compensator.verdict["verdict"], assess(found)["warnings"]) == ("stable", [])
    assert found.compensator.n_states <= 12
    for speed, gain in ((0.95, 1.05), (1.05, 0.95)):
        assert simulate(spec, found.compensator, 60, speed=speed, gain=gain, snapshots=0).norm[-1] < 0.5


def test_a_loop_that_is_slower_than_its_plant_is_warned_of_and_the_robust_one_is_not():
    spec = load(PUBLISHED / "water_hammer_far_sensor.toml")
    assert any(
        'slowly than the plant does by itself. method = "robust"' in x
        for x in assess(make_design(spec))["warnings"]
    )
    found = make_design(spec.with_(design={"method": "robust"}))
    worth = assess(found)
    assert (worth["warnings"], worth["open_loop"]["slower"]) == ([], False)
    assert worth["open_loop"]["energy_ratio"] < 0.5
    assert found.judge.decays(found.compensator, 0.85 * 0.3)


def test_the_heat_exchanger_gets_a_stable_loop(cli):
    summary = json.loads(cli("design", PUBLISHED / "heat_exchanger.toml", "--json").stdout)
    assert (summary["method"], summary["verdict"], summary["warnings"]) == ("robust", "stable", [])
    assert summary["open_loop"]["energy_ratio"] < 1.001


def test_a_stable_plant_gets_a_stable_loop_even_where_backstepping_was_sized_badly():
    spec = Target("transmission_line").spec.with_(loop={"states": 8})
    harmful = make_design(spec.with_(design={"method": "backstepping"}))
    assert harmful.compensator.verdict["verdict"] == "unstable"
    assert 'method = "robust" does no harm' in assess(harmful)["warnings"][0]
    assert verdict(spec) == "stable"


def test_a_wrong_key_is_refused_and_not_designed_around():
    with pytest.raises(PlantError, match=r"design\.K: leaves"):
        discretise(Target("drill_torsion").spec.with_(design={"controller_poles": None, "K": [-1e6]}))


def test_the_same_file_gives_the_same_controller_and_other_units_an_equivalent_one():
    spec = loads(UNSTABLE).with_(uncertainty=FIVE)
    first = discretise(spec)
    assert first.to_bytes() == discretise(loads(spec.text)).to_bytes()
    scaled = UNSTABLE.replace("= u", "= u/1e6").replace(
        "x' = growth*x + a(length)", "1e3*x' = growth*x + 1e-4*a(length)"
    )
    scaled = (
        scaled.replace("[-1]", "[-1e-3]")
        .replace("= 40", "= 0.04")
        .replace("seen*x + 0.01*", "1e7*seen*x + 10*")
    )
    other, z = discretise(loads(scaled).with_(uncertainty=FIVE)), np.exp(1j * np.array([0.003, 0.03]))
    assert other.notes["tuning"]["worst_cost"] == pytest.approx(first.notes["tuning"]["worst_cost"], rel=0.01)
    np.testing.assert_allclose(other.frequency_response(z), 1e3 * first.frequency_response(z), rtol=0.1)


def test_effort_and_noise_trade_settling_for_a_calmer_input():
    spec = loads(UNSTABLE).with_(parameters={"growth": -0.05}, design={"order": 2})
    runs = [
        simulate(spec, discretise(spec.with_(design=keys)), 40)
        for keys in ({}, {"effort": 300}, {"noise": 3e3})
    ]
    (peak, *peaks), (left, *lefts) = zip(
        *((np.abs(run.u).max(), (run.norm**2).sum()) for run in runs), strict=True
    )
    assert max(peaks) < 0.6 * peak
    assert min(lefts) > left


def test_a_set_that_is_too_wide_gets_its_largest_part_which_then_holds():
    spec = loads(UNSTABLE).with_(uncertainty={"gain": [0.05, 4]}, design={"order": 2})
    found = make_design(spec)
    assert found.compensator.verdict["verdict"] == "unstable"
    assert 0.4 < found.compensator.notes["tuning"]["held_share"] < 1
    (warning,) = assess(found)["warnings"]
    held = tomllib.loads(warning.partition(" of it: ")[2])
    assert verdict(spec.with_(uncertainty=held)) == "stable"


@pytest.mark.parametrize("method", ["pi", "pid"])
def test_the_best_pid_is_the_controller_that_its_printed_gains_give(method):
    spec = loads(UNSTABLE).with_(uncertainty=FIVE, reference={"value": 2})
    tuned = discretise(spec.with_(design={"method": method}))
    gains = tuned.notes["tuning"]["gains"]
    assert ("kd" in gains, tuned.verdict["verdict"]) == (method == "pid", "stable")
    assert np.array_equal(tuned.form.A, discretise(spec.with_(controller=gains)).form.A)
    assert simulate(spec, tuned, 400, snapshots=0).y[-1] == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize(
    ("source", "changes", "message", "followed"),
    [
        (
            PUBLISHED / "string_with_mass.toml",
            {},
            "give the model the friction",
            {"plant": {"A": [[0, 0], [0, -0.2]]}},
        ),
        (
            UNSTABLE,
            {"parameters": {"seen": 0}},
            "s = 0.3 does not decay.* add a sensor",
            {"parameters": {"seen": 1}},
        ),
        (
            UNSTABLE,
            {"loop": {"rate_hz": 0.1, "latency_ticks": 4}},
            "rate_hz: .*raise it",
            {"loop": {"rate_hz": 10}},
        ),
        (
            UNSTABLE,
            {"parameters": {"growth": 1.1}, "design": {"method": "pi"}},
            'try method = "robust"',
            {"design": {"method": "robust"}},
        ),
        (
            UNSTABLE,
            {"design": {"method": "backstepping"}},
            'use method = "robust"',
            {"design": {"method": "robust"}},
        ),
        (
            UNSTABLE,
            {"parameters": {"growth": 12}, "loop": {"rate_hz": 400}},
            "nearer to where it grows",
            {"plant": {"length": 0.03}},
        ),
    ],
    ids=["lossless", "hidden mode", "slow loop", "no PI", "outside backstepping", "too far away"],
)
def test_a_refusal_says_why_and_its_advice_works(source, changes, message, followed):
    spec = (
        (load(source) if isinstance(source, Path) else loads(source))
        .with_(design={"order": 4})
        .with_(**changes)
    )
    with pytest.raises(PlantError, match=message):
        discretise(spec)
    assert verdict(spec.with_(**followed)) == "stable"


def test_the_advice_on_an_unstable_given_controller_works(cli, tmp_path):
    (tmp_path / "p.toml").write_text(UNSTABLE + "[controller]\nkp = 0.1\n")
    assert "--method robust" in json.loads(cli("design", "p.toml", "--json").stdout)["reason"]
    assert json.loads(cli("design", "p.toml", "--json", "--method", "robust").stdout)["verdict"] == "stable"


def test_rough_margins_hold_and_the_next_figure_does_not():
    target = Target("transmission_line")
    judge, compensator = Judge(target.spec), target.compensator
    assert judge.margins(compensator, rough=True).wave_speed == (0.98, 1.02)
    assert [judge.tolerates(compensator, speed=speed) for speed in (0.95, 0.98, 1.02, 1.05)] == [
        False,
        True,
        True,
        False,
    ]


def test_design_shows_its_progress_on_a_terminal():
    ours, theirs = pty.openpty()
    command = [
        sys.executable,
        "-c",
        "import hil.output.progress as p, hil.cli; p._QUIET_S = 0; hil.cli.main()",
    ]
    with subprocess.Popen(
        [*command, "design", "canal", "--json"], stdout=subprocess.PIPE, stderr=theirs
    ) as process:
        assert json.loads(process.stdout.read())["verdict"] == "stable"
    shown = os.read(ours, 1 << 16).decode()
    os.close(ours)
    os.close(theirs)
    assert re.search(r"(kernel|state space|margins|loop).* \.\.\. \d+ s", shown)
    assert shown.endswith("\r\x1b[K")


def lag(**reference):
    return loads(UNSTABLE).with_(parameters={"growth": -0.5}, design={"order": 2}, reference=reference)


def test_a_tuned_controller_reaches_its_set_point():
    spec = lag(value=1, integral=True)
    assert simulate(spec, discretise(spec), 200, gain=1.1, snapshots=0).y[-1] == pytest.approx(1, rel=1e-6)


def test_too_quick_an_integrator_is_refused_with_a_time_that_holds():
    with pytest.raises(PlantError, match=r"not stable with 0.2 s; (\S+) s holds") as refusal:
        discretise(lag(value=1, integral_time=0.2))
    assert verdict(lag(value=1, integral_time=float(str(refusal.value).split()[-3]))) == "stable"


def test_a_pi_is_refused_the_integrator_that_its_plant_cannot_bear():
    spec = lag(value=1, integral=True).with_(
        plant={"sensor": ["a(length) - 0.5*x"]}, design={"method": "pi", "order": None}
    )
    with pytest.raises(PlantError, match="no stable PID with an integrator"):
        discretise(spec)
    assert verdict(spec.with_(reference={"integral": None})) == "stable"


def test_a_range_must_contain_the_files_own_value():
    with pytest.raises(PlantError, match=r"parameters.growth: is 6 to 8, but \[parameters\] has 0.3"):
        discretise(loads(UNSTABLE).with_(uncertainty={"parameters": {"growth": [6, 8]}}))


def test_a_key_of_the_other_method_is_warned_of():
    warnings = assess(make_design(Target("canal").spec.with_(design={"effort": 10})))["warnings"]
    assert warnings == ['design.effort was not used; it is for method = "robust".']
