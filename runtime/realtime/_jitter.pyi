from runtime.compensator.kernels._stepper import Stepper
from runtime.realtime._timing import Histogram

class Metronome:
    wakeup: Histogram
    compute: Histogram
    ticks: int
    missed: int
    def __init__(self, rate_hz: float, spin_ns: int, stepper: Stepper | None = None) -> None: ...
    @property
    def spin_us(self) -> float: ...
    def run_to(self, end: int) -> None: ...
