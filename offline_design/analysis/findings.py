"""All that the analysis finds about one compensator and one plant."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, overload

import numpy as np

from offline_design.analysis.counting.closed_loop import ClosedLoop
from offline_design.analysis.counting.poles import (
    floor_of_search,
    nearby,
    open_loop_poles,
    without_idle_aliases,
)
from offline_design.analysis.counting.sampled_plant import LinearPlant, WavePlant
from offline_design.analysis.curves import draw_closed_poles, draw_nyquist, legend_below
from offline_design.analysis.judge import Judge
from offline_design.analysis.margins import MAX_GAIN, MAX_SPEED, Margins
from offline_design.analysis.open_loop import OpenLoop, analyse_open_loop
from offline_design.analysis.sensitivity import NoiseGain, Sensitivity, closed_loop_gains
from offline_design.analysis.text import json_fields, table, unstable_poles_text
from offline_design.analysis.verdict import Verdict
from offline_design.plant.response.magnus import Complex
from offline_design.plantfile.spec import Spec
from offline_design.rounding import three_digits
from runtime.compensator import Compensator
from runtime.display.axes import Axes, plotted
from runtime.display.summary import Summary
from runtime.errors import InputError


@dataclass(frozen=True, kw_only=True, repr=False)
class Analysis(Verdict):
    """The verdict on a compensator, with its poles, margins and noise gain, as `analyse` finds them.

    With ``[uncertainty]``, the first seven attributes are for the worst plant that was found in the set:
    the first that fails, or else the one whose Nyquist curve comes nearest to -1. Another may decay more
    slowly. The other attributes are always for the file's own plant. Rates and poles are in 1/s.

    Attributes
    ----------
    verdict : {"stable", "unstable", "matched_only"}
        The last means that the loop is stable only on the compensator's own model of the plant.
    reason : str
        The verdict in a sentence.
    decay_rate : float or None
        That of the slowest mode, negative for growth. It is None if the verdict is not certain.
    reflection_gain : float or None
        The most by which a round trip multiplies a wave of high frequency. It is None without waves.
    unstable_poles : int or None
        The number in closed loop. It is None if there are infinitely many, or they could not be counted.
    certain : bool
        False if the loop is called unstable only because it could not be shown stable.
    uncertainty : dict or None
        The set, and what the search in it found.
    fast_decay : float or None
        The decay rate of the high-frequency limit, which no sampled controller changes.
    open_loop_unstable_count : int or None
        The plant's poles on or right of the axis. It is None if there are infinitely many.
    open_loop_unstable_poles : ndarray of complex
        Those of them below about ten cycles in a round trip.
    closed_loop_poles : ndarray of complex
        Some of the slowest, in the upper half-plane.
    margins : Margins or None
        For a stable loop, ``delay_s``, and the least and greatest factors ``gain`` and ``wave_speed``.
    noise_gain : NoiseGain or None
        For a stable loop, ``rms``, ``peak`` and ``peak_hz`` from noise on y to u.
    sensitivity : Sensitivity or None
        For a stable loop, ``peak`` and ``peak_hz`` of :math:`(I - C P)^{-1}`.
    """

    fast_decay: float | None  # of the waves that no sampled controller reaches
    open_loop_unstable_count: int | None  # on or right of the axis; None if they have no end
    open_loop_unstable_poles: Complex  # those below about ten cycles a round trip
    closed_loop_poles: Complex  # some of the slowest, with Im s >= 0
    margins: Margins | None
    noise_gain: NoiseGain | None
    sensitivity: Sensitivity | None
    loop: ClosedLoop = field(repr=False, compare=False)

    def as_dict(self) -> dict[str, Any]:
        """The attributes as a dictionary in JSON's types, with each pole as ``[re, im]``."""
        return json_fields(self, without="loop")

    def plot(self, ax: Axes = None, *, kind: Literal["nyquist", "poles"] = "nyquist") -> Axes:
        """Draw the Nyquist curve or the poles of the loop on the file's own plant.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        kind : {"nyquist", "poles"}, default "nyquist"
            What to draw. With several inputs, the Nyquist plot shows the eigenvalues of the loop gain.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        if kind not in ("nyquist", "poles"):
            raise InputError(f'kind: is {kind!r}; give "nyquist" or "poles"')

        def draw(panels: list[Axes]) -> None:
            if kind == "nyquist":
                draw_nyquist(panels[0], self.loop, self.sensitivity)
            else:
                draw_poles(panels[0], self)
            legend_below(panels[0])

        return plotted(ax, draw, f"{self.loop.controller.compensator.name}: {self.verdict}", size=(6, 5.5))

    def __str__(self) -> str:
        return table(self.reason, self._summary().rows)

    def _summary(self) -> Summary:
        rows = {
            "verdict": self.verdict,
            "open loop": unstable_poles_text(self.open_loop_unstable_count, self.open_loop_unstable_poles),
        }
        if self.reflection_gain is not None:
            rows["reflection gain"] = f"{self.reflection_gain:.3g}"
        if self.decay_rate is not None:
            rows["decay rate"] = f"{self.decay_rate:.3g} /s"
            if self.uncertainty and self.verdict == "stable":
                rows["decay rate"] += " on the plant nearest to -1; others in the set may be slower"
            elif self.uncertainty:
                rows["decay rate"] += " on the first plant that was found to fail"
        if self.margins:
            if self.uncertainty:
                rows["the rest"] = "is for the file's own plant"
            delay, ticks = self.margins.delay_s, self.margins.delay_s / self.loop.plant.period
            rows["delay margin"] = (
                f"{three_digits(delay * 1e3)} ms ({three_digits(ticks)} ticks)"
                if delay < math.inf
                else "no limit found"
            )
            rows["gain margin"] = _span(self.margins.gain, MAX_GAIN)
            if self.margins.wave_speed:
                rows["wave-speed margin"] = _span(self.margins.wave_speed, MAX_SPEED)
        if self.sensitivity:
            rows["sensitivity peak"] = (
                f"{self.sensitivity.peak:.3g} at {three_digits(self.sensitivity.peak_hz)} Hz"
            )
        if noise := self.noise_gain:
            rows["noise gain"] = (
                f"{noise.rms:.3g} rms, peak {noise.peak:.3g} at {three_digits(noise.peak_hz)} Hz, "
                f"in {_u_per_y(self.loop.controller.compensator)}"
            )
        return Summary(f"Analysis: {self.loop.controller.compensator.name}", rows, self.reason)


@overload
def analyse(spec: Spec | None, compensator: Compensator, *, margins: bool = True) -> Analysis: ...
@overload
def analyse(spec: Spec, compensator: None = None, *, margins: bool = True) -> OpenLoop: ...
def analyse(
    spec: Spec | None, compensator: Compensator | None = None, *, margins: bool = True
) -> Analysis | OpenLoop:
    """Judge a sampled compensator, with its hold and latency, on the exact plant; or analyse a plant alone.

    `Judge` is quicker for the verdict alone, and for many compensators.

    Parameters
    ----------
    spec : Spec or None
        The plant. None stands for the linear plant that the compensator carries.
    compensator : Compensator, optional
        Without it, the plant is analysed in open loop.
    margins : bool, default True
        Whether to find the margins, which takes most of the time.

    Returns
    -------
    Analysis or OpenLoop
        The result for a plant alone has ``verdict``, ``reason``, ``decay_rate``, ``poles``,
        ``reflection_gain``, ``round_trip_s`` and ``plot``.

    Raises
    ------
    InputError
        If there is no plant, or its numbers of channels are not the compensator's.

    Examples
    --------
    >>> import pdeloop
    >>> spec = pdeloop.Spec.from_plant(pdeloop.Plant(Lambda=[1, -1], Q0=0.5, Q1=0.8))
    >>> pdeloop.analyse(spec).verdict
    'stable'
    >>> pdeloop.analyse(spec, pdeloop.pid(20, kp=5), margins=False).verdict
    'unstable'
    """
    if compensator is None:
        if spec is None:
            raise InputError("there is nothing to analyse; give a plant, a compensator or both")
        return analyse_open_loop(spec)
    judge = Judge(spec)
    verdict, loop, found = judge.verdict(compensator), judge.loop(compensator), judge.slowest(compensator)
    if isinstance(loop.plant, LinearPlant):
        unstable = loop.plant.poles[loop.plant.poles.real > loop.axis]
        count: int | None = len(unstable)
    else:
        assert isinstance(loop.plant, WavePlant)
        count, unstable = open_loop_poles(loop.plant)
    poles = np.zeros(0, complex)
    if found and found.trace:
        poles = nearby(
            loop, found.trace, 4 * floor_of_search(loop), 1 / loop.plant.time - 2 * min(found.rate, 0), 128
        )
        poles = without_idle_aliases(loop, found.trace, poles)
    stable = judge.stable(compensator)
    noise, sensitivity = closed_loop_gains(loop) if stable else (None, None)
    return Analysis(
        **asdict(verdict),
        fast_decay=judge.fast_decay if judge.plant else None,
        open_loop_unstable_count=count,
        open_loop_unstable_poles=unstable,
        closed_loop_poles=poles,
        margins=judge.margins(compensator) if stable and margins else None,
        noise_gain=noise,
        sensitivity=sensitivity,
        loop=loop,
    )


def _u_per_y(compensator: Compensator) -> str:
    """The unit of a gain from y to u. Channels that share no unit are each in their own."""
    u, y = ({signal["unit"] for signal in compensator.signals[group]} for group in "uy")
    above, below = (units.pop() if len(units) == 1 else "" for units in (u, y))
    return f"{above or 'units of u'} per {below or 'unit of y'}"


def draw_poles(axes: Axes, found: Analysis) -> None:
    """Those of the file's own plant. The decay rate of a set is another plant's, so it is left out."""
    poles = found.open_loop_unstable_poles, found.closed_loop_poles
    rate = None if found.uncertainty else found.decay_rate
    draw_closed_poles(axes, found.loop, *poles, found.fast_decay, rate)


def _span(factors: tuple[float, float], limit: float) -> str:
    low, high = factors
    down = f"-{three_digits(100 * (1 - low))}" if low > 0 else f"below -{three_digits(100 * (1 - 1 / limit))}"
    up = (
        f"+{three_digits(100 * (high - 1))}"
        if high < math.inf
        else f"beyond +{three_digits(100 * (limit - 1))}"
    )
    return f"{down} % to {up} %"
