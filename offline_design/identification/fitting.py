"""The whole fit, and its result."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from offline_design import progress
from offline_design.errors import PlantError
from offline_design.identification import quality
from offline_design.identification.estimate import Estimate, against, estimate
from offline_design.identification.family import DELAY, Family
from offline_design.identification.preparation import Start, prepare
from offline_design.identification.quality import Doubt
from offline_design.identification.record import Record
from offline_design.identification.rewriting import Interval, fitted_text
from offline_design.identification.saving import check_destination, write_plant_file
from offline_design.identification.search import search
from offline_design.identification.spectrum import Spectrum
from offline_design.plantfile.reading import loads
from offline_design.plantfile.spec import Spec
from runtime.display.axes import Axes
from runtime.display.summary import Summarised, Summary, listing
from runtime.errors import InputError


class Stretch(NamedTuple):
    """What was used of a record. `start` is "rest", or "moving" if its first state was left free."""

    name: str
    rows: int
    lost: int
    duration_s: float
    band_hz: float
    start: str
    instruments: bool
    columns: dict[str, Any] | None


@dataclass(frozen=True, eq=False, repr=False)
class Identification(Summarised):
    """What `identify` found.

    Attributes
    ----------
    parameters : dict
        For each name, its ``value``, and the ``low`` and the ``high`` end of its 95 % interval.
    guesses : dict
        The plant file's own values.
    fit_percent : dict
        For each y, 100 (1 - error / y) in rms, on data that was held back.
    doubts : list
        Each has a ``kind``, the ``parameters`` that it concerns, and a ``message``.
    stretches : list
        What was used of each record.
    """

    parameters: dict[str, Interval]
    guesses: dict[str, float]
    fit_percent: dict[str, float]
    doubts: list[Doubt]
    stretches: list[Stretch]
    _found: Estimate

    @property
    def ok(self) -> bool:
        """Whether there is no doubt."""
        return not self.doubts

    @property
    def is_determined(self) -> bool:
        """Whether the records tell every parameter, so that there is a plant file to write."""
        is_near = max(self.fit_percent.values()) >= quality.LEAST_FIT
        return all(doubt.kind == "unexplained" and is_near for doubt in self.doubts)

    @property
    def spec(self) -> Spec:
        """The plant file with the fitted values, and their intervals in [uncertainty]."""
        given = self._found.misfit.family.spec
        text = self._text()
        try:
            return loads(text, tables=given.tables, source=given.source)
        except PlantError as error:
            raise InputError(f"there is no fitted plant, since its file would be refused: {error}") from None

    def write(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write that file, with its comments and layout.

        Parameters
        ----------
        path : str or path
            The file to write.
        force : bool, default False
            Replace a file of that name, even the original.
        """
        check_destination(Path(path), force, [Path(each.name) for each in self.stretches])
        write_plant_file(Path(path), self.spec.text, self._found.misfit.family.spec, force)

    def plot(self, ax: Axes = None) -> Axes:
        """Draw each record against the model: the whole, a close-up and the spectrum.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            Axes for the first panel, or for several in that order.

        Returns
        -------
        matplotlib.axes.Axes or ndarray of them
            `ax`, or else the axes of a new figure.
        """
        from offline_design.identification.plots import Comparison

        return Comparison(self._found, self.fit_percent).plot(ax)

    def save_plot(self, path: str | os.PathLike[str]) -> None:
        """Write the picture of `plot` into a file.

        Parameters
        ----------
        path : str or path
            Its suffix names the format.
        """
        from offline_design.identification.plots import Comparison

        Comparison(self._found, self.fit_percent).save(path)

    def _summary(self) -> Summary:
        rows = {}
        for name, interval in self.parameters.items():
            value, low, high = interval.rounded()
            span = f"95 % interval {low:.12g} to {high:.12g}" if np.isfinite(low) else "not determined"
            rows[name] = f"{value:.12g} ({span}), from a guess of {self.guesses[name]:.6g}"
        rows["held-back fit"] = listing(f"{share:.1f} % in {y}" for y, share in self.fit_percent.items())
        rows["data used"] = listing(f"{each.rows} rows of {each.name}" for each in self.stretches)
        doubts = " ".join(f"Doubt: {doubt.message}." for doubt in self.doubts)
        return Summary(f"Fit: {self._found.misfit.family.spec.name}", rows, doubts)

    def as_dict(self) -> dict[str, Any]:
        """In JSON's types. An end of an interval that the records leave open is infinite."""
        return {
            "ok": self.ok,
            "parameters": {
                name: each._asdict() | {"guess": self.guesses[name]} for name, each in self.parameters.items()
            },
            "fit_percent": self.fit_percent,
            "doubts": [doubt._asdict() for doubt in self.doubts],
            "stretches": [stretch._asdict() for stretch in self.stretches],
        }

    def _text(self) -> str:
        if not self.is_determined:
            raise InputError(f"there is no fitted plant: {self.doubts[0].message}")
        family = self._found.misfit.family
        fitted, unasked = dict(self.parameters), self.parameters.keys() - set(map(family.name, family.asked))
        if unasked and fitted[DELAY].high <= family.spec.uncertainty.delay_s:
            del fitted[DELAY]  # the user's own allowance covers it
        return fitted_text(family.spec.text, fitted, family.reserved | unasked)


def fit(spec: Spec, records: Iterable[Record], names: Sequence[str], start: Start = "auto") -> Identification:
    """Fit the parameters `names` of `spec`, and a delay too if the records plainly show one."""
    family = Family(spec, names)
    spectra = prepare(spec.plant, list(records), start)
    found = _or_near_guess(best_estimate(family, spectra, family.asked), spectra)
    if family.delay not in family.asked and DELAY not in spec.parameters:
        found = _with_any_delay(found, spectra)
    return _result(found)


def best_estimate(family: Family, spectra: Sequence[Spectrum], free: Sequence[int]) -> Estimate:
    """The estimate of the parameters `free`, from the family's guess."""
    point, *others = search(family, spectra, free)
    progress.report("refining the fit")
    found = estimate(family, spectra, point, free)
    return against(found, spectra, others) if others and not quality.unexplained(found) else found


def _or_near_guess(found: Estimate, spectra: Sequence[Spectrum]) -> Estimate:
    """In much noise, the search's wide minima can lead away from a good guess."""
    family = found.misfit.family
    if quality.unexplained(found) or quality.half_widths(found).max() > quality.TOO_WIDE:
        with suppress(InputError):  # the response overflows at the guess
            near = estimate(family, spectra, family.guess, found.free)
            return max(found, near, key=lambda each: quality.whole_fit(each).mean())
    return found


def _with_any_delay(found: Estimate, spectra: Sequence[Spectrum]) -> Estimate:
    family = found.misfit.family
    free, is_wrong = [*found.free, family.delay], quality.unexplained(found)
    least = min(s.piece.period for s in spectra) / 2
    progress.report("looking for a delay")
    if is_wrong:  # a long delay may have led to the wrong minimum
        delayed = best_estimate(family, spectra, free)
    elif _shows_delay(found.with_delay(), least / 4):
        delayed = estimate(family, spectra, found.trial.point, free)
    else:
        return found
    return delayed if _shows_delay(delayed, least) and not quality.unexplained(delayed) else found


def _shows_delay(found: Estimate, least: float) -> bool:
    """Whether it is above `least` seconds, and twice half its interval."""
    width = quality.half_widths(found)[-1] * found.misfit.family.scale[-1]
    return bool(abs(found.point[-1]) > max(least, 2 * width))


def _result(found: Estimate) -> Identification:
    family, point, widths = found.misfit.family, found.point, quality.half_widths(found)
    parameters = {
        family.name(k): Interval(*(point[k] + family.scale[k] * np.array([0, -width, width])).tolist())
        for k, width in zip(found.free, widths, strict=True)
    }
    stretches = [
        Stretch(
            s.piece.record.name,
            len(s.piece.t) - s.piece.resting,
            int(s.piece.lost.any(axis=1).sum()),
            s.piece.recorded,
            float(s.hz[-1]),
            "rest" if s.piece.resting else "moving",
            U is not s.U,
            s.piece.record.columns,
        )
        for s, U in zip(found.misfit.spectra, found.driven, strict=True)
    ]
    outputs = [signal["name"] for signal in family.spec.signals.as_dict()["y"]]
    validated = quality.validated_fit(found)
    return Identification(
        parameters,
        {family.name(k): float(family.guess[k]) for k in found.free},
        dict(zip(outputs, validated.tolist(), strict=True)),
        quality.doubts(found, validated),
        stretches,
        found,
    )
