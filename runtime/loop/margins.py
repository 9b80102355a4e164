"""Whether a design bears what was found of the board: the error of its clock, and its converters' delay.

A stored margin reaches only as far as the design looked, so an error beyond it is judged, where that can
be done. With [uncertainty] the margins are the set's ranges, and one of no width was not stated. Without it
they were searched for, each error alone, and one of no width failed at the smallest error that was tried.
"""

from collections.abc import Callable, Mapping
from typing import Any

from firmware_bridge.wire.survey import TIMER_TOLERANCE
from runtime.compensator import Compensator
from runtime.errors import InputError

CRYSTAL_ERROR = 2e-4  # this PC's own clock is no better, so less counts as none
WORST_CLOCK_ERROR = 0.02  # more is a wrong prescaler or oscillator, whatever the design would bear
DEFAULT_DELAY_TICKS = 0.5
DELAY_ROUNDING_S = 5e-7  # a board declares whole microseconds

Tolerates = Callable[[Compensator, float, float], bool | None]
"""Whether the loop is stable with a delay in seconds and a factor on the wave speeds; None if not known."""


def rates_borne(compensator: Compensator) -> tuple[float, float] | None:
    """The slowest and fastest sample rate within the stored margin. Slow ticks make the waves seem fast."""
    if not (speeds := _stored(compensator).get("wave_speed")) or None in speeds:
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
    if delay_s <= (margin_s or 0) + DELAY_ROUNDING_S:
        return
    if tolerates and (stable := tolerates(compensator, delay_s, 1.0)) is not None:
        borne, why = stable, "the loop is not stable with that"
    elif margin_s is not None:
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


def check_together(
    compensator: Compensator, rate_hz: float, delay_s: float, tolerates: Tolerates | None
) -> None:
    """Refuse two errors that the design bears one at a time, but not at once. A set holds for both."""
    speed, borne = compensator.rate_hz / rate_hz, rates_borne(compensator)
    if not (tolerates and delay_s) or abs(speed - 1) <= CRYSTAL_ERROR:
        return
    delay_is_stated = delay_s <= (_stored(compensator).get("delay_s") or 0) + DELAY_ROUNDING_S
    if _is_for_a_set(compensator) and delay_is_stated and borne and borne[0] <= rate_hz <= borne[1]:
        return
    if tolerates(compensator, delay_s, speed) is False:
        raise InputError(
            f"{compensator.name}: the board samples at {rate_hz:.5g} Hz and its converters add "
            f"{delay_s * 1e3:.3g} ms, and the loop is not stable with both, so it was not armed; set "
            f"rate_hz = {rate_hz:.5g} in [loop] and delay_s = {delay_s:.6g} in [uncertainty] and design "
            "again, or accept the risk with --allow-unstable"
        )


def _is_for_a_set(compensator: Compensator) -> bool:
    return bool((compensator.verdict or {}).get("uncertainty"))


def _stored(compensator: Compensator) -> Mapping[str, Any]:
    """The margins of which something is known."""
    margins = (compensator.verdict or {}).get("margins") or {}
    unstated = (0, [1, 1], (1, 1)) if _is_for_a_set(compensator) else ()
    return {key: margin for key, margin in margins.items() if margin not in unstated}
