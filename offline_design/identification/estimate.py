"""The last steps of a fit: weighting by the noise, instruments for a closed loop, and the covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from offline_design.identification.family import Family
from offline_design.identification.misfit import Misfit, Terms, Trial, stacked
from offline_design.identification.spectrum import Spectrum, transform
from offline_design.plant.response.magnus import Complex, Real
from runtime.compensator.forgetting import has_observer
from runtime.errors import InputError

_MOST_BINS = 1500  # of each spectrum, until the last steps
_NOISE_BINS = 24  # the fewest that a level of noise is taken from
_FINEST = 1e-5  # of y, and of a parameter: no model is taken to be more exact
_FINEST_WITH_JUMPS = 5e-5  # of a parameter: each sensor blurs a jump in its own way
_SETTLED = 1.0  # standard deviations, in a step that is the last
_ALIASES = (4, 12)  # a sensor that blurs a jump over an eighth of a row, or a twentieth
_CORNER_ALIASES = 6  # on each side, which leave out a tenth of their sum at most
_UNSURE = 0.2  # of those, since they are taken at a point that is not yet the best
_REFILLED = 8  # times the band, up to which the model fills in lost samples
_DECISIVE = 20.0  # times the variance of an error, by which one minimum is lower than another
DEGENERATE = 1e-3  # the sine of the angle between effects that count as the same


@dataclass(frozen=True, eq=False)
class Estimate:
    """A trial, linearised in the parameters `free`. All of those are in units of their scales.

    `blur` is how far the point would move if the sensor blurred jumps a little more or less.
    `unsure` is a change in the errors that the model's aliases may have left out.
    `rival` is another minimum that fits as well, if one is known.
    """

    misfit: Misfit
    trial: Trial
    free: Sequence[int]
    blur: Real
    unsure: Real
    rival: Real | None = None

    @cached_property
    def changes(self) -> list[list[Terms]]:
        return [self.misfit.changes(self.trial, place) for place in self.free]

    @cached_property
    def jacobian(self) -> Real:
        return self.misfit.jacobian(self.trial, self.changes)

    @cached_property
    def errors(self) -> list[Complex]:
        """The errors in y, without their weights."""
        return [part.error / s.weight for part, s in zip(self.trial.parts, self.misfit.spectra, strict=True)]

    @cached_property
    def driven(self) -> list[Complex]:
        """The part of each U that the excitation causes, which no noise can have had a say in."""
        return [
            _driven(s, part.terms.P) for part, s in zip(self.trial.parts, self.misfit.spectra, strict=True)
        ]

    @cached_property
    def instruments(self) -> Real:
        """The Jacobian as it would be without noise. In closed loop, the real one goes with the errors."""
        columns = [
            [
                change
                if U is s.U
                else Terms(-s.weight * np.einsum("kij,kj->ki", change.P, U), 0 * change.shape, change.P)
                for change, s, U in zip(column, self.misfit.spectra, self.driven, strict=True)
            ]
            for column in self.changes
        ]
        is_direct = all(U is s.U for s, U in zip(self.misfit.spectra, self.driven, strict=True))
        return self.jacobian if is_direct else self.misfit.jacobian(self.trial, columns)

    @cached_property
    def freedom(self) -> float:
        """The degrees of freedom that are left in the errors."""
        pairs = zip(self.trial.parts, self.misfit.spectra, strict=True)
        kept = ((s.Y.size, max(p.transients.share, s.piece.resting / len(s.piece.t))) for p, s in pairs)
        return sum(2 * size * (1 - used) for size, used in kept) - len(self.free)

    @cached_property
    def directions(self) -> tuple[Real, Real]:
        """As columns, the combinations of parameters that the data tells, and those that it does not."""
        sizes = np.linalg.norm(self.jacobian, axis=0)
        whole = np.linalg.norm(stacked([s.weight * s.Y for s in self.misfit.spectra]))
        sizes = np.where(sizes > 1e-7 * whole, sizes, np.inf)
        unit = self.jacobian / sizes
        values, vectors = np.linalg.eigh(unit.T @ unit)
        told = values > DEGENERATE**2
        return vectors[:, told] / sizes[:, None], vectors[:, ~told]

    @cached_property
    def gain(self) -> Real:
        """The matrix that takes the errors to the parameters' errors."""
        told = self.directions[0]
        Z = self.instruments @ told
        return np.asarray(told @ np.linalg.pinv(Z.T @ self.jacobian @ told) @ Z.T)

    @cached_property
    def step(self) -> Real:
        return -self.gain @ self.trial.errors

    @cached_property
    def covariance(self) -> Real:
        """From the noise's level, widened where the errors in the bins that matter most are larger."""
        errors = self.trial.errors + self.jacobian @ self.step
        level = errors @ errors / max(self.freedom, 1)
        local = np.repeat((errors.reshape(-1, 2) ** 2).mean(axis=1), 2) * len(errors) / max(self.freedom, 1)
        even = level * self.gain @ self.gain.T
        widening = np.sqrt(np.maximum(self.gain**2 @ local / np.maximum(np.diag(even), 1e-300), 1))
        blur = self.blur[self.free] / self.misfit.family.scale[self.free]
        finest = _FINEST_WITH_JUMPS if self.misfit.aliases else _FINEST
        least = (finest * self.trial.point / self.misfit.family.scale)[self.free] ** 2
        shifts = np.array([blur, self.gain @ self.unsure])
        return np.asarray(even * np.outer(widening, widening) + shifts.T @ shifts + np.diag(least))

    @property
    def point(self) -> Real:
        return self.misfit.moved(self.trial.point, self.free, self.step)

    def with_delay(self) -> "Estimate":
        """The same trial, with the delay free as well."""
        wider = replace(self, free=[*self.free, self.misfit.family.delay])
        vars(wider)["changes"] = [*self.changes, self.misfit.changes(self.trial, wider.free[-1])]
        return wider


def estimate(family: Family, spectra: Sequence[Spectrum], point: Real, free: Sequence[int]) -> Estimate:
    """From a `point` near the minimum, the estimate on all bins, each weighted by its noise."""
    misfit = Misfit(family, spectra, _span(family, point))
    point, aliases, blur = _polished(_thinned(misfit), point, free)
    misfit, point = _refilled(replace(misfit, aliases=aliases), point, free)
    parts = zip(misfit.spectra, _valid(misfit.at(point)).parts, strict=True)
    spectra = [_by_noise(s, part.error / s.weight) for s, part in parts]
    corners = [_corners(misfit, point, s) if free and s.piece.held else 0 * s.Y for s in spectra]
    pairs = list(zip(spectra, corners, strict=True))
    misfit = replace(misfit, spectra=[replace(s, Y=s.Y - each) for s, each in pairs])
    unsure = _UNSURE * stacked([s.weight * each for s, each in pairs])
    found = Estimate(misfit, _valid(misfit.at(point)), free, blur, unsure)
    for _ in range(8 if free else 0):
        if (np.abs(found.step) <= _SETTLED * np.sqrt(np.diag(found.covariance))).all():
            break
        # Instruments do not minimise the cost, so it may rise a little.
        shorter = (misfit.at(misfit.moved(found.trial.point, free, found.step / 3**k)) for k in range(3))
        better = next((each for each in shorter if each.cost < 1.002 * found.trial.cost), None)
        if better is None:
            break
        found = replace(found, trial=better)
    return found


def against(found: Estimate, spectra: Sequence[Spectrum], others: Sequence[Real]) -> Estimate:
    """`found`, or the estimate near one of the `others` that is plainly better, with any that is as good."""
    family, free = found.misfit.family, found.free
    for point in others:
        misfit = replace(found.misfit, span=max(found.misfit.span, _span(family, point)))
        own, other = (
            misfit.descend(misfit.at(each), free, 1 / len(found.trial.errors), 12)
            for each in (found.trial.point, point)
        )
        apart = np.abs((other.point - own.point) / family.scale)[free]
        if not (apart > np.maximum(4 * np.sqrt(np.diag(found.covariance)), 0.01)).any():
            continue
        lead = (other.cost - own.cost) * max(found.freedom, 1) / max(found.trial.cost, 1e-300)
        if lead < -_DECISIVE:
            found = estimate(family, spectra, other.point, free)
        elif lead < _DECISIVE:
            found = replace(found, rival=other.point)
    return found


def _span(family: Family, point: Real) -> float:
    return float(1.05 * family.plant(point).transit_times.sum() + max(point[family.delay], 0))


def _polished(misfit: Misfit, point: Real, free: Sequence[int]) -> tuple[Real, int, Real]:
    """The nearest minimum, the number of aliases that fits best, and the way to the next best's minimum.

    Sharp jumps make the misfit a staircase, so each model starts from the minimum of a smoother one.
    """
    enough = 1 / sum(s.Y.size for s in misfit.spectra)
    trials = {0: misfit.descend(_valid(misfit.at(point)), free, enough, 12)}
    is_held = any(s.piece.held for s in misfit.spectra)
    for aliases in _ALIASES if is_held else ():
        sharper, last = replace(misfit, aliases=aliases), [*trials.values()][-1]
        if abs((trial := sharper.at(last.point)).cost / last.cost - 1) < enough and not max(trials):
            break  # no jump reaches y
        trials[aliases] = sharper.descend(trial, free, enough, 5)
    best, second, *_ = 2 * sorted(trials, key=lambda aliases: trials[aliases].cost)
    return trials[best].point, best, trials[second].point - trials[best].point


def _valid(trial: Trial) -> Trial:
    if trial.cost == np.inf:
        raise InputError(
            "the plant's response overflows in the records' band; check the guesses and the units"
        )
    return trial


def _thinned(misfit: Misfit) -> Misfit:
    return replace(misfit, spectra=[s.thinned(_MOST_BINS) for s in misfit.spectra])


def _refilled(misfit: Misfit, point: Real, free: Sequence[int]) -> tuple[Misfit, Real]:
    """A straight line through lost samples cuts off the peaks of y, and the model knows them.

    They then speak for the point that they came from, so it and they are found in turns.
    """
    share = max(s.piece.lost.mean(axis=0).max() for s in misfit.spectra)
    for _ in range(0 if not share else 2 if share < 0.1 else 4):
        spectra = []
        for s, part in zip(misfit.spectra, _valid(misfit.at(point)).parts, strict=True):
            piece = s.piece.refilled(misfit.modelled(point, s, part.error / s.weight, _REFILLED * s.hz[-1]))
            spectra.append(replace(s, piece=piece, Y=transform(piece.y, s.bins)))
        misfit = replace(misfit, spectra=spectra)
        few = _thinned(misfit)
        point = few.descend(few.at(point), free, 0.1 / sum(s.Y.size for s in few.spectra), 2).point
    return misfit, point


def _corners(misfit: Misfit, point: Real, spectrum: Spectrum) -> Complex:
    """The aliases of y's corners, or zeros if they could not move a value by a standard deviation.

    They are small and take long to compute, so those at `point` serve for all later trials.
    """
    few = spectrum.thinned(_NOISE_BINS)
    nearest = few.weight * misfit.family.corners(point, few, misfit.aliases, 1)
    if not 4 * np.sum(np.abs(nearest) ** 2) * len(spectrum.bins) / len(few.bins) > 1:
        return 0 * spectrum.Y
    return misfit.family.corners(point, spectrum, misfit.aliases, _CORNER_ALIASES)


def _by_noise(spectrum: Spectrum, error: Complex) -> Spectrum:
    """Weighted by one over the error's size, which is smoothed over bands that widen with frequency."""
    count, edges = len(error), [0]
    while count - edges[-1] >= 2 * (width := max(_NOISE_BINS, edges[-1] // 3)):
        edges.append(edges[-1] + width)
    widths = np.diff([*edges, count])
    power = np.add.reduceat(np.abs(error) ** 2, edges) / widths[:, None] + (_FINEST / spectrum.weight[0]) ** 2
    levels = [np.interp(np.arange(count), edges + widths / 2, column) for column in np.log(power).T]
    return spectrum.weighted(np.exp(-np.column_stack(levels) / 2))


def _driven(spectrum: Spectrum, P: Complex) -> Complex:
    piece, compensator = spectrum.piece, spectrum.piece.record.compensator
    if piece.excitation is None or compensator is None or not np.ptp(piece.excitation, axis=0).any():
        return spectrum.U
    z = np.exp(spectrum.s / compensator.rate_hz)
    (H_y, H_u), late = compensator.open_response(z), (z**-compensator.latency_ticks)[:, None, None]
    loop = np.eye(compensator.n_u) - H_u - H_y @ P * late
    added = transform(piece.excitation, spectrum.bins)[..., None]
    if not has_observer(compensator):  # its anti-windup is not shown the excitation
        added = added - compensator.form.response(z)[:, : compensator.n_u, compensator.n_y :] @ added
    return np.asarray(late * np.linalg.solve(loop, added))[..., 0]
