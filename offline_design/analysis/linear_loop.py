"""The loop with a linear plant as one matrix, and its longest time scale."""

import numpy as np

from runtime.compensator import Compensator
from runtime.compensator.discrete_plant import DiscretePlant
from runtime.compensator.realisation import Array

_STILL = 1e-11  # a pole this near z = 1 is there to within rounding


def closed_loop(compensator: Compensator, plant: DiscretePlant) -> Array:
    """The matrix of one tick, on the plant, the input just held, the queued commands and the compensator."""
    A, B, C, D = compensator.state_space().closed_form()
    n, n_u, n_y = plant.n_states, plant.n_u, plant.n_y
    queued = (compensator.latency_ticks + 1) * n_u
    x, inputs, own = np.split(np.eye(n + queued + len(A)), [n, n + queued])
    y = plant.C @ x + plant.D @ inputs[:n_u]
    inputs = np.vstack([inputs[n_u:], C @ own + D[:, :n_y] @ y])
    return np.vstack([plant.A @ x + plant.B @ inputs[:n_u], inputs, A @ own + B[:, :n_y] @ y])


def loop_time(compensator: Compensator, plant: DiscretePlant) -> float:
    """The longest time constant of the closed loop. An integrator or a plain gain has none of its own."""
    if compensator.realisation != "state_space":
        return 0.0
    distances = np.abs(np.linalg.eigvals(closed_loop(compensator, plant)) - 1)
    # Rounding splits a repeated pole at 1 by far more, but always leaves one part that does not decay.
    return float(1 / compensator.rate_hz / distances[distances > _STILL].min(initial=np.inf))
