"""The converters of a rig's firmware: their calibration, their range, and what that range cannot do."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from firmware_bridge.generate.roles import Channels
from runtime.compensator.limits import LARGEST_FLOAT32, Limits
from runtime.errors import InputError

Calibration = Sequence[tuple[float, float]]
MOST_COUNTS = 2**24 - 1  # float holds every count up to this


@dataclass(frozen=True)
class Converters:
    """All sensors, or all actuators. Each channel has plant units = offset + scale * (0 to `max_counts`)."""

    kind: str
    scale: Channels
    offset: Channels
    max_counts: int
    is_calibrated: bool

    def defines(self) -> dict[str, Any]:
        """What a later update needs to know of them, beside the scales and offsets."""
        name = self.kind.upper()
        return {f"{name}_MAX_COUNTS": self.max_counts, f"{name}_CALIBRATED": int(self.is_calibrated)}


def converters(
    kind: str,
    given: Calibration,
    max_counts: int | None,
    *,
    earlier: Mapping[str, Channels],
    board_counts: int,
    ranges: Sequence[tuple[float, float, float]],
) -> Converters:
    """As given, or else as the folder's `earlier` settings have them, or else spanning the `ranges`."""
    keys = (f"{kind.upper()}_{key}" for key in ("SCALE", "OFFSET", "MAX_COUNTS", "CALIBRATED"))
    scales, offsets, counts, calibrated = (earlier.get(key, ()) for key in keys)
    if max_counts is None:
        max_counts = int(counts[0]) if counts else board_counts
    if not 2 <= max_counts <= MOST_COUNTS:
        raise InputError(
            f"--{kind}-max-counts: is {max_counts}; give 2 to {MOST_COUNTS}, such as 65535 for 16 bits"
        )
    if not given and any(calibrated):
        given = list(zip(scales, offsets, strict=False))
        if len(given) != len(ranges):
            raise InputError(
                f"--{kind}: the folder is calibrated for {len(given)} channel(s), not {len(ranges)}; "
                "give it again"
            )
    if len(given) not in (0, 1, len(ranges)):
        raise InputError(f"--{kind}: is given {len(given)} times; give it once, or {len(ranges)} times")
    pairs = (
        list(given) * (len(ranges) // len(given)) if given else [_spanning(*r, max_counts) for r in ranges]
    )
    for scale, offset in pairs:
        if not (1e-37 < abs(scale) < LARGEST_FLOAT32 and abs(offset) < LARGEST_FLOAT32):
            raise InputError(
                f"--{kind}: is {scale:g},{offset:g}; give finite numbers, and a scale other than 0"
            )
    scales, offsets = (tuple(map(float, column)) for column in zip(*pairs, strict=True))
    return Converters(kind, scales, offsets, max_counts, bool(given))


def _spanning(low: float, high: float, middle: float, counts: int) -> tuple[float, float]:
    """A calibration that covers the limits, or else 1 either side of `middle`, with a count on the centre."""
    reach = max([abs(limit - middle) for limit in (low, high) if math.isfinite(limit)], default=0) or 1.0
    low, high = (
        (low if math.isfinite(low) else middle - reach),
        (high if math.isfinite(high) else middle + reach),
    )
    return ((high - low) or reach) / (counts - counts % 2), low


def warnings(sensors: Converters, actuators: Converters, limits: Limits) -> tuple[str, ...]:
    """What to mend before a rig is wired."""
    found = []
    if not (sensors.is_calibrated and actuators.is_calibrated):
        found.append(
            "Some scales and offsets are defaults: give --sensor and --actuator before wiring a rig."
        )
    channels = zip(sensors.scale, sensors.offset, limits.y_min, limits.y_max, strict=True)
    for number, (scale, offset, y_min, y_max) in enumerate(channels, 1):
        low, high = sorted((offset, offset + scale * sensors.max_counts))
        rounding = 1e-6 * max(abs(low), abs(high))
        for key, limit, inside in (("y_min", y_min, y_min - low), ("y_max", y_max, high - y_max)):
            if math.isfinite(limit) and inside <= rounding:
                found.append(
                    f"{key} is {limit:g} on channel {number}, and its sensor reads only {low:g} to {high:g}, "
                    f"so it can never trip: change {key}, --sensor or --sensor-max-counts."
                )
    return tuple(found)


def offset_warning(point: Mapping[str, Mapping[str, float]] | None) -> tuple[str, ...]:
    """A calibration in absolute units would put the whole operating point into the controller's error."""
    if not point:
        return ()
    y, u = (", ".join(f"{name} = {value:.6g}" for name, value in point[group].items()) for group in "yu")
    return (
        f"y and u are deviations from the operating point, so subtract it from each OFFSET: {y} for "
        f"--sensor, and {u} for --actuator. u_safe = 0 holds that input, and does not switch it off.",
    )
