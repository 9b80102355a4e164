"""The look of every plot, and the axes on which a `plot` method draws."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from runtime.display.libraries import library
from runtime.display.summary import with_unit
from runtime.errors import InputError

Axes: TypeAlias = Any  # Matplotlib's, or an array of them

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
GOOD, BAD, FAINT = COLOURS[2], COLOURS[1], "#888888"
AS_DEVIATIONS = ", as deviations from the operating point"  # ends a title

STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.grid": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "grid.color": "#e4e4e4",
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "savefig.dpi": 130,
    "agg.path.chunksize": 10000,
}


def label(name: str, unit: str = "") -> str:
    """A user's name, with its unit if it has one, fit for an axis or a legend."""
    text = "".join(c if c.isprintable() else " " for c in with_unit(name, unit))
    # A legend leaves out a label that starts with an underscore.
    return f"\u200b{text}" if text.startswith("_") else text


def plotted(
    ax: Axes,
    draw: Callable[[list[Axes]], object],
    title: str,
    grid: tuple[int, int] = (1, 1),
    size: tuple[float, float] = (8, 4.5),
    *,
    sharex: bool = True,
) -> Axes:
    """Let `draw` fill the caller's axes, or else a new pyplot figure with this `grid`, and return them.

    The caller's axes keep their style, and may be fewer than the grid's. `draw` then fills the first panels.
    """
    if ax is not None:
        _draw_literally(draw, _given(ax, math.prod(grid)))
        return ax
    pyplot = library("matplotlib.pyplot")
    # A notebook's first figure turns its display on, which leaving the context would undo.
    drawing = pyplot.figure(figsize=size, layout="constrained")
    with pyplot.rc_context(STYLE):
        ax = drawing.subplots(*grid, sharex=sharex)
        drawing.suptitle(label(title), parse_math=False, usetex=False)
        _draw_literally(draw, list(np.ravel(ax)))
    return ax


def _given(ax: Axes, most: int) -> list[Axes]:
    panels, kind = list(np.ravel(ax)), library("matplotlib.axes").Axes
    if not (1 <= len(panels) <= most and all(isinstance(axes, kind) for axes in panels)):
        raise InputError("ax: give one Matplotlib Axes" + f", or up to {most} of them" * (most > 1))
    return panels


def _draw_literally(draw: Callable[[list[Axes]], object], panels: list[Axes]) -> None:
    """A name or a unit may hold a dollar sign, so no text that `draw` writes is typeset."""

    def texts() -> dict[Any, str]:
        found = [text for axes in panels for text in (axes.title, axes.xaxis.label, axes.yaxis.label)]
        found += [text for axes in panels if axes.get_legend() for text in axes.get_legend().get_texts()]
        return {text: text.get_text() for text in found}

    before = texts()
    draw(panels)
    for text, words in texts().items():
        if before.get(text) != words:
            text.set(parse_math=False, usetex=False)
