import numpy as np
from numpy.typing import NDArray

_Real = NDArray[np.float64]
_Complex = NDArray[np.complex128]

def controller_response(
    q: _Complex, poles: _Complex, residues: _Complex, D: _Real
) -> tuple[_Complex, _Complex, _Complex]: ...
def density(
    U: _Complex, Ruu: _Complex, Syy: _Complex, Ruy: _Complex, R0: _Real
) -> tuple[_Real, _Complex]: ...
def products(left: _Complex, right: _Complex) -> _Complex: ...
