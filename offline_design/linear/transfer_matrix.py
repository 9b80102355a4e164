"""A transfer matrix as a state space, with no mode that its entries share or cancel left hidden in it.

Each pole needs as many states as the rank of the Hankel matrix of its Laurent coefficients. Those come from
a circle round that pole alone, so neither the units nor the spread of the other poles matter.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from runtime.compensator.realisation import MAX_STATES, Array, ComplexArray, check_count, checked
from runtime.errors import InputError

ALIKE = (1e-7, 1e-4, 1e-2)  # rounding splits a repeated pole, the more the oftener it is repeated
NOISE = 1e-13  # in a coefficient, relative to it
UNCHANGED = 1e-6  # the share by which leaving out modes may change an entry
CIRCLE = np.exp(2j * np.pi * (np.arange(64) + 0.5) / 64)

Polynomials = Sequence[Sequence[Any]]


class _Block(NamedTuple):
    A: Array
    B: Array
    C: Array

    def at(self, s: ComplexArray) -> ComplexArray:
        return np.asarray(self.C @ np.linalg.solve(s[:, None, None] * np.eye(len(self.A)) - self.A, self.B))


class _Fractions(NamedTuple):
    """The strictly proper part. Both are (power, output, input), the highest power first."""

    top: Array
    bottom: Array

    def at(self, s: ComplexArray) -> tuple[ComplexArray, Array]:
        """The matrix at each point, and a bound on what noise in the coefficients does to it."""
        top, bottom = (np.polyval(part, s[:, None, None]) for part in self)
        most_top, most_bottom = (np.polyval(np.abs(part), np.abs(s)[:, None, None]) for part in self)
        return top / bottom, NOISE * (most_top + most_bottom * np.abs(top / bottom)) / np.abs(bottom)


def realised(numerators: Polynomials, denominators: Polynomials) -> tuple[Array, Array, Array, Array]:
    """(A, B, C, D) for rows of polynomials, the highest power first.

    Where nothing is hidden, the states are those of SciPy's `tf2ss`, for one denominator after another.
    """
    n_out, n_in = len(numerators), len(numerators[0])
    D, entries = np.zeros((n_out, n_in)), {}
    seen: dict[tuple[int, tuple[float, ...]], Array] = {}  # the columns of C, by input and denominator
    for i, j in np.ndindex(n_out, n_in):
        D[i, j], top, bottom = _proper(numerators[i][j], denominators[i][j])
        if top.any():
            entries[i, j] = top, bottom
            seen.setdefault((j, tuple(bottom)), np.zeros((n_out, len(top))))[i] = top
    blocks = [
        _Block(linalg.companion(bottom), np.eye(len(C.T), 1) * np.eye(n_in)[j], C)
        for (j, bottom), C in seen.items()
    ]
    check_count("the number of states", _states(blocks), 0, MAX_STATES)
    if not blocks:
        return np.zeros((0, 0)), np.zeros((0, n_in)), np.zeros((n_out, 0)), D
    with np.errstate(all="ignore"):
        As, Bs, Cs = zip(*min([blocks, *_by_poles(entries, n_out, n_in)], key=_states), strict=True)
    return linalg.block_diag(*As), np.vstack(Bs), np.hstack(Cs), D


def _states(blocks: list[_Block]) -> int:
    return sum(len(block.A) for block in blocks)


def _proper(numerator: Any, denominator: Any) -> tuple[float, Array, Array]:
    """The direct term, and the numerator and the monic denominator of the rest."""
    top = np.trim_zeros(checked("the numerator", numerator, None), "f")
    bottom = np.trim_zeros(checked("the denominator", denominator, None), "f")
    if not len(bottom) or len(top) > len(bottom):
        raise InputError("the transfer function has more zeros than poles; make it proper, with a filter")
    top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom / bottom[0]
    rest = top - top[0] * bottom
    rest[np.abs(rest) <= 1e-15 * np.abs(top)] = 0
    return float(top[0]), rest[1:], bottom


def _by_poles(
    entries: dict[tuple[int, int], tuple[Array, Array]], n_out: int, n_in: int
) -> list[list[_Block]]:
    """A block for each pole, for each way of grouping the poles that gives the same response."""
    from scipy.sparse.csgraph import connected_components

    fractions = _Fractions(*np.zeros((2, max(len(bottom) for _, bottom in entries.values()), n_out, n_in)))
    fractions.bottom[-1] = 1
    for (i, j), (top, bottom) in entries.items():
        fractions.top[-len(top) :, i, j], fractions.bottom[-len(bottom) :, i, j] = top, bottom
    roots = [np.roots(bottom).astype(complex) for _, bottom in entries.values()]
    poles, owners = np.concatenate(roots), np.repeat(np.arange(len(roots)), [len(own) for own in roots])
    sizes = np.maximum(np.abs(poles), 1e-4 * np.abs(poles).max() or 1.0)
    # A pole at zero has no size of its own, so it is approached on the scale of the slowest other pole.
    reach = np.maximum(sizes, 0.1 * sizes[sizes == np.abs(poles)].min(initial=sizes.max()))
    points = np.unique(poles + np.outer([3e-3, 0.1, 3], reach) * np.exp(0.7j))
    wanted, noise = fractions.at(points)
    # Where the coefficients leave the response itself in doubt, a mode could be lost unnoticed.
    allowed = np.minimum(UNCHANGED * np.abs(wanted) + noise, 100 * UNCHANGED * np.abs(wanted))
    found, tried = [], set()
    for alike in ALIKE:
        count, groups = connected_components(np.abs(poles[:, None] - poles) <= alike * sizes, directed=False)
        if count in tried:
            continue
        tried.add(count)
        blocks = []
        for inside in groups == np.arange(count)[:, None]:
            own = poles[inside]
            if own.imag.max() >= 0:
                centre = own.mean() if own.imag.min() > 0 else own.real.mean()
                radius = np.abs(poles[~inside] - centre).min(initial=4 * reach[inside].max()) / 2
                blocks.append(_pole(fractions, centre, radius, np.bincount(owners[inside]).max()))
        error = np.abs(sum(block.at(points) for block in blocks) - wanted)
        if (error <= allowed)[:, fractions.top.any(axis=0)].all():
            found.append(blocks)
    return found


def _pole(fractions: _Fractions, centre: complex, radius: float, order: int) -> _Block:
    """The fewest states for the pole at `centre`, of at most this `order`, and for its conjugate."""
    values, noise = fractions.at(np.asarray(centre + radius * CIRCLE, complex))
    noise = noise.max(axis=0)
    laurent = np.tensordot(CIRCLE ** np.arange(1, 2 * order + 1)[:, None], values, 1) / len(CIRCLE)
    laurent = np.where(np.abs(laurent) > noise, laurent if centre.imag else laurent.real, 0)
    noise = np.where(laurent.any(axis=0), noise, 0)
    rows = noise.max(axis=1, keepdims=True) + ~noise.any(axis=1, keepdims=True)
    columns = (noise / rows).max(axis=0) + ~noise.any(axis=0)
    hankel, shifted = (
        np.block([[laurent[i + j + shift] / rows / columns for j in range(order)] for i in range(order)])
        for shift in (0, 1)
    )
    # In these units the noise is at most 1 in each entry.
    rank = int(np.count_nonzero(np.linalg.svd(hankel, compute_uv=False) > np.sqrt(hankel.size)))
    kept = linalg.qr(hankel, mode="r", pivoting=True)[1][:rank]
    solver, unit = np.linalg.pinv(hankel[:, kept], rcond=0), columns.max()
    A = centre * np.eye(rank) + radius * solver @ shifted[:, kept]
    B, C = (
        solver @ hankel[:, : len(columns)] * columns / unit,
        hankel[: len(rows), kept] * rows * unit * radius,
    )
    if not centre.imag:
        return _Block(A, B, C)
    A = np.block([[A.real, -A.imag], [A.imag, A.real]])
    return _Block(A, np.vstack([B.real, B.imag]), 2 * np.hstack([C.real, -C.imag]))
