import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

def limit(
    demand: _Array,
    last: _Array,
    last_unmissed: _Array,
    missed: NDArray[np.bool_],
    step: _Array,
    low: _Array,
    high: _Array,
) -> _Array: ...
