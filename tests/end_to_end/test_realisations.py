"""The realisations against the independent emulator, which shares no model with them."""

from functools import cache

import numpy as np
import pytest

from hil.running.runs import run
from hil.scenarios import Dropout, Saturation
from hil.simulation.closed_loop import simulate
from hil.targets import Target
from runtime.compensator import Compensator
from runtime.log.replay import replay


def target(name, realisation="auto", rate=1000):
    return _target(name, realisation, rate)


@cache
def _target(name, realisation, rate):
    return Target(Target(name).spec.with_(loop={"realisation": realisation, "rate_hz": rate}))


@cache
def left_after(chosen, **options):
    result = simulate(chosen.spec, chosen.compensator, 10.0, snapshots=0, **options)
    return result.final / result.peak


@pytest.mark.parametrize(
    ("name", "realisation", "picked", "most"),
    [
        ("coupled4", "delay_line", "delay_line", 2e-4),
        ("drill_string", "auto", "delay_line", 1e-2),
        ("fragile", "auto", "delay_line", 0.1),
        ("varying5", "auto", "state_space", 1e-2),
    ],
)
def test_the_examples_settle_in_ten_seconds(name, realisation, picked, most):
    chosen = target(name, realisation)
    assert chosen.compensator.realisation == picked
    assert chosen.compensator.verdict["verdict"] == "stable"
    assert left_after(chosen) <= most


def test_auto_settles_coupled4():
    assert left_after(target("coupled4")) <= 1e-4


@pytest.mark.parametrize(("name", "errors"), [("drill_string", {}), ("fragile", {"speed": 1.0004})])
def test_a_finer_emulator_gives_the_same_result(name, errors):
    """What is left is the remnant of a jump. Those of fragile are moved off the ticks, to be read whole."""
    coarse = left_after(target(name), **errors)
    assert coarse < 0.2 and left_after(target(name), refine=2, **errors) == pytest.approx(coarse, rel=0.1)


@pytest.mark.parametrize(("name", "rate"), [("coupled4", 300), ("heavy_rope", 50)])
def test_the_estimate_finds_the_plants_state(name, rate):
    chosen = target(name, "delay_line", rate)
    t_o = chosen.gains.t_o
    # A clamp keeps the state large while the observer settles, which it does only on the applied input.
    stuck = Saturation(low=[0.0], high=[0.0], reported=True)
    shots = simulate(chosen.spec, chosen.compensator, 3 * t_o, scenario=[stuck], snapshots=4).snapshots
    assert np.all(np.abs(shots.w_error[-1]).max(axis=0) < 2e-2 * np.abs(shots.w).max(axis=(0, 1)))
    assert np.abs(shots.xi_error[-1]).max() < 2e-3 * np.abs(shots.xi).max()


def test_it_coasts_through_lost_samples():
    chosen = target("coupled4", "delay_line", 300)
    assert left_after(chosen, scenario=(Dropout(probability=0.3), Dropout(start=4.0, end=5.0))) < 1e-4


def test_a_saved_delay_line_runs_over_the_link_and_replays_to_the_bit(tmp_path):
    path, log = tmp_path / "line.npz", tmp_path / "run.pdlog"
    target("coupled4", "delay_line", 300).compensator.save(path)
    assert "delay line" in Compensator.load(path).notes["selection"]["reason"]
    result = run(
        path, clock="lockstep", duration=8, log=log, thread=True, scenario=[Dropout(probability=0.05)]
    )
    norm = result.summary["plant_norm"]
    assert norm["final"] < 2e-3 * norm["peak"]
    (part,) = replay(log)
    assert part.whole and part.log.lost.any() and np.array_equal(part.u, part.log.u)


def test_the_file_stays_small():
    assert len(target("coupled4", "delay_line").compensator.to_bytes()) < 600_000
