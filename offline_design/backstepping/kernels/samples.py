"""The two kernels, sampled coarsely for plots."""

import numpy as np

from offline_design.backstepping.kernels.free_data import controller_data, observer_data
from offline_design.backstepping.kernels.kernel import Kernel
from offline_design.backstepping.kernels.mesh import Array
from offline_design.backstepping.kernels.normal_form import normal_form
from offline_design.backstepping.kernels.sides import FINER
from offline_design.backstepping.requirements import covered
from offline_design.plantfile.spec import Spec


def kernel_samples(spec: Spec, points: int = 65) -> tuple[Array, Array, Array]:
    """z, the first p rows of K as (points, points, p, n), and the first p columns of R_I as (..., n, p).

    The first two indices are z and zeta, and there is NaN where zeta > z. Order and units are the plant's.
    The free boundary data is that of the file, before any search for margin.
    """
    plant, settings, cells = covered(spec.plant), spec.design, 2 * (points - 1)
    form, z = normal_form(plant, FINER * cells), np.linspace(0, 1, points)
    W = _on_square(Kernel(form, controller_data(form, settings.controller_boundary, plant.length), cells), z)
    dual = _on_square(
        Kernel(form.dual(), observer_data(form, settings.observer_boundary, plant.length), cells), z
    )

    speeds, basis = form.mesh.interpolate(form.speeds, z), form.basis(z)
    first = basis[:, plant.positive, : plant.p]
    K = first[:, None] @ (W / speeds[:, None, :]) @ np.linalg.inv(basis)
    R = (
        basis[:, None]
        @ (dual[::-1, ::-1].transpose(1, 0, 3, 2) / speeds[:, None, : plant.p])
        @ np.linalg.inv(first)
    )
    return z * plant.length, K / plant.length, R / plant.length


def _on_square(kernel: Kernel, z: Array) -> Array:
    """W (z, zeta, p, n), from the level at or just below each zeta."""
    levels = np.searchsorted(kernel.mesh.z, z + 1e-7) - 1
    W = np.stack(
        [row.values(kernel.form.phi_at(i, z))[:, levels] for i, row in enumerate(kernel.rows)], axis=2
    )
    W[np.triu_indices(len(z), 1)] = np.nan
    return W
