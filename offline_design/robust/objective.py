"""The cost of a controller on several plants at once, and its exact gradient.

Between two samples, the closed loop's characteristic function f is taken as a straight line. The integral of
1 / |f|^2 then has the factor theta / sin(theta), where theta is the turn of f. So the cost becomes infinite
as a pole reaches the line, also between the samples, and the sum of the turns counts the poles that are
beyond it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from offline_design.plant.response import _transfer
from offline_design.plant.response.magnus import Complex, Real
from offline_design.robust._loop_density import controller_response, density, products
from offline_design.robust.problem import Problem
from offline_design.robust.samples import Samples

SHARPNESS = 12  # the power in the mean of the costs that stands for their maximum
_BARRIER = 0.03  # the weight of the costs along a line that only keeps the poles to its left
_SMALL_GAIN = 0.5  # the square of the loop gain that is allowed where the phase is not known
_PENALTY = 2.0
_CLOSE = 1e-9  # poles of the controller that count as one


class Controller(NamedTuple):
    """(x+ - x) unit / period = A x + B y and u = C x + D y, in the units of a `Problem`."""

    A: Real
    B: Real
    C: Real
    D: Real


class Objective:
    """The logarithm of a soft maximum of the costs on `plants`.

    The poles of the `barriers` must be left of their lines too. `caution` multiplies the plants' peaks.
    With a `push`, each pole adds about that over its distance from the line, even if the cost hardly sees it.
    """

    def __init__(
        self,
        problem: Problem,
        plants: Sequence[Samples],
        barriers: Sequence[Samples] = (),
        caution: float = 1,
        push: float = 0,
    ) -> None:
        # Only the decay is at stake on a barrier's line, so its peaks are taken with no allowance for error.
        parts = [
            *plants,
            *(replace(part, aliased=part.aliased / 8, peaks=part.peaks / 2) for part in barriers),
        ]
        self._period, self._unit, self._main = problem.period, problem.unit, len(plants)
        self._all = all_ = Samples.joined(parts)
        counts = np.array([len(part.s) for part in parts])
        self._last = np.cumsum(counts) - 1
        self._first, self._owner = self._last - counts + 1, np.repeat(np.arange(len(parts)), counts)[:-1]
        self._inside = np.ones(len(all_.s) - 1)
        self._inside[self._last[:-1]] = 0
        self._widths = np.diff(all_.s.imag) * self._inside / (np.pi * problem.time)
        self._push = push
        self._pushes = 16 / np.pi * push / len(parts) * self._inside / np.abs(np.diff(all_.s.imag))
        points = np.append(all_.s, all_.above)
        self._q = np.asarray(np.expm1(points * self._period) * self._unit / self._period, complex)
        self._limits = np.append(all_.aliased, all_.peaks) * caution**2
        self._shares = np.concatenate([np.repeat(10 / counts, counts), np.ones(len(all_.above))]) / len(parts)

    def costs(self, controller: Controller) -> Real:
        """The cost on each of the plants; infinite where the loop has a pole right of the line."""
        with np.errstate(all="ignore"):
            return _Evaluation(self, controller).costs[: self._main]

    def __call__(self, controller: Controller) -> tuple[float, Controller | None]:
        """The value, and its gradient unless that is infinite."""
        with np.errstate(all="ignore"):
            try:
                point = _Evaluation(self, controller)
            except np.linalg.LinAlgError:
                return np.inf, None
            if not np.isfinite(point.costs).all():
                return np.inf, None
            costs, barriers = np.split(point.costs, [self._main])
            powers = (costs / costs.max()) ** SHARPNESS
            value = np.log(costs.max()) + np.log(powers.mean()) / SHARPNESS + point.penalty
            weight = _BARRIER / max(len(barriers), 1)
            slopes = np.append(powers / powers.sum() / costs, weight / barriers)
            return float(value + weight * np.log(barriers).sum()), point.gradient(slopes)


class _Evaluation:
    """One controller, in its modal form C = D + sum of c_k b_k / (q - pole_k)."""

    def __init__(self, objective: Objective, controller: Controller) -> None:
        self.objective, self.size = objective, len(objective._all.s)
        o, data, (A, B, C, D) = objective, objective._all, controller
        self.poles, self.V = np.linalg.eig(A.astype(complex))
        self.W = np.linalg.inv(self.V)
        self.b, self.c = self.W @ B, C @ self.V
        residues = (self.c.T[:, :, None] * self.b[:, None]).reshape(len(A), D.size)
        flat, polynomial, self.r = controller_response(o._q, self.poles, residues.copy(), D.ravel())
        K = flat.reshape(-1, *D.shape)
        determinant, self.M = _inverse(np.eye(len(D)) - products(K[: self.size], data.P))
        K[: self.size] = products(self.M, K[: self.size])
        self.U = K  # from the open loop's y to u; above the samples, the controller alone
        self.density, self.G = density(K, data.Ruu, data.Syy, data.Ruy, data.R0)
        f = data.turn * determinant * polynomial[: self.size]
        turns = np.where(o._inside, f[1:] * f[:-1].conj(), 1)
        turns /= np.abs(turns)
        self.cos, self.sin = turns.real.copy(), turns.imag + 1e-300
        self.theta = np.arctan2(self.sin, self.cos)
        self.cells = o._widths * np.sqrt(self.density[1:] * self.density[:-1]) * self.theta / self.sin
        self.costs = np.where(self._unstable(determinant), np.inf, np.add.reduceat(self.cells, o._first))
        self.gains = (flat.real**2 + flat.imag**2).sum(axis=1) * o._limits
        self.excess = np.log(np.maximum(self.gains / _SMALL_GAIN, 1))
        self.penalty = _PENALTY * float(o._shares @ self.excess**2)
        if o._push:
            self.penalty -= o._pushes @ np.log((1 + self.cos) / 2) / 2

    def _unstable(self, determinant: Complex) -> np.ndarray:
        o = self.objective
        s = o._all.s[o._last, None]
        z, poles = np.exp(s * o._period), 1 + self.poles * o._period / o._unit
        outside = np.abs(poles) > np.abs(z)
        own = np.where(outside, np.angle(1 - z / poles) + np.pi, np.angle(1 - poles / z) + s.imag * o._period)
        ends = own.sum(axis=1) + np.angle(determinant[o._last]) + o._all.end_phase
        return np.asarray(np.abs(np.add.reduceat(self.theta, o._first) - ends) > np.pi / 2)

    def gradient(self, slopes: Real) -> Controller:
        """That of the penalty plus the sum of the costs, each times its entry of `slopes`."""
        o, size, P = self.objective, self.size, self.objective._all.P
        cells = self.cells * slopes[o._owner]
        on_density = np.convolve(cells, [0.5, 0.5]) / self.density
        bend = np.where(np.abs(self.theta) < 1e-4, self.theta / 3, 1 / self.theta - self.cos / self.sin)
        on_phase = np.convolve(cells * bend + o._pushes * self.sin / (2 + 2 * self.cos), [-1, 1])
        on_gain = 2 * _PENALTY * o._shares * self.excess * o._limits / np.maximum(self.gains, _SMALL_GAIN)
        # The change is Re trace(H dC), summed over the points.
        H = 2 * on_gain[:, None, None] * self.U
        H[:size] += 2 * on_density[:, None, None] * self.G
        H = H.conj().swapaxes(1, 2).copy()
        around = H[:size] + products(
            P, products(self.U[:size], H[:size]) + 1j * on_phase[:, None, None] * np.eye(P.shape[2])
        )
        H[:size] = products(around, self.M)
        n, (n_y, n_u) = len(self.poles), H.shape[1:]
        rows = H.reshape(len(H), -1)
        sums, squares = ((rows.T @ r).T.reshape(n, n_y, n_u) for r in (self.r, self.r * self.r))
        # Products of two resolvents follow from single ones, by partial fractions.
        apart = (self.poles[:, None] - self.poles)[:, :, None, None]
        pairs = np.where(np.abs(apart) > _CLOSE, (sums[:, None] - sums) / apart, squares[:, None])
        on_A = np.einsum("uk,klyu,ly->kl", self.c, pairs, self.b) + np.diag(1j * (on_phase @ self.r[:size]))
        on_b, on_c = np.einsum("kyu,uk->ky", sums, self.c), np.einsum("kyu,ky->uk", sums, self.b)
        V, W = self.V, self.W
        return Controller((W.T @ on_A @ V.T).real, (W.T @ on_b).real, (on_c @ V.T).real, H.sum(axis=0).T.real)


def _inverse(matrices: Complex) -> tuple[Complex, Complex]:
    if matrices.shape[1] == 1:
        return matrices[:, 0, 0], 1 / matrices
    return _transfer.solve(matrices, np.eye(matrices.shape[1]))
