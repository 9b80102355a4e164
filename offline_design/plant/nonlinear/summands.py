"""The terms of equations: which are linear, and whether two equations have the same ones with a jump."""

from collections.abc import Hashable
from dataclasses import replace
from math import isclose

import numpy as np

from offline_design.expressions.programs import JUMPS, Program, Step
from offline_design.plant.physical.equations import Term

Sum = dict[int, float]  # the factor of each summand, by the summand's number
ONE = 0  # the number of the summand 1


class Summands:
    """Reads programs as sums. Summands that differ only by a factor or in their order get one number."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {1: ONE}
        self._jumps: list[frozenset[int]] = [frozenset()]  # the signs and steps within each summand

    def jumps(self, program: Program[Term]) -> set[int]:
        return {jump for summand in self._sums(program)[-1] for jump in self._jumps[summand]}

    def linear_part(self, program: Program[Term]) -> dict[Term, float]:
        """The factor of each input that is a summand by itself."""
        own = self._sums(program)[-1]
        return {term: own.get(self._number(("input", term)), 0.0) for term in program.inputs}

    def ratio(self, program: Program[Term], keeper: Program[Term], jump: int) -> float:
        """The multiple of `keeper` that has just the summands with `jump` that `program` has, or else 0."""
        own, kept = (
            {summand: x for summand, x in self._sums(each)[-1].items() if jump in self._jumps[summand]}
            for each in (program, keeper)
        )
        ratios = [own[summand] / kept[summand] for summand in own] if own.keys() == kept.keys() else [0.0]
        return ratios[0] if all(isclose(x, ratios[0], rel_tol=1e-12) for x in ratios) else 0.0

    def without(self, program: Program[Term], jump: int) -> Program[Term]:
        """With 0 in the place of `jump`."""
        parts = (
            0.0 if isinstance(part, Step) and part.operation in JUMPS and jump in own else part
            for part, own in zip(program.parts, self._sums(program), strict=True)
        )
        return replace(program, parts=tuple(parts))

    def _sums(self, program: Program[Term]) -> list[Sum]:
        sums: list[Sum] = []
        for part in program.parts:
            if isinstance(part, Step):
                own = self._step(part.operation, sums[part.operands[0]], sums[part.operands[-1]])
            elif isinstance(part, int):
                own = {self._number(("input", program.inputs[part])): 1.0}
            else:
                own = {ONE: part} if isinstance(part, float) else {self._number(part): 1.0}
            sums.append({summand: x for summand, x in own.items() if x})
        return sums

    def _step(self, operation: str, left: Sum, right: Sum) -> Sum:
        if operation in ("+", "-"):
            side = 1 if operation == "+" else -1
            return {k: left.get(k, 0) + side * right.get(k, 0) for k in left | right}
        (x, a), (y, b) = self._factored(left), self._factored(right)
        if operation == "*" and ONE in (a, b):
            return {k: (x if a == ONE else y) * own for k, own in (right if a == ONE else left).items()}
        if operation == "*":
            return {self._number((operation, min(a, b), max(a, b)), a, b): x * y}
        if operation == "/" and b == ONE and y:
            return {k: own / y for k, own in left.items()}
        if operation in ("sign", "abs"):
            factor = float(np.sign(x)) if operation == "sign" else abs(x)
            return {self._number((operation, a), a, is_jump=operation in JUMPS): factor}
        return {self._number((operation, x, a, y, b), a, b, is_jump=operation in JUMPS): 1.0}

    def _factored(self, own: Sum) -> tuple[float, int]:
        """A sum as a factor times one summand."""
        first = min(own, default=ONE)
        if len(own) < 2:
            return own.get(first, 0.0), first
        return own[first], self._number(frozenset((k, x / own[first]) for k, x in own.items()), *own)

    def _number(self, key: Hashable, *within: int, is_jump: bool = False) -> int:
        if key not in self._numbers:
            self._numbers[key] = number = len(self._jumps)
            self._jumps.append(frozenset([number] * is_jump).union(*(self._jumps[k] for k in within)))
        return self._numbers[key]
