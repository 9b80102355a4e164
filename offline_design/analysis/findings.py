"""All that the analysis finds about one compensator and one plant."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from offline_design.analysis.closed_loop import ClosedLoop
from offline_design.analysis.judge import Judge
from offline_design.analysis.margins import MAX_GAIN, MAX_SPEED, Margins, NoiseGain, noise_gain
from offline_design.analysis.poles import floor_of_search, nearby, open_loop_poles
from offline_design.analysis.sampled_plant import LinearPlant, WavePlant
from offline_design.analysis.verdict import Verdict, three_digits
from offline_design.plant.response.magnus import Complex
from offline_design.plantfile.spec import Spec
from runtime.compensator import Compensator


@dataclass(frozen=True, kw_only=True)
class Analysis(Verdict):
    """A Verdict, and the rest. Poles are in 1/s. Only a stable loop has `margins` and a `noise_gain`."""

    fast_decay: float | None  # of the waves that no sampled controller reaches
    open_loop_unstable_count: int | None  # on or right of the axis; None if they have no end
    open_loop_unstable_poles: Complex  # those below about ten cycles a round trip
    closed_loop_poles: Complex  # some of the slowest, with Im s >= 0
    margins: Margins | None
    noise_gain: NoiseGain | None
    loop: ClosedLoop = field(repr=False, compare=False)

    def as_dict(self) -> dict[str, Any]:
        """Everything but `loop`, with poles as [re, im]."""

        def plain(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                return np.column_stack([value.real, value.imag]).tolist()
            return asdict(value) if isinstance(value, Margins | NoiseGain) else value

        return {key: plain(value) for key, value in vars(self).items() if key != "loop"}

    def __str__(self) -> str:
        rows = {"verdict": self.verdict, "open loop": self._open_loop()}
        if self.reflection_gain is not None:
            rows["reflection gain"] = f"{self.reflection_gain:.3g}"
        if self.decay_rate is not None:
            rows["decay rate"] = f"{self.decay_rate:.3g} /s"
        if self.margins:
            delay, ticks = self.margins.delay_s, self.margins.delay_s / self.loop.plant.period
            rows["delay margin"] = (
                f"{three_digits(delay * 1e3)} ms ({three_digits(ticks)} ticks)"
                if delay < math.inf
                else "no limit found"
            )
            rows["gain margin"] = _span(self.margins.gain, MAX_GAIN)
            if self.margins.wave_speed:
                rows["wave-speed margin"] = _span(self.margins.wave_speed, MAX_SPEED)
        if noise := self.noise_gain:
            rows["noise gain"] = (
                f"{noise.rms:.3g} rms, peak {noise.peak:.3g} at {three_digits(noise.peak_hz)} Hz"
            )
        return "\n".join([self.reason, "", *(f"  {name:<19}{text}" for name, text in rows.items())])

    def _open_loop(self) -> str:
        count, poles = self.open_loop_unstable_count, self.open_loop_unstable_poles
        if count == 0:
            return "stable"
        upper = poles[poles.imag >= 0]
        listed = [f"{s.real:.3g}" + (f" +/- {s.imag:.3g}j" if s.imag else "") for s in upper[:4]]
        listed += ["..."] * (len(upper) > 4 or count != len(poles))
        many = (
            "too many unstable poles to count"
            if count is None
            else f"{count} unstable pole{'s' * (count > 1)}"
        )
        return f"{many}: {', '.join(listed)}" if len(upper) else many


def analyse(spec: Spec | None, compensator: Compensator, *, margins: bool = True) -> Analysis:
    """Judge `compensator` against the exact plant of `spec`, or without one, against its own linear plant.

    The margins take most of the time. `Judge` is quicker for the verdict alone, or for many compensators.
    """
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
    stable = verdict.verdict == "stable"
    return Analysis(
        **asdict(verdict),
        fast_decay=judge.fast_decay if judge.plant else None,
        open_loop_unstable_count=count,
        open_loop_unstable_poles=unstable,
        closed_loop_poles=poles,
        margins=judge.margins(compensator) if stable and margins else None,
        noise_gain=noise_gain(loop) if stable else None,
        loop=loop,
    )


def _span(factors: tuple[float, float], limit: float) -> str:
    low, high = factors
    down = f"-{three_digits(100 * (1 - low))}" if low > 0 else f"below -{three_digits(100 * (1 - 1 / limit))}"
    up = (
        f"+{three_digits(100 * (high - 1))}"
        if high < math.inf
        else f"beyond +{three_digits(100 * (limit - 1))}"
    )
    return f"{down} % to {up} %"
