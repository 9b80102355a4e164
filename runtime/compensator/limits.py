"""The limits within which the loop stays armed: the safety keys of [loop]."""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from runtime.errors import InputError

DEFAULT_WATCHDOG_S = 0.1
LONGEST_WATCHDOG_S = 2000.0
LARGEST_FLOAT32 = float(np.finfo(np.float32).max)

Channels = tuple[float, ...]


@dataclass(frozen=True)
class Limits:
    """Every limit, with a value for each channel. An infinite one does not bind."""

    u_min: Channels
    u_max: Channels
    u_safe: Channels
    u_rate_max: Channels
    y_min: Channels
    y_max: Channels
    max_missed: int | None
    max_consecutive_missed: int
    watchdog_s: float

    @classmethod
    def read(cls, given: Mapping[str, Any], n_y: int, n_u: int, rate_hz: float, latency_ticks: int) -> Self:
        """Check the keys in `given` and fill in the defaults. A refusal starts with the key."""
        for key in given:
            if key not in KEYS:
                nearest = difflib.get_close_matches(str(key), KEYS, 1, 0)[0]
                raise InputError(f"{key}: is not a limit; did you mean {nearest}?")
        watchdog_s = _watchdog(given.get("watchdog_s"), rate_hz, latency_ticks)
        in_a_row = _count(given, "max_consecutive_missed")
        limits = cls(
            u_min=read_channels(given, "u_min", n_u, -math.inf),
            u_max=read_channels(given, "u_max", n_u, math.inf),
            u_safe=read_channels(given, "u_safe", n_u, 0.0),
            u_rate_max=read_channels(given, "u_rate_max", n_u, math.inf),
            y_min=read_channels(given, "y_min", n_y, -math.inf),
            y_max=read_channels(given, "y_max", n_y, math.inf),
            max_missed=_count(given, "max_missed"),
            max_consecutive_missed=round(watchdog_s * rate_hz) if in_a_row is None else in_a_row,
            watchdog_s=watchdog_s,
        )
        limits._check()
        return limits

    def within(self, u_min: Sequence[float], u_max: Sequence[float]) -> Self:
        """These limits, narrowed to the plant side's own, which arrive in single precision."""
        with np.errstate(over="ignore"):
            low = np.where(u_min > np.array(self.u_min, np.float32), u_min, self.u_min)
            high = np.where(u_max < np.array(self.u_max, np.float32), u_max, self.u_max)
        return replace(self, u_min=tuple(low.tolist()), u_max=tuple(high.tolist()))

    def _check(self) -> None:
        for name, lows, highs in (("u", self.u_min, self.u_max), ("y", self.y_min, self.y_max)):
            for channel, (low, high) in enumerate(zip(lows, highs, strict=True), 1):
                if low > high or low == math.inf or high == -math.inf:
                    raise InputError(
                        f"{name}_min: is {low:g} and {name}_max {high:g} on channel {channel}; "
                        f"put {name}_min below {name}_max"
                    )
        for channel, (low, safe, high) in enumerate(zip(self.u_min, self.u_safe, self.u_max, strict=True), 1):
            if not max(low, -LARGEST_FLOAT32) <= safe <= min(high, LARGEST_FLOAT32):
                raise InputError(
                    f"u_safe: is {safe:g} on channel {channel}, and u may be {low:g} to {high:g}; "
                    "set u_safe to a finite value in that range"
                )
        if min(self.u_rate_max) <= 0:
            raise InputError(f"u_rate_max: is {min(self.u_rate_max):g}; give a positive change per second")


KEYS = tuple(field.name for field in fields(Limits))


def read_channels(given: Mapping[str, Any], key: str, count: int, default: float) -> Channels:
    """The value of `key` for each of `count` channels. One number serves all."""
    if given.get(key) is None:
        return (default,) * count
    try:
        values = np.atleast_1d(np.asarray(given[key], float))
    except (TypeError, ValueError):
        values = np.array([math.nan])
    if values.ndim != 1 or np.isnan(values).any():
        raise InputError(f"{key}: is not a number or a list of numbers; give one, or one for each channel")
    if len(values) not in (1, count):
        kind = {"u": "inputs", "y": "measurements", "r": "references"}[key[0]]
        raise InputError(f"{key}: has {len(values)} values; give one, or one for each of {count} {kind}")
    return tuple(np.broadcast_to(values, count).tolist())


def _count(given: Mapping[str, Any], key: str) -> int | None:
    value = given.get(key)
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not 0 <= value < 2**63:
        raise InputError(f"{key}: is {value!r}; give a whole number of ticks, 0 or more")
    return int(value)


def _watchdog(given: object, rate_hz: float, latency_ticks: int) -> float:
    # The first command cannot be back sooner, and one late tick should not trip it.
    least_s = (max(latency_ticks, 1) + 1) / rate_hz
    if given is None:
        return min(max(DEFAULT_WATCHDOG_S, least_s + 3 / rate_hz), LONGEST_WATCHDOG_S)
    if isinstance(given, bool) or not isinstance(given, int | float):
        raise InputError(f"watchdog_s: is {given!r}; give a time in seconds")
    if not least_s * (1 - 1e-9) <= given <= LONGEST_WATCHDOG_S:
        raise InputError(
            f"watchdog_s: is {given:g}; at {rate_hz:g} Hz with latency_ticks = {latency_ticks} "
            f"give {least_s:g} to {LONGEST_WATCHDOG_S:g} seconds"
        )
    return float(given)
