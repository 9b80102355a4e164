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
    r"""The gains of the controller and the observer, in the order and units of the plant's Riemann form.

    .. math:: G_u u = -Q_1 x_2(\ell) - K_\xi\, \xi - \int_0^\ell K_x(z)\, x(z) \,dz

    Attributes
    ----------
    K : ndarray, shape ``(p, n_xi)``
        The gain that places the ODE's poles.
    K_xi : ndarray, shape ``(p, n_xi)``
        The feedback of the ODE's state.
    K_x : callable
        The distributed feedback. ``K_x(z)`` has the shape (len(z), p, n).
    L_xi : ndarray, shape ``(n_xi, p)``
        The observer's gain from the innovation to the ODE.
    L : callable
        Its gain to the waves. ``L(z)`` has the shape (len(z), n, p).
    C_xi : ndarray, shape ``(p, n_xi)``
        The map from the error in xi to the innovation, once the waves have settled.
    Gamma : callable
        From `t_o` on, the error in x is ``Gamma(z)`` times the error in xi.
    controller_matrix : ndarray, shape ``(n_xi, n_xi)``
        :math:`F - B K`, which xi follows from `t_c` on.
    observer_matrix : ndarray, shape ``(n_xi, n_xi)``
        :math:`F - B M_y^{-1} N_y - L_\xi C_\xi`, which the error in xi follows from `t_o` on.
    t_c, t_o : float
        The seconds in which the waves of the controller and of the observer settle.
    certificate : Certificate
        An independent check of the gains, with the residuals ``controller`` and ``observer``, their
        ``tolerance``, and ``passed``.
    physical : PhysicalGains
        ``K_end``, ``K_xi``, ``K_x``, ``L_xi``, ``L`` and ``C_xi`` in the user's w, u and y.
    notes : tuple of str
        What the design has to say.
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
        """The sorted z inside the domain at which `K_x` or `L` jump or kink. Split any quadrature there."""
        return distinct(np.concatenate([self.K_x.mesh.breaks, self.L.mesh.breaks])) * self.L.length

    def plot(self, ax: Axes = None) -> Axes:
        """Draw the distributed gains along z, as they act on the user's variables.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            Up to 2 n axes: one for the feedback of each variable, and then one for the observer's gain on
            each.

        Returns
        -------
        matplotlib.axes.Axes or ndarray of them
            `ax`, or else the axes of a new figure.
        """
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
