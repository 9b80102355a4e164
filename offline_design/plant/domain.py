"""What the method assumes of a plant's coefficients, checked along the whole length."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from offline_design.errors import PlantError
from offline_design.expressions.coefficients import Coefficient, entry_key, frozen
from offline_design.expressions.profiles import Array

MAX_COMPONENTS = 16
MAX_ODE_STATES = 64
MAX_BREAKS = 64

# Relative differences: speeds nearer than EQUAL are one speed, and any others must stay APART.
EQUAL = 1e-9
APART = 1e-6


@dataclass(frozen=True, eq=False)
class Domain:
    """0 <= z <= length, cut at the breaks into pieces on which the coefficients are smooth."""

    length: float
    breaks: Array

    @classmethod
    def of(cls, length: float, breaks: Iterable[float]) -> "Domain":
        """Sort the breaks, and merge those that differ by rounding alone."""
        margin = 1e-9 * length
        kept: list[float] = []
        for z in sorted(breaks):
            if margin < z < length - margin and (not kept or z - kept[-1] > margin):
                kept.append(z)
        if len(kept) > MAX_BREAKS:
            raise PlantError(
                f"breaks: the coefficients jump or kink at {len(kept)} points, "
                f"over the limit of {MAX_BREAKS}; "
                'use fewer pieces, or interpolation = "cubic" for a table'
            )
        return cls(length, frozen(np.array(kept, dtype=float)))

    @property
    def edges(self) -> Array:
        return np.concatenate([[0.0], self.breaks, [self.length]])

    def pieces(self, cells: int) -> list[Array]:
        """An even grid on each piece, about `cells` in all, with its ends just clear of the breaks."""
        grids = []
        for low, high in itertools.pairwise(self.edges):
            count = max(cells // 16, round(cells * (high - low) / self.length))
            clear = 1e-13 * self.length
            grids.append(np.linspace(low + clear * (low > 0), high - clear * (high < self.length), count + 1))
        return grids

    def nodes(self, cells: int) -> tuple[Array, Array]:
        """Where to sample for a spline, and its nodes: the same points, but each break twice over."""
        pieces = self.pieces(cells)
        exact = [
            np.concatenate([[low], z[1:-1], [high]])
            for z, (low, high) in zip(pieces, itertools.pairwise(self.edges), strict=True)
        ]
        return np.concatenate(pieces), np.concatenate(exact)

    @cached_property
    def grid(self) -> Array:
        return np.concatenate(self.pieces(1024))

    def least(self, function: Callable[[Array], Array], values: Array) -> tuple[float, float]:
        """Where `function`, which has `values` on the grid, is least, and its value there.

        The deepest dips are searched between the points of the grid, where a curve may touch zero unseen.
        """
        padded = np.concatenate([[np.inf], values, [np.inf]])
        dips = np.flatnonzero((values <= padded[:-2]) & (values <= padded[2:]))
        dips = dips[np.argsort(values[dips])[:6]]
        low, high = self.grid[np.maximum(dips - 1, 0)], self.grid[np.minimum(dips + 1, len(values) - 1)]
        rows = np.arange(len(dips))
        for _ in range(7):
            z = np.linspace(low, high, 65, axis=1)
            with np.errstate(all="ignore"):
                fine = np.nan_to_num(function(z.ravel()), nan=-np.inf).reshape(z.shape)
            best = fine.argmin(axis=1)
            low, high = z[rows, np.maximum(best - 1, 0)], z[rows, np.minimum(best + 1, 64)]
        return float(z.flat[fine.argmin()]), float(fine.min())

    def integral(self, function: Callable[[Array], Array]) -> Array:
        """The integral over the length of a function with a vector for each z."""
        edges = np.concatenate(self.pieces(256))
        nodes, weights = np.polynomial.legendre.leggauss(6)
        half = np.diff(edges)[:, None] / 2
        return np.asarray(
            (half * weights).ravel() @ function((edges[:-1, None] + half * (1 + nodes)).ravel())
        )


def check_finite(key: str, coefficient: Coefficient, domain: Domain) -> None:
    """Refuse NaN, infinity and poles."""
    if coefficient.is_constant or not coefficient.base.size:
        return
    values = np.abs(coefficient(domain.grid))
    if np.isfinite(values).all():
        # Rounding leaves a pole on the grid finite, as in tan(pi/2), so a peak is measured just beside it.
        aside = domain.length - np.abs(domain.length * (1 - 1e-6) - domain.grid)
        beside = np.abs(coefficient(aside))
        peaked = beside.max(axis=0) > 10 * np.median(beside, axis=0)
        scale = np.where(peaked, beside.max(axis=0), values.max(axis=0)) + np.finfo(float).tiny
        axes = tuple(range(1, values.ndim))
        z, least = domain.least(
            lambda z: -(np.abs(coefficient(z)) / scale).max(axis=axes), -(values / scale).sum(axis=axes)
        )
        if least > -1e4:
            return
        index = np.unravel_index((np.abs(coefficient(z))[0] / scale).argmax(), scale.shape)
    else:
        point, *rest = np.argwhere(~np.isfinite(values))[0]
        z, index = domain.grid[point], tuple(rest)
    raise PlantError(
        f"{entry_key(key, [int(i) for i in index])}: is NaN or unbounded at z = {z:.6g}; "
        f"it must be finite for 0 <= z <= {domain.length:g}"
    )


def check_speeds(speeds: Callable[[Array], Array], domain: Domain) -> list[int]:
    """Refuse speeds outside the method. Returns, for each component, the first that has the same speed."""
    values = speeds(domain.grid)
    n = values.shape[1]
    for i in range(n):
        _check_moving(speeds, values, i, domain)
    if (values[0] > 0).all() or (values[0] < 0).all():
        raise PlantError(
            "Lambda: all speeds have the same sign, but the method needs waves that travel both ways; "
            "give at least one positive and one negative speed"
        )
    _check_continuous(speeds, domain)
    twins = list(range(n))
    for i, j in itertools.combinations(range(n), 2):
        if values[0, i] * values[0, j] > 0 and _are_equal(speeds, values, i, j, domain):
            twins[j] = twins[i]
    return twins


def _check_moving(speeds: Callable[[Array], Array], values: Array, i: int, domain: Domain) -> None:
    size = np.abs(values[:, i])
    turns = np.flatnonzero(values[:, i] * np.sign(values[0, i]) <= 0)
    z, least = 0.0, size[0]
    if np.ptp(values[:, i]):
        z, least = domain.least(lambda z: np.abs(speeds(z)[:, i]), size)
    if least > max(APART * size.max(), 1e-30 * domain.length):
        if not len(turns):
            return
        z = domain.grid[turns[0]]
    raise PlantError(
        f"Lambda: speed {i + 1} vanishes or changes sign at z = {z:.6g}, "
        "so its wave never crosses the plant; "
        "keep each speed away from zero, or leave that part out of the model"
    )


def _check_continuous(speeds: Callable[[Array], Array], domain: Domain) -> None:
    step = 1e-12 * domain.length
    left, right = speeds(domain.breaks - step), speeds(domain.breaks + step)
    for k, i in np.argwhere(np.abs(left - right) > APART * np.abs(left)):
        raise PlantError(
            f"Lambda: speed {i + 1} jumps from {left[k, i]:.7g} to {right[k, i]:.7g} at z = "
            f"{domain.breaks[k]:.6g}, "
            "but the method needs continuous speeds; join the two values by a ramp"
        )


def _are_equal(speeds: Callable[[Array], Array], values: Array, i: int, j: int, domain: Domain) -> bool:
    def gap(v: Array) -> Array:
        return np.asarray((v[:, i] - v[:, j]) / np.maximum(np.abs(v[:, i]), np.abs(v[:, j])))

    gaps = gap(values)
    if np.abs(gaps).max() <= EQUAL:
        return True
    z, least = 0.0, abs(gaps[0])
    if np.ptp(gaps):
        z, least = domain.least(lambda z: np.abs(gap(speeds(z))), np.abs(gaps))
    if least > APART:
        return False
    near = domain.grid[np.abs(gaps) <= EQUAL]
    if np.abs(gaps).max() <= APART:
        what = "are almost, but not quite, equal"
    elif len(near) > 16:
        what = f"coincide on a part of the length only (z = {near[0]:.3g} to {near[-1]:.3g})"
    else:
        what = f"{'cross' if gaps.min() < -APART and gaps.max() > APART else 'coincide'} at z = {z:.6g}"
    raise PlantError(
        f"Lambda: speeds {i + 1} and {j + 1} {what}; the method needs two speeds to stay apart, "
        "or else to be equal along the whole length"
    )


def is_singular(square: Array, tolerance: float = 1e-10) -> bool:
    """Whether a matrix is singular, whatever the units of its rows and columns."""
    try:
        # The spectral radius of |inv(M)| |M| is the least condition number that any scaling can give.
        with np.errstate(all="ignore"):
            product = np.abs(np.linalg.inv(square)) @ np.abs(square)
        return bool(np.abs(np.linalg.eigvals(product)).max() * tolerance > 1)
    except np.linalg.LinAlgError:
        return True
