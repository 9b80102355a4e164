"""The curves that several plots share."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from runtime.display.axes import Axes, label, plotted
from runtime.display.summary import with_unit
from runtime.display.thinning import thinned

Names = Iterable[Mapping[str, str]]
MOST_IN_LEGEND = 16


def draw_signals(axes: Axes, title: str, t: NDArray[Any], values: NDArray[Any], names: Names) -> None:
    """A curve for each column of `values`."""
    for signal, column in zip(names, values.T, strict=True):
        seen = np.isfinite(column)  # a spike between two gaps would not be drawn
        axes.plot(*thinned(t[seen], column[seen]), label=label(signal["name"], signal["unit"]))
    axes.set_ylabel(title)
    axes.legend(loc="upper right", ncols=4)


def draw_norm(axes: Axes, t: NDArray[Any], norm: NDArray[Any]) -> None:
    """The plant norm, on a logarithmic axis unless it is zero throughout."""
    axes.plot(*thinned(t, norm))
    axes.set_ylabel("plant norm")
    if (np.isfinite(norm) & (norm > 0)).any():
        axes.set_yscale("log", nonpositive="mask")


def draw_bode(panels: Sequence[Axes], omega: NDArray[Any], response: NDArray[Any], names: list[str]) -> None:
    """The gain of each column of `response`, and on a second panel its phase."""
    hertz, gain = omega / (2 * np.pi), panels[0]
    for name, column in zip(names, response.T, strict=True):
        seen = np.isfinite(column)  # a pole on the axis would end the unwrapping
        (curve,) = gain.plot(hertz[seen], np.abs(column[seen]), label=name)
        for phase in panels[1:]:
            phase.plot(hertz[seen], np.degrees(np.unwrap(np.angle(column[seen]))), color=curve.get_color())
            phase.set(ylabel="phase [deg]", xscale="log")
    gain.set(ylabel="gain", xscale="log", yscale="log" if np.nan_to_num(response).any() else "linear")
    panels[-1].set_xlabel("frequency [Hz]")


def bode_plot(
    ax: Axes, title: str, omega: NDArray[Any], response: NDArray[Any], outputs: Names, inputs: Names
) -> Axes:
    """Every entry of a transfer matrix (len omega, outputs, inputs), for a `plot` method."""
    to, of = ([with_unit(one["name"], one["unit"]) for one in group] for group in (outputs, inputs))
    names = [label(f"{source} to {sink}") for sink in to for source in of]

    def draw(panels: list[Axes]) -> None:
        draw_bode(panels, omega, response.reshape(len(omega), -1), names)
        if len(names) <= MOST_IN_LEGEND:
            panels[0].legend()

    return plotted(ax, draw, title, (2, 1), (8, 5))
