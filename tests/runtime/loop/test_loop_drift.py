"""The board's timer, followed through made-up times of arrival."""

import numpy as np
import pytest

from runtime.loop.engine._drift import Drift


def follow(factor, measured_hz, count=30_000):
    rng = np.random.default_rng(1)
    late_s = rng.exponential(20e-6, count) + 0.005 * (rng.random(count) < 0.01)
    times = 1e6 + np.maximum.accumulate(np.arange(count) / (1000 * factor) + late_s)
    drift = Drift(1000, measured_hz)
    return np.array([drift.take(tick, round(at * 1e9)) for tick, at in enumerate(times)]).T


@pytest.mark.parametrize("factor", [0.9, 0.995, 1.005])
@pytest.mark.parametrize("surveyed", [True, False])
def test_a_steady_drift_is_found_and_is_not_lateness(factor, surveyed):
    late_ns, rate_hz = follow(factor, 1000 * factor * 1.0002 * surveyed)
    assert rate_hz[2000:] == pytest.approx(1000 * factor, rel=1e-4)
    assert np.median(late_ns[2000:]) == pytest.approx(
        np.median(follow(1, 1000)[0][2000:]), abs=600 if surveyed else 5000
    )


def test_a_stall_still_counts_in_full():
    drift = Drift(1000, 995)
    for tick in range(3000):
        drift.take(tick, round(tick * 1e9 / 995))
    assert drift.take(3000, round(3000 * 1e9 / 995) + 700_000)[0] == pytest.approx(700_000, abs=10)
