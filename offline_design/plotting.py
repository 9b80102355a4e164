"""Saving a plot in the project's style. No pyplot, so no window, no backend and no global state."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, StrMethodFormatter

from runtime.display.axes import AS_DEVIATIONS, BAD, COLOURS, FAINT, GOOD, STYLE, label
from runtime.files.output import replacing

__all__ = ["AS_DEVIATIONS", "BAD", "COLOURS", "FAINT", "GOOD", "figure", "label"]

_LITERAL: dict[Any, Any] = {"text.parse_math": False}  # a name or a unit may hold a dollar sign


@contextmanager
def figure(
    path: str | os.PathLike[str], title: str = "", size: tuple[float, float] = (9, 5.5)
) -> Iterator[Figure]:
    """Yield a figure in the project's style, and save it at `path` if the block succeeds.

    All text in it is literal. The format follows the suffix.
    """
    with mpl.style.context(["default", STYLE, _LITERAL]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        drawing = Figure(figsize=size, layout="constrained")
        if title:
            drawing.suptitle(label(title))
        yield drawing
        for axes in drawing.axes:
            _plain_log_ticks(axes)
        with replacing(path) as scratch:
            drawing.savefig(scratch, format=Path(path).suffix[1:] or "png")


def _plain_log_ticks(axes: Any) -> None:
    """Matplotlib writes the ticks of a logarithmic axis in mathtext, which is switched off here."""
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() in ("log", "symlog"):
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        if axis.get_scale() == "log":
            axis.set_minor_formatter(LogFormatter())
