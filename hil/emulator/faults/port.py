"""The faults of the emulator's port and timer, which act in real time instead of tick by tick."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from hil.emulator.faults.plan import PlannedFault
from runtime.errors import InputError

# A USB port and a board have a crystal each, so the ticks slide through every phase of the batches.
BATCH_SLIP = 2e-4

NEED_REAL_TIME = ("batching", "clock_error", "bootloader", "second_reader")


@dataclass(frozen=True)
class PortFaults:
    """Of two batchings or bootloaders, the longer holds."""

    to_host_batch_s: float
    to_plant_batch_s: float
    timer_factor: float
    boot_s: float
    boot_restarts: bool
    declared_delay_s: float
    readers: tuple[tuple[int, int], ...]
    """The ticks from which and until which a second reader is there."""
    away_s: float
    """How long the port is gone after it has hung up."""

    @classmethod
    def among(cls, faults: Sequence[PlannedFault], rate_hz: float) -> Self:
        def longest(kind: str, but: str = "") -> float:
            return max((f.amount for f in faults if f.kind == kind and f.direction != but), default=0.0)

        return cls(
            to_host_batch_s=longest("batching", but="to_plant") * (1 + BATCH_SLIP),
            to_plant_batch_s=longest("batching", but="to_host") * (1 + BATCH_SLIP),
            timer_factor=math.prod(f.amount for f in faults if f.kind == "clock_error"),
            boot_s=longest("bootloader"),
            boot_restarts=any(f.restarts for f in faults),
            declared_delay_s=sum(f.amount for f in faults if f.declared) / rate_hz,
            readers=tuple((f.start, f.end) for f in faults if f.kind == "second_reader"),
            away_s=longest("replug"),
        )


def check_clock(faults: Sequence[PlannedFault], clock: str | None) -> None:
    """Refuse a fault that would change nothing on `clock`, which is None in a simulation."""
    for kind in (fault.kind for fault in faults):
        if kind == "clock_error" and clock != "board":
            raise InputError(
                "scenario: clock_error acts on the board's clock alone; use `pdeloop run --clock board`, "
                "or give the plant the same error with wave_speed"
            )
        if (kind in NEED_REAL_TIME and clock is None) or (kind == "batching" and clock == "lockstep"):
            raise InputError(
                f"scenario: {kind} acts in real time alone; use `pdeloop run` on the host or the board "
                "clock, or leave it out"
            )
