"""Finding the right minimum from a poor guess: scan the transit times in a low band, then widen the band."""

import math
from collections.abc import Sequence

import numpy as np

from offline_design import progress
from offline_design.errors import PlantError
from offline_design.identification.family import GAIN, Family
from offline_design.identification.misfit import Misfit, Trial
from offline_design.identification.spectrum import Spectrum, input_power
from offline_design.plant.response.magnus import Real

REACH = 2.0  # the transit times are scanned from the guess over this to the guess times this
_FIRST_CYCLES = 2  # in a round trip, at the top of the first band
_FIRST_BINS, _MOST_BINS = 30, 400
_CANDIDATES = 3
_CLOSE = 2.0  # times the best cost, for a point that may yet prove as good


def search(family: Family, spectra: Sequence[Spectrum], free: Sequence[int]) -> list[Real]:
    """A point near the best one, then any close rivals. Only the places in `free` differ from the guess."""
    plant, top = family.spec.plant, max(each.hz[-1] for each in spectra)
    longest = max(each.piece.duration for each in spectra)
    hz = min(max(_FIRST_CYCLES / plant.round_trip, _FIRST_BINS / longest, 2 * excited(spectra, 0.05)), top)
    span = REACH * plant.transit_times.sum() + (family.delay in free) * family.scale[family.delay]
    misfit = _band(family, spectra, hz, span)
    trials = [_with_best_gain(misfit, family.guess)]
    for place in free:
        progress.report(f"scanning {family.name(place)}")
        trials = _scan(misfit, trials[0].point, place, hz, family.delay in free) or trials
    while True:
        progress.report(f"fitting up to {hz:.3g} Hz")
        trials = _promising([misfit.descend(trial, free, 0.05, 8) for trial in trials], family)
        if hz >= top:
            return [each.point for each in trials if not each.cost > _CLOSE * trials[0].cost]
        hz = min(4 * hz, top)
        misfit = _band(family, spectra, hz, span)
        trials = [misfit.at(trial.point) for trial in trials]


def excited(spectra: Sequence[Spectrum], share: float) -> float:
    """The frequency below which this `share` of the input's energy lies."""
    hz, U = np.concatenate([each.hz for each in spectra]), np.concatenate([each.U for each in spectra])
    order = np.argsort(hz, kind="stable")
    energy = np.cumsum(input_power(U)[order])
    return float(hz[order[np.searchsorted(energy, share * energy[-1])]])


def _band(family: Family, spectra: Sequence[Spectrum], hz: float, span: float) -> Misfit:
    return Misfit(family, [each.up_to(hz).thinned(_MOST_BINS) for each in spectra], span, broad=True)


def _with_best_gain(misfit: Misfit, point: Real) -> Trial:
    """The error is linear in a free gain, so even a wrong sign or unit needs no search."""
    trial, family = misfit.at(point), misfit.family
    if GAIN not in family.reserved or trial.cost == np.inf:
        return trial
    is_gain = np.arange(len(point)) == family.names.index(GAIN)
    bare = misfit.at(np.where(is_gain, 0, point)).errors
    effect = bare - trial.errors
    if not (along := bare @ effect):
        return trial
    return misfit.at(np.where(is_gain, point * along / (effect @ effect), point))


def _scan(misfit: Misfit, point: Real, place: int, hz: float, with_delay: bool) -> list[Trial]:
    """The lowest minima along one parameter, best first; none if it has no say in when waves arrive."""
    family = misfit.family
    power = _power_in_transit(family, point, place)
    if abs(power) < 0.2 and place != family.delay:
        return []
    # Neighbours are about a radian apart at the top of the band.
    count = min(math.ceil(2 * np.pi * hz * family.spec.plant.round_trip * math.log(REACH)), 60)
    factors = REACH ** (np.linspace(-1, 1, 2 * count + 1) / power) if power else np.ones(1)
    delays = np.linspace(0, family.scale[family.delay], count // 2 + 2) if with_delay else np.zeros(1)
    points = np.tile(point, (len(factors), len(delays), 1))
    points[:, :, place] *= factors[:, None]
    points[:, :, family.delay] = delays
    trials = [min((_with_best_gain(misfit, x) for x in row), key=lambda trial: trial.cost) for row in points]
    costs = np.array([np.inf, *(trial.cost for trial in trials), np.inf])
    dips = np.flatnonzero((costs[1:-1] <= costs[:-2]) & (costs[1:-1] < costs[2:]))
    # The grid misses the bottom of a dip by up to half a radian, which costs a share of the usual error.
    return _promising([trials[k] for k in dips], family, 0.15 * float(np.median(costs[1:-1])))


def _power_in_transit(family: Family, point: Real, place: int) -> float:
    """The power of the parameter with which a transit time goes, for the one that it changes most."""
    moved = np.where(np.arange(len(point)) == place, 1.001 * point, point)
    try:
        before, after = (family.plant(each).transit_times for each in (point, moved))
    except PlantError:
        return 0.0
    powers = np.log(after / before) / math.log(1.001) if len(before) == len(after) else np.zeros(1)
    # A wave that is a small part of the whole cannot ask for a fine or a wide scan.
    return float(max(powers * np.minimum(10 * before[: len(powers)] / before.sum(), 1), key=abs))


def _promising(trials: Sequence[Trial], family: Family, slack: float = 0.0) -> list[Trial]:
    """The best few that differ, but for those that are far worse than the first."""
    kept: list[Trial] = []
    for trial in sorted(trials, key=lambda trial: trial.cost):
        is_new = all(np.abs((trial.point - other.point) / family.scale).max() > 0.02 for other in kept)
        if not kept or (is_new and trial.cost < 3 * kept[0].cost + slack):
            kept.append(trial)
    return kept[:_CANDIDATES]
