"""The drill string with the bit's true friction: stick-slip under a stiff PI, and the swap that ends it."""

import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import pdeloop
from hil.emulator.blueprint import draw_up
from hil.emulator.models._rig import Rig
from hil.targets import Target

DEMO = Path(__file__).parents[2] / "examples" / "stick_slip.py"
KP, KI, RATE = 38e3, 1e5, 200


@cache
def target():
    return Target("stick_slip")


def under_pi(duration, **keys):
    spec = target().spec
    stiff = pdeloop.pid(RATE, kp=KP, ki=KI, limits=spec.loop.limits)
    return pdeloop.simulate(spec, stiff, duration, snapshots=0, **keys)


def chain_of_masses(duration, links=150, steps=5):
    """The bit's speed at each tick, by the leapfrog rule on inertias and springs, in absolute values."""

    def friction(w):
        return (3000 + 1142 * np.exp(-abs(w) / 6)) * np.tanh(w / 0.05)

    polar, length, h = np.pi / 32 * (0.127**4 - 0.1086**4), 1500 / links, 1 / RATE / steps
    pipe = 7850 * polar * length * np.array([0.5, *[1] * (links - 1), 0.5])
    inertia = pipe + np.array([1500, *[0] * (links - 1), 90])
    speed, torque = np.full(links + 1, 6.0), friction(6) + np.append(np.cumsum(0.3 * 6 * pipe[::-1])[::-1], 0)
    speed[-1], integral, command, bit = 7, torque[0], torque[0], []
    for _ in range(duration * RATE + 1):
        bit.append(speed[-1])
        error = 6 - speed[0]
        torque[0], command = command, KP * error + integral + KI * error / RATE / 2
        integral += KI * error / RATE
        for _ in range(steps):
            torque[-1] = friction(speed[-1])
            speed += h * (torque[:-1] - torque[1:] - 0.3 * pipe * speed) / inertia
            torque[1:-1] += h * 79e9 * polar / length * (speed[:-1] - speed[1:])
    return np.array(bit)


def cycle(bit):
    """The least and the greatest speed, and the period, over the last 15 s."""
    bit = bit[-15 * RATE :]
    rises = np.flatnonzero((bit[:-1] < 6) & (bit[1:] >= 6))
    times = (rises + (6 - bit[rises]) / (bit[rises + 1] - bit[rises])) / RATE
    return np.array([bit.min(), bit.max(), np.diff(times).mean()])


def test_its_linear_plant_is_top_drive():
    s = np.array([0.05, 2j, 1 + 15j])
    ours, by_hand = (own.spec.plant.frequency_response(s) for own in (target(), Target("top_drive")))
    assert ours == pytest.approx(by_hand, rel=1e-10)


def test_the_stick_slip_is_that_of_an_independent_solve_at_any_step():
    ours, finer = (cycle(6 + under_pi(70, refine=refine).xi[:, 1]) for refine in (1, 2))
    theirs = cycle(chain_of_masses(70))
    print("least, greatest, period:", ours, "independent:", ours / theirs - 1, "refined:", finer / ours - 1)
    assert ours[:2] == pytest.approx([0.032, 14.0], rel=0.01)
    assert ours == pytest.approx(theirs, rel=0.003)
    assert finer == pytest.approx(ours, rel=1e-4)


def after_swap(speed, ticks):
    """For a swap at each of these ticks: the seconds until the bit stays settled, and the peak torque."""
    spec, before = target().spec, under_pi(max(ticks) / RATE, speed=speed)
    seen = spec.with_(plant={"sensor": ["top_speed", "bit_speed"]}, signals={"y": None})
    blueprint = draw_up(seen, None, {"faults": [{"kind": "wave_speed", "factor": speed}]})
    for tick in ticks:
        plant, tuned = Rig(blueprint).model, target().compensator.copy()
        plant.respond(before.delivered[:tick])
        tuned.run(before.y[:tick], applied=before.delivered[:tick], commanded=before.u[:tick])
        u, rows = before.u[tick - 1 : tick], []
        for _ in range(35 * RATE):
            y = plant.respond(u)
            u = tuned.run(y[:, :1])
            rows.append((y[0, 1], u[0, 0] + spec.operating_point["u"]["motor_torque"]))
        bit, torque = np.abs(rows).T
        yield np.flatnonzero(bit > 0.05).max() / RATE, torque.max()


@pytest.mark.parametrize("speed", [0.95, 1, 1.05])
def test_the_tuned_controller_ends_it_wherever_the_swap_falls(speed):
    settled, torque = np.max(list(after_swap(speed, range(8000, 8900, 300))), axis=0)
    print(f"wave speed {speed}: settled after {settled} s, torque {torque:.0f}")
    assert settled < 30
    assert torque <= 15e3


def test_the_demo_swaps_over_the_live_link(tmp_path):
    demo = runpy.run_path(str(DEMO))
    record, swap = demo["drill"](target().spec, target().compensator)
    bit = record.xi[:, 1]
    assert np.ptp(bit[(record.t > swap - 10) & (record.t < swap)]) > 13
    assert np.abs(bit[record.t > swap + 30]).max() < 0.05
    demo["draw"](tmp_path / "story.png", record.t, *record.xi.T, record.delivered[:, 0], swap, 20)
    assert (tmp_path / "story.png").stat().st_size > 20_000
