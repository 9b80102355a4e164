import os
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from runtime.compensator import Compensator
from runtime.compensator.kernels._stepper import BRIDGED_TICKS, Schedule, TiledMatrix, kernel_name
from runtime.compensator.tracking import Tracking
from runtime.errors import InputError
from tests.support.state_space_twin import random_form, twin_run

channels = st.integers(1, 16)


@pytest.mark.parametrize("kernel", ["auto", "portable"])
@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.integers(0, 70), channels, channels, st.integers(0, 3), st.integers(0, 3), st.sampled_from([None, 2])
)
def test_both_kernels_agree_with_the_twin(kernel, n, n_y, n_u, n_r, latency, band):
    form = random_form(n, n, n_y, n_u, n_r, latency, band=band)
    rng = np.random.default_rng(n)
    Y, R, applied, sent = (rng.standard_normal((20, width)) for width in (n_y, n_r, n_u, n_u))
    lost, applied[::3] = rng.random(20) < 0.3, np.nan
    with mock.patch.dict(os.environ, PDELOOP_KERNEL=kernel):
        c = Compensator(form, 1000)
        assert c.stepper.matrix.kernel == (kernel_name() if kernel == "auto" else "portable")
    U, x = twin_run(form, Y, R, lost, applied, sent)
    found = c.run(Y, reference=R, lost=lost, applied=applied, commanded=sent)
    np.testing.assert_allclose(found, U, rtol=0, atol=1e-13)
    np.testing.assert_allclose(c.estimate()[2], x, rtol=0, atol=1e-13)


@pytest.mark.parametrize("coasts", [True, False])
def test_a_long_gap(coasts):
    form, ticks = random_form(1, 5, coasts=coasts), BRIDGED_TICKS + 20
    Y, U, lost = np.ones((ticks, 2)), np.ones((ticks, 2)), np.arange(ticks) > 3
    expected, _ = twin_run(form, Y, np.zeros((ticks, 0)), lost, U, U)
    np.testing.assert_allclose(
        Compensator(form, 1).run(Y, lost=lost, applied=U, commanded=U), expected, rtol=0, atol=1e-13
    )


def tracked(latency):
    rng = np.random.default_rng(0)
    tracking = Tracking(rng.random((2, 1)), 0.1 * rng.random((1, 6)), 0.3)
    schedule = Schedule([0, 0.01, 0.02], [[0], [1], [-1]])
    return Compensator(random_form(2, 9, latency=latency), 1000, tracking=tracking, schedule=schedule)


def test_step_run_and_reset_give_the_same_bits():
    c, Y = tracked(2), np.random.default_rng(1).standard_normal((40, 2))
    Y[7] = np.nan
    U = c.run(Y)
    assert np.array_equal(c.copy().run(Y), U)
    c.reset()
    assert np.array_equal([c.step(None if k == 7 else y) for k, y in enumerate(Y)], U)


@pytest.mark.parametrize("observes", [True, False])
@pytest.mark.parametrize("latency", [0, 1, 3])
def test_every_view_is_the_system_that_runs(latency, observes):
    c, Y = tracked(latency), np.random.default_rng(1).standard_normal((400, 2))
    c = c if observes else c.copy(form=replace(c.form, C_y=np.zeros((2, 9)), coasts=False))
    merged = c.copy(form=c.state_space(), tracking=None)
    np.testing.assert_allclose(merged.run(Y), c.run(Y), rtol=0, atol=1e-13)
    c.reset()
    z = 1.2 * np.exp([0.1j, 1j, 3j])
    powers = z[:, None] ** -np.arange(400.0)
    H = c.frequency_response(z)
    np.testing.assert_allclose(
        (H @ (powers @ Y)[..., None])[..., 0], powers @ c.run(Y, reference=0), rtol=0, atol=1e-13
    )
    np.testing.assert_allclose(np.moveaxis(c.to_control()(z), 2, 0)[:, :, :2], H, rtol=0, atol=1e-13)


def test_u_is_limited_unless_the_commands_are_given():
    c = Compensator.from_arrays([], [], [], [[1.0]], rate_hz=1, limits={"u_min": [-1], "u_max": [2]})
    assert c.run([-5, 0.5, 5]).ravel().tolist() == [-1, 0.5, 2]
    assert c.run([5], commanded=[2]).item() == 5


def test_what_is_not_finite_never_reaches_the_state():
    c, Y = tracked(1), np.ones((6, 2))
    expected = c.copy().run(Y, lost=[0, 1, 0, 1, 0, 0])
    for key in "reference", "commanded":
        with pytest.raises(InputError, match=f"{key}: has nan in row 0"):
            c.run(Y, **{key: np.nan})
    Y[1, 0], Y[3, 1] = np.inf, -np.inf
    assert np.array_equal(c.run(Y, applied=np.inf), expected)


def test_subnormals_are_flushed_inside_only():
    c = Compensator.from_arrays([[0.5]], [[1.0]], [[1.0]], [[0.0]], rate_hz=1)
    U, tiny = c.run(np.eye(1100, 1)), np.finfo(float).tiny
    assert U[U > 0].min() == tiny
    assert U[-1] == 0 < tiny / 4


def test_zero_tiles_are_not_stored():
    assert TiledMatrix(np.eye(800)).entries == 800 * 8


def test_a_schedule_ramps_steps_and_holds():
    schedule = Schedule([1, 2, 2], [[0], [4], [-1]])
    assert schedule([0, 1.5, 2, 9]).ravel().tolist() == [0, 2, -1, -1]


@pytest.mark.parametrize(
    "keys",
    [{"Y": np.ones((3, 3))}, {"Y": "y"}, {"lost": [True]}, {"applied": [1, 2, 3]}, {"reference": [1, 2]}],
)
def test_arrays_of_the_wrong_shape_are_refused(keys):
    with pytest.raises(InputError, match=f"^{next(iter(keys)).lower()}: "):
        tracked(1).run(**{"Y": np.ones((3, 2))} | keys)


def test_an_unknown_kernel_is_refused(monkeypatch):
    monkeypatch.setenv("PDELOOP_KERNEL", "sse")
    with pytest.raises(InputError, match="portable or auto"):
        kernel_name()
