"""Pole placement for a pair (F, B): any multiplicity, dependent columns, unreachable modes, any units."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, null_space

from offline_design.backstepping.kernels.mesh import Array

NEGLIGIBLE = 1e-9  # a coupling this much weaker than the strongest counts as none
COMFORTABLE = 1e-3  # with no weaker coupling than this, the user's units will do


@dataclass(frozen=True, eq=False)
class Reachable:
    """The part of a pair that feedback can move, well scaled, and with independent columns in B."""

    F: Array
    B: Array
    states: Array  # this part's state = states @ the pair's
    inputs: Array  # the pair's input = inputs @ this part's
    fixed: NDArray[np.complex128]  # the modes of the rest
    weakest: float  # link in the chain from the input to the states, relative to the strongest

    def place(self, poles: Sequence[complex]) -> Array:
        """K for the whole pair, such that this part of F - B K has the poles."""
        size, rank = self.B.shape
        if size == rank:
            return self.inputs @ np.linalg.solve(self.B, self.F - real_form(poles)) @ self.states
        if rank > 1 and max(Counter(poles).values()) <= rank:
            K = _robust(self.F, self.B, poles)
            if K is not None and pole_error(self.F - self.B @ K, poles) < 1e-10:
                return self.inputs @ K @ self.states
        K = _deflating(self.F, self.B, [pole for pole in poles if pole.imag >= 0])
        return self.inputs @ K @ self.states


def reachable(F: Array, B: Array, rate: float) -> Reachable:
    """`rate` is a typical size of the poles that are wanted, in the time unit of F."""
    given = _staircase(F, B, np.ones(len(F)), np.ones(B.shape[1]), rate)
    if given.weakest > COMFORTABLE and not len(given.fixed):
        return given
    balanced = _staircase(F, B, *_balance(F / rate, B), rate)
    return max(given, balanced, key=lambda part: (len(part.F), part.weakest))


def real_form(poles: Sequence[complex]) -> Array:
    """A real normal matrix with these eigenvalues."""
    upper = sorted((pole for pole in poles if pole.imag >= 0), key=lambda z: (z.imag > 0, z.real, z.imag))
    blocks = [[[z.real, z.imag], [-z.imag, z.real]] if z.imag else [[z.real]] for z in upper]
    return block_diag(np.zeros((0, 0)), *(np.array(block) for block in blocks))


def pole_error(closed: Array, poles: Sequence[complex]) -> float:
    """The relative error of the characteristic polynomial, which a repeated pole does not magnify."""
    wanted = np.array(poles, dtype=complex)
    s = np.abs(wanted) * (0.6 + 0.8j)
    ratios = (s[:, None] - np.linalg.eigvals(closed)) / (s[:, None] - wanted)
    return float(np.abs(ratios.prod(axis=1) - 1).max(initial=0))


class SamePoles:
    """The other gains with which F - B K has the same poles, also after B has changed a little.

    If F X - X M = B G, then the gain G inv(X) makes the closed loop similar to M. These (X, G) form a linear
    space, and a step in G is projected onto it.
    """

    def __init__(self, F: Array, B: Array, K: Array) -> None:
        closed = F - B @ K
        rate = np.abs(np.linalg.eigvals(closed)).mean()
        # What is left of entries that cancel is rounding, and must not choose the units.
        real = np.abs(closed) > NEGLIGIBLE * (np.abs(F) + np.abs(B) @ np.abs(K))
        self._states, inputs = _balance(real * closed / rate, B)
        columns = np.linalg.norm(B * inputs / self._states[:, None], axis=0)
        self._inputs = rate * inputs / np.where(columns > 0, columns, 1)
        self._rate, units, identity = rate, self._states / self._states[:, None] / rate, np.eye(len(F))
        self._sylvester = np.kron(F * units, identity) - np.kron(identity, (closed * units).T)
        self._G = K * self._states / self._inputs[:, None]

    def gain(self, B: Array, step: Array) -> Array:
        """`step` has as many entries as K, and is large when they are of the order of one."""
        size, identity = len(B), np.eye(len(B))
        scaled = B * self._inputs / self._states[:, None] / self._rate
        equations = np.hstack([self._sylvester, -np.kron(scaled, identity)])
        point = np.concatenate([identity.ravel(), self._G.ravel() + step])
        point -= np.linalg.lstsq(equations, equations @ point, rcond=1e-11)[0]
        X, G = np.split(point.reshape(-1, size), [size])
        K: Array = self._inputs[:, None] * np.linalg.solve(X.T, G.T).T / self._states
        return K


def _balance(F: Array, B: Array) -> tuple[Array, Array]:
    """Units for the states and inputs that bring the entries' logarithms nearest to zero."""
    both = np.hstack([F - np.diag(np.diag(F)), B])
    rows, columns = np.nonzero(both)
    units = np.eye(both.shape[1])
    logs = np.linalg.lstsq(units[rows] - units[columns], np.log2(np.abs(both[rows, columns])))[0]
    scales = 2.0 ** np.round(logs)
    return scales[: len(F)], scales[len(F) :]


def _staircase(F: Array, B: Array, state_units: Array, input_units: Array, rate: float) -> Reachable:
    F, B = F * state_units / state_units[:, None], B * input_units / state_units[:, None]
    new, strengths, mixes = np.linalg.svd(B, full_matrices=False)
    rank = np.count_nonzero(strengths > NEGLIGIBLE * strengths.max())
    weakest = strengths[rank - 1] / strengths[0] if rank else 0.0
    basis = new = new[:, :rank]
    scale = max(float(np.linalg.norm(F, 2)), rate)
    while new.size and basis.shape[1] < len(F):
        rest = null_space(basis.T)
        directions, links, _ = np.linalg.svd(rest.T @ F @ new / scale, full_matrices=False)
        new = rest @ directions[:, links > NEGLIGIBLE]
        weakest = links[links > NEGLIGIBLE].min(initial=weakest)
        basis = np.hstack([basis, new])
    rest = null_space(basis.T) if rank else np.eye(len(F))
    if not rest.size:
        basis = np.eye(len(F))
    mixes = np.eye(int(rank)) if rank == B.shape[1] else mixes[:rank].T
    fixed = np.linalg.eigvals(rest.T @ F @ rest).astype(complex)
    states, inputs = basis.T / state_units, input_units[:, None] * mixes
    return Reachable(basis.T @ F @ basis, basis.T @ B @ mixes, states, inputs, fixed, float(weakest))


def _robust(F: Array, B: Array, poles: Sequence[complex]) -> Array | None:
    """The gain whose eigenvectors are nearest to orthogonal, if SciPy finds it."""
    from scipy.signal import place_poles

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it may stop short of the best eigenvectors, but the poles are right
        try:
            return np.asarray(place_poles(F, B, np.real_if_close(np.array(poles), 0)).gain_matrix)
        except ValueError:
            return None


def _deflating(F: Array, B: Array, poles: Sequence[complex]) -> Array:
    """Gives one pole or pair an invariant subspace, at a low gain, and goes on in the complement of it."""
    size, pole = len(F), poles[0]
    scale = (np.linalg.norm(F) + abs(pole)) / np.linalg.norm(B)
    # (F - pole I) x = B w makes x an eigenvector as soon as K x = w.
    pencil = np.hstack([F - (pole if pole.imag else pole.real) * np.eye(size), -B * scale])
    pairs = np.linalg.svd(pencil)[2][size:].conj().T
    best = np.linalg.svd(pairs[:size])[2].conj()
    mixes = [best[0]]
    if pole.imag and len(best) > 1:  # the real and imaginary parts of x must be independent
        mixes += [(best[0] + turn * best[1]) / np.sqrt(2) for turn in (1, 1j)]
    options = [np.stack([v.real, v.imag][: 2 if pole.imag else 1], axis=1) for v in mixes @ pairs.T]
    chosen = max(options, key=lambda v: np.linalg.svd(v[:size], compute_uv=False)[-1])
    K: Array = scale * chosen[size:] @ np.linalg.pinv(chosen[:size])
    if len(poles) > 1:
        rest = np.linalg.svd(chosen[:size])[0][:, chosen.shape[1] :]
        K += _deflating(rest.T @ F @ rest, rest.T @ B, poles[1:]) @ rest.T
    return K
