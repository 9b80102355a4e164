from runtime.compensator.delay_line import DelayLine
from runtime.compensator.kernels._stepper import Stepper
from runtime.compensator.realisation import Array

class DelayLineStepper(Stepper):
    kernel: str
    def __init__(self, form: DelayLine) -> None: ...
    @property
    def past(self) -> Array: ...
    @property
    def state(self) -> Array: ...
