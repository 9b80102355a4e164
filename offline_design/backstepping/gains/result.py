"""The continuous gains, as `design` returns them."""

from dataclasses import dataclass, field

import numpy as np

from offline_design.backstepping.gains.certificate import Certificate
from offline_design.backstepping.gains.physical import PhysicalGains
from offline_design.backstepping.kernels.mesh import Array, MeshFunction, distinct
from offline_design.plant.riemann import Plant


@dataclass(frozen=True, eq=False)
class Gains:
    """The gains of the controller and the observer, in the order and units of the plant's Riemann form.

        G_u u = -Q1 x2(length) - K_xi xi - integral K_x(z) x dz

    `K_x(z)` is (len(z), p, n) and `L(z)` is (len(z), n, p). They are smooth between `breaks`, so split any
    quadrature there. From `t_c` on, xi follows `controller_matrix`, F - B K. From `t_o` on, its estimate's
    error follows `observer_matrix`, F - B inv(M_y) N_y - L_xi C_xi, and the error in x is `Gamma(z)` times
    that error. `physical` has the gains in the user's w, u and y. `notes` are sentences to be read.
    """

    K: Array
    K_xi: Array
    K_x: MeshFunction = field(repr=False)
    L_xi: Array
    L: MeshFunction = field(repr=False)
    C_xi: Array
    Gamma: MeshFunction = field(repr=False)
    controller_matrix: Array = field(repr=False)
    observer_matrix: Array = field(repr=False)
    t_c: float
    t_o: float
    certificate: Certificate
    physical: PhysicalGains = field(repr=False)
    notes: tuple[str, ...] = ()
    # The plant on which the certificate was computed. A copy with other values does not inherit it.
    certified_on: Plant | None = field(default=None, init=False, repr=False)

    @property
    def breaks(self) -> Array:
        """The z inside the domain at which K_x or L jump or kink, sorted."""
        return distinct(np.concatenate([self.K_x.mesh.breaks, self.L.mesh.breaks])) * self.L.length
