"""Draws histograms of the loop's times."""

import os
from collections.abc import Mapping

import numpy as np

from offline_design.plotting import BAD, COLOURS, FAINT, figure
from runtime.realtime._timing import Histogram

TITLES = {"wakeup_us": "wake-up lateness", "compute_us": "compute time", "round_trip_us": "round trip"}


def draw_timing(
    path: str | os.PathLike[str], histograms: Mapping[str, Histogram], rate_hz: float, title: str
) -> None:
    """One panel for each time, both axes logarithmic so that a single stall shows."""
    period_us = 1e6 / rate_hz
    longest_us = max(period_us, *(histogram.summary()["max"] for histogram in histograms.values()))
    edges = np.geomspace(0.01, 2 * longest_us, 120)
    with figure(path, title, size=(9, 1.2 + 2 * len(histograms))) as drawing:
        panels = drawing.subplots(len(histograms), sharex=True, squeeze=False)[:, 0]
        for axes, (name, histogram) in zip(panels, histograms.items(), strict=True):
            low, high, count = np.array(histogram.buckets()).reshape(-1, 3).T
            counts, _ = np.histogram(np.maximum((low + high) / 2, edges[0]), edges, weights=count)
            axes.stairs(counts, edges, fill=True, baseline=0.5, color=COLOURS[0])
            p99 = histogram.summary()["p99"]
            axes.axvline(max(p99, edges[0]), color=FAINT, linestyle="--", label=f"p99 {p99:.3g} µs")
            axes.axvline(period_us, color=BAD, label="one tick")
            axes.set(xscale="log", yscale="log", ylabel="ticks", axisbelow=True, title=TITLES[name])
            axes.set_ylim(0.5, 2 * max(histogram.count, 1))
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
        panels[-1].set_xlabel("µs")
