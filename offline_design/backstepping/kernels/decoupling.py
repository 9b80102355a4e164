"""From the kernel and K to the feedback gains, by decoupling the PDE from the ODE.

Row i of everything is written in its own travel time tau = phi_i(z), up to the transit time T_i.
The first p rows of N_I solve

    N' = N (F - B K) + A_1 K - G,    N(0) = -K,    G = K(z, 0) Lambda(0) E2 C2 + C1 - integral K(z, .) C1.

P_I,ij = f_ij(phi_i(z) - phi_j(zeta)) / lambda_j(zeta) is a convolution. With * for that product, its p^2
Volterra equations, and the reciprocity relation for P_ij(1, zeta) = r_ij(T_i - phi_j(zeta)) / lambda_j, are

    (I + f) * (I - H_1) = I + D,    D = N B - A_1,    (I - r) * (I + f) = I,

with f and r upper triangular and H_1 strictly lower. So (I - r) * (I + D) = I - H_1, whose upper triangle
gives r without f or H_1: row i solves r + r * D = D in the waves that are no faster than wave i. Then

    K_xi = integral P(1, z) N(z) dz - N(1)
    K_x(z) = integral from z to 1 of P(1, zeta) K(zeta, z) dzeta - K(1, z) - P(1, z).
"""

import numpy as np
from scipy.linalg import expm

from offline_design.backstepping.kernels.kernel import Kernel
from offline_design.backstepping.kernels.mesh import Array
from offline_design.backstepping.kernels.volterra import solve_volterra


def feedback_gains(kernel: Kernel, F: Array, K: Array, cells: int) -> tuple[Array, Array]:
    """K_xi (p, n_xi) and K_x (levels, p, n) in the normal form. `cells` divide each transit time."""
    form, zeta = kernel.form, kernel.mesh.z
    K_xi, K_x = np.zeros_like(K), -kernel.edge()
    for i in range(form.p if len(F) else 0):
        first = form.group[i]
        tau = np.linspace(0, kernel.rows[i].transit, cells + 1)
        A_1, G = target_coefficients(kernel, first, tau)
        N = _integrate(F - form.B @ K, -K[first:], A_1 @ K - G, tau[1])
        NB = N @ form.B[:, first:]
        r = solve_volterra((NB[:-1] + NB[1:]) / 2 - A_1[:, :, first:], NB[:, i - first], tau[1])

        P = r[::-1]
        K_xi[i] = np.trapezoid(np.einsum("tj,tjk->tk", P, N), tau, axis=0) - N[-1, i - first]
        for j in range(first, form.p):
            K_x[:, i] += kernel.rows[j].weighted(tau, P[:, j - first])
            travel = form.phi_at(j, zeta)
            K_x[:, i, j] -= np.interp(travel, tau, P[:, j - first]) * (travel <= tau[-1] * (1 + 1e-12))
    return K_xi, K_x / form.mesh.interpolate(form.speeds, zeta)[:, None, :]


def target_coefficients(kernel: Kernel, first: int, tau: Array) -> tuple[Array, Array]:
    """The means of A_1 and G between consecutive tau, for the rows from `first` on."""
    form = kernel.form
    p, n = form.p, form.n
    W = np.stack([row.base_means(tau) for row in kernel.rows[first:]], axis=1)
    A_1 = (W[:, :, :p] + W[:, :, p:n] @ form.Q0) * form.faster[first:]
    return A_1, W[:, :, n:] + W[:, :, p:n] @ form.C2


def _integrate(closed: Array, start: Array, forcing: Array, step: float) -> Array:
    """N' = N closed + forcing at the nodes, exact for a forcing that is constant in each cell."""
    size = len(closed)
    both = expm(np.block([[closed * step, np.eye(size)], [np.zeros((size, 2 * size))]]))
    power = both[:size, :size]
    N = np.concatenate([start, forcing.reshape(-1, size) @ both[:size, size:] * step])
    stride = len(start)
    while stride < len(N):  # the recurrence N[k + 1] += N[k] power, by doubling
        N[stride:] += N[:-stride] @ power
        power, stride = power @ power, 2 * stride
    return N.reshape(-1, *start.shape)
