"""The plant as an ODE, by the upwind discontinuous Galerkin method:

    X' = A X + B u + E_far d_far + E_ode d_ode        y = C X + D u

X holds the coefficients of each wave in turn, and then xi. On each element,

    integral of phi x_t = integral of phi (Lambda x_z + A x + C1 xi) + |Lambda| phi (x upstream - x)

with the last term taken at the edge where the wave enters.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from offline_design.models.elements import Elements, quadrature
from offline_design.plant.network import Network
from runtime.compensator.realisation import Array

PROFILE_POINTS = 65


class Galerkin:
    """The matrices above for `plant` on `meshes`, one for each wave.

    `leaving` is the map from X to the waves that leave their segments.
    """

    def __init__(self, plant: Network, meshes: Sequence[Elements]) -> None:
        self.plant, self.meshes, b = plant, meshes, plant.boundary
        ends = np.cumsum([mesh.size for mesh in meshes])
        self.size = int(ends[-1]) + plant.n_xi
        self.blocks = [slice(end - mesh.size, end) for end, mesh in zip(ends, meshes, strict=True)]
        self.xi = np.eye(plant.n_xi, self.size, k=int(ends[-1]))
        self.A = np.zeros((self.size, self.size))
        self.leaving, inflow = np.zeros((2, plant.n, self.size))
        for k, (segment, waves) in enumerate(zip(plant.segments, plant.waves, strict=True)):
            values, speeds = (
                self.values(np.array([0.0, segment.length]), k),
                segment.speeds([0.0, segment.length]),
            )
            entry = (speeds[0] > 0).astype(int), np.arange(segment.n)
            self.leaving[waves] = values[1 - entry[0], entry[1]]
            inflow[waves] = values[entry] * (np.abs(speeds[entry]) / segment.length)[:, None]
            self._add_interior(k)
        self.E_far, self.E_ode = inflow.T[:, plant.far_waves], self.xi.T
        far = np.isin(np.arange(plant.n), plant.far_waves)
        self.A += self.E_far @ (b.Q[far] @ self.leaving + b.C[far] @ self.xi)
        self.A += inflow.T[:, ~far] @ b.Q[~far] @ self.leaving + inflow.T[:, ~far] @ b.C[~far] @ self.xi
        self.A += self.E_ode @ (b.F @ self.xi + b.B @ self.leaving)
        self.B = inflow.T @ b.G + self.E_ode @ b.B_u
        self.C, self.D = b.M @ self.leaving + b.N @ self.xi, b.D

    def values(self, z: Array, segment: int = 0) -> Array:
        """The map from X to a segment's x at `z`, as (len z, n, size)."""
        waves = self.plant.waves[segment]
        result = np.zeros((len(z), self.plant.segments[segment].n, self.size))
        for i, (mesh, block) in enumerate(zip(self.meshes[waves], self.blocks[waves], strict=True)):
            result[:, i, block] = mesh.basis(z).toarray()
        return result

    def user_values(self, z_user: Array) -> Array:
        """The map from X to the user's w at `z_user`, from 0 to the plant's length, as (len z, n_w, size)."""
        plant = self.plant
        result = np.zeros((len(z_user), plant.n_w, self.size))
        for line in plant.lines:
            owners, places = line.locate(z_user * (line.length / plant.length))
            for k in np.unique(owners):
                z, basis = plant.segments[k].user_view(places[owners == k])
                result[owners == k, line.variables] = basis @ self.values(z, k)
        return result

    def readout(self) -> dict[str, Array]:
        """The fields `z`, `profile` and `xi` of a stored state space."""
        z = np.linspace(0, self.plant.length, PROFILE_POINTS)
        return {"z": z, "profile": self.user_values(z), "xi": self.xi}

    def project(
        self, function: Callable[[Array], NDArray[Any]], breaks: ArrayLike = (), segment: int = 0
    ) -> Array:
        """The coefficients (size, k) of `function`, which gives (len z, n, k) and may jump at `breaks`."""
        (z, weights), waves = self._quadrature(segment, breaks), self.plant.waves[segment]
        weighted = function(z) * weights[:, None, None]
        result = np.zeros((self.size, weighted.shape[2]))
        for i, (mesh, block) in enumerate(zip(self.meshes[waves], self.blocks[waves], strict=True)):
            result[block] = mesh.basis(z).T @ weighted[:, i]
        return result

    def norm(self) -> Array:
        """A matrix R, such that the length of R X is the plant norm."""
        R = np.eye(self.size)
        for line in self.plant.lines:
            for k in line.segments:
                segment, blocks = self.plant.segments[k], self.blocks[self.plant.waves[k]]
                own, (z, weights) = slice(blocks[0].start, blocks[-1].stop), self._quadrature(k, points=6)
                _, basis = segment.user_view(segment.user_view(z)[0])
                if not (basis == np.eye(segment.n)).all():
                    values = (basis * np.sqrt(weights)[:, None, None]) @ self.values(z, k)[:, :, own]
                    R[own, own] = np.linalg.qr(values.reshape(-1, values.shape[2]), mode="r")
                R[own] *= np.sqrt(segment.length / line.length)
        return R

    def _quadrature(self, k: int, breaks: ArrayLike = (), points: int = 10) -> tuple[Array, Array]:
        segment, meshes = self.plant.segments[k], self.meshes[self.plant.waves[k]]
        cuts = [segment.breaks, np.asarray(breaks, dtype=float), *(mesh.edges for mesh in meshes)]
        return quadrature(segment.length, cuts, points)

    def _add_interior(self, k: int) -> None:
        """A segment's part of A, but for the waves that enter it."""
        segment, waves, A = self.plant.segments[k], self.plant.waves[k], self.A
        (z, weights), meshes, blocks = self._quadrature(k), self.meshes[waves], self.blocks[waves]
        speeds, coupling = segment.speeds(z), segment.A(z)
        bases = [mesh.basis(z) for mesh in meshes]
        if segment.sources[:, segment.n :].any():
            A += self.project(segment.C1, segment=k) @ self.xi
        for i, (mesh, rows) in enumerate(zip(meshes, blocks, strict=True)):
            A[rows, rows] += _weighted(bases[i], weights * speeds[:, i], mesh.basis(z, slope=True))
            A[rows, rows] += _upwind_jumps(mesh, segment.speeds(mesh.edges)[:, i] / segment.length)
            for j in np.flatnonzero(coupling[:, i].any(axis=0)):
                A[rows, blocks[j]] += _weighted(bases[i], weights * coupling[:, i, j], bases[j])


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
