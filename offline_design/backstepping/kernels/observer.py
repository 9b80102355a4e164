"""From the observer's kernel to Gamma, C_xi and L(z).

With L_0(z) = -R_I(z, 0) Lambda(0) E1, the gain is L(z) = Gamma(z) L_xi + L_0(z). Here Gamma stands for the
paper's T_o^-1[Gamma]. It solves the decoupling equations, taken back to the plant's own coordinates:

    Lambda Gamma' = Gamma F - A Gamma - C1 + L_0 C_xi
    E1' Gamma(0) = C_xi - N,    E2' Gamma(0) = C2,    E1' Gamma(1) = Q1 E2' Gamma(1).

So the kernel enters through its edge alone, and neither R, S nor G_o has to be formed.
N is zero, and F and C2 are the plant's, unless the sensor reads xi (see `sensing`).
"""

from dataclasses import dataclass

import numpy as np

from offline_design.backstepping.kernels._characteristics import march
from offline_design.backstepping.kernels.kernel import Kernel
from offline_design.backstepping.kernels.mesh import Array, Mesh
from offline_design.backstepping.kernels.normal_form import NormalForm
from offline_design.backstepping.kernels.sensing import ErrorModel

CANCELLED = 3e-7  # a little above the error of the integration


@dataclass(frozen=True, eq=False)
class ObserverCascade:
    """What L(z) is made of, in the normal form, at the nodes of `mesh`."""

    mesh: Mesh
    L_0: Array  # (nodes, n, p)
    Gamma: Array  # (nodes, n, n_xi)
    C_xi: Array


def observer_cascade(form: NormalForm, dual: Kernel, model: ErrorModel) -> ObserverCascade:
    """`dual` is the kernel of `form.dual()`, and `model` is in the form's order."""
    F = model.F
    levels = dual.mesh.mirrored()
    growth = np.abs(np.linalg.eigvals(F)).max(initial=0) / np.abs(form.speeds).min()
    mesh = Mesh.split_at(levels.breaks, max(len(levels.z), min(int(40 * growth), 8 * len(levels.z))))
    L_0 = levels.interpolate(-dual.edge()[::-1].transpose(0, 2, 1), mesh.with_midpoints())
    Gamma = _gamma(form, mesh, L_0, model) if len(F) else np.zeros((len(mesh.z), form.n, 0))

    # What is left of a cancellation must not pass for a view of the ODE.
    size = np.abs(Gamma).max(axis=0)
    noise = CANCELLED * (size[: form.p] + np.abs(form.Q1) @ size[form.p :]) + 1e-14 * size.max(axis=0)
    C_xi = Gamma[0, : form.p] + model.N
    return ObserverCascade(mesh, L_0[::2], Gamma, np.where(np.abs(C_xi) <= noise, 0.0, C_xi))


def _gamma(form: NormalForm, mesh: Mesh, L_0: Array, model: ErrorModel) -> Array:
    """Shoots from z = 0. The miss at z = 1 is affine in C_xi."""
    p, n_xi, z = form.p, len(model.F), mesh.with_midpoints()
    slowness = 1 / form.mesh.interpolate(form.speeds, z)
    A, C1 = form.mesh.interpolate(form.A, z), form.mesh.interpolate(form.C1, z)
    unforced = slowness[:, :, None] * np.concatenate([-A, L_0], axis=2)
    forced = np.concatenate([unforced, -slowness[:, :, None] * C1], axis=2)
    unforced, forced, slowness, F = (np.ascontiguousarray(x) for x in (unforced, forced, slowness, model.F))

    def solution(C_xi: Array) -> Array:
        return march(z, forced, slowness, F, np.vstack([C_xi - model.N, model.C2, C_xi, np.eye(n_xi)]))

    def miss(path: Array) -> Array:
        return (path[-1, :p] - form.Q1 @ path[-1, p:]).ravel()

    units = np.eye(p * n_xi).reshape(-1, p, n_xi)
    slopes = [miss(march(z, unforced, slowness, F, np.vstack([unit, 0 * model.C2, unit]))) for unit in units]
    C_xi = np.linalg.solve(np.transpose(slopes), -miss(solution(np.zeros((p, n_xi)))))
    return solution(C_xi.reshape(p, n_xi))
