"""The equations of a plant with an operating point, as programs in the absolute values of its signals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from offline_design.errors import PlantError, brief, located
from offline_design.expressions.profiles import Array, Profile
from offline_design.expressions.programs import Compiler, Law, Program, read_laws
from offline_design.expressions.syntax import Node, parse
from offline_design.plant.domain import Domain
from offline_design.plant.physical.conversion import LineKeys, Named, read_pdes
from offline_design.plant.physical.equations import Term, Vocabulary, equation_texts, refuse_rate, sides
from offline_design.plant.physical.pde import Pde


class Equation(NamedTuple):
    """Entry `number` of the key `kind`. `program` is the left side less the right, or a sensor's reading."""

    kind: str
    number: int
    name: str  # for messages
    program: Program[Term]


@dataclass(frozen=True, eq=False)
class Sources:
    """What a line's key `source` adds to the rates of its `n` variables.

    A program's inputs are places in [w; xi], where w is the line's own.
    """

    n: int
    programs: dict[int, Program[int]]
    names: dict[int, str]

    def tangent(self, z: Array, state: Array) -> tuple[Array, Array, Array]:
        """For a row [w; xi] of `state` at each z: the sources, their slopes in that row, and their sizes."""
        values, sizes = np.zeros((2, len(z), self.n))
        slopes = np.zeros((len(z), self.n, state.shape[1]))
        for row, program in self.programs.items():
            found = program.tangent([state[:, k] for k in program.inputs], z)
            values[:, row], sizes[:, row] = found.value, found.size
            for k, slope in zip(program.inputs, found.slopes, strict=True):
                slopes[:, row, k] = slope
        return values, slopes, sizes


@dataclass(frozen=True, eq=False)
class LineModel:
    """w_t = Lambda w_z + A w + C1 xi + source. Its w begins at `first` among the plant's."""

    keys: LineKeys
    first: int
    pde: Pde
    sources: Sources

    @property
    def length(self) -> float:
        return self.pde.domain.length


@dataclass(frozen=True, eq=False)
class Model:
    """All of a [plant] section. `equations` has those of `boundary`, `ode` and `sensor`, in that order."""

    named: Named
    words: Vocabulary
    laws: dict[str, Law]
    lines: tuple[LineModel, ...] = ()
    equations: tuple[Equation, ...] = ()

    @classmethod
    def read(
        cls, lines: Sequence[LineKeys], named: Named, words: Vocabulary, keys: Mapping[str, Any]
    ) -> "Model":
        """A refusal starts with the key."""
        model = cls(named, words, read_laws(keys.get("laws", {}), [*words.terms, *words.scope.names]))
        starts = np.cumsum([0, *(len(line.w) for line in lines)]).tolist()
        own = zip(lines, starts, read_pdes(lines, named), strict=False)
        return replace(
            model,
            lines=tuple(model._line(*line) for line in own),
            equations=tuple(
                model._equation(kind, number, text)
                for kind, texts in equation_texts(keys, named.get("y", ())).items()
                for number, text in enumerate(texts)
            ),
        )

    @property
    def n_xi(self) -> int:
        return len(self.named.get("xi", ()))

    @property
    def sensors(self) -> list[Equation]:
        return [equation for equation in self.equations if equation.kind == "sensor"]

    def place(self, term: Term) -> tuple[int, int, float]:
        """For a term of w: its line, its variable in that line, and its share of the length."""
        k = max(k for k, line in enumerate(self.lines) if line.first <= term.number)
        return k, term.number - self.lines[k].first, term.at / self.lines[k].length

    def compiled(self, tree: Node) -> Program[Term]:
        """An expression in which each distributed variable has its position."""
        program = Compiler(self.words.scope, self.laws, self.words.terms, self.words.term).program(tree)
        if any(isinstance(part, Profile) for part in program.parts):
            raise PlantError(
                "depends on z; give a constant, such as name(0) for a parameter's value at z = 0"
            )
        return program

    def sources(self, key: str, given: object, line: LineKeys) -> Sources:
        """A list with an expression, or 0, for each variable of `line`."""
        n = len(line.w)
        if not isinstance(given, list) or len(given) != n:
            raise PlantError(f"{key}: is {brief(given)}; give a list of {n}, with 0 where a rate has none")
        places = {name: n + term.number for name, term in self.words.terms.items() if term.kind == "xi"}
        for k, signal in enumerate(line.w):
            places |= {signal.name: k, signal.name.rpartition(".")[2]: k}

        def read(tree: Node) -> int:
            if tree.text not in places or tree.operands:
                raise PlantError(
                    f"cannot read {tree.text}{'(...)' * bool(tree.operands)}; use this line's variables, "
                    "with no position, and the ODE's states"
                )
            return places[tree.text]

        programs, names = {}, {}
        for row, text in enumerate(given):
            if text not in (0, "0", ""):
                names[row] = f"{key}: {brief(text)}"
                with located(f"{names[row]}: "):
                    compiler = Compiler(line.scope, self.laws, {*self.words.terms, *places}, read)
                    tree = parse(text if isinstance(text, str) else repr(line.scope.number(text)))
                    programs[row] = compiler.program(tree)
        return Sources(n, programs, names)

    def _line(self, line: LineKeys, first: int, pde: Pde) -> LineModel:
        sources = self.sources(f"{line.prefix}source", line.keys.get("source", [0] * len(line.w)), line)
        length = pde.domain.length
        breaks = set(pde.domain.breaks).union(*(own.breaks(length) for own in sources.programs.values()))
        return LineModel(line, first, replace(pde, domain=Domain.of(length, breaks)), sources)

    def _equation(self, kind: str, number: int, text: str) -> Equation:
        name = f"{kind}: {brief(text)}"
        with located(f"{name}: "):
            program = self.compiled(parse(text) if kind == "sensor" else Node("chain", "-", sides(text)))
        if kind != "ode":
            refuse_rate(name, program.inputs)
        return Equation(kind, number, name, program)
