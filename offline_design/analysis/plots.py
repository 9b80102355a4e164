"""Pictures of an analysis."""

import os
from pathlib import Path

import numpy as np

from offline_design.analysis.contour import vertical
from offline_design.analysis.findings import Analysis
from offline_design.plant.response import _transfer
from offline_design.plotting import BAD, COLOURS, FAINT, figure


def plot_analysis(folder: str | os.PathLike[str], analysis: Analysis) -> list[Path]:
    """Write poles.png and response.png into `folder`."""
    paths = [Path(folder, f"{name}.png") for name in ("poles", "response")]
    plot_poles(paths[0], analysis)
    plot_response(paths[1], analysis)
    return paths


def plot_poles(path: Path, analysis: Analysis) -> None:
    """The poles that were found, in the upper half-plane."""
    loop, opened, closed = analysis.loop, analysis.open_loop_unstable_poles, analysis.closed_loop_poles
    with figure(path, f"{loop.controller.compensator.name}: poles ({analysis.verdict})", (7, 5.5)) as drawing:
        axes = drawing.subplots()
        axes.axvline(0, color="black", linewidth=0.8)
        for poles, name, marker, colour in (
            (opened[opened.imag >= 0], "open loop, unstable", "x", BAD),
            (closed, "closed loop, some of the slowest", ".", COLOURS[0]),
        ):
            if len(poles):
                axes.plot(
                    poles.real, poles.imag / (2 * np.pi), marker, color=colour, label=name, clip_on=False
                )
        if analysis.fast_decay is not None and np.isfinite(analysis.fast_decay):
            axes.axvline(-analysis.fast_decay, color=FAINT, linestyle="--", label="very fast waves")
        if len(closed) and analysis.decay_rate is not None:
            axes.axvline(-analysis.decay_rate, color=COLOURS[0], linestyle=":", label="decay rate")
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(1 / loop.plant.slow_time)))
        axes.set(xlabel="growth rate [1/s]", ylabel="frequency [Hz]", ylim=(0, None))
        if axes.get_legend_handles_labels()[0]:
            drawing.legend(loc="outside lower center", ncols=2)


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
