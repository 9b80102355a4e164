"""Whether a run still fits the plant file, and which uncertain parameter explains it if not."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from offline_design.identification import quality
from offline_design.identification.estimate import Estimate, estimate
from offline_design.identification.family import RESERVED, Family
from offline_design.identification.fitting import best_estimate
from offline_design.identification.preparation import noise_size, prepare
from offline_design.identification.record import Record, rows_of
from offline_design.identification.rewriting import SPEED
from offline_design.identification.search import excited
from offline_design.identification.spectrum import Spectrum
from offline_design.plantfile.spec import Spec
from runtime.errors import InputError

_ABOVE_NOISE = 10.0  # in energy, for y to say anything and for an error to count
_MISFIT = 0.15  # of y
_EXPLAINS = 0.3  # of the error is left, at most
_SETTLED = 1e-5  # of y's largest value: below this, y is rounding


class Cause(NamedTuple):
    """With `name` at `value` instead of `nominal`, the model has this fit. `allowed` is its range, if any."""

    name: str
    nominal: float
    value: float
    fit_percent: float
    allowed: tuple[float, float] | None


class Drift(NamedTuple):
    """`since_s` is the start of the first stretch that does not fit, and `fit_percent` the worst fit.

    `is_one_tone` says that u is nearly a sine, as in a limit cycle, which tells no cause from another.
    """

    state: Literal["fits", "drifted", "unknown"]
    fit_percent: float = float("nan")
    since_s: float = float("nan")
    causes: Sequence[Cause] = ()
    is_one_tone: bool = False


class _Stretch(NamedTuple):
    record: Record
    spectra: Sequence[Spectrum]
    fit_percent: float
    fits: bool


def find_drift(spec: Spec, stretches: Sequence[Record]) -> Drift:
    """Hold the plant against each stretch in which y moves. Each must last several round trips."""
    family, largest = Family(spec, ["gain"]), max(np.abs(np.nan_to_num(each.y)).max() for each in stretches)
    judged = [found for each in stretches if (found := _judged(family, each, largest))]
    if not judged:
        return Drift("unknown")
    if not (wrong := [each for each in judged if not each.fits]):
        return Drift("fits", min(each.fit_percent for each in judged))
    last = wrong[-1]  # the first may hold the change itself, which no one plant explains
    drifted = Drift("drifted", min(each.fit_percent for each in wrong), float(wrong[0].record.t[0]))
    if _is_one_tone(last):
        return drifted._replace(is_one_tone=True)
    if not (causes := _causes(spec, last)) and len(wrong) < len(judged):
        # The last holds a change too if the run ended soon after it, or if the plant came back.
        halves = (_judged(family, half, largest) for each in wrong for half in _halves(each.record))
        if kept := [each for each in halves if each and not each.fits and not _is_one_tone(each)]:
            causes = _causes(spec, kept[len(kept) // 2])
    return drifted._replace(causes=causes)


def _halves(record: Record) -> list[Record]:
    middle = len(record.t) // 2
    return [rows_of(record, slice(middle)), rows_of(record, slice(middle, None))]


def _is_one_tone(stretch: _Stretch) -> bool:
    return excited(stretch.spectra, 0.75) < 1.5 * excited(stretch.spectra, 0.1)


def _judged(family: Family, record: Record, largest: float) -> _Stretch | None:
    try:
        spectra = prepare(family.spec.plant, [record], "moving")
        found = estimate(family, spectra, family.guess, [])
    except InputError:  # too many gaps, or no signal
        return None
    noise = sum(len(s.bins) * (noise_size(s.piece.y) ** 2 + (_SETTLED * largest) ** 2) for s in spectra)
    signal, error = (
        (np.abs(np.concatenate(each)) ** 2).sum(axis=0) for each in ([s.Y for s in spectra], found.errors)
    )
    if not (signal > _ABOVE_NOISE * noise).any():
        return None
    is_wrong = (error > _ABOVE_NOISE / 3 * noise) & (error > _MISFIT**2 * signal)
    return _Stretch(record, spectra, _fit(found), not is_wrong.any())


def _causes(spec: Spec, stretch: _Stretch) -> list[Cause]:
    """The one that explains the stretch best, then those that do nearly as well."""
    suspects = dict.fromkeys([*spec.uncertainty.parameters, *RESERVED])
    causes = [cause for name in suspects if (cause := _cause(spec, name, stretch))]
    causes.sort(key=lambda cause: -cause.fit_percent)
    return [cause for cause in causes if 100 - cause.fit_percent < 1.5 * (100 - causes[0].fit_percent)]


def _cause(spec: Spec, name: str, stretch: _Stretch) -> Cause | None:
    try:
        family = Family(spec, [name])
        found = best_estimate(family, stretch.spectra, family.asked)
    except InputError:
        return None
    if 100 - _fit(found) > _EXPLAINS * min(100 - stretch.fit_percent, 100):
        return None
    nominal, given = float(family.guess[family.asked[0]]), spec.uncertainty
    ranges = {SPEED: nominal * np.array(given.wave_speed), "gain": given.gain, "delay_s": (0, given.delay_s)}
    low, high = (ranges | given.parameters)[name]
    value = float(found.point[family.asked[0]])
    return Cause(name, nominal, value, _fit(found), (low, high) if low < high else None)


def _fit(found: Estimate) -> float:
    return float(quality.whole_fit(found).min())
