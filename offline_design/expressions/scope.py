"""The values of expressions: numbers where they are constant, and profiles where they depend on z."""

import cmath
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from offline_design.errors import PlantError, brief, suggestion
from offline_design.expressions.profiles import Array, Entry, Profile, Z, combined, values_at
from offline_design.expressions.syntax import Node, parse

Value = float | complex | Profile


def _step(x: Array) -> Array:
    return np.heaviside(x, 1.0)


OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "sqrt")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "log": np.log, "ln": np.log},
    **{"log10": np.log10, "abs": np.abs, "step": _step, "min": np.minimum, "max": np.maximum},
}
CONSTANTS = {"pi": math.pi, "e": math.e}


@dataclass
class Scope:
    """The names that an expression may use, and the reader of entries given as tables or in pieces."""

    names: dict[str, Entry] = field(default_factory=dict)
    measured: Callable[[Mapping[str, Any], "Scope"], Entry] | None = None
    local: frozenset[str] = frozenset()  # parameters that have a value only within a segment of a network

    def value(self, given: object) -> Value:
        """The value of a number, an expression, a table entry or a piecewise entry."""
        if isinstance(given, Profile):
            return given
        if isinstance(given, str):
            return self.evaluate(parse(given))
        if isinstance(given, Mapping) and self.measured:
            return self.measured(given, self)
        if isinstance(given, np.ndarray) and given.ndim == 0:
            given = given.item()
        if isinstance(given, bool) or not isinstance(given, numbers.Complex):
            raise PlantError(f"is {brief(given)}; give a number, or an expression in quotes")
        try:
            return _finite(complex(given), "is")
        except OverflowError:
            return _finite(math.inf, "is")

    def entry(self, given: object) -> Entry:
        """A real value, which may depend on z."""
        return real(self.value(given))

    def number(self, given: object) -> float:
        """A real value that does not depend on z."""
        return constant(self.value(given))

    def evaluate(self, tree: Node) -> Value:
        """The value of a parsed expression."""
        if tree.kind == "number":
            return _finite(complex(tree.text.replace("i", "j")), "has a number that is")
        if tree.kind == "name":
            return self._look_up(tree.text)
        operands = [self.evaluate(operand) for operand in tree.operands]
        if tree.kind == "call":
            return self._call(tree.text, operands)
        result = operands[0]
        for sign, operand in zip(tree.text, operands[1:], strict=True):
            result = apply(OPERATORS[sign], result, operand)
        return result

    def refuse_local(self, name: str) -> None:
        """Refuse a name that has no value here, as it depends on the length of a segment."""
        if name in self.local:
            raise PlantError(
                f"{brief(name)} has a value only within a segment, since each has its own z and length; "
                "use a constant parameter here"
            )

    def _look_up(self, name: str) -> Value:
        for names in (self.names, CONSTANTS, {"z": Z}):
            if name in names:
                return names[name]
        self.refuse_local(name)
        if name in FUNCTIONS:
            raise PlantError(f"{name} is a function; write {name}(...)")
        hint = suggestion(name, [*self.names, "z", "pi"])
        raise PlantError(f"{brief(name)} is not defined in [parameters]; {hint}")

    def _call(self, name: str, operands: list[Value]) -> Value:
        self.refuse_local(name)
        known = self.names.get(name)
        if isinstance(known, Profile) and len(operands) == 1:
            return known if operands[0] is Z else self._sample(name, known, constant(operands[0]))
        if known is not None and name not in FUNCTIONS and len(operands) == 1:
            # Anything else in the brackets is as likely to be a factor as a position.
            if operands[0] in (Z, 0, self.names.get("length")):
                return known
            raise PlantError(
                f"{brief(name)} is a constant; for its value write {name} alone, "
                f"and to multiply, write {name}*(...)"
            )
        if name not in FUNCTIONS:
            hint = f"to multiply, write {name}*(...)" if name in self.names else suggestion(name, FUNCTIONS)
            raise PlantError(f"{brief(name)} is not a function; {hint}")
        if len(operands) != (count := 2 if name in ("min", "max") else 1):
            raise PlantError(
                f"{name} takes {count} value(s), not {len(operands)}; write decimals with a point"
            )
        if name in ("abs", "step"):
            return apply(FUNCTIONS[name], real(operands[0]), switch=real(operands[0]))
        if count == 2:
            return apply(FUNCTIONS[name], *map(real, operands), switch=real(apply(np.subtract, *operands)))
        return apply(FUNCTIONS[name], *operands)

    def _sample(self, name: str, profile: Profile, z: float) -> Value:
        length = constant(self.names.get("length", math.inf))
        if not -1e-9 <= z / length <= 1 + 1e-9:
            raise PlantError(
                f"{name}({z:g}) is outside the plant; give a z from 0 to the length, "
                f"or to multiply, write {name}*(...)"
            )
        return _finite(values_at(profile, np.array([z]))[0], "comes to")


def apply(operation: Callable[..., Any], *operands: Value, switch: Entry = 0.0) -> Value:
    """`operation(*operands)`. All arithmetic is in floating point, so that no power can take long."""
    if any(isinstance(x, Profile) for x in operands):
        return combined(operation, [real(x) for x in operands], switch=switch)
    with np.errstate(all="ignore"):
        return _finite(operation(*operands), "comes to")


def real(value: Value) -> Entry:
    """`value`, unless it is complex."""
    if isinstance(value, complex):
        raise PlantError("is complex; give a real value")
    return value


def constant(value: Value) -> float:
    """`value`, unless it is complex or depends on z."""
    entry = real(value)
    if isinstance(entry, Profile):
        raise PlantError("depends on z; give a constant, such as name(0) for a parameter's value at z = 0")
    return entry


def _finite(value: complex, verb: str) -> float | complex:
    if not cmath.isfinite(value):
        what = "NaN" if cmath.isnan(value) else "infinity"
        raise PlantError(
            f"{verb} {what}; give a finite value, with no overflow, "
            "division by zero or root of a negative number"
        )
    return complex(value) if value.imag else float(value.real)
