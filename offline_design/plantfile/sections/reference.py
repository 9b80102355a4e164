"""The [reference] section: which outputs follow a set point, and the set point over time."""

from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from offline_design.errors import PlantError, suggestion
from offline_design.expressions.profiles import Array
from offline_design.plant.network import Network
from offline_design.plant.signals import Signal, Signals
from offline_design.plantfile.sections.base import Matrix, Number, Positive, Section, Vector, listed
from runtime.compensator import Compensator, set_point_limits
from runtime.compensator.kernels._stepper import Schedule
from runtime.errors import InputError


class Output(Section):
    """The sum of `w` . w(`at`), `xi` . xi and `y` . y. With no weights, the signal called `name`."""

    name: str | None = None
    unit: str | None = None
    at: Number | None = None
    w: Vector | None = None
    xi: Vector | None = None
    y: Vector | None = None

    def check(self, plant: Network) -> None:
        for key, count in (("w", plant.n_w), ("xi", plant.n_xi), ("y", plant.n_y)):
            weights = getattr(self, key)
            if weights is not None and len(weights) != count:
                raise PlantError(f"{key}: has {len(weights)} weights; give {count}, one for each of {key}")
        if self.w is not None and self.at is None:
            raise PlantError("at: is missing; give the z at which w is taken")
        for line in plant.lines:
            used = any(self.w[line.variables]) if self.w else (self.name or "").startswith(f"{line.name}.")
            if self.at is not None and (used or not line.name) and not 0 <= self.at <= line.length:
                raise PlantError(f"at: is {self.at:g}; give a z from 0 to {line.length:g}")

    def resolved(self, number: int, signals: Signals) -> tuple[Signal, dict[str, Array]]:
        """The name and unit of output `number`, and its weights on those of w, xi and y that it uses."""
        weights = {key: np.array(row) for key in ("w", "y", "xi") if (row := getattr(self, key)) is not None}
        if weights:
            if self.at is not None and self.w is None:
                raise PlantError(f"outputs[{number}].w: is missing; give its weights, or remove at")
            return Signal(self.name or f"r{number}", self.unit or ""), weights
        groups = {key: getattr(signals, key) for key in (("y", "xi") if self.at is None else ("w",))}
        for key, group in groups.items():
            for signal, row in zip(group, np.eye(len(group)), strict=True):
                if signal.name == self.name:
                    name = signal.name if self.at is None else f"{signal.name}({self.at:g})"
                    return Signal(name, self.unit or signal.unit), {key: row}
        if self.name in [signal.name for signal in signals.w]:
            raise PlantError(f'outputs[{number}]: needs a place; write {{name = "{self.name}", at = 0}}')
        hint = suggestion(self.name or "", [signal.name for group in groups.values() for signal in group])
        raise PlantError(f"outputs[{number}]: has no weights w, xi or y, and names no signal; {hint}")


def _outputs(given: Any) -> object:
    items: Any = listed(given)
    return [{"name": item} if isinstance(item, str) else item for item in items]


class ReferenceSection(Section):
    """Without keys, the plant is held at zero. Without `outputs`, the set point is for y."""

    outputs: Annotated[tuple[Output, ...], BeforeValidator(_outputs)] | None = None
    value: Vector | None = None
    schedule: Matrix | None = None
    interpolation: Literal["step", "linear"] = "step"
    integral: bool | None = None
    integral_time: Positive | None = None
    rejects: Annotated[tuple[str, ...], BeforeValidator(listed)] = ()
    r_min: Vector | None = None
    r_max: Vector | None = None
    r_rate_max: Vector | None = None

    @property
    def limits(self) -> dict[str, list[float]]:
        """The limits of the set point that are given."""
        return {
            key: list(value) for key in set_point_limits.KEYS if (value := getattr(self, key)) is not None
        }

    @property
    def integrates(self) -> bool:
        """Whether there is integral action: `integral_time` and `rejects` imply it."""
        return bool(self.integral_time or self.rejects) if self.integral is None else self.integral

    @property
    def is_used(self) -> bool:
        given = any(key is not None for key in (self.outputs, self.value, self.schedule))
        return given or self.integrates or bool(self.limits)

    def check(self, plant: Network) -> None:
        if self.rejects and not self.integrates:
            raise PlantError("rejects: needs integral action, but integral = false; remove one of the two")
        if self.outputs is not None and not 1 <= len(self.outputs) <= plant.n_u:
            raise PlantError(
                f"outputs: has {len(self.outputs)}, but {plant.n_u} input(s) can hold at most {plant.n_u}; "
                "give at least one, and no more than that"
            )
        for number, output in enumerate(self.outputs or (), start=1):
            try:
                output.check(plant)
            except PlantError as error:
                raise PlantError(f"outputs[{number}].{error}") from None

    def limited(self, compensator: Compensator) -> Compensator:
        """`compensator`, of any method, with the limits of its set point."""
        try:
            return replace(compensator, reference_limits=self.limits)
        except InputError as error:
            raise PlantError(str(error)) from None

    def over_time(self, n_r: int) -> Schedule | None:
        """The set point of `n_r` outputs: `value` from t = 0, and then the rows [t, values...]."""
        if self.value is None and self.schedule is None:
            return None
        if self.value is not None and len(self.value) != n_r:
            raise PlantError(f"value: has {len(self.value)} numbers; give {n_r}, one for each output")
        if self.schedule is not None and len(self.schedule[0]) != n_r + 1:
            raise PlantError(
                f"schedule: give each row as a time and then {n_r} value(s), one for each output"
            )
        rows = np.array([(0.0, *(self.value or [0.0] * n_r)), *(self.schedule or ())])
        if (np.diff(rows[:, 0]) < 0).any():
            raise PlantError("schedule: has a time that is negative or goes back; put the rows in order")
        if self.interpolation == "linear":
            return Schedule(rows[:, 0], rows[:, 1:])
        return Schedule(np.repeat(rows[:, 0], 2)[1:], np.repeat(rows[:, 1:], 2, axis=0)[:-1])
