"""The one limiter, against a twin in plain Python: alone, in the loop and in a replay."""

import math

import numpy as np
import pytest

from runtime.compensator import Compensator
from runtime.compensator.kernels._limiter import limit
from runtime.log.layout import Flag
from runtime.log.reader import read_log
from runtime.log.replay import replay
from tests.support.scripted_rig import ScriptedRig, run_on


def twin(demand, last, last_unmissed, missed, step, low, high):
    """The nearest point to the demand in each interval in turn, which is the median of the three numbers."""
    anchors = [last, last_unmissed] if missed else [last]
    for interval in [*((anchor - step, anchor + step) for anchor in anchors), (low, high)]:
        demand = sorted([demand, *interval])[1]
    return demand


@pytest.mark.parametrize("seed", range(10))
def test_it_gives_the_bits_of_its_twin(seed):
    rng = np.random.default_rng(seed)
    demand, last, unmissed = rng.normal(size=(3, 200, 8)) * 10.0 ** rng.integers(-2, 2, (3, 200, 8))
    demand[rng.random(demand.shape) < 0.03] *= math.inf
    missed = rng.random(200) < 0.5
    step, below, above = rng.choice([0, 0.1, 1, 3, math.inf], (3, 8)) * rng.uniform(0.5, 1, (3, 8))
    u = limit(demand, last, unmissed, missed, step, -below, above)
    for k, i in np.ndindex(u.shape):
        assert u[k, i] == twin(
            demand[k, i], last[k, i], unmissed[k, i], missed[k], step[i], -below[i], above[i]
        )


def test_a_nan_passes_through_so_that_the_loop_can_trip_on_it():
    zeros, one = np.zeros((2, 1)), np.ones(1)
    assert np.isnan(limit(zeros + math.nan, zeros, zeros, np.array([False, True]), one, -one, one)).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_loop_and_a_replay_limit_as_the_twin_does(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "log"
    lost = {int(first) + k for first in rng.integers(5, 280, 15) for k in range(3)}
    rig = ScriptedRig(y_at=dict(enumerate(rng.normal(0.1, 1, 300))), lose_samples=lost)
    gain = Compensator.from_arrays([[0.5]], [[0.1]], [[1.0]], [[1.0]], rate_hz=1000)
    limits = {"u_min": -0.3, "u_max": 0.4, "u_rate_max": 125, "max_consecutive_missed": 50, "watchdog_s": 20}
    run_on(rig, gain, duration=0.3, log=path, limits=limits)
    log = read_log(path)
    missed = log.records["flags"] & int(Flag.MISSED | Flag.HELD) != 0
    assert len(log) == 300 and log.armed.all() and missed.sum() >= len(lost)
    last = unmissed = 0.0
    for demand, u, was_missed in zip(log.demand[:, 0], log.u[:, 0], missed, strict=True):
        last = twin(demand, last, unmissed, was_missed, 0.125, -0.3, 0.4)
        unmissed = unmissed if was_missed else last
        assert u == last
    assert np.array_equal(np.vstack([part.u for part in replay(path, ticks=7)]), log.u)
