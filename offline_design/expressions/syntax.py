"""The grammar of expressions. Text becomes a tree, and nothing in it is ever run as code."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NoReturn

from offline_design.errors import PlantError, brief
from runtime.files.text import plain_typography

MAX_LENGTH = 1000
MAX_NESTING = 32

NAME = r"[^\W\d]\w*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?:[ij]\b)?"
_TOKEN = re.compile(rf"({_NUMBER})|({NAME}(?:\.{NAME})?'?)|(\*\*|\S)")
_SIGNS = str.maketrans({"\u00d7": "*", "\u00b7": "*", "\u22c5": "*"})
_RAISED = "\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079\u207a\u207b"
_LOWERED = str.maketrans(_RAISED, "0123456789+-")
SUPERSCRIPT = re.compile(f"[{_RAISED}]+")


@dataclass(frozen=True)
class Node:
    """A number, a name, a call, or a chain: `operands` joined from the left by the signs in `text`."""

    kind: Literal["number", "name", "call", "chain"]
    text: str = ""
    operands: tuple["Node", ...] = ()

    def names(self) -> Iterator[str]:
        """Every name in the tree, called or not."""
        if self.kind in ("name", "call"):
            yield self.text
        for operand in self.operands:
            yield from operand.names()


def parse(text: str) -> Node:
    """The tree of an expression such as "2*exp(-z^2)"."""
    if len(text) > MAX_LENGTH:
        raise PlantError(
            f"has {len(text)} characters, over the limit of {MAX_LENGTH}; split it into parameters"
        )
    text = SUPERSCRIPT.sub(lambda power: f"^({power[0].translate(_LOWERED)})", text)
    return _Parser(plain_typography(text).translate(_SIGNS)).whole()


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [("", "", ""), *reversed(_TOKEN.findall(text))]
        self.nesting = 0

    def whole(self) -> Node:
        tree = self.sum()
        if len(self.tokens) > 1:
            self.refuse()
        return tree

    def take(self, *signs: str) -> str:
        return self.tokens.pop()[2] if self.tokens[-1][2] in signs else ""

    def sum(self) -> Node:
        signs, terms = "", [self.product()]
        while sign := self.take("+", "-"):
            signs += sign
            terms.append(self.product())
        return Node("chain", signs, tuple(terms)) if signs else terms[0]

    def product(self) -> Node:
        signs, factors = "", [self.factor()]
        while sign := self.take("*", "/"):
            signs += sign
            factors.append(self.factor())
        return Node("chain", signs, tuple(factors)) if signs else factors[0]

    def factor(self) -> Node:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise PlantError(f"is nested deeper than the limit of {MAX_NESTING}; split it into parameters")
        if sign := self.take("+", "-"):
            tree = Node("chain", sign, (Node("number", "0"), self.factor()))
        else:
            tree = self.atom()
            if self.take("^", "**"):
                tree = Node("chain", "^", (tree, self.factor()))
        self.nesting -= 1
        return tree

    def atom(self) -> Node:
        number, name, _ = self.tokens[-1]
        if number or name:
            self.tokens.pop()
        if number:
            return Node("number", number)
        if not self.take("("):
            return Node("name", name) if name else self.refuse()
        inside = [self.sum()]
        while name and self.take(","):
            inside.append(self.sum())
        if not self.take(")"):
            self.refuse()
        return Node("call", name, tuple(inside)) if name else inside[0]

    def refuse(self) -> NoReturn:
        number, name, sign = self.tokens[-1]
        if number or name or sign == "(":
            cause = f"needs an operator, such as *, before {number or name or sign!r}; write no units"
        elif sign == ",":
            cause = "has a stray comma; write decimals with a point, as in 1.5"
        elif sign:
            cause = f"has an unexpected {sign!r}; use numbers, names, + - * / ^ and round brackets"
        else:
            cause = "ends too early; add the missing value or bracket"
        raise PlantError(f"{brief(self.text)} {cause}")
