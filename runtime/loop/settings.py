"""How a loop is to run, and what a log's header says of it."""

import math
import os
import platform
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

from runtime.compensator import Compensator
from runtime.compensator.limits import Limits
from runtime.errors import InputError
from runtime.log.excitation import Excitation
from runtime.realtime.scheduling import Realtime

CLOCKS = ("lockstep", "host", "board")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """All that is not in the compensator."""

    clock: str = "host"
    duration: float = math.inf
    """Seconds of the plant's time."""
    limits: Mapping[str, Any] = field(default_factory=dict)
    """Safety keys that replace the compensator's own."""
    armed: bool = True
    """Arm at the start. Otherwise the loop waits, idle, for `Loop.arm`."""
    stay: bool = False
    """After a trip or a disarm, wait in the safe state instead of ending."""
    log: str | os.PathLike[str] | None = None
    log_quota: float | None = None
    """Rotate the log within this many bytes."""
    realtime: Realtime = field(default_factory=Realtime)
    allow_unstable: bool = False
    """Arm a real rig although the compensator's verdict is not "stable"."""
    check_speed: bool = True
    """Measure the link and the board first, and refuse them if they do not suit the design."""
    signals: bool = True
    """Stop safely on SIGINT, SIGTERM and SIGHUP."""
    excitation: Excitation | None = None
    """A test signal to add to the demand."""

    def __post_init__(self) -> None:
        if self.clock not in CLOCKS:
            raise InputError(f"clock: is {self.clock!r}; choose lockstep, host or board")
        if not self.duration > 0:
            raise InputError(f"duration: is {self.duration}; give a positive time in seconds, or inf")
        if self.log_quota is not None and self.log is None:
            raise InputError("log_quota: is given without a log; name the log too")
        if self.log_quota is not None and not 0 < self.log_quota < math.inf:
            raise InputError(f"log_quota: is {self.log_quota}; give a positive, finite size")

    def ticks(self, rate_hz: float) -> int | None:
        """The length of the run; None if it has no end."""
        ticks = self.duration * rate_hz
        return max(round(ticks), 1) if ticks < 2**62 else None

    def limits_of(self, compensator: Compensator) -> Limits:
        """The compensator's limits, with those given here in their place."""
        c = compensator
        try:
            return Limits.read({**c.limits, **self.limits}, c.n_y, c.n_u, c.rate_hz, c.latency_ticks)
        except InputError as error:
            raise InputError(f"{c.name}: loop.{error}") from None


def header(compensator: Compensator, settings: Settings, limits: Limits, **more: Any) -> dict[str, Any]:
    """What opens each file of a log. `more` joins its settings."""
    stated = {
        "clock": settings.clock,
        "duration": _finite(settings.duration),
        "limits": {key: _finite(value) for key, value in asdict(limits).items()},
        "armed": settings.armed,
        "stay": settings.stay,
        "allow_unstable": settings.allow_unstable,
        "realtime": asdict(settings.realtime),
    }
    if settings.excitation:
        stated["excitation"] = asdict(settings.excitation)
    copied = ("name", "rate_hz", "latency_ticks", "n_y", "n_u", "n_r", "signals", "verdict")
    return {
        **{key: getattr(compensator, key) for key in copied},
        "started": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "settings": stated | more,
        "machine": _machine(),
    }


def _finite(value: Any) -> Any:
    """JSON has no infinity, so a limit that does not bind is null."""
    if isinstance(value, tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and math.isinf(value) else value


def _machine() -> dict[str, Any]:
    system = platform.uname()
    try:
        version = metadata.version("pdeloop")
    except metadata.PackageNotFoundError:
        version = "unknown"
    return {
        "host": system.node,
        "system": f"{system.system} {system.release} {system.version}",
        "architecture": system.machine,
        "cpus": os.cpu_count(),
        "python": platform.python_version(),
        "pdeloop": version,
    }
