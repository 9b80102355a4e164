"""Seeded random sets that are called stable, and long runs of the independent emulator on their members.

Each set is the widest of a ladder that gets the verdict `stable`, so that many lie near their loop's limit.
"""

import tomllib
from dataclasses import dataclass

import numpy as np
from tomli_w import dumps

from pdeloop import Judge, PlantError, discretise, loads
from tests.support.network_study import random_controller, random_network
from tests.support.random_plants import random_document
from tests.support.verdict_study import simulated_decay

WIDTHS = (0.32, 0.16, 0.08, 0.04, 0.02)
TUNED_FOR = 0.08


@dataclass
class SetCase:
    """`decays` has the simulated decay rate of each of the `members`."""

    tuned: bool
    width: float
    members: list[dict]
    decays: list[float]


def random_plant(seed):
    """A plant file as a dict: a network, or for every fifth seed a plant of the paper. `k` scales its A."""
    if seed % 5:
        document = tomllib.loads(random_network(seed).text)
    else:
        document = random_document(seed, p=1, m=1 + seed % 2, n_xi=seed % 3, varying=False, coupling=1.5)
        document |= {"loop": {"rate_hz": 20}, "design": {}}
    for part in document["plant"].get("segments", {"": document["plant"]}).values():
        if "A" in part:
            part["A"] = [[f"k*({entry})" if entry else 0 for entry in row] for row in part["A"]]
            document["parameters"] = {"k": 1}
    return document


def with_set(document, seed, width):
    """Its Spec, with errors of up to about `width`. The seed says which there are."""
    speed, gain, delay, k = width * np.random.default_rng([seed, 4]).uniform([0.5, 0, -1, -1], [1, 2, 1, 2])
    errors = {"wave_speed": speed, "gain": gain, "delay_s": max(delay, 0) / 2}
    if k > 0 and "parameters" in document:
        errors["parameters"] = {"k": [1 - k, 1 + k]}
    return loads(dumps(document | {"uncertainty": errors}))


def random_members(spec, seed, count):
    """Keywords of `simulate`. Each error is at an end of its range in a third of them."""
    rng, given = np.random.default_rng([seed, 5]), spec.uncertainty

    def draw(low, high):
        return float(low + (high - low) * np.clip(rng.uniform(-0.25, 1.25), 0, 1))

    return [
        {
            "speed": draw(*given.wave_speed),
            "gain": draw(*given.gain),
            "delay": draw(0, given.delay_s),
            "parameters": {name: draw(*ends) for name, ends in given.parameters.items()},
        }
        for _ in range(count)
    ]


def set_study(seed, count):
    """The case of this seed, or None if no set is called stable. A seed in four has a tuned controller."""
    document, tuned = random_plant(seed), seed % 4 == 0
    spec = with_set(document, seed, TUNED_FOR)
    try:
        robust = spec.with_(design={"method": "robust"})
        compensator = discretise(robust) if tuned else random_controller(seed, spec)
    except PlantError:
        return None
    if compensator.notes.get("tuning", {}).get("idle") or not Judge(spec).stable(compensator):
        return None
    for width in WIDTHS:
        spec = with_set(document, seed, width)
        if Judge(spec).verdict(compensator).verdict == "stable":
            members = random_members(spec, seed, count)
            decays = [simulated_decay(spec, compensator, 100, **member) for member in members]
            return SetCase(tuned, width, members, decays)
    return None
