"""Pictures of the gains and of the kernels behind them."""

import os
from pathlib import Path

import numpy as np

from offline_design.backstepping.gains.result import Gains
from offline_design.backstepping.kernels.samples import kernel_samples
from offline_design.backstepping.requirements import covered
from offline_design.plantfile.spec import Spec
from offline_design.plotting import figure, label


def plot_design(folder: str | os.PathLike[str], spec: Spec, gains: Gains) -> list[Path]:
    """Write gains.png and kernels.png into `folder`."""
    paths = [Path(folder, f"{name}.png") for name in ("gains", "kernels")]
    plot_gains(paths[0], spec, gains)
    plot_kernels(paths[1], spec)
    return paths


def plot_gains(path: Path, spec: Spec, gains: Gains) -> None:
    """Each row of K_x and each column of L, as they act on the user's variables at the user's positions."""
    plant = covered(spec.plant)
    # Each break gets a point just before it, so that a jump is drawn upright.
    cuts = np.append(gains.breaks, gains.breaks - 1e-9 * plant.length)
    places = np.union1d(np.linspace(0, plant.length, 401), plant.user_view(cuts)[0])
    z, basis = plant.user_view(places)
    feedback = np.linalg.inv(plant.G_u) @ gains.K_x(z) @ np.linalg.inv(basis)
    injection = (basis @ gains.L(z) @ np.linalg.inv(plant.M_y)).transpose(0, 2, 1)
    with figure(path, f"{spec.name}: gains", (max(9, 2.6 * plant.n), 5.5)) as drawing:
        panels = drawing.subplots(2, plant.n, sharex=True)
        for j, signal in enumerate(spec.signals.w):
            for axes, gain, channels in zip(
                panels[:, j], (feedback, injection), (spec.signals.u, spec.signals.y), strict=True
            ):
                axes.plot(places, gain[:, :, j], label=[label(channel.name) for channel in channels])
            panels[0, j].set_title(label(signal.name, signal.unit))
            panels[1, j].set_xlabel("z")
        for axes, name in zip(panels[:, 0], ("feedback K_x", "output injection L"), strict=True):
            axes.set_ylabel(name)
            axes.legend()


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
