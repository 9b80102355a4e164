"""The plant as the method wants it: unit length, falling speeds, no coupling between waves of one speed.

With D(z) the part of A that couples waves of equal speed (its diagonal, when all speeds differ),

    x = Phi(z) x_normal,    Lambda Phi' = -D Phi,    Phi(0) = I

leaves Lambda alone and turns A into inv(Phi) (A - D) Phi. Time keeps its unit: no tolerance depends on it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from offline_design.backstepping.kernels._characteristics import march
from offline_design.backstepping.kernels.mesh import Array, Indices, Mesh

if TYPE_CHECKING:
    from offline_design.plant.riemann import Plant

EQUAL_SPEEDS = 1e-8


@dataclass(frozen=True, eq=False)
class NormalForm:
    """Coefficients tabulated on a mesh so fine that linear interpolation will do."""

    mesh: Mesh
    speeds: Array  # (nodes, n)
    phi: Array  # (nodes, n): the integral of 1 / speed
    group: Indices  # for each wave, the first one of the same speed
    A: Array
    C1: Array
    Q0: Array
    Q1: Array
    C2: Array
    B: Array
    Phi: Array  # (nodes, n, n): the plant's x[waves] = Phi @ x_normal
    waves: Indices
    order: Indices  # x1_normal(0) = x1(0)[order]

    @property
    def p(self) -> int:
        return len(self.order)

    @property
    def n(self) -> int:
        return len(self.group)

    @property
    def faster(self) -> NDArray[np.bool_]:
        """(p, p): whether wave j is faster than wave i."""
        return np.arange(self.p) < self.group[: self.p, None]

    @property
    def settling_time(self) -> float:
        """One transit at each positive speed, and one at the slowest negative speed."""
        return float(np.abs(self.phi[-1, np.unique(self.group[: self.p + 1])]).sum())

    def phi_at(self, wave: int, z: Array) -> Array:
        return np.interp(z, self.mesh.z, self.phi[:, wave])

    def basis(self, z: Array) -> Array:
        """(len(z), n, n): the plant's x = basis @ x_normal."""
        return self.mesh.interpolate(self.Phi, z)[:, np.argsort(self.waves)]

    def dual(self) -> NormalForm:
        """The form whose controller kernel is this form's observer kernel.

        W_ij(a, b) = R_I,ji(1 - b, 1 - a) lambda_i(1 - a) solves the controller's equations
        with Lambda A' inv(Lambda) at 1 - z for A, and -Q1' for Q0.
        """
        speeds = self.speeds[::-1]
        return replace(
            self,
            mesh=self.mesh.mirrored(),
            speeds=speeds,
            phi=self.phi[-1] - self.phi[::-1],
            A=self.A[::-1].transpose(0, 2, 1) * speeds[:, :, None] / speeds[:, None, :],
            C1=self.C1[:, :, :0],
            Q0=-self.Q1.T,
        )


def normal_form(plant: Plant, cells: int) -> NormalForm:
    mesh = Mesh.split_at(np.asarray(plant.breaks) / plant.length, cells, gap=1e-10)
    z = mesh.with_midpoints()
    speeds = plant.speeds(z * plant.length) / plant.length
    waves = np.argsort(-speeds[0], kind="stable")
    group = _groups(speeds[:, waves])
    speeds = speeds[:, waves[group]]
    A: Array = plant.A(z * plant.length)[:, waves[:, None], waves]
    C1: Array = plant.C1(mesh.z * plant.length)[:, waves]

    p, identity = plant.p, np.eye(plant.n)
    alike = group[:, None] == group
    D, A = A * alike, A[::2] * ~alike
    Phi: Array = np.broadcast_to(identity, A.shape)
    if D.any():
        Phi = march(
            z, np.ascontiguousarray(-D / speeds[:, :, None]), np.zeros(speeds.shape), identity, identity
        )
        inverse = np.linalg.inv(Phi)
        A, C1 = inverse @ A @ Phi, inverse @ C1

    slowness = 1 / speeds
    simpson = np.diff(mesh.z)[:, None] * (slowness[:-1:2] + 4 * slowness[1::2] + slowness[2::2]) / 6
    first = np.searchsorted(plant.positive, waves[:p])
    second = np.searchsorted(plant.negative, waves[p:])
    return NormalForm(
        mesh=mesh,
        speeds=speeds[::2],
        phi=np.vstack([np.zeros(plant.n), np.cumsum(simpson, axis=0)]),
        group=group,
        A=A,
        C1=C1,
        Q0=plant.Q0[np.ix_(second, first)],
        Q1=np.linalg.solve(Phi[-1, :p, :p], plant.Q1[np.ix_(first, second)] @ Phi[-1, p:, p:]),
        C2=plant.C2[second],
        B=plant.B[:, first],
        Phi=Phi,
        waves=waves,
        order=first,
    )


def _groups(speeds: Array) -> Indices:
    group = np.arange(speeds.shape[1])
    for wave in range(1, len(group)):
        if np.allclose(speeds[:, wave], speeds[:, wave - 1], rtol=EQUAL_SPEEDS, atol=0):
            group[wave] = group[wave - 1]
    return group
