"""Pictures of the gains and of the kernels behind them."""

import os
from pathlib import Path

import numpy as np

from offline_design.backstepping.gains.curves import draw_gains
from offline_design.backstepping.gains.result import Gains
from offline_design.backstepping.kernels.samples import kernel_samples
from offline_design.backstepping.requirements import covered
from offline_design.plantfile.spec import Spec
from offline_design.plotting import figure


def plot_design(folder: str | os.PathLike[str], spec: Spec, gains: Gains) -> list[Path]:
    """Write gains.png and kernels.png into `folder`."""
    paths = [Path(folder, f"{name}.png") for name in ("gains", "kernels")]
    plot_gains(paths[0], spec, gains)
    plot_kernels(paths[1], spec)
    return paths


def plot_gains(path: Path, spec: Spec, gains: Gains) -> None:
    """Each row of K_x and each column of L, as they act on the user's variables at the user's positions."""
    n = covered(spec.plant).n
    with figure(path, f"{spec.name}: gains", (max(9, 2.6 * n), 5.5)) as drawing:
        draw_gains(list(drawing.subplots(2, n, sharex=True).flat), gains.physical, spec.signals)


def plot_kernels(path: Path, spec: Spec) -> None:
    """The rows of K and the columns of R_I that the gains need, each on its own scale."""
    z, K, R = kernel_samples(spec)
    p, n = covered(spec.plant).p, spec.plant.n
    with figure(path, f"{spec.name}: kernels", (max(7, 2.6 * n), 0.6 + 4 * p)) as drawing:
        panels = drawing.subplots(2 * p, n, sharex=True, sharey=True)
        for i, j in np.ndindex(p, n):
            for axes, values, name in (
                (panels[i, j], K[:, :, i, j], f"K, row {i + 1}, column {j + 1}"),
                (panels[p + i, j], R[:, :, j, i], f"R_I, row {j + 1}, column {i + 1}"),
            ):
                size = float(np.nanmax(np.abs(values))) or 1.0
                drawing.colorbar(axes.pcolormesh(z, z, values.T, cmap="RdBu_r", vmin=-size, vmax=size))
                axes.set(title=name, xlabel="z", ylabel="zeta")
                axes.grid(False)
                axes.label_outer()
