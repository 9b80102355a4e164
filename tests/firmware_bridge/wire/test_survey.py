"""The fit of a board's rate, on made-up times of arrival."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_bridge.wire.survey import RoundTrip, fit_rate


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.sampled_from([100, 400, 1000]),
    st.floats(0.98, 1.02),
    st.sampled_from([1e-6, 125e-6, 1e-3, 4.096e-3, 16e-3]),
    st.floats(0.1, 3),
    st.integers(0, 1000),
)
def test_the_true_rate_is_within_the_stated_doubt(nominal_hz, factor, batch_s, seconds, seed):
    rng, rate_hz = np.random.default_rng(seed), nominal_hz * factor
    ticks = np.arange(round(seconds * rate_hz))
    batched = np.ceil((rng.random() + ticks / rate_hz) / batch_s) * batch_s
    stalls = 0.004 * rng.random(len(ticks)) * (rng.random(len(ticks)) < 0.03)
    times = np.maximum.accumulate(batched + 30e-6 * rng.random(len(ticks)) + stalls)
    rate = fit_rate(list(zip(ticks.tolist(), times.tolist(), strict=True)), batch_s + 30e-6)
    assert (
        abs(rate.hz - rate_hz)
        <= rate.doubt_hz
        < 3 * rate_hz * (batch_s + 1e-4 + 0.02 / len(ticks) ** 2) / seconds
    )


def test_samples_that_came_in_one_read_tell_nothing():
    assert fit_rate([(0, 0.0), (1, 0.0), (2, 0.0), (3, 0.0), (4, 0.2)], 0).doubt_hz == np.inf


def test_two_samples_may_hide_a_stall():
    rate = fit_rate([(0, 0.004), (1, 1.0)], 0)
    assert abs(rate.hz - 1) < rate.doubt_hz < 0.01


@pytest.mark.parametrize(
    ("worst_s", "rate_hz", "ticks"), [(1e-4, 1000, 1), (1.1e-3, 1000, 2), (4.4e-3, 400, 3)]
)
def test_the_advised_latency(worst_s, rate_hz, ticks):
    assert RoundTrip(0, worst_s).latency_ticks(rate_hz) == ticks
