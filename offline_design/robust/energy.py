"""How much of a stable plant's energy a compensator of any kind leaves, by the measure of the tuning."""

import numpy as np

from offline_design.analysis.counting.closed_loop import ClosedLoop
from offline_design.analysis.counting.contour import trace, vertical
from offline_design.analysis.sensitivity import frequencies
from offline_design.plant.response.transfer import Transfer
from offline_design.plantfile.spec import Spec
from offline_design.robust.problem import Problem


def energy_ratio(spec: Spec, loop: ClosedLoop) -> float:
    """The integral of the energy after the impulses in a stable `loop`, over that in open loop."""
    problem, plant = Problem.of(spec), spec.plant
    omega = frequencies(loop)
    s = vertical(loop.axis, omega[omega <= problem.top])
    transfer = Transfer(problem.extended(plant), tolerance=1e-3)
    s = trace(lambda s: transfer.logarithmic(s)[0][:, None], s, 0.3).s
    response = problem.responses(transfer, s)[1]
    (_, Pd), (Zu, Zd) = (
        np.split(rows, [plant.n_u], axis=2) for rows in np.split(response, [plant.n_y], axis=1)
    )
    _, C, L = loop.responses(s, min(loop.exact(loop.axis), 8))
    held = (-np.expm1(-s * loop.plant.period) / (s * loop.plant.period))[:, None, None]
    closed = Zd + held * Zu @ np.linalg.solve(np.eye(plant.n_u) - L, C) @ Pd
    after, before = (np.trapezoid((np.abs(Z) ** 2).sum(axis=(1, 2)), s.imag) for Z in (closed, Zd))
    return float(after / before)
