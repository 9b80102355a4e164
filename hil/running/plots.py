"""The plots of `pdeloop run`: the signals with the plant norm, and the timing."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.emulator.serving.record import EmulatorRecord
from hil.output.timing_plot import draw_timing
from offline_design.plotting import AS_DEVIATIONS, figure
from runtime.display.curves import draw_norm
from runtime.display.thinning import STRETCHES, extremes
from runtime.log.plots import draw_ticks
from runtime.log.reader import LogFile
from runtime.realtime._timing import Histogram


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
    pieces: dict[str, list[NDArray[Any]]] = {"t": [], "y": [], "u": [], "missed": []}
    for part in log.parts(width * max(200_000 // width, 1)):
        columns = np.column_stack([part.y, part.u, part.missed]).T
        rows = np.unique(np.concatenate([extremes(column, width) for column in columns]))
        for name, kept in pieces.items():
            kept.append(getattr(part, name)[rows])
    return {name: np.concatenate(kept) for name, kept in pieces.items() if kept}


def _plot_signals(path: Path, log: LogFile, record: EmulatorRecord | None) -> None:
    thinned = _envelopes(log)
    about = AS_DEVIATIONS * bool(log.operating_point)
    with figure(path, f"{log.header['name']}: closed loop over the link{about}", (9, 7)) as drawing:
        axes = drawing.subplots(3 if record else 2, sharex=True)
        if thinned:
            draw_ticks(axes, thinned, log.header["signals"])
        if record:
            draw_norm(axes[2], record.t, record.norm)
        axes[-1].set_xlabel("t [s]")
