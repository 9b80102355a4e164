"""How well a model explains the records, and what is doubtful about its parameters."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from offline_design.analysis.open_loop import idle_verdict
from offline_design.identification.estimate import Estimate
from offline_design.identification.misfit import stacked
from offline_design.identification.preparation import noise_size
from offline_design.identification.spectrum import Transients
from offline_design.plant.response.magnus import Complex, Real

HELD_BACK = 0.25
_SYSTEMATIC = 0.05  # of y: an error that follows u and is larger than this is the model's
_GOOD_FIT, LEAST_FIT = 85.0, 30.0
_LATE = 0.9  # of y's energy, within the sum of the transit times from the end
_WIDE, TOO_WIDE = 0.1, 0.5  # half an interval, as a share of the parameter's size


class Doubt(NamedTuple):
    """`kind` is "indistinguishable", "poor_record" or "unexplained"."""

    kind: str
    parameters: tuple[str, ...]
    message: str


def _fit_percent(errors: Sequence[Complex], measured: Sequence[Complex]) -> Real:
    """100 (1 - |error| / |y|), for each y."""
    error, whole = (np.linalg.norm(np.concatenate(each), axis=0) for each in (errors, measured))
    return np.asarray(100 * (1 - error / np.maximum(whole, 1e-300)))


def whole_fit(found: Estimate) -> Real:
    """The fit in all bins, for each y."""
    return _fit_percent(found.errors, [s.Y for s in found.misfit.spectra])


def validated_fit(found: Estimate) -> Real:
    """The fit in a quarter of the bins, drawn at random, of a model that is fitted to the others alone."""
    misfit, trial, random = found.misfit, found.trial, np.random.default_rng(0)
    used = [(random.permutation(len(s.bins)) >= HELD_BACK * len(s.bins))[:, None] for s in misfit.spectra]
    remainders = []  # for each spectrum, the error and its derivatives, less the transients of the used bins
    for k, (s, part, mask) in enumerate(zip(misfit.spectra, trial.parts, used, strict=True)):
        transients = Transients(s, part.terms.shape * mask, misfit.span, misfit.family.spec.plant.n_xi)
        columns = [part.error, *(each[k].forced - each[k].shape * part.N for each in found.changes)]
        remainders.append(np.array([x - part.terms.shape * transients.fitted(x * mask) for x in columns]))
    table = np.column_stack(
        [
            stacked([x[j] * mask for x, mask in zip(remainders, used, strict=True)])
            for j in range(len(columns))
        ]
    )
    told = found.directions[0]
    step = np.append(1, -told @ np.linalg.lstsq(table[:, 1:] @ told, table[:, 0])[0])
    triples = list(zip(remainders, misfit.spectra, used, strict=True))
    errors = [(np.tensordot(step, x, 1) / s.weight)[~mask[:, 0]] for x, s, mask in triples]
    return np.maximum(_fit_percent(errors, [s.Y[~mask[:, 0]] for _, s, mask in triples]), 0)


def unexplained(found: Estimate) -> str | None:
    """Why the error is more than noise, if it is."""
    spectra = found.misfit.spectra
    if (share := _following_u(found)) > _SYSTEMATIC:
        return f"an error of {100 * share:.2g} % of y follows the input"
    fit = whole_fit(found)
    white = sum(len(s.bins) * noise_size(s.piece.y[s.piece.resting :]) ** 2 for s in spectra)
    excess = (np.abs(np.concatenate(found.errors)) ** 2).sum(axis=0) > 10 * white
    if (poor := excess & (fit < _GOOD_FIT)).any():
        return f"the error is {100 - fit[poor].min():.0f} % of y, far more than the sensor's noise"
    return None


def _following_u(found: Estimate) -> float:
    """The share of y that is an error in proportion to u over neighbouring bins, beyond all chance."""
    spectra, n_u = found.misfit.spectra, found.misfit.family.spec.plant.n_u
    along, counts = np.zeros((2, spectra[0].Y.shape[1])), np.zeros(2)
    for s, error, U in zip(spectra, found.errors, found.driven, strict=True):
        width = int(np.clip(s.piece.duration / found.misfit.span / 8, 2 * n_u + 1, 32 * n_u))
        if not (blocks := len(error) // width):
            continue
        E, X = (each[: blocks * width].reshape(blocks, width, -1) for each in (error, U))
        explained = (np.abs(np.linalg.qr(X)[0].conj().swapaxes(1, 2) @ E) ** 2).sum(axis=(0, 1))
        along += [explained, (np.abs(E) ** 2).sum(axis=(0, 1)) - explained]
        counts += [blocks * n_u, blocks * (width - n_u)]
    if not counts.all():
        return 0.0
    following, across = along
    chance = across * counts[0] / counts[1]
    is_real = special.fdtrc(2 * counts[0], 2 * counts[1], following / np.maximum(chance, 1e-300)) < 1e-5
    whole = sum((np.abs(s.Y) ** 2).sum(axis=0) for s in spectra)
    return float(np.sqrt(np.max(is_real * np.maximum(following - chance, 0) / whole)))


def half_widths(found: Estimate) -> Real:
    """Half of each 95 % interval, in units of the scales. It is infinite for what the data does not tell."""
    widths = special.stdtrit(max(found.freedom, 1), 0.975) * np.sqrt(np.diag(found.covariance))
    is_open = (np.linalg.norm(found.directions[1], axis=1) > 0.05) | (found.freedom < 4)
    return np.where(is_open, np.inf, widths)


def doubts(found: Estimate, validated: Real) -> list[Doubt]:
    """All that the user should know before trusting the values, which have this `validated_fit`."""
    family, free = found.misfit.family, list(found.free)
    names = np.array([family.name(place) for place in free])
    shares = half_widths(found) / np.maximum(np.abs(found.point / family.scale)[free], 1)
    result = []
    for group in _confused(found, shares):
        shares[group] = 0
        message = (
            f"{' and '.join(names[group])} cannot be told apart, since they change y in the same way; "
            "measure one of them otherwise, and fit the rest"
        )
        result.append(Doubt("indistinguishable", tuple(names[group].tolist()), message))
    if why := unexplained(found):
        message = (
            f"the model does not explain the data: {why}; start from another guess, fit more parameters "
            "(gain shows a wrong sign or unit), or look for a disturbance or a part that the file lacks"
        )
        result.append(Doubt("unexplained", (), message))
    if poor := tuple(names[shares > TOO_WIDE].tolist()):
        message = (
            f"the record is too poor to tell {' or '.join(poor)}; excite the plant harder, for longer or "
            "over a wider band, or fit what has more effect on y"
        )
        result.append(Doubt("poor_record", poor, message))
    elif _runs_away(found):
        message = (
            "the record is too poor: y runs away, so its last swings outweigh all else, and many plants have "
            "such a mode; cut its end off, or excite the plant on top of a controller that holds it"
        )
        result.append(Doubt("poor_record", (), message))
    elif not result and (why := _too_poor(found, validated)):
        result.append(Doubt("poor_record", (), f"the record is too poor: {why}"))
    return result


def _runs_away(found: Estimate) -> bool:
    """Whether nearly all of y is so late that an unstable plant's free last state accounts for it."""
    family, late, whole = found.misfit.family, 0.0, 0.0
    memory = max(family.plant(each).transit_times.sum() for each in (family.guess, found.trial.point))
    for piece in (s.piece for s in found.misfit.spectra):
        energy = (piece.y - np.median(piece.y, axis=0)) ** 2
        late, whole = late + energy[piece.t > piece.t[-1] - memory].sum(axis=0), whole + energy.sum(axis=0)
    if not np.all(late > _LATE * whole):
        return False
    fitted = family.spec.with_(parameters=family.parameters(found.trial.point), uncertainty=None)
    return idle_verdict(fitted).verdict != "stable"


def _too_poor(found: Estimate, validated: Real) -> str | None:
    """Why narrow intervals are not to be trusted although the model fits, if so."""
    family, spectra = found.misfit.family, found.misfit.spectra
    if (fit := whole_fit(found).max()) < LEAST_FIT:
        return f"the model accounts for {max(fit, 0):.0f} % of y; excite it harder"
    if found.rival is not None:
        values = ", ".join(f"{family.name(k)} = {found.rival[k]:.4g}" for k in found.free)
        return f"it is fitted as well by {values}; excite the plant over a wider band, with a longer period"
    if validated.max() < LEAST_FIT:
        return "the data that was held back does not confirm the fit; excite the plant over a wider band"
    # The states at a piece's ends are free, and could explain all of a piece that the waves outlast.
    memory = float(family.plant(found.trial.point).transit_times.sum())
    if all(s.piece.recorded < (1 if s.piece.resting else 2) * memory for s in spectra):
        return f"it is too short for the fitted plant, whose transits add up to {memory:.3g} s; record longer"
    return None


def _confused(found: Estimate, shares: Real) -> list[list[int]]:
    """Groups of parameters whose effects cancel, exactly or so nearly that their intervals are wide."""
    untold = found.directions[1] @ found.directions[1].T
    sizes = np.sqrt(np.maximum(np.diag(found.covariance), 1e-300))
    alike = np.abs(found.covariance / np.outer(sizes, sizes)) > 0.98
    wide = (shares > _WIDE) & np.isfinite(shares)
    linked = (np.abs(untold) > 0.02) | (alike & np.outer(wide, wide))
    groups = [{k} for k in range(len(shares))]
    for i, j in itertools.combinations(range(len(shares)), 2):
        if linked[i, j]:
            joined = groups[i] | groups[j]
            groups = [joined if k in joined else group for k, group in enumerate(groups)]
    return [sorted(group) for k, group in enumerate(groups) if len(group) > 1 and k == min(group)]
