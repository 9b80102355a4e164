"""From a tuned controller to the state space that the loop runs."""

from typing import Any

import numpy as np
from scipy import linalg

from offline_design.plant.response.magnus import Real
from offline_design.robust.objective import Controller
from offline_design.robust.problem import Problem
from offline_design.robust.starts import balanced
from runtime.compensator.state_space import StateSpace

_FORGETTING = 0.5  # per round trip: the least rate at which the state forgets while u is limited


def state_space(problem: Problem, controller: Controller) -> StateSpace:
    """`controller` in the user's u and y. Its state follows the limited u, so that it cannot wind up."""
    (A, B, C, D), (u, y), tick = balanced(controller), problem.sizes, problem.period / problem.unit
    back = _anti_windup(A, C, tick, _FORGETTING / np.pi)
    return StateSpace(
        np.eye(len(A)) + tick * (A - back @ C),
        tick * (B - back @ D) / y,
        u[:, None] * C,
        u[:, None] * D / y,
        B_c=tick * back / u,
        latency=problem.spec.loop.latency_ticks,
    )


def pid_gains(problem: Problem, numbers: Real, integral: bool, lag: float | None) -> dict[str, Any]:
    """The keys of a [controller] for the numbers of a `pid_family`, to four digits."""
    u, y = problem.sizes
    scales = (
        {"kp": 1.0} | ({"ki": 1 / problem.unit} if integral else {}) | ({"kd": problem.unit} if lag else {})
    )
    keys: dict[str, Any] = {"filter_time": float(f"{lag * problem.unit:.4g}")} if lag else {}
    for (key, scale), gain in zip(scales.items(), numbers.reshape(-1, len(u), len(y)), strict=True):
        rows = [[float(f"{value:.4g}") for value in row] for row in scale * u[:, None] * gain / y]
        keys[key] = rows[0][0] if gain.size == 1 else rows
    return keys


def _anti_windup(A: Real, C: Real, tick: float, rate: float) -> Real:
    """The least gain from the limited u with which every mode decays at `rate`.

    Faster modes stay as they are.
    """
    step = (np.eye(len(A)) + tick * A) * np.exp(rate * tick)
    if not len(A):
        return C.T
    T, U, count = linalg.schur(step, sort="ouc")
    if not count:
        return 0 * C.T
    T, seen = T[:count, :count], C @ U[:, :count]
    try:
        P = linalg.solve_discrete_are(T.T, seen.T, 1e-6 * tick**2 * np.eye(count), np.eye(len(C)))
    except (np.linalg.LinAlgError, ValueError):  # u does not show the mode, so it does no harm either
        return 0 * C.T
    gain = T @ P @ seen.T @ np.linalg.inv(np.eye(len(C)) + seen @ P @ seen.T)
    return np.asarray(U[:, :count] @ gain * np.exp(-rate * tick) / tick)
