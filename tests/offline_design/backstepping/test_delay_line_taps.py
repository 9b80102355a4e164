"""The delay line's taps against closed forms, the exact plant, and the Galerkin realisation."""

import re
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hil.targets import Target
from offline_design.analysis import Judge
from offline_design.backstepping.gains.synthesis import design
from offline_design.backstepping.realisations import delay_line as module
from offline_design.backstepping.realisations.delay_line import delay_line, tap_count, too_long
from offline_design.backstepping.realisations.state_space import state_space
from offline_design.errors import PlantError
from offline_design.plant.response.transfer import Transfer
from offline_design.plant.riemann import Plant
from offline_design.plantfile.spec import Spec
from runtime.compensator import Compensator
from runtime.compensator.delay_line import MAX_LAGS
from tests.support.random_plants import random_spec


@cache
def designed(name):
    spec = random_spec(5, p=2, m=1, n_xi=2, mixed=True) if name == "mixed" else Target(name).spec
    return spec, design(spec)


def at(name, **loop):
    spec, gains = designed(name)
    return spec.with_(loop=loop), gains


def bare_string(down, up, latency):
    """Two uncoupled waves with these transits in ticks, whose exact feedback is -0.4 y(t - up)."""
    plant = Plant(Lambda=[1000 / down, -1000 / up], Q0=[[0.8]], Q1=[[0.5]])
    spec = Spec.from_plant(plant, loop={"latency_ticks": latency})
    return delay_line(spec, design(spec))


def hold(angle):
    return np.sinc(angle / (2 * np.pi)) * np.exp(-0.5j * angle)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(down=st.floats(60, 200), up=st.floats(65, 200), latency=st.integers(0, 4))
def test_any_transit_is_a_pure_delay_up_to_two_thirds_of_the_nyquist_frequency(down, up, latency):
    angle = np.linspace(0, 2 / 3 * np.pi, 50)
    H = bare_string(down, up, latency).response(np.exp(1j * angle))
    feedback = -0.4 * np.exp(1j * angle * (latency + 1 - up)) * hold(angle)
    np.testing.assert_allclose(H[:, 0, 0], feedback, atol=2e-6)
    np.testing.assert_allclose(H[:, 1, 1], np.exp(-1j * angle * (latency + down)) * hold(angle), atol=2e-6)
    np.testing.assert_allclose(H[:, 1, 0], 0.4 * np.exp(-1j * angle * (up + down)), atol=2e-6)


@pytest.mark.parametrize(
    ("down", "up", "latency"), [(0.3, 40, 0), (40, 0.4, 1), (2.5, 3.2, 1), (7.3, 5.5, 20)]
)
def test_short_transits_and_long_latencies_keep_the_slow_response(down, up, latency):
    """Whatever the plant does, the command must be -0.4 times what y will be `up` ticks before it acts."""
    angle = np.array([0.0, 0.003, 0.01])
    H = bare_string(down, up, latency).response(np.exp(1j * angle))
    y = np.exp(-1j * angle * (latency + down)) * hold(angle) / (1 - 0.4 * np.exp(-1j * angle * (up + down)))
    feedback = -0.4 * np.exp(1j * angle * (latency + 1 - up)) * hold(angle) * y
    np.testing.assert_allclose(H[:, 0, 0] * y + H[:, 0, 1], feedback, atol=5e-4)


@pytest.mark.parametrize("name", ["coupled4", "mixed", "pneumatic_line"])
def test_the_observer_expects_what_the_exact_plant_gives(name):
    spec, gains = at(name, rate_hz=400, latency_ticks=0)
    p, angle = spec.plant.p, np.linspace(0.001, 2, 60)
    H = delay_line(spec, gains).response(np.exp(1j * angle))
    P = Transfer(spec.plant)(400j * angle)[1] * hold(angle)[:, None, None]
    error = H[:, p:, :p] @ P + H[:, p:, p:] - P
    assert np.abs(error).max() < 2e-2 * np.abs(P).max()
    assert np.abs(error[0]).max() < 1e-5 * np.abs(P[0]).max()


@pytest.mark.parametrize(("name", "latency"), [("coupled4", 0), ("mixed", 6), ("heavy_rope", 1)])
def test_it_agrees_with_a_fine_state_space_on_slow_signals(name, latency):
    spec, gains = at(name, rate_hz=500, latency_ticks=latency)
    ours, theirs = (
        Compensator(form, 500) for form in (delay_line(spec, gains), state_space(spec, gains, 200))
    )
    z = np.exp(1j * np.array([0.0, 1, 3, 8]) / 500)
    for H, expected in zip(ours.open_response(z), theirs.open_response(z), strict=True):
        np.testing.assert_allclose(H, expected, atol=3e-3 * np.abs(expected).max())


def test_rolling_off_the_reflection_is_what_keeps_the_drill_string_stable(monkeypatch):
    spec, gains = at("drill_string", rate_hz=1000)
    judge = Judge(spec)
    assert judge.decays(Compensator(delay_line(spec, gains), 1000), 0.4 * judge.fast_decay)
    monkeypatch.setattr(module, "reflection_band", lambda spec: 1.0)
    assert not judge.stable(Compensator(delay_line(spec, gains), 1000))


def test_the_taps_grow_in_proportion_to_the_rate():
    for rate in (1000, 10_000, 60_000):
        spec, gains = at("coupled4", rate_hz=rate)
        assert gains.t_o * rate < tap_count(spec, gains) < 1.07 * gains.t_o * rate


@pytest.mark.parametrize("name", ["coupled4", "drill_string"])
@pytest.mark.parametrize("rate", [8e4, 1e6])
def test_a_line_past_the_limit_is_refused_with_a_rate_that_fits(name, rate):
    with pytest.raises(PlantError, match=rf"loop\.rate_hz: .* {MAX_LAGS} taps.*state_space") as refusal:
        delay_line(*at(name, rate_hz=rate))
    advice = float(re.search(r"lower the rate to (\S+) Hz", str(refusal.value))[1])
    assert too_long(*at(name, rate_hz=advice)) is None
    assert too_long(*at(name, rate_hz=1.1 * advice))


@pytest.mark.parametrize(
    ("F", "poles"),
    [
        ([[-50]], [-50]),
        ([[-20]], [-3]),
        ([[-30, 0], [0, -20]], [-20, -30]),
        ([[-7.5, 1], [1, 0.1]], [-1, -7.5]),
    ],
)
def test_a_fast_mode_of_the_ode_spoils_neither_the_expected_y_nor_the_estimate(F, poles):
    """Driven by the plant's own sinusoids, the observer must find the wave that enters at z = 1."""
    B = np.maximum(1, np.abs(np.diag(F)))
    plant = Plant(Lambda=[1, -1], Q0=0.5, Q1=0.5, F=F, B=B, C2=np.full(len(F), 0.2))
    keys = {"controller_poles": poles, "observer_poles": poles}
    spec = Spec.from_plant(plant, design=keys, loop={"rate_hz": 100, "latency_ticks": 0})
    line = delay_line(spec, design(spec, cells=64))
    s, t = 2j, np.arange(3001)[:, None] / 100
    back = 0.5 + 0.2 * np.linalg.solve(s * np.eye(len(F)) - F, B).sum()
    y, u = np.exp(s * t), np.exp(s * (t + 0.005)) * (np.exp(s) - 0.5 * back * np.exp(-s))
    H = line.response(np.exp([s / 100]))[0]
    assert H[1] @ [y[0, 0], u[0, 0]] == pytest.approx(1, abs=2e-3)
    compensator = Compensator(line, 100)
    compensator.run(y[:-1].real, applied=u[:-1].real)
    z, w, _ = compensator.estimate()
    exact = y[-1] * np.column_stack([np.exp(s * z), back * np.exp(-s * z)])
    np.testing.assert_allclose(w, exact.real, atol=2e-2)
