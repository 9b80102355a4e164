"""What a board can be, as plain arrays: a rig's converters, a plant model or a controller.

Each role gives the C files it needs, its #defines and its tables; csrc/ holds the equations.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Channels = tuple[float, ...]

_PLANT_SIDE = ("pdl_core.h", "pdl_core.c", "pdl_plant.h", "pdl_board.c")


@dataclass(frozen=True)
class RigRole:
    """Sensors and actuators, each with plant units = offset + scale * counts."""

    name: ClassVar[str] = "io"
    sources: ClassVar[tuple[str, ...]] = (*_PLANT_SIDE, "pdl_rig.c")

    sensor_scale: Channels
    sensor_offset: Channels
    actuator_scale: Channels
    actuator_offset: Channels
    actuator_max_counts: int

    def defines(self) -> dict[str, Any]:
        return {key.upper(): value for key, value in vars(self).items()}

    def tables(self) -> dict[str, Array]:
        return {}

    def variables(self) -> int:
        """How many real numbers it keeps in RAM."""
        return 4 * len(self.sensor_scale + self.actuator_scale)


@dataclass(frozen=True)
class ModelRole:
    """The plant x+ = A x + B u, y = C x + D u, where y sees the u of the tick that has just ended."""

    name: ClassVar[str] = "plant"
    sources: ClassVar[tuple[str, ...]] = (*_PLANT_SIDE, "pdl_matrix.h", "pdl_model.c")

    A: Array
    B: Array
    C: Array
    D: Array
    x0: Array
    u0: Array

    def defines(self) -> dict[str, Any]:
        return {"N_X": len(self.A)}

    def tables(self) -> dict[str, Array]:
        return {
            "change": np.hstack([self.A - np.eye(len(self.A)), self.B]),
            "output": np.hstack([self.C, self.D]),
            "start_state": np.hstack([self.x0, self.u0]),
        }

    def variables(self) -> int:
        return 2 * len(self.A) + sum(self.D.shape) + 1


@dataclass(frozen=True)
class ControllerRole:
    """The compensator of pdl_compensator.c. Each row of `schedule` is a time and the reference then."""

    name: ClassVar[str] = "controller"
    sources: ClassVar[tuple[str, ...]] = (
        *("pdl_host.h", "pdl_host.c", "pdl_limiter.h", "pdl_controller.c"),
        *("pdl_matrix.h", "pdl_compensator.h", "pdl_compensator.c"),
    )

    A: Array
    B_e: Array
    B_r: Array
    B_u: Array
    B_c: Array
    C: Array
    C_y: Array
    D_e: Array
    D_r: Array
    D_q: Array
    B_0: Array  # with no rows if x starts from zero
    bridged_ticks: int  # for how many lost measurements in a row the last e stands in; 0 for all
    schedule: Array

    def defines(self) -> dict[str, Any]:
        return {
            "N_X": len(self.A),
            "N_R": self.D_r.shape[1],
            "STARTS": int(len(self.B_0) > 0),
            "BRIDGED_TICKS": self.bridged_ticks,
            "KNOTS": len(self.schedule),
        }

    def tables(self) -> dict[str, Array]:
        return {
            "change": np.hstack([self.A - np.eye(len(self.A)), self.B_e, self.B_r, self.B_u, self.B_c]),
            "output": np.vstack([self.C, self.C_y]),
            "direct": np.hstack([self.D_e, self.D_r]),
            "queued": self.D_q,
            "first": np.vstack([self.C @ self.B_0, self.B_0]) if len(self.B_0) else self.B_0,
            "schedule": self.schedule,
        }

    def variables(self) -> int:
        return 2 * len(self.A) + len(self.D_q.T) + 12 * sum(self.D_e.shape) + 3 * len(self.D_r.T)


Role = RigRole | ModelRole | ControllerRole


def multiply_adds(role: Role) -> int:
    """The arithmetic of one step."""
    if isinstance(role, RigRole):
        return len(role.sensor_scale) + 2 * len(role.actuator_scale)
    tables = role.tables()
    return sum(int(tables[name].size) for name in tables.keys() - {"start_state", "first", "schedule"})
