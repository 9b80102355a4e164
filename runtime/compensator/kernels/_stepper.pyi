from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from runtime.compensator.state_space import StateSpace
from runtime.compensator.tracking import Tracking

BRIDGED_TICKS: int

def kernel_name() -> str: ...
def aligned_zeros(size: int) -> NDArray[np.float64]: ...

class Stepper:
    n_y: int
    n_u: int
    n_r: int
    latency: int
    def reset(self) -> None: ...

class TiledMatrix:
    padded_rows: int
    padded_columns: int
    entries: int
    kernel: str
    def __init__(self, matrix: ArrayLike) -> None: ...

class StateSpaceStepper(Stepper):
    matrix: TiledMatrix
    def __init__(self, form: StateSpace) -> None: ...
    @property
    def state(self) -> NDArray[np.float64]: ...

class TrackingStepper(Stepper):
    inner: Stepper
    def __init__(self, inner: Stepper, tracking: Tracking) -> None: ...

class Schedule:
    n_r: int
    def __init__(self, times: ArrayLike, values: ArrayLike) -> None: ...
    @property
    def times(self) -> NDArray[np.float64]: ...
    @property
    def values(self) -> NDArray[np.float64]: ...
    def __call__(self, t: ArrayLike) -> NDArray[np.float64]: ...

def run_ticks(
    stepper: Stepper,
    Y: NDArray[np.float64],
    reference: NDArray[np.float64] | None,
    lost: NDArray[Any] | None,
    applied: NDArray[np.float64] | None,
    commanded: NDArray[np.float64] | None,
    bounds: NDArray[np.float64] | None,
) -> NDArray[np.float64]: ...
