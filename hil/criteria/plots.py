"""The picture of a finding: the signal, the band that it should keep to, and the moment of failure."""

import os
import textwrap
from typing import Any

import numpy as np

from hil.criteria.checks import Evidence, Finding
from hil.criteria.trace import Trace
from offline_design.plotting import BAD, FAINT, GOOD, figure, label
from runtime.display.thinning import thinned


def plot_finding(path: str | os.PathLike[str], finding: Finding, trace: Trace) -> None:
    """Draw each channel over the whole run, and beside it the window alone if that is a small part."""
    shown = finding.evidence
    assert shown is not None
    count, (start, stop) = len(shown.series.names), shown.window
    end = trace.end / trace.rate_hz
    has_close_up = 0.1 * end < start < min(stop, end) and np.isfinite([shown.low, shown.high]).any()
    with figure(path, size=(10, 1.3 + 2.2 * count)) as drawing:
        drawing.suptitle(textwrap.fill(label(f"{trace.name}: {finding.message}"), 125), fontsize=10)
        grid = drawing.subplots(count, 1 + int(has_close_up), sharex="col", squeeze=False)
        for column, row in enumerate(grid):
            _channel(row[0], shown, column, trace, finding.t, (0.0, np.inf))
            row[0].set_ylabel(label(shown.series.names[column], shown.series.units[column]))
            if has_close_up:
                _channel(row[1], shown, column, trace, finding.t, shown.window)
        for axes in grid[-1]:
            axes.set_xlabel("t [s]")
        entries: dict[str, Any] = {}
        for axes in grid[:, 0]:
            handles, names = axes.get_legend_handles_labels()
            entries |= zip(names, handles, strict=True)
        drawing.legend(entries.values(), entries, loc="outside lower center", ncols=4)


def _channel(
    axes: Any, shown: Evidence, column: int, trace: Trace, failed_at: float | None, span: tuple[float, float]
) -> None:
    t = shown.series.tick / trace.rate_hz
    values, low, high = (array[:, column] for array in (shown.series.values, shown.low, shown.high))
    values = np.where(np.abs(values) < 1e300, values, np.nan)
    seen = (t >= span[0]) & (t <= span[1]) & ~shown.series.absent
    judged = (t >= shown.window[0]) & (t < shown.window[1])
    axes.axvspan(*shown.window, color=GOOD, alpha=0.07, linewidth=0, label="judged")
    axes.plot(*thinned(t[seen], values[seen]))
    for edge in (low, high):
        if judged.any() and np.isfinite(edge).all():
            axes.plot(*thinned(t[judged], edge[judged]), color=GOOD, linestyle="--", label="limit")
    if (outside := judged & ((values < low) | (values > high))).any():
        axes.plot(*thinned(t[outside], values[outside]), ".", color=BAD, markersize=3, label="outside")
    if failed_at is not None and span[0] <= failed_at <= span[1]:
        axes.axvline(failed_at, color=FAINT, linestyle=":", label=f"{failed_at:g} s")
