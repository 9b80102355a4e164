"""Whether a design bears what was found of the board: the error of its clock, and its converters' delay.

A stored margin reaches only as far as the design looked, so an error beyond it is judged, where that can
be done. One of no width was not looked for.
"""

from collections.abc import Callable, Mapping
from typing import Any

from firmware_bridge.wire.survey import TIMER_TOLERANCE
from runtime.compensator import Compensator
from runtime.errors import InputError

CRYSTAL_ERROR = 2e-4  # this PC's own clock is no better, so less counts as none
WORST_CLOCK_ERROR = 0.02  # more is a wrong prescaler or oscillator, whatever the design would bear
DEFAULT_DELAY_TICKS = 0.5

Tolerates = Callable[[Compensator, float, float], bool | None]
"""Whether the loop is stable with a delay in seconds and a factor on the wave speeds; None if not known."""


def rates_borne(compensator: Compensator) -> tuple[float, float] | None:
    """The slowest and fastest sample rate within the stored margin. Slow ticks make the waves seem fast."""
    if not (speeds := _stored(compensator).get("wave_speed")) or None in speeds or speeds[0] == speeds[1]:
        return None
    slow = min(max(1 - 1 / speeds[1], CRYSTAL_ERROR), WORST_CLOCK_ERROR)
    fast = min(max(1 / max(speeds[0], 0.5) - 1, CRYSTAL_ERROR), WORST_CLOCK_ERROR)
    return compensator.rate_hz * (1 - slow), compensator.rate_hz * (1 + fast)


def clock_objection(compensator: Compensator, rate_hz: float, tolerates: Tolerates | None) -> str | None:
    """Why the design may not run at `rate_hz`, if it may not."""
    error = abs(rate_hz / compensator.rate_hz - 1)
    borne = rates_borne(compensator)
    if error <= CRYSTAL_ERROR or (borne and borne[0] <= rate_hz <= borne[1]):
        return None
    if tolerates and (stable := tolerates(compensator, 0.0, compensator.rate_hz / rate_hz)) is not None:
        return None if stable else "that is beyond the design's wave-speed margin"
    if borne:
        return f"the design's wave-speed margin allows {borne[0]:.5g} to {borne[1]:.5g} Hz"
    if error > TIMER_TOLERANCE:
        return f"a design whose wave-speed margin is not known is allowed {TIMER_TOLERANCE:.2%}"
    return None


def check_delay(compensator: Compensator, delay_s: float, tolerates: Tolerates | None) -> None:
    """Refuse a design that is not known to be stable with the delay that the board declares."""
    margin_s = _stored(compensator).get("delay_s")
    if delay_s <= (margin_s or 0) + 5e-7:  # the board declares whole microseconds
        return
    if tolerates and (stable := tolerates(compensator, delay_s, 1.0)) is not None:
        borne, why = stable, "the loop is not stable with that"
    elif margin_s:
        borne, why = False, f"the design is known to bear only {margin_s * 1e3:.3g} ms"
    else:
        borne = delay_s * compensator.rate_hz <= DEFAULT_DELAY_TICKS
        why = "a design whose delay margin is not known is allowed half a tick"
    if not borne:
        raise InputError(
            f"{compensator.name}: the board declares that its converters add {delay_s * 1e3:.3g} ms, and "
            f"{why}, so it was not armed; set delay_s = {delay_s:.6g} in [uncertainty] and design again, "
            "or accept the risk with --allow-unstable"
        )


def _stored(compensator: Compensator) -> Mapping[str, Any]:
    return (compensator.verdict or {}).get("margins") or {}
