from runtime.compensator import Compensator
from runtime.compensator.limits import Limits
from runtime.compensator.realisation import Array
from runtime.loop.engine._channel import Channel
from runtime.loop.engine._mailbox import Mailbox
from runtime.loop.engine._telemetry import Stop, Telemetry

class Engine:
    mailbox: Mailbox
    telemetry: Telemetry
    def __init__(
        self,
        compensator: Compensator,
        limits: Limits,
        channel: Channel,
        clock: str,
        ticks: int | None,
        stay: bool,
        history: int,
        board_rate_hz: float = 0.0,
        excitation: Array | None = None,
    ) -> None: ...
    @property
    def clock_drift(self) -> float | None: ...
    def run(self, spin_ns: int) -> Stop: ...
