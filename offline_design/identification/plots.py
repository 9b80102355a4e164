"""Record against model, in time and in frequency."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from offline_design.identification.estimate import Estimate
from offline_design.plant.response.magnus import Complex, Real
from offline_design.plotting import COLOURS, FAINT, figure, label
from runtime.display.axes import Axes, plotted

_MOST_PIECES = 4
_MOST_POINTS = 4000
_CLOSE_UP = 4  # round trips


class Comparison:
    """A row for each y of each of the longest pieces: the whole, a close-up, and the spectrum."""

    def __init__(self, found: Estimate, fit_percent: Mapping[str, float]) -> None:
        spec, pairs = found.misfit.family.spec, zip(found.misfit.spectra, found.errors, strict=True)
        self._found, self._signals = found, spec.signals.y
        self._shown = sorted(pairs, key=lambda pair: -len(pair[0].piece.t))[:_MOST_PIECES]
        fits = ", ".join(f"{percent:.1f} %" for percent in fit_percent.values())
        self._title = f"{spec.name}: fit {fits} on held-back data"
        self._grid = len(self._shown) * len(self._signals), 3
        self._size = 13, 0.7 + 2.8 * self._grid[0]

    def save(self, path: str | os.PathLike[str]) -> None:
        with figure(path, self._title, self._size) as drawing:
            self._draw(list(drawing.subplots(*self._grid, squeeze=False).flat))

    def plot(self, ax: Axes) -> Axes:
        return plotted(ax, self._draw, self._title, self._grid, self._size, sharex=False)

    def _draw(self, panels: Sequence[Axes]) -> None:
        for axes, draw in zip(panels, self._panels(), strict=False):
            draw(axes)
        if len(panels) < 3:  # and so no spectrum, which has the legend
            panels[0].legend()

    def _panels(self) -> Iterator[Callable[[Axes], None]]:
        found = self._found
        trip = found.misfit.family.plant(found.trial.point).round_trip
        for spectrum, error in self._shown:
            piece, real = spectrum.piece, slice(spectrum.piece.resting, None)
            modelled = found.misfit.modelled(found.trial.point, spectrum, error)[real]
            t, y = piece.t[real], np.where(piece.lost, np.nan, piece.y)[real]
            for k, signal in enumerate(self._signals):
                whole = t, y[:, k], modelled[:, k]
                yield partial(_draw_time, *whole, title=label(piece.record.name[-50:]), ylabel=label(*signal))
                count = min(max(int(_CLOSE_UP * trip / piece.period), 24), len(t) // 2)
                first = max(int(np.abs(np.diff(modelled[:, k])).argmax()) - count // 2, 0)
                close = slice(first, first + count)
                yield partial(_draw_time, t[close], y[close, k], modelled[close, k], title="close-up")
                yield partial(_draw_spectrum, spectrum.hz, spectrum.Y[:, k], error[:, k])


def _draw_time(t: Real, y: Real, modelled: Real, axes: Axes, **labels: str) -> None:
    step = len(t) // _MOST_POINTS + 1
    axes.plot(t[::step], y[::step], ".", color=FAINT, markersize=3 if len(t) < 1000 else 1.5, label="record")
    axes.plot(t[::step], modelled[::step], linewidth=1 if len(t) < 1000 else 0.6, label="model")
    axes.set(xlabel="t [s]", **labels)


def _draw_spectrum(hz: Real, Y: Complex, error: Complex, axes: Axes) -> None:
    edges = np.arange(0, len(hz), len(hz) // 400 + 1)
    sizes = [
        np.sqrt(np.add.reduceat(np.abs(each) ** 2, edges) / np.diff([*edges, len(hz)]))
        for each in (Y, Y - error, error)
    ]
    axes.plot(hz[edges], sizes[0], ".", color=FAINT, markersize=3, label="record")
    axes.plot(hz[edges], sizes[1], linewidth=1, label="model")
    axes.plot(hz[edges], sizes[2], color=COLOURS[1], linewidth=0.8, label="error")
    axes.set(xlabel="f [Hz]", yscale="log", title="spectrum")
    axes.legend(loc="upper center", ncols=3)
    axes.margins(y=0.15)
