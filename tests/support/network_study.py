"""Seeded random loops on plants of every shape, for comparing verdicts with the independent emulator."""

import numpy as np
from tomli_w import dumps

from pdeloop import Judge, linear_controller, loads, pid
from tests.support.networks import network_text
from tests.support.verdict_study import Case, simulated_decay

KINDS = ("line", "tee", "ring", "jumps", "joined", "one way")


def random_network(seed):
    """A Spec, at 10 to 40 Hz, of the kind that the seed picks."""
    rng, kind = np.random.default_rng([seed, 2]), KINDS[seed % len(KINDS)]
    settings = {"loop": {"rate_hz": int(rng.integers(10, 41)), "latency_ticks": int(rng.integers(0, 3))}}
    if kind in ("line", "tee", "ring"):
        pairs = {"line": ["ab"], "tee": ["ab", "bc", "db"], "ring": ["ab", "bc", "ca"]}[kind]
        lines = [
            (*pair, *rng.uniform([200, 700, 0.5, 0.3], [600, 1300, 3, 1.5]).round(3).tolist())
            for pair in pairs
        ]
        nodes = sorted(set("".join(pairs)))
        shunts = {}
        for node in nodes:
            capacity = round(rng.uniform(0.02, 0.3), 3) * (rng.random() < 0.4)
            shunts[node] = round(rng.uniform(-0.1 if capacity else 0, 0.4), 3), capacity
        sensors = rng.choice(nodes, rng.integers(1, 3), replace=False).tolist()
        settings["emulator"] = {"x0": {"s0": ["1 - z/length", "z/length"]}}
        return loads(network_text(lines, shunts, "a", sensors, dumps(settings)))
    signals, plant = {"jumps": _jumps, "joined": _joined, "one way": _one_way}[kind](rng)
    settings["emulator"] = {"x0": [f"1 - {k}*z" for k in range(1, len(signals["w"]) + 1)]}
    return loads(dumps({"signals": signals, "plant": plant, **settings}))


def _jumps(rng):
    """A line of three parts with a motor at one end, inputs at both, and a sensor inside."""
    c, Z = (
        f"({a} + {b}*step(z - 0.37) + {d}*step(z - 0.71))" for a, b, d in rng.uniform(0.4, 1, (2, 3)).round(2)
    )
    inertia, load, loss, place = rng.uniform([0.05, 0.1, 0.3, 0.1], [0.5, 2, 1.5, 0.9]).round(2)
    return {"w": ["f", "v"], "xi": ["motor"], "u": ["torque", "brake"]}, {
        "Lambda": [[0, f"-{c}*{Z}"], [f"-{c}/{Z}", 0]],
        "A": [[0, 0], [0, f"-{loss}*(1 + z)"]],
        "boundary": ["v(0) = motor", f"f(length) = {load}*v(length) - brake"],
        "ode": [f"{inertia}*motor' = torque - f(0)"],
        "sensor": ["motor", f"v({place})", "v(length)"][: rng.integers(1, 4)],
    }


def _joined(rng):
    """Three coupled waves whose ends all feed each other, with an ODE that forces them."""
    Q, G, M = rng.uniform(-0.45, 0.45, (3, 3)), rng.uniform(-1, 1, (3, 2)), rng.uniform(-1, 1, 4)
    entering, leaving = ["a(1)", "b(0)", "c(0)"], ["a(0)", "b(1)", "c(1)"]

    def total(factors, names):
        return " ".join(f"{factor:+.3f}*{name}" for factor, name in zip(factors, names, strict=True))

    return {"w": ["a", "b", "c"], "xi": ["x"], "u": ["u"]}, {
        "Lambda": [f"{rng.uniform(1, 2):.3f} + 0.3*z", -round(rng.uniform(0.8, 1.3), 3), -2.1],
        "A": (rng.uniform(-0.8, 0.8, (3, 3)) - 0.3 * np.eye(3)).round(3).tolist(),
        "C1": rng.uniform(-0.5, 0.5, (3, 1)).round(3).tolist(),
        "boundary": [
            f"{x} = {total([*q, *g], [*leaving, 'u', 'x'])}" for x, q, g in zip(entering, Q, G, strict=True)
        ],
        "ode": [f"x' = {total([-1, *rng.uniform(-1, 1, 3)], ['x', 'a(0)', 'c(1)', 'u'])}"],
        "sensor": [total(M, ["a(1)", "b(1)", "c(0.5)", "x"])],
    }


def _one_way(rng):
    """Transport into a lag, which may be far quicker than a tick, with some of the flow led back."""
    lag, back = 10 ** rng.uniform(-2.3, 0), rng.uniform(-0.7, 0.7)
    return {"w": ["T"], "xi": ["mixed"], "u": ["inlet"]}, {
        "Lambda": [-round(rng.uniform(0.7, 4), 3)],
        "boundary": [f"T(0) = inlet + {back:.3f}*T(length)"],
        "ode": [f"{lag:.4f}*mixed' = T(length) - mixed"],
        "sensor": [str(rng.choice(["mixed", "mixed + 0.3*T(0)"]))],
    }


def random_controller(seed, spec):
    """A PI or a filter, with a loop gain near 1 at some frequency, so that about half of the loops fail."""
    rng, plant, rate = np.random.default_rng([seed, 3]), spec.plant, spec.loop.rate_hz
    response = plant.frequency_response(0.2 + 1j * np.linspace(0.5, 2 * rate, 200))
    signs = np.sign(plant.frequency_response(1.0)[0].real.T + 1e-12)
    gain = signs * rng.uniform(0.3, 1, signs.shape) / np.abs(response).max(axis=0).T / signs.size
    gain *= 10 ** rng.uniform(-0.4, 1.1)
    keys = {"latency_ticks": spec.loop.latency_ticks}
    if gain.size == 1 and rng.random() < 0.5:
        return pid(rate, kp=gain.item(), ki=gain.item() * rng.uniform(0.2, 2), **keys)
    pole = 10 ** rng.uniform(0, 1.7) * np.eye(plant.n_u)
    return linear_controller((-pole, gain, -pole, -gain * rng.uniform(0, 1)), rate, **keys)


def network_study(seed):
    """The verdict on one loop, and the decay of a long simulation of it."""
    spec = random_network(seed)
    compensator = random_controller(seed, spec)
    return Case(Judge(spec).verdict(compensator), simulated_decay(spec, compensator))
