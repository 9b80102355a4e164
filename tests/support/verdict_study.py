"""Seeded random loops, on which the analysis is compared with long runs of the independent plant model."""

import math
from dataclasses import dataclass, field

import numpy as np
from tomli_w import dumps

from hil.simulation.closed_loop import simulate
from offline_design.analysis import Judge, Verdict
from offline_design.backstepping.gains.synthesis import design
from offline_design.backstepping.realisations.delay_line import delay_line
from offline_design.backstepping.realisations.state_space import state_space
from offline_design.plantfile.reading import loads
from runtime.compensator import Compensator
from tests.support.random_plants import random_document

INSIDE, OUTSIDE = 0.8, 1.25
UNRESOLVED = 0.005  # in 1/s: refining the plant model moves a simulated rate by about this much


def random_loop(seed, rate_hz=None):
    """A plant and a compensator for it. Some are too coarse, too slow or too late to work.

    By default the rate is 12 to 24 Hz, which is quick to simulate and makes the most of aliasing.
    """
    rng = np.random.default_rng([seed, 1])
    sizes = {"p": rng.choice([1, 1, 1, 2, 2, 3]), "m": rng.choice([1, 1, 2]), "n_xi": rng.integers(0, 3)}
    strengths = {"coupling": rng.uniform(0.5, 2.5), "reflection": rng.uniform(0.1, 0.8)}
    kinds = {"varying": seed % 2, "mixed": seed % 3 == 0, "diagonal": seed % 5 == 0}
    document = random_document(seed, **sizes, **strengths, **kinds)
    coarse_hz = int(rng.integers(12, 25))
    rate_hz = rate_hz or coarse_hz
    document["loop"] = {"rate_hz": rate_hz, "latency_ticks": int(rng.integers(0, 3))}
    # A start that breaks the boundary conditions sends jumps round, and so excites the fast modes too.
    document["emulator"]["x0"] = [f"1 - {k}*z" for k in range(len(document["plant"]["Lambda"]))]
    spec = loads(dumps(document))
    gains, states = design(spec, cells=32), int(rng.integers(2, 13) * spec.plant.n + spec.plant.n_xi)
    return spec, Compensator(
        delay_line(spec, gains) if seed % 4 == 3 else state_space(spec, gains, states), rate_hz
    )


def simulated_decay(spec, compensator, shortest=50, **errors):
    """The decay rate of the norm in the second half of a run, made longer until the trend is beyond doubt."""
    for seconds in (shortest, 4 * shortest, 16 * shortest):
        run = simulate(spec, compensator, seconds, snapshots=0, ceiling=1e30, **errors)
        size = (np.flatnonzero(run.norm > 1e-100).max() + 1) // 8
        early, late = (np.sqrt(np.mean(run.norm[k * size : (k + 1) * size] ** 2)) for k in (4, 7))
        change = math.log(early / late)
        # A slow growth can hide under the transient until that has died away.
        if change < -1 or (change > 1 and late < 1e-3 * run.peak):
            break
    return change / float(run.t[3 * size])


@dataclass
class Margin:
    """The simulated decay rates at 0.8 and at 1.25 times a margin.

    Some loops are stable again at 1.25 times their first failure. Where the analysis says so, `between` is
    the simulated rate in the middle of the unstable stretch.
    """

    inside: float
    outside: float
    between: float | None


@dataclass
class Case:
    verdict: Verdict
    simulated: float
    margins: dict[str, Margin] = field(default_factory=dict)

    @property
    def decisive(self):
        return abs(self.simulated) > UNRESOLVED

    @property
    def decay_error(self):
        """The relative error of the decay rate, positive if it is too hopeful. None if it is only a bound."""
        if self.verdict.unstable_poles is None or "or faster" in self.verdict.reason:
            return None
        return (self.verdict.decay_rate - self.simulated) / abs(self.simulated)

    @property
    def agrees(self):
        return (self.verdict.verdict == "stable") == (self.simulated > 0)


def study(seed, margins="none", rate_hz=None):
    """The verdict and the `margins` ("none", "delay" or "all"), each with its simulations."""
    spec, compensator = random_loop(seed, rate_hz)
    judge = Judge(spec)
    case = Case(judge.verdict(compensator), simulated_decay(spec, compensator))
    if case.verdict.verdict != "stable" or margins == "none":
        return case
    if margins == "all":
        found = judge.margins(compensator)
        limits = [("delay", "delay", 0, found.delay_s)]
        for kind, (low, high) in (("gain", found.gain), ("speed", found.wave_speed)):
            limits += [(f"{kind} down", kind, 1, low), (f"{kind} up", kind, 1, high)]
    else:
        limits = [("delay", "delay", 0, judge.delay_margin(compensator))]
    for name, kind, nominal, limit in limits:
        if 0 < nominal + OUTSIDE * (limit - nominal) < math.inf:
            case.margins[name] = _try_margin(judge, compensator, kind, nominal, limit)
    return case


def _try_margin(judge, compensator, kind, nominal, limit):
    def error(share):
        return {kind: nominal + share * (limit - nominal)}

    def decay(share):
        return simulated_decay(judge.spec, compensator, **error(share))

    between = None
    if judge.tolerates(compensator, **error(OUTSIDE)):
        failing = [x for x in np.arange(1.005, OUTSIDE, 0.01) if not judge.tolerates(compensator, **error(x))]
        between = decay(failing[len(failing) // 2])
    return Margin(decay(INSIDE), decay(OUTSIDE), between)
