"""The plant as an ODE, by the upwind discontinuous Galerkin method:

    X' = A X + B u + E_far d_far + E_ode d_ode        y = C X

X holds the coefficients of each component of x in turn, and then xi. On each element,

    integral of phi x_t = integral of phi (Lambda x_z + A x + C1 xi) + |Lambda| phi (x upstream - x)

with the last term taken at the edge where the wave enters.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from offline_design.models.elements import Elements, quadrature
from offline_design.plant.riemann import Plant
from runtime.compensator.realisation import Array

PROFILE_POINTS = 65


class Galerkin:
    """The matrices above for `plant` on `meshes`, one for each component."""

    def __init__(self, plant: Plant, meshes: Sequence[Elements]) -> None:
        self.plant, self.meshes = plant, meshes
        ends = np.cumsum([mesh.size for mesh in meshes])
        self.size = int(ends[-1]) + plant.n_xi
        self.blocks = [slice(end - mesh.size, end) for end, mesh in zip(ends, meshes, strict=True)]
        self.xi = np.eye(plant.n_xi, self.size, k=int(ends[-1]))
        far, near = self.values(np.array([0.0, plant.length]))
        inflow = np.abs(plant.speeds([0.0, plant.length])) / plant.length
        x1_far, self.x2_near = far[plant.positive], near[plant.negative]
        self._E_near = (near.T * inflow[1])[:, plant.positive]
        self.E_far = (far.T * inflow[0])[:, plant.negative]
        self.E_ode = self.xi.T
        self.A = (
            self._interior()
            + self.E_far @ (plant.Q0 @ x1_far + plant.C2 @ self.xi)
            + self._E_near @ plant.Q1 @ self.x2_near
            + self.E_ode @ (plant.F @ self.xi + plant.B @ x1_far)
        )
        self.B = self._E_near @ plant.G_u
        self.C = plant.M_y @ x1_far + plant.N_y @ self.xi

    def values(self, z: Array) -> Array:
        """The map from X to x at `z`, as (len z, n, size)."""
        result = np.zeros((len(z), self.plant.n, self.size))
        for i, (mesh, block) in enumerate(zip(self.meshes, self.blocks, strict=True)):
            result[:, i, block] = mesh.basis(z).toarray()
        return result

    def user_values(self, z_user: Array) -> Array:
        """The map from X to the user's w at `z_user`, as (len z, n, size)."""
        z, basis = self.plant.user_view(z_user)
        return basis @ self.values(z)

    def readout(self) -> dict[str, Array]:
        """The fields `z`, `profile` and `xi` of a stored state space."""
        z = np.linspace(0, self.plant.length, PROFILE_POINTS)
        return {"z": z, "profile": self.user_values(z), "xi": self.xi}

    def project(self, function: Callable[[Array], NDArray[Any]], breaks: ArrayLike = ()) -> Array:
        """The coefficients (size, k) of `function`, which gives (len z, n, k) and may jump at `breaks`."""
        z, weights = self._quadrature(breaks)
        weighted = function(z) * weights[:, None, None]
        parts = [mesh.basis(z).T @ weighted[:, i] for i, mesh in enumerate(self.meshes)]
        return np.vstack([*parts, np.zeros((self.plant.n_xi, weighted.shape[2]))])

    def norm(self) -> Array:
        """A matrix R, such that the length of R X is the plant norm."""
        z, weights = self._quadrature(points=6)
        _, basis = self.plant.user_view(self.plant.user_view(z)[0])
        if (basis == np.eye(self.plant.n)).all():
            return np.eye(self.size)
        values = (basis * np.sqrt(weights)[:, None, None]) @ self.values(z)
        return np.asarray(np.linalg.qr(np.vstack([values.reshape(-1, self.size), self.xi]), mode="r"))

    def _quadrature(self, breaks: ArrayLike = (), points: int = 10) -> tuple[Array, Array]:
        cuts = [self.plant.breaks, np.asarray(breaks, dtype=float), *(mesh.edges for mesh in self.meshes)]
        return quadrature(self.plant.length, cuts, points)

    def _interior(self) -> Array:
        """All of A but the boundary conditions and the ODE."""
        plant = self.plant
        z, weights = self._quadrature()
        speeds, coupling = plant.speeds(z), plant.A(z)
        bases = [mesh.basis(z) for mesh in self.meshes]
        A = self.project(plant.C1) @ self.xi
        for i, (mesh, rows) in enumerate(zip(self.meshes, self.blocks, strict=True)):
            A[rows, rows] += _weighted(bases[i], weights * speeds[:, i], mesh.basis(z, slope=True))
            A[rows, rows] += _upwind_jumps(mesh, plant.speeds(mesh.edges)[:, i] / plant.length)
            for j, columns in enumerate(self.blocks):
                A[rows, columns] += _weighted(bases[i], weights * coupling[:, i, j], bases[j])
        return A


def _weighted(test: sparse.csr_array, weights: Array, trial: sparse.csr_array) -> Array:
    return np.asarray((test.T @ sparse.diags_array(weights) @ trial).toarray())


def _upwind_jumps(mesh: Elements, speeds: Array) -> Array:
    """The edge terms, with nothing coming in at the boundary. A positive speed runs towards z = 0."""
    leftward = bool(speeds[0] > 0)
    entries = slice(1, None) if leftward else slice(-1)
    inside = mesh.basis(mesh.edges[entries], from_left=leftward)
    upstream = mesh.basis(mesh.edges[entries], from_left=not leftward)
    weights = np.abs(speeds[entries])
    interior = weights.copy()
    interior[-1 if leftward else 0] = 0
    return _weighted(inside, interior, upstream) - _weighted(inside, weights, inside)
