"""The range and the ramp rate of a set point: the keys r_min, r_max and r_rate_max of [reference]."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from runtime.compensator.kernels._stepper import Schedule
from runtime.compensator.limits import Channels, read_channels
from runtime.compensator.realisation import Array
from runtime.errors import InputError


@dataclass(frozen=True)
class SetPointLimits:
    """A value for each reference. An infinite one does not bind."""

    r_min: Channels
    r_max: Channels
    r_rate_max: Channels

    @classmethod
    def read(cls, given: Mapping[str, Any], n_r: int, schedule: Schedule | None) -> Self:
        """Check the keys in `given`, and the `schedule` against them. A refusal starts with the key."""
        for key in given:
            if key not in KEYS:
                raise InputError(f"{key}: is not a limit of a set point; give {', '.join(KEYS)}")
            if not n_r:
                raise InputError(f"{key}: the compensator has no set points; remove it")
        limits = cls(
            r_min=read_channels(given, "r_min", n_r, -math.inf),
            r_max=read_channels(given, "r_max", n_r, math.inf),
            r_rate_max=read_channels(given, "r_rate_max", n_r, math.inf),
        )
        for channel, (low, high) in enumerate(zip(limits.r_min, limits.r_max, strict=True), 1):
            if low > high:
                raise InputError(f"r_min: is {low:g} on channel {channel}, above r_max = {high:g}; swap them")
        if (slowest := min(limits.r_rate_max, default=1)) < _SLOWEST:
            raise InputError(f"r_rate_max: is {slowest:g}; give a positive change per second")
        if breach := limits.breach(schedule.values if schedule else np.zeros(n_r)):
            raise InputError(f"{breach}; keep value, which is 0 unless given, and the schedule within it")
        return limits

    def breach(self, set_points: Array) -> str | None:
        """Which limit some row of `set_points` passes, in words that start with the key."""
        for channel, values in enumerate(np.atleast_2d(set_points).T):
            for key, limit, worst, passes in (
                ("r_min", self.r_min[channel], values.min(), np.less),
                ("r_max", self.r_max[channel], values.max(), np.greater),
            ):
                if passes(worst, limit):
                    return f"{key}: is {limit:.10g} on channel {channel + 1}, and a set point is {worst:.10g}"
        return None

    def ramped(self, schedule: Schedule | None) -> Schedule | None:
        """`schedule` as it is followed at no more than `r_rate_max`, from its first row."""
        if schedule is None or all(map(math.isinf, self.r_rate_max)):
            return schedule
        return _ramped(schedule, self.r_rate_max)


KEYS = tuple(field.name for field in fields(SetPointLimits))
_SLOWEST = 1e-100  # the end of a slower ramp could overflow


@functools.lru_cache(maxsize=8)
def _ramped(schedule: Schedule, rates: Channels) -> Schedule:
    """Exact, so that nothing has to add up small steps, which a board's float would lose."""
    times, values = schedule.times, schedule.values
    paths = {i: _chase(times, values[:, i], rate) for i, rate in enumerate(rates) if rate < math.inf}
    added = np.setdiff1d(np.concatenate([path[:, 0] for path in paths.values()]), times)
    times, values = np.r_[times, added], np.vstack([values, schedule(added)])
    for i, path in paths.items():
        values[:, i] = np.interp(times, path[:, 0], path[:, 1])
    order = np.argsort(times, kind="stable")
    return Schedule(times[order], values[order])


def _chase(times: Array, targets: Array, rate: float) -> Array:
    """The rows (time, value) of a path that goes for the targets at `rate`, and follows them while it can."""
    r = targets[0]
    path = [(times[0], r)]
    for start, end, first, last in zip(
        times, [*times[1:], math.inf], targets, [*targets[1:], targets[-1]], strict=True
    ):
        if end == start:
            continue
        slope, speed = (last - first) / (end - start), math.copysign(rate, first - r)
        if r != first:
            closing = 1 - slope / speed
            meeting = start + abs(first - r) / rate / closing if closing > 0 else math.inf
            if meeting >= end:
                path.append((end, r := r + speed * (end - start)))
                continue
            r = first + slope * (meeting - start)
            path.append((start := max(meeting, math.nextafter(start, end)), r))
        if start < end < math.inf:
            r = last if abs(slope) <= rate else r + math.copysign(rate, slope) * (end - start)
            path.append((end, r))
    return np.array(path)
