"""Published models load as they are, and run open loop as closed forms and solves written here say.

Each file in tests/published names its source.
"""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import pdeloop
from pdeloop.scenarios import Disturbance

FOLDER = Path(__file__).parents[1] / "published"


def across(Lambda, A, s, length=1):
    """The map from w(0) to w(length), for w_t = Lambda w_z + A w."""
    return expm(np.linalg.solve(Lambda, s * np.eye(len(A)) - A) * length)


def two_port(series, shunt, length):
    """The map from effort and flow at a line's end to those at its start."""
    angle, Z = np.sqrt(series * shunt) * length, np.sqrt(series / shunt)
    return np.array([[np.cosh(angle), Z * np.sinh(angle)], [np.sinh(angle) / Z, np.cosh(angle)]])


def collocated(s):
    def slope(z, w):
        a, b = w
        return [(s * a - (1 + np.cosh(z)) * b) / -(1 + z), (s * b - (1 + z) * a) / (1 + np.exp(z))]

    a, b = solve_ivp(slope, (0, 1), [2 + 0j, 1], method="DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    return a / b


def drill(s, sections):
    torque, speed = 0, 1
    for length, J, G in reversed(sections):
        torque, speed = two_port(7850 * J * (s + 0.083), s / (G * J), length) @ [torque, speed]
    return 1 / (2900 * s + torque / speed)


PIPE = np.pi / 32 * (0.146529**4 - 0.123024**4)
HOT, COLD = (0.001711593407, 0.03802197802), (0.01785371429, 0.3954285714)  # speed, and rate of exchange


def heat_exchanger(s):
    Lambda, A = np.diag([-HOT[0], COLD[0]]), np.array([[-HOT[1], HOT[1]], [COLD[1], -COLD[1]]])
    return 1 / across(Lambda, A, s)[1, 1]


def joined_ends(s):
    start, end = np.eye(2), across(np.diag([3, -1]), np.array([[0.2, -0.3], [0.6, 0.1]]), s)
    conditions = [end[0] - 0.2 * start[0] + 0.3 * end[1], start[1] - 0.6 * start[0] - 0.1 * end[1]]
    return np.linalg.solve(conditions, [1, 0])[0]


def star_canal(s):
    given = tomllib.loads((FOLDER / "star_canal.toml").read_text())["plant"]
    start, end = np.eye(12), across(np.array(given["Lambda"]), np.array(given["A"]), s)
    junction = [*(start[2::2] - start[0]), start[1] - start[3::2].sum(axis=0)]
    gates = 0.9 * end[1::2] + 1.1 * np.array([np.sqrt(9.81 / 1.8), *[-2.5] * 5])[:, None] * end[::2]
    return end[::2] @ np.linalg.solve([*junction, *gates], np.eye(12, 6, -6))


def traffic(s):
    end = across(np.array([[-10, -0.12], [0, 20]]), np.array([[0, 0], [-250 / 60, -1 / 60]]), s, 500)
    return 1 / ([10, 0.12] @ end @ [-0.012, 1])


def two_pipes(s):
    def pipe(D):
        area = np.pi / 4 * D**2
        return two_port((s + 0.019 * 0.05 / (D * area)) / (9.81 * area), s * 9.81 * area / 1200**2, 1200)

    junction = np.linalg.solve(pipe(0.6), [0, 1])
    return junction[0] / np.linalg.solve(pipe(1.2), junction)[1]


def hammer(s):
    """Pressure and speed at the valve, for a unit speed at the reservoir."""
    return np.linalg.solve(two_port(1000 * (s + 0.6), s / (1000 * 1200**2), 200), [0, 1])


# The transfer function, a point s, and the emulator's tolerance there. Where a jump of the held input
# reaches the sensor, sampling moves it by up to half a tick, which is an error of about |s| / (2 rate).
MODELS = {
    "collocated": (collocated, 3 + 1j, 2e-3),
    "drill_well": (lambda s: drill(s, [(2270, PIPE, 61e9), (230, 0.00047067, 67e9)]), 0.5 + 0.7j, 1e-5),
    "drill_well_pi": (lambda s: drill(s, [(2500, PIPE, 61e9)]), 0.5 + 0.7j, 1e-5),
    "heat_exchanger": (heat_exchanger, 0.004 + 0.001j, 1e-2),
    "joined_ends": (joined_ends, 1 + 0.5j, 1e-2),
    "one_way": (lambda s: np.exp(-s * 39 * 1000 * np.pi / 4 * 0.05248**2 / 1.618), 0.01 + 0.01j, 7e-3),
    "star_canal": (star_canal, 4e-4 + 4e-4j, 3e-3),
    "string_with_mass": (lambda s: 1 / (s**2 * np.cosh(s) + s * np.sinh(s)), 1 + 1j, 1e-4),
    "traffic": (traffic, 0.02 + 0.02j, 1e-4),
    "two_pipes": (two_pipes, 0.3 + 0.4j, 2e-5),
    "water_hammer": (lambda s: hammer(s)[0] / hammer(s)[1], 2 + 3j, 3e-3),
    "water_hammer_far_sensor": (lambda s: 1 / hammer(s)[1], 2 + 3j, 2e-3),
}


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.toml")), ids=lambda path: path.stem)
def test_the_open_loop_has_the_models_transfer_function(path):
    spec, (transfer, s, tolerance) = pdeloop.load(path), MODELS[path.stem]
    expected = np.atleast_2d(transfer(s))
    assert np.abs(spec.plant.frequency_response([s])[0] - expected).max() < 1e-8 * np.abs(expected).max()

    amplitudes, omega = np.arange(1.0, spec.plant.n_u + 1), abs(s)
    sine = Disturbance(value=amplitudes.tolist(), frequency_hz=omega / (2 * np.pi))
    at_rest = spec.with_(emulator={"x0": None})
    run = pdeloop.simulate(at_rest, duration=20 / s.real, scenario=[sine], snapshots=0)
    found = np.exp(-s * run.t) @ run.y / run.rate_hz * (s**2 + omega**2) / omega
    assert np.abs(found - expected @ amplitudes).max() < tolerance * np.abs(expected @ amplitudes).max()


def step_response(name, duration):
    spec = pdeloop.load(FOLDER / f"{name}.toml")
    return pdeloop.simulate(spec, duration=duration, scenario=[Disturbance(value=1)], snapshots=0).y[:, 0]


def test_a_valve_that_moves_at_once_gives_joukowskys_pressure():
    assert step_response("water_hammer", 0.002)[:2] == pytest.approx([0, -1000 * 1200], rel=1e-3)


def test_plug_flow_is_a_pure_delay():
    assert step_response("one_way", 60) == pytest.approx(1.0 * (np.arange(61) > 52.14), abs=1e-3)


def test_the_heat_exchanger_stays_at_the_steady_state_of_its_effectiveness():
    units, ratio = COLD[1] / COLD[0], (HOT[1] / HOT[0]) / (COLD[1] / COLD[0])
    decay = np.exp(-units * (1 - ratio))
    effectiveness = (1 - decay) / (1 - ratio * decay)
    gap = f"{1 - effectiveness}*exp({units * (1 - ratio)}*z)"  # cold less hot
    hot = f"({gap} - {1 - effectiveness})*{ratio / (1 - ratio)}"
    spec = pdeloop.load(FOLDER / "heat_exchanger.toml").with_(emulator={"x0": [hot, f"{hot} + {gap}"]})
    y = pdeloop.simulate(spec, duration=2000, scenario=[Disturbance(value=1)], snapshots=0).y
    assert y == pytest.approx(1 - effectiveness, rel=1e-2)
