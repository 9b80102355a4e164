"""How a sensor that also reads the ODE, y = M_y x1(0) + N_y xi, changes the observer's problem.

The observer takes x1(0) to be inv(M_y) y - N xi^, with N = inv(M_y) N_y. That guess is off by N times the
error in xi, and it enters wherever x1(0) does. The innovation is the error in x1(0) plus the same term.
"""

from typing import NamedTuple

import numpy as np

from offline_design.backstepping.kernels.mesh import Array
from offline_design.plant.riemann import Plant


class ErrorModel(NamedTuple):
    """The matrices that act on the observer's error in xi."""

    F: Array
    C2: Array
    N: Array


def error_model(plant: Plant) -> ErrorModel:
    N = np.linalg.solve(plant.M_y, plant.N_y)
    return ErrorModel(plant.F - plant.B @ N, plant.C2 - plant.Q0 @ N, N)
