"""Tunes a controller on a few members of a set, from a start that need not stabilise them."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from offline_design.analysis.counting.closed_loop import MARGINAL
from offline_design.analysis.uncertainty_set import Member
from offline_design.plant.response.magnus import Real
from offline_design.robust.bfgs import descend
from offline_design.robust.objective import Controller, Objective
from offline_design.robust.samples import Sampler, Samples
from offline_design.robust.structures import Family

# The discounts are the rungs of one ladder, so that all starts share their samples.
_LOWEST, _RATIO, _RUNGS = 0.01, 1.3, 29  # per round trip
_PUSH = 1.0  # on the poles, in units of the way down to the next rung
_PATIENCE = 3  # descents that gain no rung

Line = tuple[Member, float]  # a plant, and the real part that its loop's poles must stay below


class Tuned(NamedTuple):
    """A controller that stabilises the members, and its value of the objective."""

    value: float
    controller: Controller


class Tuner:
    """All poles must decay at `decay` at least. `caution` multiplies the plant's peaks at high frequency."""

    def __init__(
        self, sampler: Sampler, members: Sequence[Member], decay: float = 0, caution: float = 1
    ) -> None:
        self.sampler, self.problem = sampler, sampler.problem
        self.members, self._decay, self._caution = members, decay, caution
        # Each plant is guarded once, at its highest gain.
        plants = {
            replace(member, gain=1): member for member in sorted(members, key=lambda member: member.gain)
        }
        slowest = sampler.plants.sampled(members[0], self.problem.period).slow_time
        self._lines = [(member, -3 * MARGINAL / slowest) for member in members]
        self._lines += [(member, -decay) for member in plants.values() if decay]
        self._objectives: dict[int, Objective] = {}

    def also_for(self, member: Member) -> "Tuner":
        """The tuner for a `member` that was not held well enough.

        If it was tuned for that very member, the fault lies in the modes that the cost does not resolve.
        """
        if member in self.members:
            return Tuner(self.sampler, self.members, self._decay, 3 * self._caution)
        return Tuner(self.sampler, [*self.members, member], self._decay, self._caution)

    def objective(self, rung: int = 0) -> Objective:
        """The costs, discounted so that poles left of this rung of the ladder count as stable."""
        if rung not in self._objectives:
            parts = [self._samples(line, rung) for line in self._lines]
            plants, barriers = parts[: len(self.members)], parts[len(self.members) :]
            push = _PUSH * _LOWEST * _RATIO ** (rung - 1) / self.problem.time if rung else 0
            self._objectives[rung] = Objective(self.problem, plants, barriers, self._caution, push)
        return self._objectives[rung]

    def tune(self, family: Family, start: Controller, steps: int, tolerance: float = 3e-3) -> Tuned | None:
        """None if the discount could not be taken away."""
        controller, rung, idle = start, self._lowest_rung(start, _RUNGS), 0
        while rung:
            if rung == _RUNGS or idle == _PATIENCE:
                return None
            controller = self._descend(rung, family, controller, 12 + 25 * idle, tolerance).controller
            lower = self._lowest_rung(controller, rung)
            rung, idle = lower, idle + 1 if lower == rung else 0
        return self._descend(0, family, controller, steps, tolerance)

    def _samples(self, line: Line, rung: int) -> Samples:
        discount = _LOWEST * (_RATIO**rung - 1) / (_RATIO - 1) / self.problem.time
        return self.sampler(line[0], line[1] + discount)

    def _lowest_rung(self, controller: Controller, high: int) -> int:
        """The lowest below `high` that makes all loops stable, or else `high`.

        Sampling is dear, so each line is tried only from the rung that those before it need.
        """

        def holds(line: Line, rung: int) -> bool:
            return math.isfinite(Objective(self.problem, [self._samples(line, rung)]).costs(controller)[0])

        rung = 0
        for line in self._lines[::-1]:
            if rung < high and not holds(line, rung):
                rung = bisect_left(range(high), True, rung + 1, key=partial(holds, line))
        while rung < high and not math.isfinite(self.objective(rung)(controller)[0]):
            rung += 1
        return rung

    def _descend(self, rung: int, family: Family, start: Controller, steps: int, tolerance: float) -> Tuned:
        objective = self.objective(rung)

        def function(numbers: Real) -> tuple[float, Real]:
            value, gradient = objective(family.controller(numbers))
            return value, np.zeros(0) if gradient is None else family.slope(gradient)

        value, numbers = descend(function, family.numbers(start), steps, tolerance)
        return Tuned(value, family.controller(numbers))
