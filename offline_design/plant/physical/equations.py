"""Linear equations in a plant's named signals, such as "inertia*speed' = torque(0) - friction*speed"."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from offline_design.errors import PlantError, brief, located, suggestion
from offline_design.expressions.scope import CONSTANTS, FUNCTIONS, Scope, apply, constant
from offline_design.expressions.syntax import NAME, Node, parse
from offline_design.plant.domain import MAX_ODE_STATES, MAX_WAVES
from offline_design.plant.signals import Signal
from runtime.compensator.realisation import MAX_CHANNELS


class Term(NamedTuple):
    """A signal in an equation. `kind` is "w" (at the z `at` of its line), "xi", "rate" or "u"."""

    kind: str
    number: int
    at: float = 0.0


Form = dict[Term, float]
_ONE = Term("constant", 0)
_ABSOLUTE = "add an [operating_point] and write the equations in absolute values"
_NOT_LINEAR = f"is not linear in the signals; {_ABSOLUTE}, or linearise it yourself"


@dataclass(frozen=True)
class Vocabulary:
    """The signals that equations may name, and the parameters in `scope`.

    `places` has the scope of each w.
    """

    terms: dict[str, Term]
    scope: Scope
    places: Sequence[Scope]

    @classmethod
    def of(
        cls, signals: Mapping[str, Sequence[Signal]], scope: Scope, places: Sequence[Scope]
    ) -> "Vocabulary":
        terms: dict[str, Term] = {}
        for group in ("w", "xi", "u"):
            for number, (name, _) in enumerate(signals.get(group, ())):
                if not re.fullmatch(rf"{NAME}(\.{NAME})?", name):
                    raise PlantError(
                        f"signals.{group}: {name!r} cannot stand in an equation; use letters, "
                        "digits and _, then [unit]"
                    )
                if name in terms or name in scope.names or name in (*FUNCTIONS, "z", "pi"):
                    raise PlantError(
                        f"signals.{group}: {name!r} already names something else; rename one of them"
                    )
                terms[name] = Term(group, number)
                if group == "xi":
                    terms[f"{name}'"] = Term("rate", number)
        return cls(terms, scope, places)

    def equation(self, text: str) -> Form:
        """The left side minus the right side."""
        left, right = map(self._form, sides(text))
        return _homogeneous(_sum(left, right, -1))

    def expression(self, text: str) -> Form:
        return _homogeneous(self._form(parse(text)))

    def written(self, form: Form) -> str:
        """`form` as text that needs no parameters."""
        return " ".join(f"{factor:+}*{self.name(term)}" for term, factor in form.items())

    def name(self, term: Term) -> str:
        name = next(name for name, own in self.terms.items() if own == term._replace(at=0.0))
        return name + f"({term.at!r})" * (term.kind == "w")

    def _form(self, tree: Node) -> Form:
        if self.terms.keys().isdisjoint(tree.names()):
            known = [*self.terms, *self.scope.names, *FUNCTIONS, *CONSTANTS, "z"]
            for name in (name for name in tree.names() if name not in known):
                self.scope.refuse_local(name)
                raise PlantError(
                    f"{brief(name)} is neither a signal nor a parameter; {suggestion(name, known)}"
                )
            return {_ONE: constant(self.scope.evaluate(tree))}
        if tree.kind != "chain":
            return {self.term(tree): 1.0}
        result = self._form(tree.operands[0])
        for sign, operand in zip(tree.text, tree.operands[1:], strict=True):
            result = _joined(result, sign, self._form(operand))
        return result

    def term(self, tree: Node) -> Term:
        """The signal that a name stands for, with its position if it needs one."""
        name, term = tree.text, self.terms.get(tree.text)
        if term is None:
            raise PlantError(
                _NOT_LINEAR
                if name in (*FUNCTIONS, "sign")
                else f"{name!r} is not a function; write {name}*(...)"
            )
        if term.kind != "w":
            if tree.operands:
                raise PlantError(f"{name} has no position; write it without brackets")
            return term
        place = self.places[term.number]
        length = place.number(place.names["length"])
        if len(tree.operands) != 1:
            raise PlantError(f"{name} needs a position; write {name}(0) or {name}(length), or an inner z")
        z = constant(place.evaluate(tree.operands[0]))
        if not -1e-9 <= z / length <= 1 + 1e-9:
            raise PlantError(f"{name}({z:g}) is outside its segment; give a z from 0 to {length:g}")
        return term._replace(at=next((end for end in (0.0, length) if abs(z - end) <= 1e-9 * length), z))


def kinds(form: Iterable[Term]) -> set[str]:
    return {term.kind for term in form}


def sides(equation: str) -> tuple[Node, ...]:
    if equation.count("=") != 1:
        raise PlantError("is not an equation; write one, with a single =")
    return tuple(map(parse, equation.split("=")))


def refuse_rate(name: str, terms: Iterable[Term]) -> None:
    if "rate" in kinds(terms):
        raise PlantError(
            f"{name}: holds the rate of an ODE state; put in its right-hand side from `ode` instead"
        )


def _sum(left: Form, right: Form, sign: int) -> Form:
    return {t: constant(apply(np.add, left.get(t, 0.0), sign * right.get(t, 0.0))) for t in left | right}


def _joined(left: Form, sign: str, right: Form) -> Form:
    if sign in "+-":
        return _sum(left, right, 1 if sign == "+" else -1)
    if sign == "*" and left.keys() == {_ONE}:
        left, right = right, left
    if sign == "^" or right.keys() != {_ONE}:
        raise PlantError(_NOT_LINEAR)
    operation = np.multiply if sign == "*" else np.divide
    return {term: constant(apply(operation, factor, right[_ONE])) for term, factor in left.items()}


def _homogeneous(form: Form) -> Form:
    if form.get(_ONE):
        raise PlantError(f"has a constant term; {_ABSOLUTE}, or write them in deviations")
    form = {term: factor for term, factor in form.items() if factor}
    if not form:
        raise PlantError("holds no signal; name at least one, with a factor that is not zero")
    return form


@dataclass(frozen=True)
class Equations:
    """The boundary conditions, the ODE and the sensor. Each condition comes with its name for messages."""

    conditions: list[tuple[str, Form]]
    ode: list[Form]
    sensor: list[Form]

    @classmethod
    def read(cls, words: Vocabulary, keys: Mapping[str, Any], y: Sequence[Signal]) -> "Equations":
        """Parse the keys `boundary`, `ode` and `sensor`."""
        texts = equation_texts(keys, y)
        conditions = _forms("boundary", texts["boundary"], words.equation)
        ode = _forms("ode", texts["ode"], words.equation)
        sensor = _forms("sensor", texts["sensor"], words.expression)
        for key, form in conditions + sensor:
            refuse_rate(key, form)
        return cls(conditions, [form for _, form in ode], [form for _, form in sensor])

    @property
    def forms(self) -> list[Form]:
        return [*(form for _, form in self.conditions), *self.ode, *self.sensor]

    def written(self, words: Vocabulary) -> dict[str, list[str]]:
        """The keys of a plant file that say the same, with no parameters."""
        return {
            "boundary": [f"{words.written(form)} = 0" for _, form in self.conditions],
            "ode": [f"{words.written(form)} = 0" for form in self.ode],
            "sensor": [words.written(form) for form in self.sensor],
        }


def equation_texts(keys: Mapping[str, Any], y: Sequence[Signal]) -> dict[str, list[str]]:
    """The entries of the keys `boundary`, `ode` and `sensor`."""
    texts = {
        "boundary": _texts("boundary", keys["boundary"], MAX_WAVES),
        "ode": _texts("ode", keys.get("ode", ()), MAX_ODE_STATES),
        "sensor": _readings(keys["sensor"], y),
    }
    if not texts["sensor"]:
        raise PlantError("sensor: is empty; give at least one reading")
    return texts


def _texts(key: str, given: object, most: int) -> list[str]:
    texts = [given] if isinstance(given, str) else given
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise PlantError(f'{key}: is {brief(given)}; give a list of equations, each in "quotes"')
    if len(texts) > most:
        raise PlantError(f"{key}: has {len(texts)} equations, over the limit of {most}; reduce the model")
    return list(texts)


def _forms(key: str, texts: list[str], read: Callable[[str], Form]) -> list[tuple[str, Form]]:
    forms = []
    for text in texts:
        with located(f"{key}: {brief(text)}: "):
            forms.append((f"{key}: {brief(text)}", read(text)))
    return forms


def _readings(sensor: object, y: Sequence[Signal]) -> list[str]:
    """A reading may start with its name in signals.y and an equals sign."""
    texts = _texts("sensor", sensor, MAX_CHANNELS)
    for k, text in enumerate(texts):
        name, equals, texts[k] = text.rpartition("=")
        wanted = y[k].name if k < len(y) else f"y{k + 1}"
        if equals and name.strip() != wanted:
            raise PlantError(
                f"sensor: {brief(text)}: reading {k + 1} is {wanted!r} in signals.y; write {wanted} = ..."
            )
    return texts
