"""Linear equations in a plant's named signals, such as "inertia*speed' = torque(0) - friction*speed"."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from offline_design.errors import PlantError, brief, suggestion
from offline_design.expressions.profiles import Array
from offline_design.expressions.scope import CONSTANTS, FUNCTIONS, Scope, apply, constant
from offline_design.expressions.syntax import NAME, Node, parse
from offline_design.plant.signals import Signal


class Term(NamedTuple):
    """A signal in an equation. `kind`: "start" or "end" (w at z = 0 or z = length), "xi", "rate" or "u"."""

    kind: str
    number: int


Form = dict[Term, float]
_ONE = Term("constant", 0)
_NOT_LINEAR = "is not linear in the signals; linearise it about the operating point"


@dataclass(frozen=True)
class Vocabulary:
    """The signals that equations may name, and the parameters in `scope`."""

    terms: dict[str, Term]
    scope: Scope

    @classmethod
    def of(cls, signals: Mapping[str, Sequence[Signal]], scope: Scope) -> "Vocabulary":
        terms: dict[str, Term] = {}
        for group in ("w", "xi", "u"):
            for number, (name, _) in enumerate(signals.get(group, ())):
                if not re.fullmatch(NAME, name):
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
        return cls(terms, scope)

    def equation(self, text: str) -> Form:
        """The left side minus the right side."""
        if text.count("=") != 1:
            raise PlantError("is not an equation; write one, with a single =")
        left, right = (self._form(parse(side)) for side in text.split("="))
        return _homogeneous(_sum(left, right, -1))

    def expression(self, text: str) -> Form:
        return _homogeneous(self._form(parse(text)))

    def written(self, form: Form) -> str:
        """`form` as text that needs no parameters."""
        names = {term: name for name, term in self.terms.items()}
        for kind, place in (("start", "0"), ("end", "length")):
            names |= {
                Term(kind, t.number): f"{name}({place})" for name, t in self.terms.items() if t.kind == "w"
            }
        return " ".join(f"{factor:+}*{names[term]}" for term, factor in form.items())

    def _form(self, tree: Node) -> Form:
        if self.terms.keys().isdisjoint(tree.names()):
            known = [*self.terms, *self.scope.names, *FUNCTIONS, *CONSTANTS, "z"]
            for name in (name for name in tree.names() if name not in known):
                raise PlantError(
                    f"{brief(name)} is neither a signal nor a parameter; {suggestion(name, known)}"
                )
            return {_ONE: constant(self.scope.evaluate(tree))}
        if tree.kind != "chain":
            return {self._term(tree): 1.0}
        result = self._form(tree.operands[0])
        for sign, operand in zip(tree.text, tree.operands[1:], strict=True):
            result = _joined(result, sign, self._form(operand))
        return result

    def _term(self, tree: Node) -> Term:
        name, term = tree.text, self.terms.get(tree.text)
        if term is None:
            raise PlantError(
                _NOT_LINEAR if name in FUNCTIONS else f"{name!r} is not a function; write {name}*(...)"
            )
        if term.kind != "w":
            if tree.operands:
                raise PlantError(f"{name} has no position; write it without brackets")
            return term
        length = self.scope.number(self.scope.names["length"])
        z = constant(self.scope.evaluate(tree.operands[0])) if len(tree.operands) == 1 else np.nan
        if not min(abs(z), abs(z - length)) <= 1e-9 * length:
            raise PlantError(
                f"the method acts and measures at the two ends only; write {name}(0) or {name}(length)"
            )
        return Term("start" if z < length / 2 else "end", term.number)


def factors(forms: Sequence[Form], kind: str, count: int) -> Array:
    """The matrix of the terms of one kind, with a row for each form."""
    rows = [[form.get(Term(kind, k), 0.0) for k in range(count)] for form in forms]
    return np.array(rows).reshape(len(forms), count)


def kinds(form: Form) -> set[str]:
    return {term.kind for term in form}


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
        raise PlantError("has a constant term; write the model in deviations from its operating point")
    form = {term: factor for term, factor in form.items() if factor}
    if not form:
        raise PlantError("holds no signal; name at least one, with a factor that is not zero")
    return form
