from numpy.typing import ArrayLike

from hil.emulator.models.chunks import Array
from hil.emulator.models.gauge import Gauge
from runtime.compensator.discrete_plant import DiscretePlant

class PlantModel:
    n_y: int
    n_u: int
    n_d: int
    n_xi: int
    @property
    def norm(self) -> float: ...
    def respond(self, inputs: ArrayLike, disturbances: ArrayLike | None = None) -> Array: ...

class LinearModel(PlantModel):
    z: Array
    def __init__(self, plant: DiscretePlant, gauge: Gauge | None = None) -> None: ...
    @property
    def shape(self) -> tuple[object, ...]: ...
    def snapshot(self) -> tuple[Array, Array]: ...
