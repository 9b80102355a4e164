"""Draws the signals of a log."""

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import NDArray

from runtime.display.axes import Axes
from runtime.display.curves import draw_signals


def draw_ticks(panels: Sequence[Axes], ticks: Mapping[str, NDArray[Any]], signals: Mapping[str, Any]) -> None:
    """y, and on a second panel u with the missed ticks. `ticks` holds t, y, u and missed."""
    missed = ticks["t"][ticks["missed"]]
    for axes, group, title in zip(panels, "yu", ("measurement", "command"), strict=False):
        if group == "u" and len(missed):
            edge = axes.get_xaxis_transform()
            axes.plot(missed, 0 * missed + 0.02, "|", color="black", transform=edge, label="missed")
        draw_signals(axes, title, ticks["t"], ticks[group], signals[group])
    panels[-1].set_xlabel("t [s]")
