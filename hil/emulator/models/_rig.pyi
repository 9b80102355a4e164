from hil.emulator.blueprint import Blueprint
from hil.emulator.faults._faults import Injector
from hil.emulator.models._models import LinearModel
from hil.emulator.models._waves import WaveModel

class Rig:
    injector: Injector
    n_y: int
    n_u: int
    n_recorded: int
    n_outputs: int
    def failure(self, rate_hz: float) -> str: ...
    def __init__(self, blueprint: Blueprint) -> None: ...
    @property
    def model(self) -> LinearModel | WaveModel: ...
