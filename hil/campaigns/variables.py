"""What a campaign varies: values that are swept, and values that are drawn from a case's seed."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from offline_design.errors import PlantError
from offline_design.expressions.scope import Scope
from offline_design.plantfile.sections.base import Integer, Number, Section, Vector, listed

MOST_CASES = 100_000

Pair = Annotated[tuple[Number, ...], BeforeValidator(listed)]


class _Table(Section):
    values: Vector | None = None
    linear: Pair | None = None
    geometric: Pair | None = None
    steps: Annotated[Integer, Field(ge=2, le=MOST_CASES)] | None = None
    uniform: Pair | None = None
    log_uniform: Pair | None = None
    normal: Pair | None = None

    @property
    def given(self) -> list[tuple[str, tuple[float, ...]]]:
        return [(key, value) for key, value in self if isinstance(value, tuple)]

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if len(self.given) != 1:
            raise PlantError("give a list, or one of linear, geometric, uniform, log_uniform and normal")
        kind, numbers = self.given[0]
        if (self.steps is None) == (kind in ("linear", "geometric")):
            raise PlantError("steps goes with linear or geometric, as in { linear = [1, 2], steps = 5 }")
        if kind == "values":
            if not numbers:
                raise PlantError("is an empty list; give at least one value")
        elif kind == "normal":
            if len(numbers) != 2 or numbers[1] <= 0:
                raise PlantError("normal takes [mean, standard deviation], the second above zero")
        elif len(numbers) != 2 or not 0 < numbers[1] - numbers[0] < math.inf:
            raise PlantError(f"{kind} takes [low, high], the lower first and with a decimal point")
        elif kind in ("geometric", "log_uniform") and numbers[0] <= 0:
            raise PlantError(f"{kind} takes values above zero")
        return self


@dataclass(frozen=True)
class Variable:
    """Swept over `levels`, or if there are none drawn from the distribution `kind` with its two `numbers`."""

    name: str
    kind: str
    numbers: tuple[float, ...]
    levels: tuple[float, ...] = ()

    @classmethod
    def read(cls, name: str, given: object, scope: Scope) -> "Variable":
        """The variable for an entry of [vary]."""
        table = _Table.read(f"vary.{name}", given if isinstance(given, Mapping) else {"values": given}, scope)
        kind, numbers = table.given[0]
        if not table.steps:
            return cls(name, kind, numbers, numbers if kind == "values" else ())
        span = cls(name, kind, numbers)
        # Rounded, so that a sweep from 0 to 1 has 0.3 and not 0.30000000000000004.
        levels = (float(f"{span.at(i / (table.steps - 1)):.14g}") for i in range(table.steps))
        return cls(name, kind, numbers, tuple(levels))

    @property
    def is_logarithmic(self) -> bool:
        return self.kind in ("geometric", "log_uniform")

    @property
    def typical(self) -> float:
        """The median."""
        return sorted(self.levels)[len(self.levels) // 2] if self.levels else self.at(0.5)

    def at(self, fraction: float) -> float:
        """The value below which this fraction of the range, or of the draws, lies."""
        a, b = self.numbers
        if self.kind == "normal":
            return NormalDist(a, b).inv_cdf(fraction)
        if self.is_logarithmic:
            return math.exp((1 - fraction) * math.log(a) + fraction * math.log(b))
        return (1 - fraction) * a + fraction * b

    def draw(self, seed: int) -> float:
        """The value for a case. A hash, unlike a library's generator, gives the same in every version."""
        bits = int.from_bytes(hashlib.sha256(f"{seed} {self.name}".encode()).digest()[:6])
        return float(f"{self.at((bits + 0.5) / 2**48):.12g}")
