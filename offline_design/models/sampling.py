"""Exact sampling of X' = A X + B u, and the choice of coordinates that makes a step cheap."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from runtime.compensator.kernels._stepper import TiledMatrix
from runtime.compensator.realisation import Array
from runtime.compensator.state_space import StateSpace

NEGLIGIBLE = 1e-13


def sample(A: Array, B: Array, period: float) -> tuple[Array, Array, Array]:
    """(Phi, held, ramp): over one period, X goes to Phi X + held u(0) + ramp (u(period) - u(0))."""
    n, k = B.shape
    scale = balancing(A)
    B = B / scale[:, None]
    size = np.abs(B).sum(axis=0)
    size[size == 0] = 1
    generator = np.zeros((n + 2 * k, n + 2 * k))
    generator[:n, :n] = A * period * scale / scale[:, None]
    generator[:n, n : n + k] = B / size
    generator[n : n + k, n + k :] = np.eye(k)
    flow = linalg.expm(generator)[:n] * scale[:, None]
    return flow[:, :n] / scale, flow[:, n : n + k] * size * period, flow[:, n + k :] * size * period


def balancing(A: Array) -> Array:
    """Powers of two, by which to divide the states so that their units no longer matter."""
    if not len(A):
        return np.ones(0)
    return np.asarray(linalg.matrix_balance(A - np.diag(np.diag(A)), permute=False, separate=True)[1][0])


def banded(Phi: Array, blocks: Sequence[slice]) -> Array:
    """`Phi` without the entries that a wave cannot reach in one tick.

    Each is judged against the largest that links the same two components, so that units do not matter.
    """
    result = Phi.copy()
    for rows in blocks:
        for columns in blocks:
            part = result[rows, columns]
            part[np.abs(part) < NEGLIGIBLE * np.abs(part).max()] = 0
    return result


def cheapest(form: StateSpace) -> StateSpace:
    """`form`, or the same observer with A in real Schur form if that triangle is smaller than its band."""
    n = form.n_states
    if TiledMatrix(form.A).entries <= TiledMatrix(np.triu(np.ones((n, n)), -1)).entries:
        return form
    scale = balancing(abs(form.A) + abs(form.B_u) @ abs(form.C) + abs(form.B_e) @ abs(form.C_y))
    # A is close to the identity; without it the rounding errors are those of the small remainder.
    T, Q = linalg.schur((form.A - np.eye(n)) * scale / scale[:, None])
    old_from_new, new_from_old = Q * scale[:, None], Q.T / scale
    changes = {key: new_from_old @ getattr(form, key) for key in ("B_e", "B_u", "B_c", "B_r")}
    changes |= {key: getattr(form, key) @ old_from_new for key in ("C", "C_y", "profile", "xi")}
    return replace(form, A=T + np.eye(n), **changes)
