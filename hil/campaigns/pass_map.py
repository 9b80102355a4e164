"""The map of pass and fail: a panel for each pair of variables."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D

from hil.campaigns.cases import Case
from hil.campaigns.plan import Plan
from hil.campaigns.variables import Variable
from offline_design.plotting import BAD, COLOURS, GOOD, figure, label
from runtime.display.axes import Axes, plotted

MOST_VARIABLES = 4
MOST_TICKS = 8
MARKS = {
    "passed": ("o", GOOD),
    "failed": ("X", BAD),
    "tripped": ("v", COLOURS[3]),
    "diverged": ("^", "#000000"),
    "error": ("s", COLOURS[4]),
}


class PassMap:
    """Cases that would hide each other, on two swept axes, become cells shaded by the share that passed."""

    def __init__(self, name: str, variables: Sequence[Variable], cases: Sequence[Case]) -> None:
        self._passed = passed = np.array([case.passed for case in cases])
        self._outcomes = np.array([case.outcome for case in cases])
        self._columns = columns = {v: np.array([case.values[v.name] for case in cases]) for v in variables}
        varied = [variable for variable, values in columns.items() if np.ptp(values) > 0]
        telling = sorted(varied, key=lambda variable: -_influence(columns[variable], passed))[:MOST_VARIABLES]
        shown = [variable for variable in varied if variable in telling]
        self.title = f"{name}: {passed.sum()} of {len(cases)} cases passed"
        if len(shown) < len(varied):
            self.title += f" (the {len(shown)} variables of {len(varied)} that matter most)"
        if len(shown) < 2:
            shown.append(numbers := Variable("case", "uniform", ()))
            columns[numbers] = np.array([case.number for case in cases])
        self._pairs = list(itertools.combinations(shown, 2)) or [(shown[0], shown[0])]
        across = min(len(self._pairs), 3)
        down = math.ceil(len(self._pairs) / across)
        self.grid, self.size = (
            (down, across),
            (max(4.2 * across, 7), 3.6 * down + (1.6 if across == 1 else 0.6)),
        )

    def draw(self, panels: Sequence[Axes]) -> list[Line2D]:
        """Fill the panels, and return the entries of the legend that they need."""
        marked, columns = False, self._columns
        for axes, (x, y) in zip(panels, self._pairs, strict=False):
            if x.levels and y.levels and len(self._passed) > len(x.levels) * len(y.levels):
                cells = _cells(axes, columns[x], columns[y], self._passed)
                axes.figure.colorbar(cells, ax=axes, label="passed [%]")
            else:
                marked = True
                _marks(axes, columns[x], columns[y], self._outcomes)
                axes.set_xscale("log" if x.is_logarithmic else "linear")
                axes.set_yscale("log" if y.is_logarithmic else "linear")
            axes.set(xlabel=label(x.name), ylabel=label(y.name))
        return [
            Line2D([], [], marker=marker, color=colour, linestyle="", label=f"{name} ({count})")
            for name, (marker, colour) in MARKS.items()
            if marked and (count := (self._outcomes == name).sum())
        ]

    def plot(self, ax: Axes) -> Axes:
        """For a `plot` method."""

        def draw(panels: list[Axes]) -> None:
            if entries := self.draw(panels):
                panels[-1].legend(handles=entries, loc="upper left", bbox_to_anchor=(1, 1))

        return plotted(ax, draw, self.title, self.grid, self.size, sharex=False)


def draw_map(path: Path, plan: Plan, cases: Sequence[Case]) -> None:
    """Write the map at `path`."""
    shown = PassMap(plan.name, plan.variables, cases)
    with figure(path, shown.title, shown.size) as drawing:
        if entries := shown.draw(list(drawing.subplots(*shown.grid, squeeze=False).flat)):
            drawing.legend(handles=entries, loc="outside lower center", ncols=len(entries))


def _influence(values: Any, passed: Any) -> float:
    """How much the share that passed differs between the quarters of a variable's range."""
    quarter = np.searchsorted(np.quantile(values, [0.25, 0.5, 0.75]), values)
    return float(np.var([passed[quarter == i].mean() for i in np.unique(quarter)]))


def _marks(axes: Any, x: Any, y: Any, outcomes: Any) -> None:
    size = float(np.clip(6000 / len(x), 3, 60))
    for name, (marker, colour) in MARKS.items():
        axes.scatter(x[outcomes == name], y[outcomes == name], size, colour, marker=marker, linewidths=0)
    axes.set_axisbelow(True)


def _cells(axes: Any, x: Any, y: Any, passed: Any) -> Any:
    (xs, column), (ys, row) = (np.unique(values, return_inverse=True) for values in (x, y))
    good, total = np.zeros((2, len(ys), len(xs)), int)
    np.add.at(good, (row, column), passed)
    np.add.at(total, (row, column), 1)
    colours = LinearSegmentedColormap.from_list("passed", [BAD, "#f5f0e1", GOOD])
    cells = axes.imshow(100 * good / total, cmap=colours, vmin=0, vmax=100, origin="lower", aspect="auto")
    for axis, levels in ((axes.xaxis, xs), (axes.yaxis, ys)):
        places = range(0, len(levels), math.ceil(len(levels) / MOST_TICKS))
        axis.set_ticks(places, [f"{levels[i]:.4g}" for i in places])
    axes.grid(False)
    if max(total.shape) <= MOST_TICKS:
        for (i, j), count in np.ndenumerate(total):
            axes.text(j, i, f"{good[i, j]}/{count}", ha="center", va="center", fontsize=7)
    return cells
