"""Integrates X' = (s diag(r(z)) + B(z)) X along z for many s, in a number of steps that ignores Im s.

Within a step the diagonal is solved exactly. What remains oscillates as exp(s (tau_j - tau_i)), where tau is
the integral of r, and the first two terms of its Magnus series are integrated in closed form against a linear
fit of B. The scheme is of fourth order for slow s, and its error falls as |Im s| grows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from offline_design.plant.response import _transfer

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Coefficients = Callable[[Real], tuple[Real, Real]]

# More breaks than this come from a table, whose kinks are mild: they split the quadrature but not the steps.
MAX_BREAKS = 64

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_POWERS = np.arange(1, len(_NODES) + 1)
# Takes values at the nodes to integrals from -1 up to each node.
_RUNNING = (
    (_NODES[:, None] ** _POWERS - (-1.0) ** _POWERS)
    / _POWERS
    @ np.linalg.inv(np.vander(_NODES, increasing=True))
)


@dataclass(frozen=True)
class Steps:
    """What the kernel needs of each step. None of it depends on s."""

    edges: Real
    delays: Real  # (steps, N): the integral of r
    fresh: NDArray[np.uint8]  # whether the delays differ from those of the step before
    growth: Real  # (steps, N): the root of what the diagonal of B multiplies by
    mean: Real  # (steps, rows, N): the integral of the couplings
    moment: Real  # their first moment in the phase, which runs from -1/2 to 1/2
    paths: NDArray[np.intc]  # (i, k, j) for which j feeds k and k feeds i
    path_weights: Real

    def carry(self, s: ArrayLike, start: Real) -> Complex:
        """X at the far end, (len s, N, columns), from X = `start` at z = 0."""
        tables = self.delays, self.fresh, self.growth, self.mean, self.moment, self.paths, self.path_weights
        return _transfer.sweep(np.ascontiguousarray(s, complex), *tables, np.ascontiguousarray(start, float))

    def part(self, first: int, last: int) -> "Steps":
        """The steps from edge `first` to edge `last`."""
        cut = slice(first, last)
        fresh = self.fresh[cut].copy()
        fresh[:1] = 1
        tables = self.growth[cut], self.mean[cut], self.moment[cut], self.paths, self.path_weights[cut]
        return Steps(self.edges[first : last + 1], self.delays[cut], fresh, *tables)


def make_steps(
    coefficients: Coefficients, length: float, breaks: Real, count: int, stops: ArrayLike = ()
) -> Steps:
    """Tables for about `count` steps, with an edge at each of the `stops`.

    `coefficients(z)` gives r, (len z, N), and the first rows of B, (len z, rows, N). The rest are zero.
    """
    edges = np.union1d(_edges(length, breaks if len(breaks) <= MAX_BREAKS else breaks[:0], count), stops)
    cuts = np.union1d(edges, breaks)
    first = np.searchsorted(cuts, edges)
    owner = np.searchsorted(edges, cuts[:-1], side="right") - 1
    half = np.diff(cuts)[:, None] / 2
    z = cuts[:-1, None] + half * (1 + _NODES)
    r, B = coefficients(z.ravel())
    rows, size = B.shape[1:]
    B = B.reshape(*z.shape, rows, size).copy()
    diagonal = np.zeros((*z.shape, size))
    diagonal[..., :rows] = np.einsum("cqii->cqi", B[..., :rows])
    B[..., range(rows), range(rows)] = 0

    def centred(values: Real) -> tuple[Real, Real]:
        """The integral over each step, and the running integral less its mean at the step's two ends."""
        ends = np.cumsum(np.vstack([np.zeros(size), half * (_WEIGHTS @ values)]), axis=0)
        middle = (ends[first[1:]] + ends[first[:-1]]) / 2
        running = (ends[:-1] - middle[owner])[:, None] + half[..., None] * (_RUNNING @ values)
        return np.diff(ends[first], axis=0), running

    def between(values: Real) -> Real:
        return values[..., None, :] - values[..., :rows, None]

    delays, tau = centred(r.reshape(*z.shape, size))
    logs, log = centred(diagonal)
    B *= np.exp(between(log)) * (half * _WEIGHTS)[..., None, None]
    span = between(delays)[owner, None]
    # Components of one speed have no phase between them, so theirs is measured in z.
    apart = np.abs(span) > 1e-9 * np.abs(delays).max()
    along = (z - edges[owner, None]) / np.diff(edges)[owner, None] - 0.5
    phase = np.where(apart, between(tau) / np.where(apart, span, 1), along[..., None, None])
    mean = np.add.reduceat(B.sum(axis=1), first[:-1])
    moment = np.add.reduceat((B * phase).sum(axis=1), first[:-1])
    slope = np.add.reduceat((B * along[..., None, None]).sum(axis=1), first[:-1])

    coupled = np.any(B != 0, axis=(0, 1))
    paths = np.argwhere(coupled[:, :rows, None] & coupled[None])
    i, k, j = paths.T
    weights = mean[:, i, k] * mean[:, k, j], slope[:, i, k] * mean[:, k, j] - mean[:, i, k] * slope[:, k, j]
    same = np.isclose(delays[1:], delays[:-1], rtol=1e-12, atol=0).all(axis=1)
    return Steps(
        edges,
        delays,
        np.append(True, ~same).astype(np.uint8),
        np.exp(logs / 2),
        mean,
        moment,
        np.ascontiguousarray(paths, np.intc),
        np.ascontiguousarray(np.stack(weights, axis=-1)),
    )


def _edges(length: float, breaks: Real, count: int) -> Real:
    ends = np.unique(np.concatenate([[0.0, length], breaks]))
    counts = np.ceil(np.diff(ends) / length * count - 1e-9).clip(1).astype(int)
    pieces = [np.linspace(a, b, n, endpoint=False) for a, b, n in zip(ends, ends[1:], counts, strict=False)]
    return np.concatenate([*pieces, [length]])
