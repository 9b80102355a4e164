from hil.emulator.models._models import PlantModel
from hil.emulator.models.characteristics import Scheme
from hil.emulator.models.chunks import Array
from hil.emulator.models.gauge import Gauge

class WaveModel(PlantModel):
    z: Array
    def __init__(self, scheme: Scheme, gauge: Gauge | None = None) -> None: ...
    @property
    def shape(self) -> tuple[object, ...]: ...
    def snapshot(self) -> tuple[Array, Array]: ...
