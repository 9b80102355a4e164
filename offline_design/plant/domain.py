"""The interval of z on which a segment lives, the limits on a plant's size, and checks of coefficients."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from offline_design.errors import PlantError
from offline_design.expressions.coefficients import Coefficient, entry_key, frozen
from offline_design.expressions.profiles import Array

MAX_COMPONENTS = 16  # of one segment
MAX_SEGMENTS = 64
MAX_WAVES = 128
MAX_ODE_STATES = 64
MAX_BREAKS = 64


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


def is_singular(square: Array, tolerance: float = 1e-10) -> bool:
    """Whether a matrix is singular, whatever the units of its rows and columns."""
    try:
        # The spectral radius of |inv(M)| |M| is the least condition number that any scaling can give.
        with np.errstate(all="ignore"):
            product = np.abs(np.linalg.inv(square)) @ np.abs(square)
        return bool(np.abs(np.linalg.eigvals(product)).max() * tolerance > 1)
    except np.linalg.LinAlgError:
        return True
