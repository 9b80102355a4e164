"""A scenario's faults as the compiled injectors take them: in ticks, with a value for every channel."""

import math
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from runtime.errors import InputError

if TYPE_CHECKING:
    from offline_design.plantfile.sections.scenario import Fault, Scenario

NEVER = 2**62
MOST_LINK_DELAY_TICKS = 2000  # the injector's queues hold twice as many frames
MOST_DEAD_TICKS = 2**20

# The keys that become a fault's two values for each channel.
_CHANNEL_KEYS = {
    "noise": ["std"],
    "bias": ["value"],
    "quantisation": ["step"],
    "stuck": ["value"],
    "saturation": ["low", "high"],
    "lag": ["time_constant"],
    "dead_zone": ["width"],
    "gain": ["factor"],
    "failure": ["value"],
    "disturbance": ["value", "std"],
}


@dataclass(frozen=True)
class PlannedFault:
    """`values` maps a channel to the fault's two numbers for it, which are NaN where they were left out."""

    kind: str
    start: int
    end: int
    stream: int  # seeds its random numbers
    amount: float = 0.0
    direction: str = "both"
    reported: bool = False
    values: dict[int, tuple[float, float]] = field(default_factory=dict)
    restarts: bool = False
    declared: bool = False


def window(fault: "Fault", rate_hz: float) -> tuple[int, int]:
    """The first tick at which a fault acts, and the first at which it no longer does."""
    start, end = (math.ceil(min(t * rate_hz - 1e-6, NEVER)) for t in (fault.start, fault.end or math.inf))
    return start, max(end, start + 1)


def channel_names(signals: Mapping[str, Any], far_end: int = 0, ode: int = 0) -> dict[str, list[str]]:
    """The channels on which faults can act, for a plant with these signals and numbers of disturbances."""
    y, u, xi = ([signal["name"] for signal in signals.get(group, ())] for group in ("y", "u", "xi"))
    return {
        "sensor": y,
        "input": u,
        "far_end": [f"wave{i + 1}" for i in range(far_end)],
        "ode": xi if len(xi) == ode else [f"xi{i + 1}" for i in range(ode)],
    }


def plan_faults(
    scenario: "Scenario", rate_hz: float, names: Mapping[str, Sequence[str]]
) -> tuple[PlannedFault, ...]:
    """All faults but the plant's own. `names` comes from `channel_names`."""
    planned = []
    seen: Counter[str] = Counter()
    for number, fault in enumerate(scenario.faults, 1):
        # Seeded by kind, so that adding a fault of another kind leaves this one's numbers alone.
        seen[fault.kind] += 1
        stream = scenario.seed << 64 | seen[fault.kind] << 32 | zlib.crc32(fault.kind.encode())
        try:
            if fault.place != "plant":
                planned.append(_plan(fault, rate_hz, names, stream))
        except InputError as error:
            raise InputError(f"scenario.faults[{number}].{error}") from None
    return tuple(planned)


def _plan(fault: Any, rate_hz: float, names: Mapping[str, Sequence[str]], stream: int) -> PlannedFault:
    kind = "hang_up" if getattr(fault, "hang_up", False) else fault.kind
    values = _values(fault, names) if kind in _CHANNEL_KEYS else {}
    if kind in ("lag", "quantisation"):  # at zero, they leave the channel as it is
        values = {i: pair for i, pair in values.items() if pair[0]}
    if kind == "lag":
        values = {i: _lag_factors(seconds * rate_hz) for i, (seconds, _) in values.items()}
    if kind == "saturation" and any(low > high for low, high in values.values()):
        raise InputError("low: is above high; swap them")
    return PlannedFault(
        kind,
        *window(fault, rate_hz),
        stream=stream,
        amount=_amount(fault, rate_hz),
        direction=getattr(fault, "direction", "both"),
        reported=getattr(fault, "reported", False),
        values=values,
        restarts=getattr(fault, "restarts", False),
        declared=getattr(fault, "declared", False),
    )


def _lag_factors(ticks: float) -> tuple[float, float]:
    """What is left of a first-order lag's error after one tick, and on average over it."""
    ticks = min(max(ticks, 1e-12), 1e300)
    return math.exp(-1 / ticks), -ticks * math.expm1(-1 / ticks)


def _amount(fault: Any, rate_hz: float) -> float:
    if fault.place == "port":  # these act in real time, so their seconds stay seconds
        return float(getattr(fault, "seconds", getattr(fault, "factor", 1.0)))
    if hasattr(fault, "seconds"):
        most = MOST_DEAD_TICKS if fault.kind == "dead_time" else MOST_LINK_DELAY_TICKS
        if fault.seconds * rate_hz > most:
            raise InputError(f"seconds: is over the limit of {most} ticks; give at most {most / rate_hz:g}")
        return float(round(fault.seconds * rate_hz, 9))
    if fault.kind == "baud_limit":
        return float(10 * rate_hz / fault.baud)  # ticks a byte
    if fault.kind == "disturbance":
        if fault.frequency_hz > rate_hz / 2:
            raise InputError(f"frequency_hz: is above half the rate; give at most {rate_hz / 2:g}")
        return float(2 * math.pi * fault.frequency_hz / rate_hz)
    return getattr(fault, "probability", 1.0)


def _values(fault: Any, names: Mapping[str, Sequence[str]]) -> dict[int, tuple[float, float]]:
    where = {"sensor": "sensor", "actuator": "input"}.get(fault.place) or fault.at
    known = list(names[where])
    if not known:
        raise InputError(f'at: this plant has no "{where}" to disturb; choose another place')
    channels = [_index(channel, known) for channel in fault.channels or range(1, len(known) + 1)]
    table = np.full((len(channels), 2), np.nan)
    for column, key in enumerate(_CHANNEL_KEYS[fault.kind]):
        given = getattr(fault, key)
        if given is None:
            continue
        if len(given) not in (1, len(channels)):
            raise InputError(
                f"{key}: has {len(given)} values; give one, or one for each of {len(channels)} channels"
            )
        table[:, column] = given
    # Disturbances index one vector, which holds the three places in this order.
    offset = sum(
        len(names[place]) for place in {"far_end": ["input"], "ode": ["input", "far_end"]}.get(where, [])
    )
    return {offset + channel: (a, b) for channel, (a, b) in zip(channels, table.tolist(), strict=True)}


def _index(channel: int | str, known: list[str]) -> int:
    if isinstance(channel, int) and channel <= len(known):
        return channel - 1
    if isinstance(channel, str) and channel in known:
        return known.index(channel)
    raise InputError(
        f"channels: there is no channel {channel!r}; give 1 to {len(known)}, or {', '.join(known)}"
    )
