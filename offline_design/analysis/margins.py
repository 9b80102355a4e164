"""How far the plant may differ from its model before the loop goes unstable."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

PRECISION = 0.02
MAX_GAIN, MAX_SPEED = 100.0, 2.0
ROUGH_ERRORS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1)
_FEWEST_TRIES = 5


@dataclass(frozen=True)
class Margins:
    """Each error alone. The loop is stable at these values, and unstable with an error 2 % larger.

    A delay or a gain acts after the point where the applied input is reported, so the observer does not
    know of it. Zero and infinity mean that the search found no limit.
    """

    delay_s: float  # extra delay on all inputs
    gain: tuple[float, float]  # the least and the greatest factor on all inputs
    wave_speed: tuple[float, float] | None  # the same for a factor on all speeds; None without waves


def first_failure(
    holds: Callable[[float], bool], start: float, limit: float, grain: float, most: int
) -> float:
    """The error up to which every one that was tried holds; inf if that is the `limit`.

    Doubling from `start` finds a failure. A loop can fail and then hold again as an error grows, most of all
    as a wave's arrival moves through a tick. So the errors below are tried too: `grain` apart,
    or as near to that as `most` tries allow.
    """
    low, high = 0.0, min(start, limit)
    while holds(high):
        low, high = high, min(2 * high, limit)
        if low == limit:
            break
    while True:
        while high - low > PRECISION * low and high > 1e-4 * start:
            middle = (low + high) / 2
            low, high = (middle, high) if holds(middle) else (low, middle)
        count = max(_FEWEST_TRIES, int(min(low / grain, most)))
        # The scatter keeps the tries from all falling at the same part of a tick.
        k = np.arange(1, count)
        tries = low * (k + 0.5 * (k * (5**0.5 - 1) / 2 % 1)) / count if low else k[:0]
        failed = next((i for i, error in enumerate(tries) if not holds(error)), None)
        if failed is None:
            return math.inf if low == limit else float(low)
        low, high = tries[failed - 1] if failed else 0.0, tries[failed]


def rough_failure(holds: Callable[[float], bool], grain: float) -> float:
    """A round error up to which all that were tried hold, at most the last of ROUGH_ERRORS.

    The tries go up `grain` apart, or by a quarter of the error once that is more. Zero if no round error
    holds.
    """
    first = [error for error in ROUGH_ERRORS[:-1] if error <= grain] or ROUGH_ERRORS[:1]
    held = next((error for error in reversed(first) if holds(error)), 0.0)
    if held < first[-1]:
        return held
    for goal in (error for error in ROUGH_ERRORS if error > held):
        tries = np.linspace(held, goal, 1 + math.ceil(0.999 * (goal - held) / max(grain, held / 4)))
        if not all(holds(float(error)) for error in tries[1:]):
            break
        held = goal
    return held


def factors(
    holds: Callable[[float], bool], start: float, limit: float, grain: float = math.inf, most: int = 0
) -> tuple[float, float]:
    """The least and the greatest factor that hold, between 1 / limit and limit."""
    down = first_failure(lambda error: holds(1 - error), start, 1 - 1 / limit, grain, most)
    return max(0.0, 1 - down), 1 + first_failure(
        lambda error: holds(1 + error), start, limit - 1, grain, most
    )
