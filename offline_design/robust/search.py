"""Finds a controller for a set: tunes on a few members, judges on the whole, and adds the worst member.

Where that fails for the whole set, it holds a part first, and widens that by degrees.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from offline_design import progress
from offline_design.analysis.counting.controller import ControllerResponse
from offline_design.analysis.uncertainty_set import GAIN, Member, UncertaintySet
from offline_design.analysis.worst_case import WorstCase, worst_case
from offline_design.robust.objective import Controller, Objective
from offline_design.robust.problem import Problem
from offline_design.robust.samples import Sampler
from offline_design.robust.structures import Family
from offline_design.robust.tuner import Tuned, Tuner
from runtime.compensator import Compensator

LEAST_GAIN_RANGE = 0.1  # tuned for even if the set has less, or the gain margin would fall to nothing
KEPT_DECAY = 0.88  # the share of a stable plant's own decay rate that every mode of the loop keeps
_FASTEST_DECAY = 5.0  # in a round trip: no more is asked
_ROUNDS = 5
_COMFORTABLE = 0.1  # the distance from -1 below which the worst member is tuned for as well
_WIDENINGS = 5
_DEAR = 1.15  # the factor on the cost that is too much to pay for a faster decay


@dataclass(frozen=True)
class Held:
    """A controller that holds this `share` of the set. The costs are on the members that it was tuned for."""

    share: float
    controller: Controller
    compensator: Compensator
    worst: WorstCase
    members: Sequence[Member]
    cost: float


@dataclass(frozen=True)
class Search:
    """`realise` makes the compensator that is judged. Every pole is to decay at one of the `decays`.

    The first that can be had is taken. Unless it is the last, it must also cost little.
    """

    problem: Problem
    plants: UncertaintySet
    sampler: Sampler
    realise: Callable[[Controller], Compensator]
    decays: tuple[float, ...] = (0.0,)
    gain_range: float = LEAST_GAIN_RANGE

    def attempt(self, family: Family, starts: Sequence[Controller], share: float = 1) -> Held | None:
        """The best controller from these `starts` that holds that share of the set, if there is one."""
        part = self.plants.part(share)
        members = first_members(part, self.gain_range)
        if any(part.sampled(member, self.problem.period).fast_decay <= self.decays[0] for member in members):
            return None
        progress.report(f"tuning {len(starts[0].A)} states for {share:.0%} of the set")
        (tuner, tuned), held = self._first_tuning(members, family, starts), None
        for _ in range(_ROUNDS):
            if not (tuned := tuned and tuner.tune(family, tuned.controller, 400, 5e-4)):
                break
            compensator = self.realise(tuned.controller)
            worst = worst_case(part, ControllerResponse(compensator))
            if worst.trial.holds:
                held = Held(share, tuned.controller, compensator, worst, tuner.members, _cost(tuner, tuned))
                if worst.trial.member in tuner.members or worst.trial.distance > _COMFORTABLE:
                    break
            progress.report(f"tuning again, with {worst.trial.member}")
            tuner = tuner.also_for(worst.trial.member)
        return held

    def _first_tuning(
        self, members: list[Member], family: Family, starts: Sequence[Controller]
    ) -> tuple[Tuner, Tuned | None]:
        """The starts are first tuned with no bound on the decay, which would wall them into poor minima."""
        free = Tuner(self.sampler, members)
        stable = sorted(filter(None, (free.tune(family, start, 60) for start in starts)), key=_value)
        for decay in self.decays if stable else ():
            if not decay:
                return free, stable[0]
            tuner, is_last = Tuner(self.sampler, members, decay), decay == self.decays[-1]
            found = [tuner.tune(family, each.controller, 25) for each in stable[: 2 if is_last else 1]]
            found += [tuner.tune(family, starts[0], 25)] if is_last and not any(found) else []
            best = min(filter(None, found), key=_value, default=None)
            if best and (is_last or _cost(tuner, best) < _DEAR * _cost(free, stable[0])):
                return tuner, best
        return free, None

    def judged(self, controller: Controller, members: Sequence[Member], cost: float) -> Held | None:
        """A `controller` that needs no tuning, if it holds the whole set."""
        compensator = self.realise(controller)
        worst = worst_case(self.plants, ControllerResponse(compensator))
        return Held(1.0, controller, compensator, worst, members, cost) if worst.trial.holds else None

    def largest_part(self, family: Family, starts: Sequence[Controller]) -> Held | None:
        """The largest share of the set that widening by degrees reaches, with nothing asked but stability."""
        search = replace(self, decays=(0.0,), gain_range=0)
        held = next(filter(None, (search.attempt(family, starts, share) for share in (1, 0.25, 0))), None)
        step = 0.25
        for _ in range(_WIDENINGS + 4):
            if held is None or held.share == 1 or step < 2**-_WIDENINGS:
                break
            wider = search.attempt(family, [held.controller], min(held.share + step, 1))
            held, step = wider or held, step if wider else step / 2
        return held


def first_members(plants: UncertaintySet, least_gain_range: float) -> list[Member]:
    """The file's own plant, the corners, and two plants in between."""
    low, high = min(plants.low[GAIN], 1 - least_gain_range), max(plants.high[GAIN], 1 + least_gain_range)
    corners = plants.at(plants.corners(8))
    points = [plants.nominal, *(plants.at(plants.interior(2)) if plants.varied else ())]
    members = [replace(plants.member(point), gain=float(high)) for point in (*points, *corners)]
    members += [replace(plants.member(point), gain=float(low)) for point in corners]
    return list(dict.fromkeys(members))


def own_decay(sampler: Sampler, members: Sequence[Member]) -> float | None:
    """About the rate at which all the `members` decay with no controller; None if one of them does not."""
    problem, n_y, n_u = sampler.problem, sampler.problem.spec.plant.n_y, sampler.problem.spec.plant.n_u
    plants = list(dict.fromkeys(replace(member, gain=1, delay=0) for member in members))
    none = no_controller(n_y, n_u)

    def decays(rate: float) -> bool:
        return all(
            np.isfinite(Objective(problem, [sampler(plant, -rate)]).costs(none)[0]) for plant in plants
        )

    sampled = [sampler.plants.sampled(plant, problem.period) for plant in plants]
    high = min(_FASTEST_DECAY / problem.time, *(plant.fast_decay for plant in sampled))
    low = 1e-3 / sampled[0].slow_time
    if high <= low or not decays(low):
        return None
    if decays(0.96 * high):
        return high
    while high > 1.04 * low:
        middle = float(np.sqrt(low * high))
        low, high = (middle, high) if decays(middle) else (low, middle)
    return low


def no_controller(n_y: int, n_u: int) -> Controller:
    return Controller(np.zeros((0, 0)), np.zeros((0, n_y)), np.zeros((n_u, 0)), np.zeros((n_u, n_y)))


def _value(tuned: Tuned) -> float:
    return tuned.value


def _cost(tuner: Tuner, tuned: Tuned) -> float:
    return float(tuner.objective().costs(tuned.controller).max())
