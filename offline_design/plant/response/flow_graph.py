"""Solves a signal-flow graph for many values of its edges, at a cost that grows only with their number.

Node i obeys diagonal_i x_i = sum over j of edge_ij x_j. Nodes are eliminated in one order, the least
connected first. That order does not depend on the units, as pivoting by size would. The rare point at which
it meets a small pivot is solved again with pivoting.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from offline_design.plant.response import _transfer
from offline_design.plant.response.magnus import Complex, Real

_PIVOT, _CHECKED_PIVOT, _SCALE, _ADD = range(4)
_DENSE_POINTS = 64  # at a time


class FlowGraph:
    """Edge (i, j) is weights[i, j] values[sources[i, j]], where values[0] is 1.

    The rows are the nodes and then the outputs, and the columns are the nodes and then the inputs.
    `diagonal` indexes the values too. A node's pivot is too small below its entry of `floors`.
    """

    def __init__(
        self, weights: Real, sources: NDArray[np.intp], diagonal: NDArray[np.intp], floors: Real
    ) -> None:
        self._weights, self._sources, self._diagonal = weights, sources, diagonal
        self._shape = len(weights) - len(diagonal), weights.shape[1] - len(diagonal)
        steps, places = _plan((weights != 0).tobytes(), weights.shape, tuple(diagonal.tolist()))
        self._elimination = _transfer.Elimination(
            steps, sources[places].astype(np.intc), weights[places], floors, int(np.prod(self._shape))
        )

    def __call__(self, values: Complex) -> tuple[Complex, Complex]:
        """A logarithm of the determinant, and the transfer matrix, for each row of `values`."""
        log, results, sound = self._elimination.solve(np.ascontiguousarray(values))
        results, again = results.reshape(-1, *self._shape), np.flatnonzero(~sound)
        for first in range(0, len(again), _DENSE_POINTS):
            chosen = again[first : first + _DENSE_POINTS]
            log[chosen], results[chosen] = self._pivoted(values[chosen])
        return log, results

    def fold(self, s: Complex, shifts: Real, lags: Real, delays: Real, blur: float) -> Complex:
        """See `Elimination.fold`. The sums are (delays, len s, outputs, inputs)."""
        sums = self._elimination.fold(np.ascontiguousarray(s), shifts, lags, delays, blur)
        return sums.reshape(len(delays), len(s), *self._shape)

    def _pivoted(self, values: Complex) -> tuple[Complex, Complex]:
        n, edges = len(self._diagonal), self._weights * values[:, self._sources]
        matrix = values[:, self._diagonal, None] * np.eye(n) - edges[:, :n, :n]
        sign, log = np.linalg.slogdet(matrix)
        matrix[sign == 0] = np.eye(n)
        nodes = np.linalg.solve(matrix, edges[:, :n, n:])
        return log + 1j * np.angle(sign), edges[:, n:, n:] + edges[:, n:, :n] @ nodes


@lru_cache(maxsize=8)
def _plan(
    pattern: bytes, shape: tuple[int, ...], diagonal: tuple[int, ...]
) -> tuple[NDArray[np.intc], tuple[NDArray[np.intp], ...]]:
    """The steps, and the place of the edge that each register holds."""
    n, edges = len(diagonal), np.frombuffer(pattern, bool).reshape(shape).copy()
    steps: list[tuple[int, ...]] = []  # with an edge as row * columns + column
    used, left, width = edges.copy(), list(range(n)), shape[1]
    while left:
        fill = (edges.sum(axis=0)[left] - edges[left, left]) * (edges.sum(axis=1)[left] - edges[left, left])
        k = left.pop(int(fill.argmin()))
        loop, pivots = k * width + k, edges[k, k] or diagonal[k]
        edges[k, k] = False
        targets, origins = np.flatnonzero(edges[:, k]).tolist(), np.flatnonzero(edges[k]).tolist()
        if pivots:
            # Any other pivot is a factor of the determinant, and rightly small near a pole.
            in_a_loop = edges[:n, k].any() and edges[k, :n].any()
            steps.append((_CHECKED_PIVOT if in_a_loop else _PIVOT, loop, diagonal[k], k))
            steps += [(_SCALE, i * width + k, loop, 0) for i in targets]
            used[k, k] = True
        steps += [(_ADD, i * width + j, i * width + k, k * width + j) for i in targets for j in origins]
        edges[np.ix_(targets, origins)] = used[np.ix_(targets, origins)] = True
        edges[k], edges[:, k] = False, False
    results = np.zeros(shape, bool)
    results[n:, n:] = True
    order = np.concatenate([np.flatnonzero(used & ~results), np.flatnonzero(results)])
    register = np.zeros(used.size, np.intc)
    register[order] = np.arange(len(order))
    table = np.array(steps, np.intc).reshape(-1, 4)
    for column, least in ((1, _PIVOT), (2, _SCALE), (3, _ADD)):
        rows = table[:, 0] >= least
        table[rows, column] = register[table[rows, column]]
    return table, np.unravel_index(order, shape)
