"""The continuous gains, as `design` returns them."""

from dataclasses import dataclass, field

import numpy as np

from offline_design.backstepping.gains.certificate import Certificate
from offline_design.backstepping.gains.curves import draw_gains
from offline_design.backstepping.gains.physical import PhysicalGains
from offline_design.backstepping.kernels.mesh import Array, MeshFunction, distinct
from offline_design.plant.riemann import Plant
from offline_design.rounding import denoised, pole_list
from runtime.display.axes import Axes, plotted
from runtime.display.summary import Summarised, Summary, listing


@dataclass(frozen=True, eq=False, repr=False)
class Gains(Summarised):
    """The gains of the controller and the observer, in the order and units of the plant's Riemann form.

        G_u u = -Q1 x2(length) - K_xi xi - integral K_x(z) x dz

    `K_x(z)` is (len(z), p, n) and `L(z)` is (len(z), n, p). They are smooth between `breaks`, so split any
    quadrature there. From `t_c` on, xi follows `controller_matrix`, F - B K. From `t_o` on, its estimate's
    error follows `observer_matrix`, F - B inv(M_y) N_y - L_xi C_xi, and the error in x is `Gamma(z)` times
    that error. `physical` has the gains in the user's w, u and y. `notes` are sentences to be read.
    """

    K: Array
    K_xi: Array
    K_x: MeshFunction
    L_xi: Array
    L: MeshFunction
    C_xi: Array
    Gamma: MeshFunction
    controller_matrix: Array
    observer_matrix: Array
    t_c: float
    t_o: float
    certificate: Certificate
    physical: PhysicalGains
    notes: tuple[str, ...] = ()
    # The plant on which the certificate was computed. A copy with other values does not inherit it.
    certified_on: Plant | None = field(default=None, init=False, repr=False)

    @property
    def breaks(self) -> Array:
        """The z inside the domain at which K_x or L jump or kink, sorted."""
        return distinct(np.concatenate([self.K_x.mesh.breaks, self.L.mesh.breaks])) * self.L.length

    def plot(self, ax: Axes = None) -> Axes:
        """Draw the distributed gains along z."""
        names = self.certified_on.signals if self.certified_on else None
        n = self.physical.K_x.values.shape[2]
        size = (max(8, 2.6 * n), 5)
        return plotted(ax, lambda panels: draw_gains(panels, self.physical, names), "gains", (2, n), size)

    def _summary(self) -> Summary:
        def poles(matrix: Array) -> str:
            return ", ".join(pole_list(denoised(np.linalg.eigvals(matrix).astype(complex)), 8))

        def entries(matrix: Array) -> str:
            return "; ".join(listing(f"{value:.4g}" for value in row) for row in denoised(matrix) if len(row))

        rows = {
            "controller poles": poles(self.controller_matrix),
            "observer poles": poles(self.observer_matrix),
            "K_xi, in u": entries(self.physical.K_xi),
            "L_xi, per y": entries(self.physical.L_xi),
            "waves settle": f"in {self.t_c:.4g} s for the controller, and {self.t_o:.4g} s for the observer",
            "certificate": "controller {controller:.1e}, observer {observer:.1e}".format(
                **self.certificate.as_dict()
            ),
        }
        return Summary("Backstepping gains", rows, " ".join(self.notes))
