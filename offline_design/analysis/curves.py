"""Draws poles and Nyquist curves on given axes."""

import numpy as np

from offline_design.analysis.counting.closed_loop import ClosedLoop
from offline_design.analysis.counting.contour import vertical
from offline_design.analysis.sensitivity import Sensitivity, frequencies
from offline_design.plant.response.magnus import Complex
from runtime.display.axes import BAD, COLOURS, FAINT, Axes


def draw_open_poles(axes: Axes, poles: Complex, fast_decay: float) -> None:
    """The poles of a plant by itself."""
    lasting = poles.real >= 0
    groups = [(poles[~lasting], "poles that decay", ".", COLOURS[0])]
    groups.append((poles[lasting], "poles that do not decay", "x", BAD))
    _draw_poles(axes, groups, fast_decay, None)


def draw_closed_poles(
    axes: Axes,
    loop: ClosedLoop,
    opened: Complex,
    closed: Complex,
    fast_decay: float | None,
    decay: float | None,
) -> None:
    """The unstable poles of the plant, and the slowest of the loop."""
    groups = [(opened[opened.imag >= 0], "open loop, unstable", "x", BAD)]
    groups.append((closed, "closed loop, some of the slowest", ".", COLOURS[0]))
    _draw_poles(axes, groups, fast_decay, decay if len(closed) else None)
    axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(1 / loop.plant.slow_time)))


def _draw_poles(
    axes: Axes, groups: list[tuple[Complex, str, str, str]], fast_decay: float | None, decay: float | None
) -> None:
    axes.axvline(0, color="black", linewidth=0.8)
    for poles, name, marker, colour in groups:
        if len(poles):
            axes.plot(poles.real, poles.imag / (2 * np.pi), marker, color=colour, label=name, clip_on=False)
    if fast_decay is not None and np.isfinite(fast_decay):
        axes.axvline(-fast_decay, color=FAINT, linestyle="--", label="high-frequency limit")
    if decay is not None:
        axes.axvline(-decay, color=COLOURS[0], linestyle=":", label="decay rate")
    axes.set(xlabel="growth rate [1/s]", ylabel="frequency [Hz]", ylim=(0, 1.1 * axes.get_ylim()[1]))


def draw_nyquist(axes: Axes, loop: ClosedLoop, sensitivity: Sensitivity | None) -> None:
    """The loop gain -C P near the critical point; its eigenvalues, if there are several inputs."""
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
    mirrored = axes.plot(loci.real, -loci.imag, style, color="#c8c8c8", linewidth=0.6)
    own = axes.plot(loci.real, loci.imag, style, color=COLOURS[0], linewidth=0.8)
    own[0].set_label("loop gain" if style == "-" else "eigenvalues of the loop gain")
    mirrored[0].set_label("at negative frequencies")
    axes.plot(-1, 0, "+", color=BAD, markersize=10)
    if peak := sensitivity and sensitivity.peak:
        axes.plot(
            circle.real / peak - 1, circle.imag / peak, "--", color=BAD, label=f"sensitivity {peak:.3g}"
        )
    reach = float(np.clip(1.1 * np.abs(loci).max(), 2, 4))
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), xlabel="real", ylabel="imaginary", aspect="equal")


def legend_below(axes: Axes) -> None:
    """A legend that hides none of the plot."""
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=2)
