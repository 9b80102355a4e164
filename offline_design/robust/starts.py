"""Controllers to start the tuning from: observer-based designs on a Galerkin model, reduced."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from offline_design.models.elements import meshes
from offline_design.models.galerkin import Galerkin
from offline_design.plant.response.magnus import Real
from offline_design.robust.objective import Controller
from offline_design.robust.problem import Problem

# Another method's K and L on a model, if it has any: u = -K X, and X' = A X + B u + L (y - C X).
ObserverGains = Callable[[Galerkin], tuple[Real, Real] | None]

_SPOILT = 1.0  # growth in a round trip, beyond the plant's own, at which a reduced design is no start


class Starts:
    """The nominal plant as a model whose states are roots of energy, in the units of the problem."""

    def __init__(self, problem: Problem) -> None:
        plant, (u, y) = problem.spec.plant, problem.sizes
        self.problem = problem
        self.model = model = Galerkin(plant, meshes(plant, max(4 * plant.n, min(12 * plant.n, 64))))
        waves = np.sqrt(plant.transit_times * problem.entering * problem.leaving)
        self._scale = scale = np.append(np.repeat(waves, [mesh.size for mesh in model.meshes]), problem.xi)
        self.A = model.A * scale[:, None] / scale * problem.unit
        self.B = model.B * scale[:, None] * u * problem.unit
        self.C, self.D = model.C / scale / y[:, None], model.D * u / y[:, None]

    def lqg(self, order: int, caution: float = 1.0) -> Controller:
        """The nominal LQG controller, with the weights on effort and noise raised `caution` times."""
        problem, A, identity = self.problem, self.A, np.eye(len(self.A))
        effort, noise = caution * problem.effort, caution * problem.noise * problem.level / problem.unit**2
        try:
            K = (
                self.B.T
                @ linalg.solve_continuous_are(A, self.B, identity, effort * np.eye(len(self.B.T)))
                / effort
            )
            L = (
                linalg.solve_continuous_are(A.T, self.C.T, self._impulses, noise * np.eye(len(self.C)))
                @ self.C.T
            )
            return self._reduced(K, L / noise, order)
        except (np.linalg.LinAlgError, ValueError):
            return self.idle(order)

    def sound_lqg(self, order: int) -> Controller:
        """A cautious LQG controller, or a more cautious one if only that survives the cut to `order` states.

        With many inputs, the cut can leave a loop that grows far faster than the plant does by itself.
        Tuning such a start back to stability takes long, and ends in a poor minimum.
        """
        bearable = max(_growth(self.A), 0) + _SPOILT * self.problem.unit / self.problem.time

        def survives(controller: Controller) -> bool:
            A, B, C, _ = controller
            return _growth(np.block([[self.A, self.B @ C], [B @ self.C, A + B @ self.D @ C]])) < bearable

        if survives(usual := self.lqg(order, 30)):
            return usual
        return gentle if survives(gentle := self.lqg(order, 1000)) else usual

    def from_gains(self, gains: ObserverGains, order: int) -> Controller:
        """Another method's design."""
        if (found := gains(self.model)) is None:
            return self.idle(order, 2)
        (K, L), (u, y) = found, self.problem.sizes
        try:
            return self._reduced(
                K / self._scale / u[:, None], L * self._scale[:, None] * y * self.problem.unit, order
            )
        except (np.linalg.LinAlgError, ValueError):
            return self.idle(order)

    def idle(self, order: int, seed: int = 0, decay: float = 0.0) -> Controller:
        """A bank of filters around the plant's first modes that does next to nothing, and beats `decay`."""
        random, (n_y, n_u) = np.random.default_rng(seed), self.D.shape
        corners = np.geomspace(0.7, 4, max(order // 2, 1)) * random.uniform(0.8, 1.25)
        A = linalg.block_diag(*(w * np.array([[-0.5, 1], [-1, -0.5]]) for w in corners), -np.eye(1))[
            :order, :order
        ]
        A -= decay * self.problem.unit * np.eye(order)
        return Controller(
            A, random.normal(size=(order, n_y)), 1e-6 * random.normal(size=(n_u, order)), 0 * self.D.T
        )

    @cached_property
    def _impulses(self) -> Real:
        """Their covariance. That of the waves is spread over the states, the smooth ones most."""
        on_ode = (self.problem.impulses[0] * self.problem.xi) ** 2
        smooth = np.concatenate(
            [1 / (1 + np.arange(terms)) ** 2 for mesh in self.model.meshes for terms in mesh.terms]
        )
        return np.diag(np.append((1 - on_ode.sum()) * smooth / smooth.sum(), on_ode))

    def _reduced(self, K: Real, L: Real, order: int) -> Controller:
        """Balanced truncation by the closed loop's Gramians, which exist for an unstable controller too."""
        A, B, C, n = self.A, self.B, self.C, len(self.A)
        own = A - B @ K - L @ (C - self.D @ K)
        loop = np.block([[A, -B @ K], [L @ C, A - B @ K - L @ C]])
        loop -= np.eye(2 * n) * max(0, 1.2 * _growth(loop) + 1e-3)
        driven = linalg.block_diag(self._impulses, self.problem.noise * L @ L.T)
        seen = linalg.block_diag(np.eye(n), self.problem.effort * K.T @ K)
        roots = [
            _root(linalg.solve_continuous_lyapunov(M, -Q)[n:, n:])
            for M, Q in ((loop, driven), (loop.T, seen))
        ]
        U, sizes, V = np.linalg.svd(roots[1].T @ roots[0])
        kept = min(order, np.count_nonzero(sizes > 1e-8 * sizes[0]))
        right, left = (
            root @ M[:, :kept] / np.sqrt(sizes[:kept]) for root, M in zip(roots, (V.T, U), strict=True)
        )
        reduced = Controller(left.T @ own @ right, left.T @ L, -K @ right, 0 * self.D.T)
        return self.grown(balanced(reduced), order)

    def grown(self, controller: Controller, order: int, decay: float = 0.0) -> Controller:
        """`controller`, with idle states added up to `order`."""
        (A, B, C, D), extra = controller, self.idle(order - len(controller.A), order, decay)
        return Controller(linalg.block_diag(A, extra.A), np.vstack([B, extra.B]), np.hstack([C, extra.C]), D)


def balanced(controller: Controller) -> Controller:
    """The same controller with a block for each pole or pair, which is driven as strongly as it is seen."""
    A, B, C, D = controller
    if not len(A):
        return controller
    V: Any = linalg.cdf2rdf(*np.linalg.eig(A))[1]
    if np.linalg.cond(V) > 1e4:  # nearly repeated poles
        V = linalg.schur(A)[1]
    A, B, C = np.linalg.inv(V) @ A @ V, np.linalg.inv(V) @ B, C @ V
    linked = np.abs(A) + np.abs(A.T) + np.eye(len(A)) > 1e-9 * np.abs(A).max()
    scale = ((linked @ (B**2).sum(axis=1) + 1e-4) / (linked @ (C**2).sum(axis=0) + 1e-4)) ** 0.25
    return Controller(A * linked * scale / scale[:, None], B / scale[:, None], C * scale, D)


def _growth(A: Real) -> float:
    return float(np.linalg.eigvals(A).real.max())


def _root(gramian: Real) -> Real:
    values, vectors = np.linalg.eigh((gramian + gramian.T) / 2)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))
