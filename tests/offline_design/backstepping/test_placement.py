"""Pole placement on the pairs that users really have."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from offline_design.backstepping.gains.placement import SamePoles, reachable

POLES = [[-1, -2, -3, -4], [-2, -2, -2, -2], [-1 + 2j, -1 - 2j] * 2, [-1, -1, -3 + 1j, -3 - 1j]]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 10**6),
    poles=st.sampled_from(POLES),
    rank=st.integers(1, 4),
    spare=st.integers(0, 2),
    hidden=st.integers(0, 2),
    decades=st.sampled_from([0, 6]),
    rate=st.sampled_from([1e-4, 1, 1e5]),
)
def test_any_poles_for_any_pair_in_any_units(seed, poles, rank, spare, hidden, decades, rate):
    rng, size = np.random.default_rng(seed), 4 + hidden
    F, B = (
        rng.normal(size=(size, size)),
        rng.normal(size=(size, rank)) @ rng.normal(size=(rank, rank + spare)),
    )
    F[4:], B[4:] = np.diag(-0.7 - np.arange(size))[4:], 0
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
    states, inputs = (10.0 ** rng.uniform(-decades, decades, count) for count in B.shape)
    F, B = turn @ F @ turn.T, turn @ B

    part = reachable(rate * states[:, None] * F / states, rate * states[:, None] * B / inputs, 2 * rate)
    K = part.place([rate * complex(pole) for pole in poles]) * states / inputs[:, None]
    fixed = -4.7 - np.arange(hidden)
    assert sorted(part.fixed.real / rate, reverse=True) == pytest.approx(fixed, rel=3e-11)
    assert np.poly(F - B @ K) == pytest.approx(np.poly([*poles, *fixed]), rel=1e-8)


@pytest.mark.parametrize("poles", POLES)
def test_a_step_changes_the_gain_and_keeps_the_poles(poles):
    rng = np.random.default_rng(1)
    F, B = rng.normal(size=(4, 4)), rng.normal(size=(4, 2))
    K = reachable(F, B, 2).place([complex(pole) for pole in poles])
    same = SamePoles(F, B, K)
    assert same.gain(B, np.zeros(8)) == pytest.approx(K, rel=1e-12)
    changed = B + 0.01 * rng.normal(size=B.shape)
    other = same.gain(changed, rng.normal(size=8))
    assert np.abs(other - K).max() > 0.1
    assert np.poly(F - changed @ other) == pytest.approx(np.poly(poles), rel=1e-8)


@pytest.mark.parametrize("rounding", [0, 2e-16, 2e-15, 2e-13])
def test_rounding_in_the_closed_loop_does_not_change_where_a_step_leads(rounding):
    F, B = np.array([[0.0, 1], [1, 0]]), np.array([[0.44, -0.69], [-0.002, 1.65]])
    K = np.linalg.solve(B, F - np.diag([-3, -2.5]))
    step = np.array([0.13, -0.16, 0.64, 0.08])
    other = SamePoles(F, B, K + np.linalg.solve(B, [[0, 0], [rounding, 0]])).gain(B, step)
    assert np.poly(F - B @ other) == pytest.approx(np.poly([-3, -2.5]), rel=1e-12)
    assert other == pytest.approx(SamePoles(F, B, K).gain(B, step), abs=1e-11)
