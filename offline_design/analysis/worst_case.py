"""Searches a set of plants for the one that a compensator holds least well. It is a search, and no proof.

Stability is not monotonic in the wave speed, so the corners are not enough. The speeds are tried so close
together that no mode which the loop can move turns far between two. The loop's distance from instability
then guides a local search. All the gains of the set are judged at once, by where the Nyquist curve passes.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from offline_design import progress
from offline_design.analysis.counting.closed_loop import ClosedLoop
from offline_design.analysis.counting.controller import ControllerResponse
from offline_design.analysis.uncertainty_set import DELAY, GAIN, SPEED, Member, UncertaintySet
from offline_design.plant.response.magnus import Complex, Real

_CORNERS = 16
_FEWEST_INSIDE, _MOST_INSIDE = 3, 40
_TURN = 0.8  # radians, by which a mode may turn from one speed to the next
_NEAR = 0.5  # a distance from instability below which the search looks closer


@dataclass(frozen=True)
class Trial:
    """One plant.

    `distance` is that of the Nyquist curve from -1, and below zero unless the loop is stable.
    """

    member: Member
    loop: ClosedLoop
    distance: float
    bandwidth: float = 0.0  # the highest frequency at which the loop gain comes near 1

    @property
    def holds(self) -> bool:
        return self.distance > 0


@dataclass(frozen=True)
class WorstCase:
    """The worst `trial`, and how many plants were tried. The search ends at the first that is not stable."""

    trial: Trial
    tried: int


def worst_case(plants: UncertaintySet, controller: ControllerResponse) -> WorstCase:
    """The member on which the loop is unstable, or else nearest to that."""
    search = _Search(plants, controller)
    for fractions in search.candidates():
        if not search.attempt(fractions).holds:
            break
    return WorstCase(min(search.trials.values(), key=lambda trial: trial.distance), len(search.trials))


def try_member(plants: UncertaintySet, member: Member, controller: ControllerResponse) -> Trial:
    """The member, at whichever of the set's gains is the worst for it."""
    plant, low, high = plants.sampled(member, controller.period), plants.low[GAIN], plants.high[GAIN]
    trials = []
    for gain in sorted({low, high}, reverse=True):
        for loop in ClosedLoop(plant, controller, member.delay, gain).readings:
            trials.append(_judged(replace(member, gain=gain), loop, low, high))
            if not trials[-1].holds:
                return trials[-1]
    return replace(min(trials, key=lambda trial: trial.distance), bandwidth=trials[0].bandwidth)


def _judged(member: Member, loop: ClosedLoop, low: float, high: float) -> Trial:
    count = loop.count_stable()
    if count.poles != 0 or count.trace is None:
        return Trial(member, loop, -1.0)
    L = loop.responses(count.trace.s, loop.exact(loop.axis))[2] / loop.gain
    loci = L[:, 0] if L.shape[1] == 1 else np.linalg.eigvals(L).astype(complex)
    for gain in _critical_gains(loci, low, high):
        if (inner := replace(loop, gain=gain)).count_stable().poles != 0:
            return Trial(replace(member, gain=gain), inner, -1.0)
    gains = np.clip(loci.real / (np.abs(loci) ** 2 + 1e-300), low, high)  # those that bring each nearest to 1
    distances = np.abs(1 - gains * loci)
    gain = float(gains.flat[distances.argmin()])
    bandwidth = count.trace.s.imag[(high * np.abs(loci) > 0.7).any(axis=1)].max(initial=0)
    return Trial(
        replace(member, gain=gain), replace(loop, gain=gain), float(distances.min()), float(bandwidth)
    )


def _critical_gains(loci: Complex, low: float, high: float) -> list[float]:
    """Gains inside the range, one between each two at which a locus crosses the real axis there."""
    before = loci[:-1]
    after = np.take_along_axis(loci[1:], np.abs(before[:, :, None] - loci[1:, None]).argmin(axis=2), axis=1)
    crosses = before.imag * after.imag < 0
    before, after = before[crosses], after[crosses]
    places = before.real + (after - before).real * before.imag / (before - after).imag
    gains = np.sort(1 / places[(places > 1 / high) & (places < 1 / low)])
    return [float(gain) for gain in (gains[1:] + gains[:-1])[:4] / 2]


class _Search:
    def __init__(self, plants: UncertaintySet, controller: ControllerResponse) -> None:
        self.plants, self.controller = plants, controller
        self.trials: dict[Member, Trial] = {}
        self._places: list[tuple[float, Real]] = []  # the distance and the fractions of each trial

    def attempt(self, fractions: Real) -> Trial:
        member = replace(self.plants.member(self.plants.at(fractions)), gain=1.0)
        if member not in self.trials:
            progress.report(f"judging the uncertain set, plant {len(self.trials) + 1}")
            self.trials[member] = try_member(self.plants, member, self.controller)
            self._places.append((self.trials[member].distance, fractions))
        return self.trials[member]

    def candidates(self) -> Iterator[Real]:
        """Each depends on the trials of those before it."""
        plants = self.plants
        spans = plants.high - plants.low
        yield from plants.corners(_CORNERS)
        varied = plants.varied
        if varied:
            bandwidth = max(trial.bandwidth for trial in self.trials.values())
            turns = bandwidth * (spans[SPEED] * plants.spec.plant.round_trip + spans[DELAY]) / _TURN
            count = int(np.clip(math.ceil(turns), _FEWEST_INSIDE * len(varied), _MOST_INSIDE))
            yield from plants.interior(count)
            yield from self._descents(1 / (count + 1), varied)

    def _descents(self, spacing: float, varied: list[int]) -> Iterator[Real]:
        """A coordinate search from the worst trials, longer the nearer they are to instability."""
        for rank in range(3):
            distance, best = sorted(self._places, key=lambda place: place[0])[
                min(rank, len(self._places) - 1)
            ]
            rounds = 3 if distance < _NEAR / 4 else int(distance < _NEAR and rank == 0)
            for shrink in 0.5 ** np.arange(1, rounds + 1):
                for k, sign in itertools.product(varied, (1, -1)):
                    moved = best.copy()
                    moved[k] = np.clip(moved[k] + sign * shrink * (spacing if k == SPEED else 2), 0, 1)
                    yield moved
                    if (found := self.attempt(moved).distance) < distance:
                        distance, best = found, moved
