"""The compiled delay line against its NumPy twin, on arbitrary arrays."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from runtime.compensator import Compensator
from runtime.compensator.delay_line import MAX_LAGS, DelayLine
from runtime.compensator.fir_response import fir_response
from runtime.compensator.kernels._stepper import BRIDGED_TICKS
from runtime.errors import InputError


def random_form(seed, lags=43, n_y=2, n_u=3, modes=2, latency=1):
    rng, channels = np.random.default_rng(seed), n_y + n_u

    def small(*shape, scale=1):
        return rng.uniform(-0.3, 0.3, shape) / max(1, scale * shape[-1])

    width = lags * channels + modes
    return DelayLine(
        taps=small(lags, channels, channels, scale=lags),
        D=small(n_u, n_y),
        D_q=small(n_u, latency * n_u),
        A=small(modes, modes),
        B=small(modes, channels),
        C=small(channels, modes),
        latency=latency,
        basis=np.ones((1, 1)),
        z=np.zeros(1),
        profile=small(1, 2, width),
        xi=small(modes, width),
    )


def twin(form, Y, applied, limit):
    """The commands, and the final past and state. A NaN marks a lost y or an unknown input."""
    past, x = np.zeros(form.taps.shape[:2]), np.zeros(len(form.A))
    queue, U = np.zeros((form.latency, form.n_u)), []
    innovation, lost = 0, 0
    for y, held in zip(Y, applied, strict=True):
        free, expected = np.split(np.einsum("joi,ji->o", form.taps, past) + form.C @ x, [form.n_u])
        lost = lost + 1 if np.isnan(y).any() else 0
        y = expected + innovation * (lost <= BRIDGED_TICKS) if lost else y
        innovation = y - expected
        U.append(np.clip(free + form.D @ y + form.D_q @ queue.ravel(), -limit, limit))
        due, queue = np.split(np.vstack([queue, U[-1]]), [1])
        x = form.A @ x + form.B @ past[-1]
        past = np.vstack([np.append(y, due if np.isnan(held).any() else held), past[:-1]])
    return np.array(U), past, x


@pytest.mark.parametrize("kernel", ["auto", "portable"])
@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    lags=st.integers(1, 90),
    n_y=st.sampled_from([1, 2, 3, 16]),
    n_u=st.sampled_from([1, 2, 16]),
    modes=st.integers(0, 3),
    latency=st.integers(0, 3),
)
def test_kernel_agrees_with_its_twin(kernel, lags, n_y, n_u, modes, latency):
    form, rng = random_form(lags, lags, n_y, n_u, modes, latency), np.random.default_rng(1)
    Y, applied = rng.normal(size=(220, n_y)), rng.normal(size=(220, n_u))
    Y[rng.random(220) < 0.2], applied[rng.random(220) < 0.5] = np.nan, np.nan
    Y[60:200] = np.nan
    compensator = Compensator(form, 1000, limits={"u_min": -0.1, "u_max": 0.1})
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PDELOOP_KERNEL", kernel)
        assert kernel in ("auto", compensator.stepper.kernel)
    U, past, x = twin(form, Y, applied, 0.1)
    np.testing.assert_allclose(compensator.run(Y, applied=applied), U, rtol=0, atol=1e-14)
    np.testing.assert_allclose(
        compensator.estimate()[1], form.profile @ np.append(past, x), rtol=0, atol=1e-14
    )


def test_steps_a_reset_and_a_saved_copy_repeat_the_bits():
    compensator, Y = Compensator(random_form(0), 1000), np.random.default_rng(0).normal(size=(101, 2))
    U = compensator.run(Y)
    compensator.reset()
    assert np.array_equal([compensator.step(y) for y in Y], U)
    assert np.array_equal(Compensator.from_bytes(compensator.to_bytes()).run(Y), U)


@pytest.mark.parametrize(("latency", "modes"), [(0, 0), (1, 2), (3, 1)])
def test_frequency_response_is_the_transform_of_the_pulse_response(latency, modes):
    compensator = Compensator(random_form(2, latency=latency, modes=modes), 1000)
    Y, z = np.zeros((2048, 2)), np.exp(2j * np.pi * np.fft.fftfreq(2048))
    Y[0, 1] = 1
    expected = np.fft.fft(compensator.run(Y), axis=0)
    np.testing.assert_allclose(compensator.frequency_response(z)[:, :, 1], expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize(("points", "spread"), [(0, 0), (7, 0), (2000, 0), (2000, 0.01)])
def test_fir_response_is_the_polynomial(points, spread):
    rng = np.random.default_rng(3)
    taps = rng.normal(size=(256, 2))
    z = np.exp(-0.002 + spread * rng.random(points) + 1j * rng.uniform(-4, 4, points))
    expected = np.polynomial.polynomial.polyval(1 / z, taps).T
    np.testing.assert_allclose(fir_response(taps, z), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"taps": np.zeros((43, 5, 4))}, "taps"),
        ({"taps": np.zeros((0, 5, 5))}, "number of taps"),
        ({"taps": np.zeros((MAX_LAGS + 1, 5, 5))}, "number of taps"),
        ({"latency": 2}, "D_q"),
        ({"A": np.full((2, 2), np.nan)}, "A: must hold real, finite"),
        ({"basis": np.ones((2, 1))}, "basis"),
        ({"xi": np.zeros((2, 3))}, "xi"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        replace(random_form(0), **change)
