"""The decoupling against a plain twin that solves the paper's p^2 Volterra equations for P_I, as printed."""

import numpy as np
import pytest
from scipy.linalg import expm

from offline_design.backstepping.kernels.decoupling import feedback_gains, target_coefficients
from offline_design.backstepping.kernels.kernel import Kernel
from offline_design.backstepping.kernels.normal_form import normal_form
from offline_design.plant.riemann import Plant


def twin_K_xi(kernel, F, B, K, steps):
    """By the rectangle rule. The transit times are whole numbers of the step."""
    p, transits = len(K), np.array([row.transit for row in kernel.rows])
    h = transits[-1] / steps
    ends = np.rint(transits / h).astype(int)
    N, D, propagator = np.zeros((steps + 1, *K.shape)), np.zeros((steps, p, p)), expm((F - B @ K) * h)
    N[0] = -K
    for i in range(p):
        A_1, G = (x[:, 0] for x in target_coefficients(kernel, i, h * np.arange(ends[i] + 1)))
        for t in range(ends[i]):
            N[t + 1, i] = N[t, i] @ propagator + h * (A_1[t] @ K - G[t])
            D[t, i] = N[t, i] @ B - A_1[t]
    f, H = np.zeros_like(D), np.zeros_like(D)
    for t in range(steps):  # P_I(z, 0) Lambda(0) = N B - A_1 + H_1 + integral P_I H_1
        known = D[t] + h * np.einsum("tik,tkj->ij", f[:t][::-1], H[:t])
        f[t], H[t] = np.triu(known), -np.tril(known, -1)
    K_xi = np.zeros_like(K)
    for i, end in enumerate(ends):
        P = np.zeros((end, p))
        for t in reversed(range(end)):  # P(1, .) + integral P(1, .) P_I = P_I(1, .)
            P[t] = f[end - 1 - t, i] - h * np.einsum("tk,tkj->j", P[t + 1 :], f[: end - 1 - t])
        K_xi[i] = h * np.einsum("tj,tjk->k", P, N[:end]) - N[end, i]
    return K_xi


def test_K_xi_is_that_of_the_papers_equations_for_three_inputs():
    rng = np.random.default_rng(3)
    F, B, K, A = (rng.uniform(-1, 1, shape) for shape in ((2, 2), (2, 3), (3, 2), (4, 4)))
    ones = np.ones((1, 3)) / 2
    plant = Plant(Lambda=[4, 2, 1, -1], A=A, Q0=ones, Q1=ones.T, F=F, B=B, C2=[[1, 0.5]], C1=A[:, :2])
    kernel = Kernel(normal_form(plant, 512), np.ones((513, 3, 3)), 32)
    extrapolated = 2 * twin_K_xi(kernel, F, B, K, 400) - twin_K_xi(kernel, F, B, K, 200)
    assert feedback_gains(kernel, F, K, 512)[0] == pytest.approx(extrapolated, abs=2e-4)
