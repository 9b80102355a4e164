"""The plant by itself: its poles, its decay and its high-frequency limit."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from offline_design.analysis.counting.closed_loop import MARGINAL
from offline_design.analysis.counting.contour import distinct, line, polish, trace
from offline_design.analysis.counting.poles import open_loop_poles, without_noise
from offline_design.analysis.counting.sampled_plant import WavePlant
from offline_design.analysis.curves import draw_open_poles, legend_below
from offline_design.analysis.judge import Judge
from offline_design.analysis.text import json_fields, table, unstable_poles_text
from offline_design.analysis.verdict import Verdict
from offline_design.plant.network import CYCLES
from offline_design.plant.response.magnus import Complex
from offline_design.plantfile.spec import Spec
from offline_design.rounding import pole_list
from runtime.compensator import Compensator
from runtime.display.axes import Axes, plotted
from runtime.display.summary import Summarised, Summary


@dataclass(frozen=True, repr=False)
class OpenLoop(Summarised):
    """What `analyse` finds without a compensator. Rates and poles are in 1/s."""

    verdict: Literal["stable", "unstable"]
    reason: str
    decay_rate: float | None  # of the slowest mode, negative for growth; None if it could not be told
    fast_decay: float  # of the high-frequency limit
    reflection_gain: float
    round_trip_s: float
    poles: Complex  # with Im s >= 0, by frequency, up to about ten cycles a round trip
    open_loop_unstable_count: int | None
    open_loop_unstable_poles: Complex
    spec: Spec = field(repr=False, compare=False)

    def as_dict(self) -> dict[str, Any]:
        """Everything but `spec`, with poles as [re, im]."""
        return json_fields(self, without="spec")

    def plot(self, ax: Axes = None) -> Axes:
        """Draw the poles, on the Matplotlib axes `ax` or on new ones, and return the axes."""

        def draw(panels: list[Axes]) -> None:
            draw_open_poles(panels[0], self.poles, self.fast_decay)
            legend_below(panels[0])

        return plotted(ax, draw, f"{self.spec.name}: poles in open loop", size=(6, 4.5))

    def __str__(self) -> str:
        return table(self.reason, self._summary().rows)

    def _summary(self) -> Summary:
        limit = f"decays at {self.fast_decay:.3g} /s" if self.fast_decay > 0 else "does not decay"
        rows = {
            "open loop": unstable_poles_text(self.open_loop_unstable_count, self.open_loop_unstable_poles),
            "poles": ", ".join(pole_list(self.poles, 6)) or "none found",
            "decay rate": "not known" if self.decay_rate is None else f"{self.decay_rate:.3g} /s",
            "round trip": f"{self.round_trip_s:.3g} s",
            "high frequencies": "the waves leave, with no echo"
            if self.fast_decay == math.inf
            else f"the limit {limit}; reflection gain {self.reflection_gain:.3g}",
        }
        return Summary(f"Open loop: {self.spec.name}", rows, self.reason)


class _Thorough(Judge):
    _effort = 10.0


def idle_verdict(spec: Spec) -> Verdict:
    """The verdict on the file's own plant with no feedback."""
    return Judge(spec).nominal_verdict(_idle(spec))


def analyse_open_loop(spec: Spec) -> OpenLoop:
    """All that can be said of the plant of `spec` before there is a controller."""
    judge, idle = _Thorough(spec), _idle(spec)
    verdict, plant = judge.nominal_verdict(idle), judge.loop(idle).plant
    assert isinstance(plant, WavePlant)
    count, unstable = open_loop_poles(plant)
    poles, rate = _lowest_poles(plant, unstable), verdict.decay_rate
    if rate is not None and rate <= 0:
        rate = min(rate, -float(poles.real.max(initial=-np.inf)))
        rate = (
            rate if rate * plant.slow_time < -MARGINAL / 100 else 0.0
        )  # Rounding splits a double pole at 0.
    return OpenLoop(
        "stable" if verdict.verdict == "stable" else "unstable",
        _reason(verdict, rate, plant.fast_decay),
        rate,
        plant.fast_decay,
        plant.limit.reflection_gain,
        plant.time,
        poles,
        count,
        unstable,
        spec,
    )


def _idle(spec: Spec) -> Compensator:
    """No feedback, at a rate so high that no pole which matters is folded."""
    plant = spec.plant
    rate = 1e3 * max(1 / plant.transit_times.min(), *np.abs(np.linalg.eigvals(plant.boundary.F)), 0)
    return Compensator.from_arrays(
        [], [], [], np.zeros((plant.n_u, plant.n_y)), rate_hz=rate, latency_ticks=0
    )


def _lowest_poles(plant: WavePlant, unstable: Complex) -> Complex:
    def function(s: Complex) -> Complex:
        return plant.transfer.logarithmic(s)[0][:, None]

    reach = 1 / plant.time
    top = 2 * np.pi * CYCLES * reach
    with np.errstate(all="ignore"):
        grid = line(0.05 * reach, top, math.ceil(top * plant.memory), 0.1 / plant.slow_time)
        starts = np.concatenate([trace(function, grid).dips()[0], grid, grid - 3 * reach, plant.ode_poles])
        found = polish(function, starts[starts != 0], 2 * reach, -30 * reach, 30 * reach)
    poles = distinct(
        np.concatenate([without_noise(found[found.imag < top], plant.slow_time), unstable]), 2 * reach
    )
    return poles[np.lexsort((-poles.real, poles.imag))]


def _reason(verdict: Verdict, rate: float | None, fast_decay: float) -> str:
    if verdict.verdict == "stable":
        return f"The plant is stable by itself: every mode decays at {rate:.3g} /s or faster."
    if rate is None:
        return "The plant could not be shown stable by itself: " + verdict.reason.partition(": ")[2]
    trend = f"its worst mode grows at {-rate:.3g} /s" if rate < 0 else "its slowest mode does not decay"
    beyond = " Its waves are undamped at ever higher frequencies, so no sampled controller can stabilise it."
    return f"The plant is not stable by itself: {trend}." + beyond * (fast_decay <= 0)
