"""Modes of the ODE that die out within the waves' round trip, and how the design leaves them alone.

Gamma runs a mode backwards in time, so one that decays at the rate r shows in C_xi exp(r trip) times
magnified, and rounding then wipes out the slower ones. Slowing such a mode by feedback takes a K_x with a
layer too thin to resolve. Neither is needed. With F V = V F_slow and W F = F_slow W, the gains

    K = K_slow W,    L_xi = V L_slow,    Gamma = Gamma_slow W

are those of the slow ODE alone, and exact: the fast modes stay poles, and only force the rest.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import matrix_balance, qr, schur, solve_sylvester

from offline_design.backstepping.kernels.mesh import Array
from offline_design.plant.riemann import Plant

FAST = (80, 8)  # rate x round trip of the modes to leave: first the hopeless ones, then all that may harm
APART = 0.9  # a mode with more than this share of a fast one's rate goes with it
GONE = 1e-6


@dataclass(frozen=True, eq=False)
class SlowModes:
    """The modes that a gain is to move: xi = V xi_slow, and xi_slow = W xi. The others are `fast`."""

    V: Array
    W: Array
    fast: NDArray[np.complex128]

    def dual(self) -> SlowModes:
        """The same modes of the transpose of F."""
        return SlowModes(self.W.T, self.V.T, self.fast)

    def rows(self, B: Array) -> Array:
        """W B."""
        return _product(self.W, B)

    def columns(self, C: Array) -> Array:
        """C V."""
        return _product(C, self.V)

    def block(self, F: Array) -> Array:
        """F_slow."""
        return self.rows(self.columns(F))

    @property
    def settling_time(self) -> float:
        """How long the fast modes take to be gone."""
        return float(np.max(np.log(GONE) / self.fast.real, initial=0))


def choices_of_modes(plant: Plant, F: Array) -> list[SlowModes]:
    """All the modes of F, and then ever fewer, as far as F has fast ones."""
    choices = [SlowModes(np.eye(len(F)), np.eye(len(F)), np.zeros(0, dtype=complex))]
    rates = np.sort(-np.linalg.eigvals(F).real)[::-1]
    for limit in FAST:
        count = np.count_nonzero(rates * plant.round_trip > limit)
        while 0 < count < len(F) and rates[count] > APART * rates[count - 1]:
            count += 1
        if count > len(choices[-1].fast):
            choices.append(_slower_than(F, np.sqrt(APART) * rates[count - 1]))
    return choices


def _slower_than(F: Array, rate: float) -> SlowModes:
    """xi_slow follows some of the user's states, so a state that nothing depends on stays plainly so."""
    balanced, (units, _) = matrix_balance(F, permute=False, separate=True)
    T, U, size = schur(balanced, output="real", sort=lambda real, _: real > -rate)
    fast = np.linalg.eigvals(T[size:, size:]).astype(complex)
    if not size:
        return SlowModes(np.zeros((len(F), 0)), np.zeros((0, len(F))), fast)
    coupling = solve_sylvester(T[:size, :size], -T[size:, size:], T[:size, size:])
    linked = np.linalg.matrix_power((F != 0) | np.eye(len(F), dtype=bool), len(F))
    projector = U[:, :size] @ np.hstack([np.eye(size), coupling]) @ U.T * linked
    columns = np.sort(qr(projector, pivoting=True)[2][:size])
    rows = np.sort(qr(projector[:, columns].T, pivoting=True)[2][:size])
    W = _product(np.linalg.inv(projector[np.ix_(rows, columns)]), projector[rows])
    own = units[columns]
    return SlowModes(units[:, None] * projector[:, columns] / own, own[:, None] * W / units, fast)


def _product(left: Array, right: Array) -> Array:
    """left @ right, with exact zeros where its terms cancel, so that rounding cannot pose as a coupling."""
    result = left @ right
    return np.where(np.abs(result) < 1e-13 * (np.abs(left) @ np.abs(right)), 0.0, result)
