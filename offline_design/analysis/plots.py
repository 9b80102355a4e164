"""Pictures of an analysis."""

import os
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from offline_design.analysis.counting.contour import vertical
from offline_design.analysis.findings import Analysis
from offline_design.analysis.open_loop import CYCLES, OpenLoop
from offline_design.analysis.sensitivity import frequencies
from offline_design.plant.response import _transfer
from offline_design.plant.response.magnus import Complex
from offline_design.plotting import BAD, COLOURS, FAINT, figure, label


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
    lasting = found.poles.real >= 0
    groups = [(found.poles[~lasting], "poles that decay", ".", COLOURS[0])]
    groups.append((found.poles[lasting], "poles that do not decay", "x", BAD))
    with figure(paths[0], f"{found.spec.name}: poles in open loop", (7, 5.5)) as drawing:
        _draw_poles(drawing, groups, found.fast_decay, None)
    plot_bode(paths[1], found)
    return paths


def plot_poles(path: Path, analysis: Analysis) -> None:
    """The poles that were found, in the upper half-plane."""
    loop, opened, closed = analysis.loop, analysis.open_loop_unstable_poles, analysis.closed_loop_poles
    groups = [(opened[opened.imag >= 0], "open loop, unstable", "x", BAD)]
    groups.append((closed, "closed loop, some of the slowest", ".", COLOURS[0]))
    with figure(path, f"{loop.controller.compensator.name}: poles ({analysis.verdict})", (7, 5.5)) as drawing:
        axes = _draw_poles(drawing, groups, analysis.fast_decay, analysis.decay_rate if len(closed) else None)
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(1 / loop.plant.slow_time)))


def _draw_poles(
    drawing: Figure,
    groups: list[tuple[Complex, str, str, str]],
    fast_decay: float | None,
    decay: float | None,
) -> Axes:
    axes = drawing.subplots()
    axes.axvline(0, color="black", linewidth=0.8)
    for poles, name, marker, colour in groups:
        if len(poles):
            axes.plot(poles.real, poles.imag / (2 * np.pi), marker, color=colour, label=name, clip_on=False)
    if fast_decay is not None and np.isfinite(fast_decay):
        axes.axvline(-fast_decay, color=FAINT, linestyle="--", label="high-frequency limit")
    if decay is not None:
        axes.axvline(-decay, color=COLOURS[0], linestyle=":", label="decay rate")
    axes.set(xlabel="growth rate [1/s]", ylabel="frequency [Hz]", ylim=(0, 1.1 * axes.get_ylim()[1]))
    if axes.get_legend_handles_labels()[0]:
        drawing.legend(loc="outside lower center", ncols=2)
    return axes


def plot_bode(path: Path, found: OpenLoop) -> None:
    """The exact response from each of the first four inputs to each measurement."""
    spec, top = found.spec, 2 * np.pi * CYCLES / found.round_trip_s
    lowest = 0.1 * np.abs(found.poles[found.poles != 0]).min(initial=1 / found.round_trip_s)
    omega = np.union1d(np.geomspace(lowest, top, 500), np.linspace(lowest, top, 3000))
    response, inputs = spec.plant.frequency_response(1j * omega), spec.signals.u[:4]
    names = [label(*signal) for signal in spec.signals.y]
    with figure(path, f"{spec.name}: frequency response", (4.5 + 4 * len(inputs), 6)) as drawing:
        panels = drawing.subplots(2, len(inputs), sharex=True, squeeze=False)
        for k, (gain, phase) in enumerate(panels.T):
            gain.plot(omega / (2 * np.pi), np.abs(response[:, :, k]), label=names)
            phase.plot(omega / (2 * np.pi), np.degrees(np.unwrap(np.angle(response[:, :, k]), axis=0)))
            gain.set(title=f"from {label(*inputs[k])}", ylabel="gain", xscale="log")
            gain.set_yscale("log" if response[:, :, k].any() else "linear")
            phase.set(xlabel="frequency [Hz]", ylabel="phase [deg]")
        drawing.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside right center", title="to")


def plot_nyquist(path: Path, analysis: Analysis) -> None:
    """The loop gain -C P near the critical point; its eigenvalues, if there are several inputs."""
    loop = analysis.loop
    omega = frequencies(loop)
    for refine in (True, False):
        with np.errstate(all="ignore"):
            L = np.nan_to_num(loop.responses(vertical(loop.axis, omega), min(loop.exact(loop.axis), 64))[2])
        if refine:  # so that the curve is smooth where it is in view
            steps = np.abs(np.diff(np.trace(L, axis1=1, axis2=2)))
            along = np.append(0, np.cumsum(np.minimum(steps, 2) + 1e-9))
            omega = np.union1d(omega, np.interp(np.linspace(0, along[-1], 6000), along, omega))
    loci, circle = np.linalg.eigvals(-L), np.exp(2j * np.pi * np.arange(201) / 200)
    style = "-" if loci.shape[1] == 1 else ","
    with figure(path, f"{loop.controller.compensator.name}: Nyquist plot", (6.5, 6.5)) as drawing:
        axes = drawing.subplots()
        mirrored = axes.plot(loci.real, -loci.imag, style, color="#c8c8c8", linewidth=0.6)
        own = axes.plot(loci.real, loci.imag, style, color=COLOURS[0], linewidth=0.8)
        own[0].set_label("loop gain" if style == "-" else "eigenvalues of the loop gain")
        mirrored[0].set_label("at negative frequencies")
        axes.plot(-1, 0, "+", color=BAD, markersize=10)
        if peak := analysis.sensitivity and analysis.sensitivity.peak:
            axes.plot(
                circle.real / peak - 1, circle.imag / peak, "--", color=BAD, label=f"sensitivity {peak:.3g}"
            )
        reach = float(np.clip(1.1 * np.abs(loci).max(), 2, 4))
        axes.set(
            xlim=(-reach, reach), ylim=(-reach, reach), xlabel="real", ylabel="imaginary", aspect="equal"
        )
        drawing.legend(loc="outside lower center", ncols=3)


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
