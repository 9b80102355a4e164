"""Thins a signal for drawing without hiding a spike."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

STRETCHES = 2000  # of a curve in a still picture


def extremes(values: Array, width: int, first_tick: int = 0) -> NDArray[np.intp]:
    """Where each `width` ticks have their least and greatest value, and the newest tick.

    The stretches are fixed to the tick numbers, so that a scrolling trace does not shimmer.
    """
    if width <= 2 or not len(values):
        return np.arange(len(values))
    lead = first_tick % width
    rows = np.pad(values, (lead, -(lead + len(values)) % width), constant_values=np.nan).reshape(-1, width)
    finite, starts = np.isfinite(rows), np.arange(len(rows)) * width - lead
    least, greatest = np.where(finite, rows, np.inf).argmin(1), np.where(finite, rows, -np.inf).argmax(1)
    pairs = np.column_stack([np.minimum(least, greatest), np.maximum(least, greatest)]) + starts[:, None]
    kept = np.append(pairs, len(values) - 1).clip(0)
    return kept[np.diff(kept, prepend=-1) > 0]


def thinned(t: Array, values: Array) -> tuple[Array, Array]:
    """A whole curve, with few enough points to draw."""
    kept = extremes(values, len(t) // STRETCHES + 1)
    return t[kept], values[kept]
