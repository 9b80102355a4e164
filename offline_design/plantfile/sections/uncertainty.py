"""The [uncertainty] section: what is not known exactly. All of its errors act together."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, ValidatorFunctionWrapHandler, WrapValidator

from offline_design.errors import PlantError, suggestion
from offline_design.plantfile.sections.base import NonNegative, Section, Vector

MAX_PARAMETERS = 12


def _factors(given: Any, as_vector: ValidatorFunctionWrapHandler) -> tuple[float, ...]:
    """A share either way, or the least and the greatest factor."""
    numbers = as_vector(given)
    if len(numbers) == 1 and not 0 <= numbers[0] < 1:
        raise PlantError(
            f"is {numbers[0]:g}; give a share from 0 to below 1, such as 0.1 for 10 % either way"
        )
    low, high = (1 - numbers[0], 1 + numbers[0]) if len(numbers) == 1 else (*numbers, 0, 0)[:2]
    if len(numbers) > 2 or not 0 < low <= 1 <= high <= 100:
        raise PlantError(
            "give a share such as 0.1, or the least and the greatest factor, such as [0.8, 1.05]"
        )
    return low, high


def _range(given: Any, as_vector: ValidatorFunctionWrapHandler) -> tuple[float, ...]:
    numbers: tuple[float, ...] = as_vector(given)
    if len(numbers) != 2 or numbers[0] > numbers[1]:
        hint = ", with decimal points and not commas" * (len(numbers) > 2)
        raise PlantError(f"give its range as [low, high] in its own unit, the lower first{hint}")
    return numbers


Factors = Annotated[Vector, WrapValidator(_factors)]
Range = Annotated[Vector, WrapValidator(_range)]


class UncertaintySection(Section):
    """`wave_speed` is a factor on all of Lambda, `gain` one on all inputs, and `delay_s` is not reported."""

    wave_speed: Factors = (1.0, 1.0)
    gain: Factors = (1.0, 1.0)
    delay_s: NonNegative = 0.0
    parameters: dict[str, Range] = Field(default_factory=dict, max_length=MAX_PARAMETERS)

    @property
    def is_used(self) -> bool:
        return bool(self.parameters or self.delay_s or self.wave_speed != (1, 1) or self.gain != (1, 1))

    def in_words(self) -> list[str]:
        """Each error that is given, with its range."""
        factors = {"wave speed": self.wave_speed, "gain": self.gain}
        ranges = {f"{name} times": span for name, span in factors.items() if span != (1, 1)}
        ranges |= {f"{name} from": span for name, span in self.parameters.items()}
        words = [f"{name} {low:.4g} to {high:.4g}" for name, (low, high) in ranges.items()]
        return words + [f"delay up to {self.delay_s:.4g} s"] * bool(self.delay_s)

    def check_parameters(self, constants: Mapping[str, float], defined: Mapping[str, Any]) -> None:
        """Refuse a parameter that is not among the file's `constants`."""
        for name in (name for name in self.parameters if name not in constants):
            if name in defined:
                raise PlantError(
                    f"parameters.{name}: depends on z; give a range for a constant that it is made of"
                )
            raise PlantError(f"parameters.{name}: is not one of [parameters]; {suggestion(name, constants)}")

    def check_contains(self, values: Mapping[str, float]) -> None:
        """Refuse a range that leaves out the file's own value, from which a design starts."""
        for name, (low, high) in self.parameters.items():
            if not low <= values[name] <= high:
                raise PlantError(
                    f"parameters.{name}: is {low:g} to {high:g}, but [parameters] has {values[name]:g}; "
                    "give it a value within its range"
                )
