"""Loops in which a jump reaches the sensor exactly as it samples, against references that read one side."""

from functools import cache

import numpy as np
import pytest
from scipy import linalg

from offline_design.analysis import Judge
from offline_design.backstepping.gains.synthesis import design
from offline_design.backstepping.realisations.delay_line import delay_line
from offline_design.backstepping.realisations.easing import eased
from offline_design.backstepping.realisations.selection import select
from offline_design.methods import discretise
from offline_design.plant.riemann import Plant
from offline_design.plantfile.spec import Spec
from runtime.compensator import Compensator
from tests.support.random_plants import random_spec

TRANSIT, RATE = 10, 10


def exact_decay(taps, arrival):
    """Of y[k] = u[k - arrival] + y[k - 2 TRANSIT] / 4, with u[k] = taps . (y[k - 1], y[k - 2])."""
    polynomial = np.zeros(2 * TRANSIT + 1)
    polynomial[[0, -1]] = 1, -0.25
    polynomial[arrival + 1 : arrival + 3] -= taps
    return -RATE * np.log(np.abs(np.roots(polynomial)).max())


@pytest.mark.parametrize(
    ("taps", "sides"),
    [((0.3, -0.3), (1, 1)), ((0.5, -0.5), (0, 0)), ((-0.4, 0.4), (0, 1)), ((0.2, -0.6), (1, 0))],
)
def test_the_verdict_holds_on_both_sides_of_the_jump(taps, sides):
    rates = [exact_decay(taps, TRANSIT + late) for late in (0, 1)]
    assert tuple(rate > 0 for rate in rates) == sides
    judge = Judge(Spec.from_plant(Plant(Lambda=[1, -1], Q0=0.5, Q1=0.5)))
    compensator = Compensator.from_arrays([[0]], [[1]], [taps[1:]], [taps[:1]], rate_hz=RATE, latency_ticks=1)
    assert judge.loop(compensator).count_stable().poles == 0  # for a sensor that reads the middle
    verdict = judge.verdict(compensator)
    assert (verdict.verdict == "stable") == judge.stable(compensator) == all(sides)
    assert judge.tolerates(compensator, gain=1 + 1e-6) == all(sides)
    assert verdict.certain == (sides[0] == sides[1])
    if all(sides):
        assert verdict.decay_rate == pytest.approx(min(rates), rel=0.02)
    else:
        assert "jump" in verdict.reason


def simulated_decay(plant, compensator, before, seconds=45, cells=20):
    """Carries the waves a whole cell at a time, and reads y from the cell on one side of each tick.

    They move in turns. Moved together, odd and even cells would never meet, and hide a mode from u.
    """
    step, F = 1 / (RATE * cells), plant.F.item()
    half, (q0, q1) = linalg.expm(plant.A(0)[0] * step / 2), (plant.Q0.item(), plant.Q1.item())
    x, xi, arrived, u, sizes = np.zeros((2, RATE * cells)), 1.0, 0.0, 0.0, []
    compensator.reset()
    for _ in range(seconds * RATE):
        held, u = u, compensator.step([arrived if before else x[0, 0]])[0]
        for _ in range(cells):
            arrived, old = x[0, 0], xi
            xi = (xi * (1 + F * step / 2) + step * arrived) / (1 - F * step / 2)
            x[0, :-1], x[0, -1] = x[0, 1:], q1 * x[1, -1] + held
            x = half @ x
            x[1, 1:], x[1, 0] = x[1, :-1], q0 * arrived + (old + xi) / 2
            x = half @ x
        sizes.append(np.linalg.norm(x))
    _, early, late = np.reshape(sizes, (3, -1)).max(axis=1)
    return np.log(early / late) / (seconds / 3)


@cache
def high_gains():
    plant = Plant(Lambda=[1, -1], A=[[0, -0.5], [-1.4, 0]], Q0=0.37, Q1=0.6, F=0.1, B=1, C2=1)
    poles = {"controller_poles": [-1], "observer_poles": [-1.5]}
    spec = Spec.from_plant(plant, design=poles, loop={"rate_hz": RATE})
    return spec, design(spec)


def test_an_exact_line_with_high_gains_is_unstable_on_either_side():
    spec, gains = high_gains()
    exact = Compensator(delay_line(spec, gains), RATE)
    verdict = Judge(spec).verdict(exact)
    assert (verdict.verdict, verdict.certain) == ("unstable", True)
    for before in (True, False):
        assert simulated_decay(spec.plant, exact, before) == pytest.approx(verdict.decay_rate, rel=0.2)


def test_it_is_eased_until_it_is_stable_on_both():
    spec, gains = high_gains()
    compensator = discretise(spec, gains)
    asked = select(spec.with_(loop={"realisation": "delay_line"}), gains)
    assert np.array_equal(asked.form.taps, compensator.form.taps)
    assert compensator.verdict["verdict"] == "stable" and "eases" in compensator.notes["selection"]["reason"]
    slower = min(simulated_decay(spec.plant, compensator, before) for before in (True, False))
    assert slower == pytest.approx(compensator.verdict["decay_rate"], rel=0.2)


@pytest.mark.parametrize("n_xi", [0, 2])
def test_easing_changes_only_the_first_answers_to_a_surprise(n_xi):
    spec = random_spec(5, p=2, m=1, n_xi=n_xi).with_(loop={"rate_hz": 30})
    line, ticks = delay_line(spec, design(spec, cells=32)), 21
    z = 1.2 * np.exp(2j * np.pi * np.arange(256) / 256)

    def answers(form):
        """The pulse responses of the command to a surprise and to u, and that of the expected y."""
        H = form.response(z)
        to_surprise = H[:, :2, :2] @ np.linalg.inv(np.eye(2) - H[:, 2:, :2])
        parts = to_surprise, H[:, :2, 2:] + to_surprise @ H[:, 2:, 2:], H[:, 2:]
        return [np.fft.ifft(part, axis=0) for part in parts]

    ours, exact = answers(soft := eased(line, ticks)), answers(line)
    exact[0] *= np.minimum(1, np.arange(1, 257) / (ticks + 1))[:, None, None] ** 0.5
    for found, expected in zip(ours, exact, strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13)
    np.testing.assert_allclose(
        *(form.response(np.ones(1))[:, 2:] for form in (soft, line)), rtol=0, atol=1e-12
    )

    y, estimates = np.sin(np.arange(400)[:, None] / [20, 35]), []
    for form in (soft, line):
        compensator = Compensator(form, 30)
        compensator.run(y, applied=y[:, ::-1])
        estimates.append(compensator.estimate()[1])
    np.testing.assert_allclose(*estimates, atol=1e-9 * np.abs(estimates[1]).max())
