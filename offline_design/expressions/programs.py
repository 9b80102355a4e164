"""Expressions in signals, compiled to a list of arithmetic steps. NumPy runs them here, with their slopes."""

import re
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from offline_design.errors import PlantError, brief, located, suggestion
from offline_design.expressions.profiles import Array, Entry, Profile
from offline_design.expressions.scope import CONSTANTS, FUNCTIONS, OPERATORS, Scope, real
from offline_design.expressions.syntax import NAME, Node, parse

MAX_PARTS = 1000  # of an expression, once its laws are filled in
MAX_DEPTH = 100
_ROUNDING = 1e-11  # of the size of its terms, within which a point is on a corner

Input = TypeVar("Input", bound=Hashable)

# The slopes of v = operation(a, b) in a and in b. An operation's place here is its code in the emulator.
SLOPES: dict[str, Callable[[Any, Any, Any], tuple[Any, ...]]] = {
    "+": lambda a, b, v: (1, 1),
    "-": lambda a, b, v: (1, -1),
    "*": lambda a, b, v: (b, a),
    "/": lambda a, b, v: (1 / b, -v / b),
    "^": lambda a, b, v: (b * a ** (b - 1), v * np.log(np.where(a > 0, a, 1))),
    "min": lambda a, b, v: (np.heaviside(b - a, 0.5), np.heaviside(a - b, 0.5)),
    "max": lambda a, b, v: (np.heaviside(a - b, 0.5), np.heaviside(b - a, 0.5)),
    "abs": lambda a, b, v: (np.sign(a),),
    "sign": lambda a, b, v: (0,),
    "step": lambda a, b, v: (0,),
    "sqrt": lambda a, b, v: (0.5 / v,),
    "exp": lambda a, b, v: (v,),
    "log": lambda a, b, v: (1 / a,),
    "log10": lambda a, b, v: (1 / (a * np.log(10)),),
    "sin": lambda a, b, v: (np.cos(a),),
    "cos": lambda a, b, v: (-np.sin(a),),
    "tan": lambda a, b, v: (1 + v * v,),
    "asin": lambda a, b, v: (1 / np.sqrt(1 - a * a),),
    "acos": lambda a, b, v: (-1 / np.sqrt(1 - a * a),),
    "atan": lambda a, b, v: (1 / (1 + a * a),),
    "sinh": lambda a, b, v: (np.cosh(a),),
    "cosh": lambda a, b, v: (np.sinh(a),),
    "tanh": lambda a, b, v: (1 - v * v,),
}
_VALUES: dict[str, Callable[..., Any]] = {**OPERATORS, **FUNCTIONS, "sign": np.sign}
_CHOICES, JUMPS = ("min", "max"), ("sign", "step")


class Step(NamedTuple):
    """An operation on the results of earlier parts of the program."""

    operation: str
    operands: tuple[int, ...]


class Tangent(NamedTuple):
    """A program's value at a point, and its slope in each input."""

    value: Array
    slopes: list[Array]
    size: Array  # of the terms that make up the value, which sets its rounding error
    kinked: bool  # whether the point is on a corner or a jump, where the slopes are the mean of both sides


@dataclass(frozen=True, eq=False)
class Program(Generic[Input]):
    """Each of the `parts` is the number of an input, a constant or a `Step`. The last is the result."""

    inputs: tuple[Input, ...]
    parts: tuple[int | Entry | Step, ...]

    @property
    def is_affine(self) -> bool:
        degrees: list[int] = []
        for part in self.parts:
            if not isinstance(part, Step):
                degrees.append(int(isinstance(part, int)))
                continue
            own = [degrees[k] for k in part.operands]
            adds = part.operation in ("+", "-") or (part.operation == "/" and not own[1])
            degrees.append(max(own) if adds else min(sum(own), 2) if part.operation == "*" else 2 * any(own))
        return degrees[-1] < 2

    def plus(self, factor: float, other: "Program[Input]") -> "Program[Input]":
        """This program plus `factor` times the `other`."""
        inputs, parts = tuple(dict.fromkeys([*self.inputs, *other.inputs])), list(self.parts)
        known = {self.inputs[part]: k for k, part in enumerate(parts) if isinstance(part, int)}
        places: list[int] = []
        for part in other.parts:
            if isinstance(part, int) and other.inputs[part] in known:
                places.append(known[other.inputs[part]])
                continue
            places.append(len(parts))
            if isinstance(part, Step):
                parts.append(Step(part.operation, tuple(places[k] for k in part.operands)))
            else:
                parts.append(inputs.index(other.inputs[part]) if isinstance(part, int) else part)
        parts += [
            factor,
            Step("*", (len(parts), places[-1])),
            Step("+", (len(self.parts) - 1, len(parts) + 1)),
        ]
        return Program(inputs, tuple(parts))

    def breaks(self, length: float) -> set[float]:
        """The z at which one of its constants jumps or kinks."""
        return {z for part in self.parts if isinstance(part, Profile) for z in part.breaks(length)}

    def tangent(self, inputs: Sequence[Any], z: Array | None = None, blurred: bool = False) -> Tangent:
        """At one point, or at one for each of the places `z`. The slopes are exact, by the chain rule.

        `blurred` slopes count both sides of each min and max, which shows a search the way off a flat part.
        """
        with np.errstate(all="ignore"):
            values = self._values(inputs, np.zeros(()) if z is None else z)
            weights = [np.zeros_like(values[-1]) for _ in values]
            weights[-1] += 1
            kinked, sizes = False, self._sizes(values)
            for k, part in reversed(list(enumerate(self.parts))):
                if isinstance(part, Step):
                    kinked |= _pass_back(part, k, values, sizes, weights, blurred)
            size = sum(
                np.abs(np.nan_to_num(w * v, posinf=0, neginf=0)) for w, v in zip(weights, values, strict=True)
            )
        slopes = [weight for part, weight in zip(self.parts, weights, strict=True) if isinstance(part, int)]
        return Tangent(values[-1], slopes, np.asarray(size), kinked)

    def _values(self, inputs: Sequence[Any], z: Array) -> list[Array]:
        values: list[Array] = []
        for part in self.parts:
            if isinstance(part, Step):
                value = _VALUES[part.operation](*(values[k] for k in part.operands))
            else:
                value = inputs[part] if isinstance(part, int) else part(z) if callable(part) else part
            values.append(value + np.zeros_like(z))
        return values

    def _sizes(self, values: list[Array]) -> list[Array]:
        """What each of the `values` would be if no terms cancelled in it."""
        sizes: list[Array] = []
        for part, value in zip(self.parts, values, strict=True):
            size = np.abs(value)
            if isinstance(part, Step) and part.operation in OPERATORS.keys() - {"^"}:
                a, b = part.operands
                other = np.abs(values[b]) if part.operation == "/" else sizes[b]
                size = OPERATORS[part.operation.replace("-", "+")](sizes[a], other)
            sizes.append(size)
        return sizes


def _pass_back(
    step: Step, place: int, values: list[Array], sizes: list[Array], weights: list[Array], blurred: bool
) -> bool:
    """Hand a step's weight in the result on to its operands. Returns whether a corner of it counts."""
    a, b, weight = values[step.operands[0]], values[step.operands[-1]], weights[place]
    switches, on_corner = step.operation in (*_CHOICES, *JUMPS), np.zeros((), bool)
    if switches or step.operation == "abs":
        corner = b if step.operation in _CHOICES else 0
        rounding = _ROUNDING * sum(sizes[k] for k in step.operands)
        on_corner = np.isfinite(rounding) & (np.abs(a - corner) <= rounding)
        a = np.where(on_corner, corner, a)
    slopes = (
        (0.5, 0.5) if blurred and step.operation in _CHOICES else SLOPES[step.operation](a, b, values[place])
    )
    for k, slope in zip(step.operands, slopes, strict=True):
        # The side that is not chosen counts for nothing, also under a root's infinite slope.
        weights[k] = weights[k] + np.where(switches & np.equal(slope, 0), 0, weight * slope)
    return bool((on_corner & (weight != 0)).any())


class Law(NamedTuple):
    """A function that the user has named, such as friction(w)."""

    arguments: tuple[str, ...]
    body: Node


def read_laws(table: object, taken: Collection[str]) -> dict[str, Law]:
    """From { "name(a, b)" = "expression" }. No law may have one of the names that are `taken`."""
    example = '"friction(w)" = "3000*tanh(w/0.05)"'
    if not isinstance(table, Mapping):
        raise PlantError(f"laws: must be a table, with entries such as {example}")
    laws: dict[str, Law] = {}
    for key, text in table.items():
        with located(f"laws: {brief(key)}: "):
            head = parse(key)
            names = [head.text, *(x.text if x.kind == "name" else "" for x in head.operands)]
            if not all(re.fullmatch(NAME, name) for name in names) or not isinstance(text, str):
                raise PlantError(f"is not a name with its arguments and an expression; write as in {example}")
            if head.text in (*taken, *laws, *_VALUES, "z", "pi") or len(set(names)) < len(names):
                raise PlantError("uses a name twice, or one that names something else; rename one of them")
            laws[head.text] = Law(tuple(names[1:]), parse(text))
    return laws


class Compiler(Generic[Input]):
    """Makes one program. `read` turns a name of the `signals`, with its brackets if any, into an input."""

    def __init__(
        self, scope: Scope, laws: Mapping[str, Law], signals: Collection[str], read: Callable[[Node], Input]
    ) -> None:
        self._scope, self._laws, self._signals, self._read = scope, laws, signals, read
        self._varying = {*signals, *laws} | ({"sign"} - scope.names.keys())
        self._inputs: dict[Input, int] = {}
        self._parts: list[int | Entry | Step] = []
        self._open: list[str] = []  # the laws that are being filled in
        self._visits = 0

    def program(self, tree: Node) -> Program[Input]:
        if (result := self._part(tree, {}, 0)) != len(self._parts) - 1:
            self._add(Step("+", (result, self._add(0.0))))
        return Program(tuple(self._inputs), tuple(self._parts))

    def _add(self, part: int | Entry | Step) -> int:
        self._parts.append(part)
        return len(self._parts) - 1

    def _part(self, tree: Node, bound: Mapping[str, int], depth: int) -> int:
        self._visits += 1
        if self._visits > MAX_PARTS or depth > MAX_DEPTH:
            raise PlantError(
                f"is over the limit of {MAX_PARTS} parts, or {MAX_DEPTH} within each other, once its laws "
                "are filled in; simplify it"
            )
        if not any(name in self._varying or name in bound for name in tree.names()):
            return self._add(self._constant(tree))
        if tree.kind == "name" and tree.text in bound:
            return bound[tree.text]
        if tree.text in self._signals and tree.text not in bound:
            if (signal := self._read(tree)) not in self._inputs:
                self._inputs[signal] = self._add(len(self._inputs))
            return self._inputs[signal]
        operands = [self._part(operand, bound, depth + 1) for operand in tree.operands]
        if tree.kind != "chain":
            return self._call(tree.text, operands, depth)
        result = operands[0]
        for sign, operand in zip(tree.text, operands[1:], strict=True):
            squared = sign == "^" and isinstance(power := self._parts[operand], float) and power == 2
            result = self._add(Step("*", (result, result)) if squared else Step(sign, (result, operand)))
        return result

    def _constant(self, tree: Node) -> Entry:
        known = [*self._signals, *self._laws, *self._scope.names, *FUNCTIONS, *CONSTANTS, "z"]
        for name in (name for name in tree.names() if name not in known):
            self._scope.refuse_local(name)
            raise PlantError(f"{brief(name)} is neither a signal nor a parameter; {suggestion(name, known)}")
        value = real(self._scope.evaluate(tree))
        return value if isinstance(value, Profile) else float(value)

    def _call(self, name: str, operands: list[int], depth: int) -> int:
        law = self._laws.get(name)
        if not law and name not in _VALUES:
            hint = suggestion(name, [*self._laws, *FUNCTIONS, "sign"])
            if name in self._scope.names:
                hint = f"to multiply, write {name}*(...), or define it under [plant.laws]"
            raise PlantError(f"{brief(name)} is not a function of signals; {hint}")
        count = len(law.arguments) if law else 2 if name in _CHOICES else 1
        if len(operands) != count:
            raise PlantError(f"{name} takes {count} value(s), not {len(operands)}")
        if not law:
            return self._add(Step("log" if name == "ln" else name, tuple(operands)))
        if name in self._open:
            raise PlantError(f"the law {name} depends on itself; write it out")
        self._open.append(name)
        result = self._part(law.body, dict(zip(law.arguments, operands, strict=True)), depth + 1)
        self._open.pop()
        return result
