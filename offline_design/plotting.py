"""The look of every plot, and saving one. No pyplot, so no window, no backend and no global state."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.style
from matplotlib import rcsetup
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, StrMethodFormatter

from runtime.files.output import replacing

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
GOOD, BAD, FAINT = COLOURS[2], COLOURS[1], "#888888"
AS_DEVIATIONS = ", as deviations from the operating point"  # ends a title

STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a name or a unit may hold a dollar sign
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.grid": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": rcsetup.cycler(color=COLOURS),
    "grid.color": "#e4e4e4",
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "savefig.dpi": 130,
    "agg.path.chunksize": 10000,
}


@contextmanager
def figure(
    path: str | os.PathLike[str], title: str = "", size: tuple[float, float] = (9, 5.5)
) -> Iterator[Figure]:
    """Yield a figure in the project's style, and save it at `path` if the block succeeds.

    All text in it is literal. The format follows the suffix.
    """
    with mpl.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        drawing = Figure(figsize=size, layout="constrained")
        if title:
            drawing.suptitle(label(title))
        yield drawing
        for axes in drawing.axes:
            _plain_log_ticks(axes)
        with replacing(path) as scratch:
            drawing.savefig(scratch, format=Path(path).suffix[1:] or "png")


def label(name: str, unit: str = "") -> str:
    """A user's name, with its unit if it has one, fit for an axis or a legend."""
    text = "".join(c if c.isprintable() else " " for c in (f"{name} [{unit}]" if unit else name))
    # A legend leaves out a label that starts with an underscore.
    return f"\u200b{text}" if text.startswith("_") else text


def _plain_log_ticks(axes: Any) -> None:
    """Matplotlib writes the ticks of a logarithmic axis in mathtext, which is switched off here."""
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() in ("log", "symlog"):
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        if axis.get_scale() == "log":
            axis.set_minor_formatter(LogFormatter())
