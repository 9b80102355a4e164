from typing import Any

import numpy as np
from numpy.typing import NDArray

_Real = NDArray[np.float64]
_Complex = NDArray[np.complex128]

def sweep(
    points: _Complex,
    delays: _Real,
    fresh: NDArray[np.uint8],
    growth: _Real,
    mean: _Real,
    moment: _Real,
    paths: NDArray[np.intc],
    path_weights: _Real,
    start: _Real,
) -> _Complex: ...
def solve(matrices: NDArray[Any], right: NDArray[Any]) -> tuple[_Complex, _Complex]: ...

class Elimination:
    def __init__(
        self,
        steps: NDArray[np.intc],
        sources: NDArray[np.intc],
        weights: _Real,
        floors: _Real,
        n_results: int,
    ) -> None: ...
    def solve(self, values: _Complex) -> tuple[_Complex, _Complex, NDArray[np.bool_]]: ...
    def fold(self, points: _Complex, shifts: _Real, lags: _Real, delays: _Real, blur: float) -> _Complex: ...
