"""Tunes a controller on a few members of a set, from a start that need not stabilise them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from offline_design.analysis.counting.closed_loop import MARGINAL
from offline_design.analysis.uncertainty_set import Member
from offline_design.plant.response.magnus import Real
from offline_design.robust.bfgs import descend
from offline_design.robust.objective import Controller, Objective
from offline_design.robust.samples import Sampler
from offline_design.robust.structures import Family

# The discounts are the rungs of one ladder, so that all starts share their samples.
_LOWEST, _RATIO, _RUNGS = 0.01, 1.3, 29  # per round trip
_PUSH = 1.0  # on the poles, in units of the way down to the next rung
_PATIENCE = 3  # descents that gain no rung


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
        self._guarded = list(plants.values()) if decay else []
        slowest = sampler.plants.sampled(members[0], self.problem.period).slow_time
        self._axis = -3 * MARGINAL / slowest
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
            discount = _LOWEST * (_RATIO**rung - 1) / (_RATIO - 1) / self.problem.time
            barriers = [self.sampler(member, discount - self._decay) for member in self._guarded]
            plants = [self.sampler(member, discount + self._axis) for member in self.members]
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

    def _lowest_rung(self, controller: Controller, high: int) -> int:
        """By bisection below `high`, which is returned if no lower one makes the loops stable."""
        low = -1
        while high - low > 1:
            middle = 0 if low < 0 else (low + high) // 2
            low, high = (
                (low, middle) if math.isfinite(self.objective(middle)(controller)[0]) else (middle, high)
            )
        return high

    def _descend(self, rung: int, family: Family, start: Controller, steps: int, tolerance: float) -> Tuned:
        objective = self.objective(rung)

        def function(numbers: Real) -> tuple[float, Real]:
            value, gradient = objective(family.controller(numbers))
            return value, np.zeros(0) if gradient is None else family.slope(gradient)

        value, numbers = descend(function, family.numbers(start), steps, tolerance)
        return Tuned(value, family.controller(numbers))
