"""Pictures of an analysis."""

import os
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from offline_design.analysis.counting.contour import vertical
from offline_design.analysis.curves import draw_nyquist, draw_open_poles
from offline_design.analysis.findings import Analysis, draw_poles
from offline_design.analysis.open_loop import OpenLoop
from offline_design.plant.network import bode_frequencies
from offline_design.plant.response import _transfer
from offline_design.plotting import figure, label
from runtime.display.curves import draw_bode


def plot_analysis(folder: str | os.PathLike[str], analysis: Analysis) -> list[Path]:
    """Write poles.png, response.png and nyquist.png into `folder`."""
    paths = [Path(folder, f"{name}.png") for name in ("poles", "response", "nyquist")]
    plot_poles(paths[0], analysis)
    plot_response(paths[1], analysis)
    plot_nyquist(paths[2], analysis)
    return paths


def plot_open_loop(folder: str | os.PathLike[str], found: OpenLoop) -> list[Path]:
    """Write poles.png and bode.png into `folder`."""
    paths = [Path(folder, f"{name}.png") for name in ("poles", "bode")]
    with figure(paths[0], f"{found.spec.name}: poles in open loop", (7, 5.5)) as drawing:
        draw_open_poles(drawing.subplots(), found.poles, found.fast_decay)
        _legend_below(drawing, 2)
    plot_bode(paths[1], found)
    return paths


def plot_poles(path: Path, analysis: Analysis) -> None:
    """The poles that were found, in the upper half-plane."""
    name = analysis.loop.controller.compensator.name
    with figure(path, f"{name}: poles ({analysis.verdict})", (7, 5.5)) as drawing:
        draw_poles(drawing.subplots(), analysis)
        _legend_below(drawing, 2)


def _legend_below(drawing: Figure, columns: int) -> None:
    if drawing.axes[0].get_legend_handles_labels()[0]:
        drawing.legend(loc="outside lower center", ncols=columns)


def plot_bode(path: Path, found: OpenLoop) -> None:
    """The exact response from each of the first four inputs to each measurement."""
    spec, omega = found.spec, bode_frequencies(found.spec.plant, found.poles)
    response, inputs = spec.plant.frequency_response(1j * omega), spec.signals.u[:4]
    names = [label(*signal) for signal in spec.signals.y]
    with figure(path, f"{spec.name}: frequency response", (4.5 + 4 * len(inputs), 6)) as drawing:
        panels = drawing.subplots(2, len(inputs), sharex=True, squeeze=False)
        for k, column in enumerate(panels.T):
            draw_bode(column, omega, response[:, :, k], names)
            column[0].set_title(f"from {label(*inputs[k])}")
        drawing.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside right center", title="to")


def plot_nyquist(path: Path, analysis: Analysis) -> None:
    """The loop gain -C P near the critical point; its eigenvalues, if there are several inputs."""
    with figure(path, f"{analysis.loop.controller.compensator.name}: Nyquist plot", (6.5, 6.5)) as drawing:
        draw_nyquist(drawing.subplots(), analysis.loop, analysis.sensitivity)
        _legend_below(drawing, 3)


def plot_response(path: Path, analysis: Analysis) -> None:
    """The largest singular value of the sampled plant, of the compensator, and from noise to u."""
    loop = analysis.loop
    lowest = min(0.1 / loop.plant.slow_time, loop.nyquist / 1000)
    omega = np.union1d(np.geomspace(lowest, loop.nyquist, 3000), loop.controller.landmarks(lowest))
    if analysis.noise_gain and (peak := 2 * np.pi * analysis.noise_gain.peak_hz) > lowest:
        omega = np.union1d(omega, [peak])
    s, exact = vertical(loop.axis, omega), min(loop.exact(loop.axis), 64)
    _, C, L = loop.responses(s, exact)
    curves = {"sampled plant, u to y": loop.plant.sample(s, exact, 0.0)[1], "compensator, y to u": C}
    if analysis.noise_gain:
        curves["closed loop, noise on y to u"] = _transfer.solve(np.eye(L.shape[1]) - L, C)[1]
    title = f"{loop.controller.compensator.name}: frequency response (largest singular value)"
    with figure(path, title, (9, 1 + 2 * len(curves))) as drawing:
        panels = drawing.subplots(len(curves), sharex=True)
        for axes, (name, response) in zip(panels, curves.items(), strict=True):
            gain = np.linalg.norm(np.nan_to_num(response), 2, axis=(1, 2))
            axes.plot(omega / (2 * np.pi), gain, linewidth=0.8)
            axes.set(title=name, ylabel="gain", xscale="log", yscale="log" if gain.any() else "linear")
        panels[-1].set_xlabel("frequency [Hz]")
