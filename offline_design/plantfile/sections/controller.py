"""The [controller] and [linear_plant] sections: linear systems that are given, not designed."""

from typing import Annotated, Any, Literal

from pydantic import ValidatorFunctionWrapHandler, WrapValidator

from offline_design.plantfile.sections.base import Matrix, Positive, Section, listed


def _flat_stays_flat(given: Any, as_matrix: ValidatorFunctionWrapHandler) -> Any:
    """[1, 2] is a gain for each channel, whereas [[1, 2]] is one input from two measurements."""
    rows: Any = listed(given)
    return as_matrix(given) if rows and isinstance(rows[0], list | tuple) else as_matrix(given)[0]


Gain = Annotated[Matrix, WrapValidator(_flat_stays_flat)]


class SystemSection(Section):
    """Matrices, or a MAT `file` that holds them. The system is continuous unless it has a `sample_time`."""

    A: Matrix | None = None
    B: Matrix | None = None
    C: Matrix | None = None
    D: Matrix | None = None
    file: str | None = None
    sample_time: Positive | None = None


class ControllerSection(SystemSection):
    """A controller that takes the place of the backstepping design: a system, or the gains of a PID."""

    input: Literal["y", "error", "y_and_r"] | None = None
    method: Literal["tustin", "zoh"] | None = None
    anti_windup: Matrix | None = None
    kp: Gain | None = None
    ki: Gain | None = None
    kd: Gain | None = None
    filter_time: Positive | None = None

    @property
    def is_used(self) -> bool:
        return any(value is not None for _, value in self)
