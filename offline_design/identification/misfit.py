"""The error between a plant and some spectra, its derivatives, and the descent to its nearest minimum."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from offline_design.errors import PlantError
from offline_design.identification.family import Family
from offline_design.identification.spectrum import Spectrum, Transients
from offline_design.plant.response.magnus import Complex, Real

_STEP = 1e-6  # of a parameter's scale, for its derivative
_LONGEST_MOVE = 0.4  # of a parameter's size, in one step


class Terms(NamedTuple):
    """For one spectrum, the weighted error is `forced` - `shape` N."""

    forced: Complex
    shape: Complex
    P: Complex


class Part(NamedTuple):
    terms: Terms
    transients: Transients
    N: Complex
    error: Complex


@dataclass(frozen=True, eq=False)
class Trial:
    """A point, and its errors. The cost is infinite if the plant file refuses the point."""

    point: Real
    cost: float
    parts: Sequence[Part] = ()

    @property
    def errors(self) -> Real:
        return stacked([part.error for part in self.parts])


def stacked(arrays: Sequence[Complex]) -> Real:
    """All their real and imaginary parts in one vector."""
    return np.concatenate([np.ascontiguousarray(each).ravel() for each in arrays]).view(float)


@dataclass(frozen=True, eq=False)
class Misfit:
    """The transients last `span` seconds.

    A `broad` misfit multiplies the error by the characteristic function. That takes the resonances out of it,
    so that its minima are wide. Otherwise it is the error in y, which is the more exact.
    """

    family: Family
    spectra: Sequence[Spectrum]
    span: float
    broad: bool = False
    aliases: int = 0

    def at(self, point: Real) -> Trial:
        try:
            with np.errstate(all="ignore"):
                parts = [self._part(point, spectrum) for spectrum in self.spectra]
        except (PlantError, np.linalg.LinAlgError):
            return Trial(point, np.inf)
        cost = sum(float(np.vdot(part.error, part.error).real) for part in parts)
        return Trial(point, cost if np.isfinite(cost) else np.inf, parts)

    def changes(self, trial: Trial, place: int) -> list[Terms]:
        """The derivatives of each part's terms by one parameter, in units of its scale."""
        step = np.where(np.arange(len(trial.point)) == place, _STEP * self.family.scale, 0)
        try:
            moved, size = [self._terms(trial.point + step, each) for each in self.spectra], _STEP
        except PlantError:  # at the edge of what the file allows
            moved, size = [self._terms(trial.point - step, each) for each in self.spectra], -_STEP
        return [
            Terms(*((new - old) / size for new, old in zip(terms, part.terms, strict=True)))
            for terms, part in zip(moved, trial.parts, strict=True)
        ]

    def jacobian(self, trial: Trial, changes: Sequence[Sequence[Terms]]) -> Real:
        """A column for each of the `changes`, less what the transients can take up."""
        return np.column_stack(
            [
                stacked(
                    [
                        part.transients.removed(change.forced - change.shape * part.N)
                        for part, change in zip(trial.parts, column, strict=True)
                    ]
                )
                for column in changes
            ]
        )

    def descend(self, trial: Trial, free: Sequence[int], enough: float, steps: int) -> Trial:
        """Levenberg and Marquardt's method, until a step would gain less than the share `enough`."""
        damping = 1e-4
        for _ in range(steps if free and 0 < trial.cost < np.inf else 0):
            J, errors = self.jacobian(trial, [self.changes(trial, k) for k in free]), trial.errors
            normal, slope = J.T @ J, J.T @ errors
            normal += trial.cost / len(errors) * np.eye(len(free))  # what the data leaves open stays put
            while True:
                step = -np.linalg.solve(normal + damping * np.diag(np.diag(normal)), slope).astype(float)
                if not -step @ slope > enough * trial.cost or damping > 1e4:
                    return trial
                if (better := self.at(self.moved(trial.point, free, step))).cost < trial.cost:
                    break
                damping = max(10 * damping, 0.1)
            gained, trial, damping = 1 - better.cost / trial.cost, better, damping / 100
            if gained < enough:
                break
        return trial

    def moved(self, point: Real, free: Sequence[int], step: Real) -> Real:
        """`point` after a step in units of the scales, shortened if it is too long."""
        scale, result = self.family.scale[free], point.copy()
        sizes = np.where(self.family.guess[free] == 0, scale, 0.1 * scale) + np.abs(point[free])
        result[free] += step * scale / max(1.0, np.abs(step * scale / sizes).max() / _LONGEST_MOVE)
        return result

    def modelled(self, point: Real, spectrum: Spectrum, error: Complex, hz: float = np.inf) -> Real:
        """The model's y in time, up to `hz`. Above the fitted band, that is its answer to u alone."""
        above = Spectrum.of(spectrum.piece).up_to(hz).chosen(slice(len(spectrum.bins), None))
        y = spectrum.in_time(spectrum.Y - error) + spectrum.piece.y.mean(axis=0)
        if len(above.bins):
            forced = np.einsum("kij,kj->ki", self.family.response(point, above, self.aliases).P, above.U)
            # The jump between the last row and the first is a transient, and would ring.
            ramp = 1 / (1 - np.exp(-above.s * above.piece.period))[:, None]
            jump = (ramp.conj() * (above.Y - forced)).real.sum(axis=0) / (np.abs(ramp) ** 2).sum()
            y += above.in_time(forced + ramp * jump)
        return np.asarray(y)

    def _part(self, point: Real, spectrum: Spectrum) -> Part:
        terms = self._terms(point, spectrum)
        transients = Transients(spectrum, terms.shape, self.span, self.family.spec.plant.n_xi)
        N = transients.fitted(terms.forced)
        return Part(terms, transients, N, terms.forced - terms.shape * N)

    def _terms(self, point: Real, spectrum: Spectrum) -> Terms:
        plant, log, P = self.family.response(point, spectrum, self.aliases)
        s, weight = spectrum.s, spectrum.weight + 0j
        if self.broad:
            rates = np.abs(np.linalg.eigvals(plant.boundary.F)) + 1 / plant.round_trip
            weight = weight * _levelled(log - np.log(s[:, None] + rates).sum(axis=1))
        # N grows with the order of the ODE, which taps cannot do.
        shape = weight * _levelled(plant.n_xi * np.log(s + abs(s[-1]) / 2) - log)
        return Terms(weight * (spectrum.Y - np.einsum("kij,kj->ki", P, spectrum.U)), shape, P)


def _levelled(log: Complex) -> Complex:
    """The exponential as a column, with a geometric mean of 1, so that no plant gains by its mere size."""
    return np.asarray(np.exp(log - log.real.mean())[:, None])
