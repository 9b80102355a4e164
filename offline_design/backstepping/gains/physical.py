"""The gains in the user's own w, u, y and direction of z."""

from dataclasses import dataclass, field

import numpy as np

from offline_design.backstepping.kernels.mesh import Array, MeshFunction
from offline_design.plant.riemann import Plant


@dataclass(frozen=True, eq=False)
class PhysicalGains:
    """The same gains without the Riemann form's waves:

        u = -K_end w(actuator's end) - K_xi xi - integral K_x(z) w dz

    The observer adds L(z) e to the rate of w and L_xi e to that of xi, where e is y less its estimate.
    Once the waves have settled, e is C_xi times the error in xi. G_u and M_y are the plant's.
    """

    K_end: Array
    K_xi: Array
    K_x: MeshFunction = field(repr=False)
    L_xi: Array
    L: MeshFunction = field(repr=False)
    C_xi: Array
    G_u: Array
    M_y: Array

    @classmethod
    def of(
        cls, plant: Plant, K_xi: Array, K_x: MeshFunction, L_xi: Array, L: MeshFunction, C_xi: Array
    ) -> "PhysicalGains":
        """From the gains of the Riemann form."""
        to_u, from_y = np.linalg.inv(plant.G_u), np.linalg.inv(plant.M_y)
        from_w = np.linalg.inv(_basis(plant, K_x))
        return cls(
            K_end=to_u @ plant.Q1 @ from_w[-1, plant.negative],
            K_xi=to_u @ K_xi,
            K_x=_along_users_z(plant, K_x, to_u @ K_x.values @ from_w),
            L_xi=L_xi @ from_y,
            L=_along_users_z(plant, L, _basis(plant, L) @ L.values @ from_y),
            C_xi=plant.M_y @ C_xi,
            G_u=plant.G_u,
            M_y=plant.M_y,
        )


def _basis(plant: Plant, gain: MeshFunction) -> Array:
    """T of w = T x, at the nodes of a gain."""
    z_user, _ = plant.user_view(gain.mesh.z * plant.length)
    return plant.user_view(z_user)[1]


def _along_users_z(plant: Plant, gain: MeshFunction, values: Array) -> MeshFunction:
    if plant.view.mirrored:
        return MeshFunction(gain.mesh.mirrored(), values[::-1], plant.length)
    return MeshFunction(gain.mesh, values, plant.length)
