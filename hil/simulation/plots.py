"""Draws a simulation: the four figures of the method's paper, the signals, and the plant norm."""

import math
import os
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from hil.emulator.models.chunks import Array
from hil.simulation.closed_loop import Simulation
from offline_design.plotting import AS_DEVIATIONS, FAINT, figure, label
from runtime.display.curves import draw_norm
from runtime.display.thinning import thinned

FACETS = 32  # of a surface, along z
MOST_COLUMNS = 6  # of a network's maps


def draw(result: Simulation, folder: str | os.PathLike[str]) -> list[Path]:
    """Write the plots that `result` has the data for into `folder`, and return their paths."""
    shots, written = result.snapshots, []

    def place(name: str) -> Path:
        written.append(Path(folder) / f"{name}.png")
        return written[-1]

    for name, title, w in (("state", "state", shots.w), ("observer_error", "observer error", shots.w_error)):
        if w is not None and w.size and len(shots.t) > 1:
            (_maps if len(shots.lengths) > 1 else _surfaces)(place(name), _title(result, title), result, w)
    for name, title, xi in (
        ("xi", "norm of xi", shots.xi),
        ("xi_error", "norm of the error in xi", shots.xi_error),
    ):
        if xi is not None and xi.size:
            states = textwrap.shorten(", ".join(_labels(result, "xi")), 80, placeholder=" ...")
            _norm(place(name), f"{result.name}: {title} ({states})", shots.t, np.linalg.norm(xi, axis=1))
    _norm(place("norm"), f"{result.name}: plant norm", result.t, result.norm)
    _signals(place("signals"), result)
    if result.outputs.size and result.outputs.shape == result.r.shape:
        _outputs(place("outputs"), result)
    return written


def _title(result: Simulation, what: str) -> str:
    return f"{result.name}: {what}" + AS_DEVIATIONS * bool(result.operating_point)


def _labels(result: Simulation, group: str) -> list[str]:
    return [label(signal["name"], signal["unit"]) for signal in result.signals.get(group, ())]


def _lively(w: Array) -> int:
    """How many snapshots to show: half as many again as have a component above 1% of its peak."""
    sizes = np.abs(w).max(axis=1)
    visible = np.flatnonzero((sizes > 0.01 * sizes.max(axis=0)).any(axis=1))
    return round(1.5 * int(visible.max(initial=0))) + 10


def _surfaces(path: Path, title: str, result: Simulation, w: Array) -> None:
    count = w.shape[2]
    columns = math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    w = w[: _lively(w)]
    t, z = np.meshgrid(result.snapshots.t[: len(w)], result.snapshots.z, indexing="ij")
    with figure(path, title, (4.8 * columns, 3.7 * rows + 0.3)) as drawing:
        for i, name in enumerate(_labels(result, "w") or [f"x{i + 1}" for i in range(count)]):
            axes: Any = drawing.add_subplot(rows, columns, i + 1, projection="3d")
            reach = float(np.abs(w[:, :, i]).max()) or 1.0
            style = {"cmap": "coolwarm", "vmin": -reach, "vmax": reach, "linewidth": 0, "antialiased": False}
            axes.plot_surface(t, z, w[:, :, i], rcount=len(t), ccount=FACETS, **style)
            axes.set(title=name, xlabel="t [s]", ylabel="z")
            axes.set_box_aspect((1.6, 1, 0.8), zoom=0.95)
            axes.locator_params(nbins=4)
            axes.view_init(24, -62)


def _maps(path: Path, title: str, result: Simulation, w: Array) -> None:
    """A network: a map over t and z for each variable of each segment. Like variables share their colours."""
    w, groups = w[: _lively(w)], _like_variables(result.signals["w"])
    columns = min(max(map(len, groups)), MOST_COLUMNS)
    rows = [math.ceil(len(group) / columns) for group in groups]
    width, height = (3.4, 2.3) if columns <= 3 else (2.2, 1.35)
    with figure(path, title, (width * columns + 1, height * sum(rows) + 0.6)) as drawing:
        grid = np.split(drawing.subplots(sum(rows), columns, squeeze=False), np.cumsum(rows)[:-1])
        for group, panels in zip(groups, grid, strict=True):
            reach = float(np.abs(np.nan_to_num(w[:, :, group], posinf=0, neginf=0)).max()) or 1.0
            for k, i in enumerate(group):
                image = _map(panels.flat[k], result, i, w[:, :, i], reach)
                panels.flat[k].set_ylabel("" if k % columns else "z")
                panels.flat[k].set_xlabel("t [s]" if k + columns >= len(group) else "")
                panels.flat[k].tick_params(labelbottom=k + columns >= len(group))
            for axes in panels.flat[len(group) :]:
                axes.set_axis_off()
            unit = label(result.signals["w"][group[0]]["unit"])
            drawing.colorbar(image, ax=panels, label=unit, pad=0.01, aspect=15 * len(panels))


def _like_variables(signals: list[dict[str, str]]) -> list[list[int]]:
    """Those of one unit; or, without a unit, those at one place in their segments' lists."""
    groups: dict[str | int, list[int]] = {}
    segments = [signal["name"].partition(".")[0] for signal in signals]
    for i, (signal, segment) in enumerate(zip(signals, segments, strict=True)):
        groups.setdefault(signal["unit"] or i - segments.index(segment), []).append(i)
    return list(groups.values())


def _map(axes: Any, result: Simulation, variable: int, values: Array, reach: float) -> Any:
    shots, signal = result.snapshots, result.signals["w"][variable]
    length = shots.lengths[signal["name"].partition(".")[0]]
    t = shots.t[: len(values)]
    image = axes.pcolorfast(t, shots.z * length, values.T[:-1, :-1], cmap="coolwarm", vmin=-reach, vmax=reach)
    axes.set_title(label(signal["name"], signal["unit"]))
    axes.set_yticks([0, length], ["0", f"{length:.4g}"])
    axes.grid(visible=False)
    return image


def _norm(path: Path, title: str, t: Array, norm: Array) -> None:
    with figure(path, title, (9, 3.4)) as drawing:
        linear, logarithmic = drawing.subplots(1, 2)
        linear.plot(*thinned(t, norm))
        draw_norm(logarithmic, t, norm)
        for axes in (linear, logarithmic):
            axes.set(xlabel="t [s]", ylabel="norm")


def _outputs(path: Path, result: Simulation) -> None:
    names = _labels(result, "r")
    with figure(path, _title(result, "the outputs of the set point"), (8, 1.9 * len(names) + 1)) as drawing:
        grid = drawing.subplots(len(names), sharex=True, squeeze=False)[:, 0]
        for axes, name, true, wanted in zip(grid, names, result.outputs.T, result.r.T, strict=True):
            axes.plot(*thinned(result.t, true), label="true")
            axes.plot(*thinned(result.t, wanted), color=FAINT, linestyle="--", label="set point")
            axes.set_ylabel(name)
        grid[0].legend()
        grid[-1].set_xlabel("t [s]")


def _signals(path: Path, result: Simulation) -> None:
    rows = max(result.y.shape[1], result.u.shape[1])
    with figure(path, _title(result, "signals"), (10, 1.9 * rows + 1)) as drawing:
        grid = drawing.subplots(rows, 2, sharex=True, squeeze=False)
        sides = (("y", result.y, result.measured), ("u", result.delivered, result.delivered))
        for column, (group, true, measured) in enumerate(sides):
            for i, name in enumerate(_labels(result, group)):
                axes = grid[i, column]
                axes.plot(*thinned(result.t, true[:, i]), label="true")
                if not np.array_equal(measured[:, i], true[:, i]):
                    axes.plot(*thinned(result.t, measured[:, i]), color=FAINT, zorder=1.9, label="measured")
                    axes.legend()
                axes.set_ylabel(name)
            for axes in grid[true.shape[1] :, column]:
                axes.set_visible(False)
            grid[true.shape[1] - 1, column].set_xlabel("t [s]")
            grid[true.shape[1] - 1, column].tick_params(labelbottom=True)
