"""The plots of `pdeloop run`: the signals with the plant norm, and the timing."""

import itertools
import os
from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.emulator.serving.record import EmulatorRecord
from hil.output.timing_plot import draw_timing
from offline_design.plotting import AS_DEVIATIONS, figure
from runtime.display.axes import Axes
from runtime.display.curves import Names, draw_norm, draw_signals
from runtime.display.thinning import STRETCHES, extremes
from runtime.log.plots import draw_ticks
from runtime.log.reader import LogFile
from runtime.realtime._timing import Histogram

MOST_UNITS = 4  # of y, that get a panel each


def plot_run(
    folder: str | os.PathLike[str],
    log: LogFile,
    record: EmulatorRecord | None,
    histograms: Mapping[str, Histogram],
) -> list[Path]:
    """Write signals.png, and timing.png if the clock was real. Returns their paths."""
    paths = [Path(folder) / "signals.png"]
    _plot_signals(paths[0], log, record)
    if timed := {name: histogram for name, histogram in histograms.items() if histogram.count}:
        paths.append(Path(folder) / "timing.png")
        draw_timing(paths[1], timed, log.rate_hz, f"{log.header['name']}: the timing of each tick")
    return paths


def _envelopes(log: LogFile) -> dict[str, NDArray[Any]]:
    """The ticks at which any signal has its extreme of a stretch, and the first missed one of each."""
    width = len(log) // STRETCHES + 1
    pieces: dict[str, list[NDArray[Any]]] = {"t": [], "y": [], "u": [], "reference": [], "missed": []}
    for part in log.parts(width * max(200_000 // width, 1)):
        columns = np.column_stack([part.y, part.u, part.reference, part.missed]).T
        rows = np.unique(np.concatenate([extremes(column, width) for column in columns]))
        for name, kept in pieces.items():
            kept.append(getattr(part, name)[rows])
    return {name: np.concatenate(kept) for name, kept in pieces.items() if kept}


def _plot_signals(path: Path, log: LogFile, record: EmulatorRecord | None) -> None:
    thinned = _envelopes(log)
    about = AS_DEVIATIONS * bool(log.operating_point)
    signals = log.header["signals"]
    units = list(dict.fromkeys(signal["unit"] for signal in signals["y"]))
    apart = units[1:] if len(units) <= MOST_UNITS else []  # beside the first, which goes with u
    held = bool(signals.get("r"))
    count = len(apart) + 2 + held + bool(record)
    title = f"{log.header['name']}: closed loop over the link{about}"
    with figure(path, title, (9, max(7, 1.8 * count))) as drawing:
        axes = list(drawing.subplots(count, sharex=True))
        if thinned:
            for panel, unit in zip(axes, apart, strict=False):
                y, names = _in_units(thinned["y"], signals["y"], [unit])
                draw_signals(panel, "measurement", thinned["t"], y, names)
            y, names = _in_units(thinned["y"], signals["y"], set(units) - set(apart))
            draw_ticks(axes[len(apart) : len(apart) + 2], thinned | {"y": y}, signals | {"y": names})
            if held:
                _draw_set_points(axes[len(apart) + 2], thinned, signals["r"], record)
        if record:
            draw_norm(axes[-1], record.t, record.norm)
        for panel in axes:
            panel.set_xlabel("t [s]" if panel is axes[-1] else "")


def _in_units(values: NDArray[Any], names: Names, units: Container[str]) -> tuple[NDArray[Any], Names]:
    """The columns that have one of these `units`, and their names."""
    own = [signal["unit"] in units for signal in names]
    return values[:, own], list(itertools.compress(names, own))


def _draw_set_points(
    axes: Axes, ticks: Mapping[str, NDArray[Any]], names: Names, record: EmulatorRecord | None
) -> None:
    """Dashed, and the outputs that are to follow them, where an emulator knows those."""
    if record and record.outputs.shape[1] == ticks["reference"].shape[1]:
        draw_signals(axes, "output", record.t, record.outputs, names)
        axes.plot(ticks["t"], ticks["reference"], "--", color="black", linewidth=0.8)
    else:
        draw_signals(axes, "set point", ticks["t"], ticks["reference"], names)
