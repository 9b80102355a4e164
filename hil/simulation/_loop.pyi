from hil.emulator.models._rig import Rig
from hil.emulator.models.chunks import Array
from runtime.compensator import Compensator
from runtime.compensator.limits import Limits

class VirtualLoop:
    tick: int
    rows: int
    lost: int
    late: int
    limited: int
    y_outside_at: int
    missed: int
    tripped_at: int
    trip_reason: str | None
    trips: bool
    excitation: Array | None
    ended: bool
    peak: float
    diverged: bool
    def __init__(
        self,
        rig: Rig,
        compensator: Compensator | None,
        limits: Limits,
        frame_sizes: tuple[int, int, int],
        table: Array,
        stride: int,
        ceiling: float,
    ) -> None: ...
    def wind_down(self) -> None: ...
    def run_until(self, end: int) -> None: ...
