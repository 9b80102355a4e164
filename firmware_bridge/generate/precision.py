"""What single precision does to a model or a controller: its rounded matrices, and its rounded arithmetic."""

from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from firmware_bridge.errors import FirmwareError
from firmware_bridge.generate.roles import Array, ControllerRole, ModelRole

System = TypeVar("System", ModelRole, ControllerRole)

PROBE_TICKS = 2000
WORST_ERROR = 1e-2
NEUTRAL = 1e-7  # growth in a tick that float cannot tell from none
FIX = "use --precision double, fewer states or a lower rate"


def rounded(system: System) -> System:
    """`system` as a board holds it in float."""
    identity = np.eye(len(system.A))
    matrices: dict[str, Any] = {field.name: getattr(system, field.name) for field in fields(system)}
    matrices = {name: m for name, m in matrices.items() if isinstance(m, np.ndarray)}
    matrices["A"] = system.A - identity
    for name, matrix in matrices.items():
        if np.abs(matrix).max(initial=0) > np.finfo(np.float32).max:
            raise FirmwareError(f"{name} has entries beyond the range of float; rescale it, or {FIX}")
        matrices[name] = matrix.astype(np.float32).astype(float)
    matrices["A"] += identity
    return replace(system, **matrices)


def unstable_poles(A: Array) -> int:
    """How many poles of x+ = A x grow."""
    return int(np.sum(np.abs(np.linalg.eigvals(A)) > 1 + NEUTRAL))


def _own_dynamics(system: ModelRole | ControllerRole) -> Array:
    return system.A if isinstance(system, ModelRole) else system.A - system.B_e @ system.C_y


def _response(system: ModelRole | ControllerRole, real: type[np.floating[Any]]) -> Array:
    """The outputs under slow random inputs, in the arithmetic of `real`, until they run away."""
    tables = {name: table.astype(real) for name, table in system.tables().items()}
    change, output, n = tables["change"], tables["output"], len(system.A)
    inputs = np.random.default_rng(0).standard_normal((PROBE_TICKS // 50, change.shape[1] - n))
    vector, outputs = np.zeros(change.shape[1], real), []
    for drive in np.repeat(inputs, 50, axis=0):
        vector[n:] = drive
        if isinstance(system, ControllerRole):
            n_u, n_y = system.D_e.shape
            vector[n : n + n_y] -= output[n_u:] @ vector[:n]
        vector[:n] += change @ vector
        outputs.append(output @ vector[: output.shape[1]])
        if not np.abs(vector).max() < 1e25:
            break
    return np.array(outputs, dtype=float)


def float_error(system: ModelRole | ControllerRole) -> float:
    """The error that float brings, over the peak output, on a test signal. Refuses what float would spoil."""
    before, after = unstable_poles(_own_dynamics(system)), unstable_poles(_own_dynamics(rounded(system)))  # type: ignore[type-var]
    if after > before:
        raise FirmwareError(
            f"the {system.name} is unstable in float: rounding takes it from {before} growing modes to "
            f"{after}; {FIX}"
        )
    with np.errstate(all="ignore"):
        single, double = _response(system, np.float32), _response(system, np.float64)
        ticks = min(len(single), len(double))
        peak = np.abs(double[:ticks]).max(axis=0)
        error = float((np.abs(single[:ticks] - double[:ticks]) / np.where(peak > 0, peak, 1)).max())
    if not error <= WORST_ERROR:
        raise FirmwareError(
            f"the {system.name} is too sensitive for float: its output is off by {error:.2g} of its peak, "
            f"and {WORST_ERROR:g} is allowed; {FIX}"
        )
    return error
