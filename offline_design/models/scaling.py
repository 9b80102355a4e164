"""Bounds a matrix's spectral radius over all phases of its columns: the structured singular value.

For any T that commutes with the phases, the 2-norm of T M inv(T) is such a bound. So is the spectral radius
of |M|, which is exact for a single line but useless at a junction, where a lossless M has |M| above 1. A
`Scaling` takes the better of the two for each set of waves that feed each other.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize
from scipy.sparse.csgraph import connected_components

from offline_design.plant.response.magnus import Real

Mask = NDArray[np.bool_]

_SHARPNESS = (16, 256, 8192)  # the powers of the singular values whose sum stands for the largest


@dataclass(frozen=True, eq=False)
class Scaling:
    """A change of variables T. The waves that share a number in `blocks` are measured together."""

    T: Real
    blocks: NDArray[np.intp]

    @cached_property
    def is_entrywise(self) -> bool:
        """Whether each wave is a block of its own."""
        return len(set(self.blocks.tolist())) == len(self.blocks)

    def norms(self, matrices: NDArray[Any], exact: bool = False) -> Real:
        """A bound on the 2-norm of each block of a scaled matrix, or of each in a stack.

        Rows and columns beyond the waves are blocks of their own. `exact` gives the norm itself.
        """
        if self.is_entrywise:
            return np.asarray(np.abs(matrices))
        n, (height, width) = len(self.blocks), matrices.shape[-2:]
        scaled = matrices.copy()
        scaled[..., :n, :] = self.T @ scaled[..., :n, :]
        scaled[..., :n] = scaled[..., :n] @ np.linalg.inv(self.T)
        (rows, tops), (columns, lefts) = self._sorted(height), self._sorted(width)
        scaled = scaled[..., rows, :][..., columns]
        if exact:
            parts = [np.split(band, lefts[1:], axis=-1) for band in np.split(scaled, tops[1:], axis=-2)]
            return np.block([[_norm(part) for part in band] for band in parts])
        sizes = np.abs(scaled)
        across = np.maximum.reduceat(np.add.reduceat(sizes, lefts, axis=-1), tops, axis=-2)
        down = np.maximum.reduceat(np.add.reduceat(sizes, tops, axis=-2), lefts, axis=-1)
        return np.asarray(np.sqrt(across * down))

    def bound(self, matrix: Real) -> float:
        """The bound on the spectral radius."""
        return float(radius(self.norms(matrix, exact=True)))

    def _sorted(self, size: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The order that puts each block together, and where each then starts."""
        blocks = np.append(self.blocks, len(self.blocks) + np.arange(size - len(self.blocks)))
        order = np.argsort(blocks, kind="stable")
        return order, np.unique(blocks[order], return_index=True)[1]


def best_scaling(matrix: Real, locked: Mask, start: Scaling | None = None) -> Scaling:
    """The scaling with the least bound that a search finds.

    Two columns that are `locked` share their phase.
    """
    T, blocks = np.eye(len(matrix)), np.arange(len(matrix))
    count, groups = connected_components(matrix != 0, connection="strong")
    for members in (np.flatnonzero(groups == group) for group in range(count)):
        own = np.ix_(members, members)
        if locked[own].sum() == len(members) and _phases_undo_the_signs(matrix[own]):
            continue
        if start and (start.blocks[members] == members[0]).all() and len(members) > 1:
            found = _descend(matrix[own], locked[own], start.T[own], _SHARPNESS[1:])
        else:
            units = linalg.matrix_balance(matrix[own], permute=False, separate=True)[1][0]
            found = _descend(matrix[own], locked[own], np.diag(1 / units), _SHARPNESS)
        if np.linalg.norm(found @ matrix[own] @ np.linalg.inv(found), 2) < radius(np.abs(matrix[own])):
            T[own], blocks[members] = found, members[0]
    return Scaling(T, blocks)


def worst_phases(matrix: Real, locked: Mask) -> Real:
    """The phases with the largest spectral radius that a seeded search finds. It is a bound from below."""
    leader, random = locked.argmax(axis=1), np.random.default_rng(0)

    def cost(phases: Real) -> tuple[float, Real]:
        values, left, right = linalg.eig(matrix * np.exp(1j * phases[leader]), left=True)
        k = np.abs(values).argmax()
        shares = left[:, k].conj() * right[:, k]
        return -abs(values[k]), abs(values[k]) * np.bincount(
            leader, (shares / shares.sum()).imag, len(phases)
        )

    starts = [np.zeros(len(matrix)), *random.uniform(0, 2 * np.pi, (max(2, 64 // len(matrix)), len(matrix)))]
    options = {"maxiter": 100, "ftol": 1e-14, "gtol": 1e-9}
    found = [optimize.minimize(cost, x, jac=True, method="L-BFGS-B", options=options) for x in starts]  # type: ignore[call-overload]
    return np.asarray(min(found, key=lambda result: result.fun).x[leader])


def radius(matrices: NDArray[Any]) -> Real:
    """The spectral radius of a matrix, or of each in a stack."""
    if matrices.shape[-1] == 1:
        return np.asarray(np.abs(matrices[..., 0, 0]))
    return np.asarray(np.abs(np.linalg.eigvals(matrices)).max(axis=-1))


def _norm(matrices: NDArray[Any]) -> Real:
    """The 2-norm, as a matrix of one entry."""
    order = 2 if min(matrices.shape[-2:]) > 1 else None
    return np.asarray(np.linalg.norm(matrices, order, axis=(-2, -1), keepdims=True))


def _phases_undo_the_signs(matrix: Real) -> bool:
    """Whether the signs are those of rows times those of columns, so that |M| is reached."""
    keeps, flips, none = matrix > 0, matrix < 0, np.zeros((2 * len(matrix),) * 2, bool)
    # Each row and column stands twice, once for each sign. The two copies must never meet.
    graph = np.block([[none, np.block([[keeps, flips], [flips, keeps]])], [none, none]])
    plus, minus = connected_components(graph, directed=False)[1].reshape(2, 2, -1).swapaxes(0, 1)
    return bool((plus != minus).all())


def _descend(matrix: Real, locked: Mask, T: Real, powers: tuple[int, ...]) -> Real:
    """Lower a smooth stand-in for the norm of T M inv(T), over the T that mix only locked waves."""
    mixing = np.tril(locked, -1)
    n = len(matrix)

    def factor(step: Real) -> Real:
        change = np.diag(np.exp(step[:n]))
        change[mixing] = step[n:]
        return change

    def cost(step: Real, scaled: Real, power: int) -> tuple[float, Real]:
        change = factor(step)
        inverse = np.linalg.inv(change)
        U, sizes, V = np.linalg.svd(change @ scaled @ inverse)
        shares = (sizes / sizes[0]) ** power
        slope = ((U * shares) @ U.T - (V.T * shares) @ V) @ inverse.T / shares.sum()
        return np.log(sizes[0]) + np.log(shares.sum()) / power, np.append(
            np.diag(slope * change), slope[mixing]
        )

    unknowns, options = n + int(mixing.sum()), {"maxiter": 60, "ftol": 1e-9, "gtol": 1e-7}
    for power in powers:
        found = optimize.minimize(  # type: ignore[call-overload]
            cost,
            np.zeros(unknowns),
            (T @ matrix @ np.linalg.inv(T), power),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-4, 4)] * unknowns,
            options=options,
        )
        T = factor(found.x) @ T
    return T
