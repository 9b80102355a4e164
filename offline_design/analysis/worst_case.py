"""Searches a set of plants for the one that a compensator holds least well. It is a search, and no proof.

Stability is not monotonic in the wave speed, so the corners are not enough. Plants are tried so close
together that no mode which the loop can move turns far between two. The loop's distance from instability
then guides a local search. All the gains of the set are judged at once, by where the Nyquist curve passes.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from offline_design import progress
from offline_design.analysis.counting.closed_loop import ClosedLoop, Count
from offline_design.analysis.counting.controller import ControllerResponse
from offline_design.analysis.uncertainty_set import GAIN, SPEED, Member, UncertaintySet
from offline_design.plant.response.magnus import Complex, Real

TURN = 0.8  # radians, by which a mode may turn from one plant that is tried to the next
MOST_CORNERS = 64
_FEWEST_INSIDE, _MOST_INSIDE = 3, 64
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
    slowest: float = 0.0  # about the real part of the pole that is nearest to the axis

    @property
    def holds(self) -> bool:
        return self.distance > 0


@dataclass(frozen=True)
class WorstCase:
    """The worst `trial`, and how many plants were tried. The search ends at the first that is not stable."""

    trial: Trial
    tried: int
    sparse: bool = False  # the set is too wide for as close a search as the loop calls for


_last_searches: WeakKeyDictionary[UncertaintySet, WorstCase] = WeakKeyDictionary()


def worst_case(plants: UncertaintySet, controller: ControllerResponse) -> WorstCase:
    """The member on which the loop is unstable, or else nearest to that.

    A set's last search is kept, as the verdict on a tuned controller asks for the tuning's last once more.
    """
    last = _last_searches.get(plants)
    if last and last.trial.loop.controller.equals(controller):
        return replace(last, trial=replace(last.trial, loop=replace(last.trial.loop, controller=controller)))
    search = _Search(plants, controller)
    for fractions in search.candidates():
        if not search.attempt(fractions).holds:
            break
    worst = min(search.trials.values(), key=lambda trial: trial.distance)
    _last_searches[plants] = WorstCase(worst, len(search.trials), search.sparse)
    return _last_searches[plants]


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
    loci = _loci(loop, count.trace.s)
    for gain in _critical_gains(loci, low, high):
        if (inner := replace(loop, gain=gain)).count_stable().poles != 0:
            return Trial(replace(member, gain=gain), inner, -1.0)
    gains = np.clip(loci.real / (np.abs(loci) ** 2 + 1e-300), low, high)  # those that bring each nearest to 1
    distances = np.abs(1 - gains * loci)
    gain = float(gains.flat[distances.argmin()])
    return Trial(
        replace(member, gain=gain),
        replace(loop, gain=gain),
        float(distances.min()),
        _highest(count.trace.s, high * loci),
        float(count.trace.dips()[1].real.max()),
    )


def bandwidth(loop: ClosedLoop, count: Count) -> float:
    """The highest frequency at which the gain of a stable loop comes near 1, from its `count` on the axis."""
    path = count.trace
    return _highest(path.s, loop.gain * _loci(loop, path.s)) if path else loop.nyquist


def _loci(loop: ClosedLoop, s: Complex) -> Complex:
    """The eigenvalues of the loop's transfer matrix, without its error in gain."""
    L = loop.responses(s, loop.exact(loop.axis))[2] / loop.gain
    return np.asarray(L[:, 0] if L.shape[1] == 1 else np.linalg.eigvals(L), complex)


def _highest(s: Complex, loci: Complex) -> float:
    return float(s.imag[(np.abs(loci) > 0.7).any(axis=1)].max(initial=0))


def _critical_gains(loci: Complex, low: float, high: float) -> list[float]:
    """Gains inside the range, one between each two at which a locus crosses the real axis there."""
    before = loci[:-1]
    after = np.take_along_axis(loci[1:], np.abs(before[:, :, None] - loci[1:, None]).argmin(axis=2), axis=1)
    crosses = before.imag * after.imag < 0
    before, after = before[crosses], after[crosses]
    places = before.real + (after - before).real * before.imag / (before - after).imag
    gains = np.sort(1 / places[(places > 1 / high) & (places < 1 / low)])
    return [float(gain) for gain in (gains[1:] + gains[:-1]) / 2]


class _Search:
    def __init__(self, plants: UncertaintySet, controller: ControllerResponse) -> None:
        self.plants, self.controller = plants, controller
        self.trials: dict[Member, Trial] = {}
        self.sparse = False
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
        varied = self.plants.varied
        if 2 ** len(varied) > MOST_CORNERS:
            yield from self._to_the_slowest_corner(varied)
        yield from self.plants.corners(MOST_CORNERS)
        if varied:
            wanted = math.ceil(self._turn() / TURN)
            self.sparse = wanted > _MOST_INSIDE
            count = int(np.clip(wanted, _FEWEST_INSIDE * len(varied), _MOST_INSIDE))
            yield from self.plants.interior(count)
            yield from self._descents(1 / (count + 1), varied)

    def _to_the_slowest_corner(self, varied: list[int]) -> Iterator[Real]:
        """Both ends of each range alone, and then the corner at which all slow the decay."""
        middle = np.full(len(self.plants.low), 0.5)
        corner = middle.copy()
        for k in varied:
            ends = [np.where(np.arange(len(middle)) == k, end, middle) for end in (0.0, 1.0)]
            yield from ends
            corner[k] = np.argmax([self.attempt(end).slowest for end in ends])
        yield corner

    def _turn(self) -> float:
        """How far the loop's phase turns across the set, as transit times differ and resonances move."""
        trials = self.trials.values()
        times = [self.plants.plant(trial.member).round_trip + trial.member.delay for trial in trials]
        bands = [trial.bandwidth for trial in trials]
        moved = (
            max(bands) - min(filter(None, bands), default=0) if self.plants.spec.uncertainty.parameters else 0
        )
        return max(bands) * (max(times) - min(times)) + moved * max(times)

    def _descents(self, spacing: float, varied: list[int]) -> Iterator[Real]:
        """A coordinate search from the worst trials, longer the nearer they are to instability."""
        for rank in range(min(3, len(self._places))):
            distance, best = sorted(self._places, key=lambda place: place[0])[rank]
            rounds = 3 if distance < _NEAR / 4 else int(distance < _NEAR and rank == 0)
            step = spacing / 2
            for _ in range(2 * rounds):
                before = distance
                for k, sign in itertools.product(varied, (1, -1)):
                    moved = best.copy()
                    moved[k] = np.clip(moved[k] + sign * step * (1 if k == SPEED else 2), 0, 1)
                    yield moved
                    if (found := self.attempt(moved).distance) < distance:
                        distance, best = found, moved
                step /= 1 if distance < 0.8 * before else 2
                if step < spacing / 2**rounds:
                    break
