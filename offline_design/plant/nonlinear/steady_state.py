"""Finds the steady state that has the values given under [operating_point], by Newton's method.

Each line is cut into cells, with the midpoint rule in each. A step eliminates the cells, which leaves a small
system in the w at the start of each line, xi and u.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from offline_design.errors import PlantError
from offline_design.expressions.profiles import Array
from offline_design.expressions.programs import Program, Tangent
from offline_design.expressions.splines import Spline
from offline_design.plant.nonlinear.model import LineModel, Model
from offline_design.plant.physical.equations import Term

CELLS = (256, 1024, 4096)  # of each line; more while a steep profile needs them
PRECISION = 1e-4  # that the cells are to give
SETTLED = 15 * PRECISION  # a change with four times the cells, which leaves a fifteenth of it
STARTS = (1.0, 1e-3, 0.0, 1e3, -1.0)  # of each signal that has no guess, one after another
MOST_STEPS = 60
ROUNDING = 1e-12  # of the size of an equation's terms
AGREEMENT = 1e-3  # of a value that the others already fix


class Condition(NamedTuple):
    """`program` is to have the value `target`. It is `given` if it comes from [operating_point]."""

    name: str
    program: Program[Term]
    target: float = 0.0
    given: bool = False


@dataclass(frozen=True, eq=False)
class State:
    """Absolute values. Each line has its `w` at the `shares` of its length, which hold each break twice."""

    shares: tuple[Array, ...]
    w: tuple[Array, ...]
    xi: Array
    u: Array
    doubt: float = 0.0  # if even the finest cells do not resolve it, its `distance` from the coarser state

    @property
    def ends(self) -> Array:
        """xi, u, and w at both ends of each line."""
        return np.concatenate([self.xi, self.u, *(w[[0, -1]].ravel() for w in self.w)])

    def profile(self, line: int, shares: Array) -> Array:
        """A row [w; xi] for each of these shares of a line's length."""
        return np.hstack([self._splines[line](shares), np.tile(self.xi, (len(shares), 1))])

    def value(self, model: Model, term: Term) -> float:
        if term.kind != "w":
            return 0.0 if term.kind == "rate" else float(getattr(self, term.kind)[term.number])
        line, variable, share = model.place(term)
        return float(np.interp(share, self.shares[line], self.w[line][:, variable]))

    def tangent(self, model: Model, program: Program[Term], blurred: bool = False) -> Tangent:
        return program.tangent([self.value(model, term) for term in program.inputs], blurred=blurred)

    def distance(self, coarse: "State") -> float:
        """The largest difference in any signal, over the largest value of that signal."""
        pairs = list(zip([*self.xi, *self.u], [*coarse.xi, *coarse.u], strict=True))
        for shares, w, nodes, rough in zip(self.shares, self.w, coarse.shares, coarse.w, strict=True):
            pairs += [(np.interp(nodes, shares, a), b) for a, b in zip(w.T, rough.T, strict=True)]
        sizes = np.array([np.abs(pair).max() for pair in pairs])
        changes = np.array([np.abs(a - b).max() for a, b in pairs])
        counts = changes > 1e-13 * sizes.max()  # a signal that is zero differs only by the others' rounding
        return float((changes[counts] / sizes[counts]).max(initial=0))

    def moved(self, step: "State", share: float) -> "State":
        w = tuple(_sum(own, share * change) for own, change in zip(self.w, step.w, strict=True))
        return State(self.shares, w, _sum(self.xi, share * step.xi), _sum(self.u, share * step.u))

    @cached_property
    def _splines(self) -> list[Spline]:
        return [Spline.through(shares, w) for shares, w in zip(self.shares, self.w, strict=True)]


class Cells(NamedTuple):
    """A line's cells in some state. `residual` is w_t times the `width`, and `slopes` are in [w; xi]."""

    z: Array
    width: Array
    Lambda: Array
    slopes: Array
    residual: Array
    size: Array

    @classmethod
    def of(cls, line: LineModel, shares: Array, w: Array, xi: Array) -> "Cells":
        z, width = line.length * (shares[1:] + shares[:-1]) / 2, line.length * np.diff(shares)[:, None]
        middle = np.hstack([(w[1:] + w[:-1]) / 2, np.tile(xi, (len(z), 1))])
        Lambda, linear = line.pde.Lambda(z), np.concatenate([line.pde.A(z), line.pde.C1(z)], axis=2)
        Lambda = Lambda if Lambda.ndim == 3 else Lambda[:, :, None] * np.eye(w.shape[1])
        source, slopes, size = line.sources.tangent(z, middle)
        residual = _each(Lambda, np.diff(w, axis=0)) + width * (_each(linear, middle) + source)
        size = _each(np.abs(Lambda), np.abs(w[1:])) + width * (_each(np.abs(linear), np.abs(middle)) + size)
        return cls(z, width, Lambda, linear + _finite(slopes), residual, size)

    @property
    def error(self) -> float:
        """About the midpoint rule's relative error in the steepest solution that the line could have."""
        rates = np.linalg.eigvals(np.linalg.solve(self.Lambda, self.slopes[:, :, : self.residual.shape[1]]))
        return float((np.abs(self.width * rates).max(axis=1) ** 3).sum() / 12)

    def carried(self) -> Array:
        """The change of w at each node, as a matrix on [the change at the first node; that of xi; 1]."""
        n, size = self.residual.shape[1], self.slopes.shape[2] + 1
        slopes = self.width[:, :, None] * self.slopes
        residual = _beyond_rounding(self.residual, self.size)[:, :, None]
        known = np.concatenate([self.Lambda - slopes[:, :, :n] / 2, -slopes[:, :, n:], -residual], axis=2)
        products = np.tile(np.eye(size), (len(self.z) + 1, 1, 1))
        products[1:, :n] = np.linalg.solve(self.Lambda + slopes[:, :, :n] / 2, known)
        reach = 1
        while reach < len(products):
            products[reach:] = products[reach:] @ products[:-reach]
            reach *= 2
        return products[:, :n]


def steady_state(model: Model, given: Sequence[Condition], guess: Mapping[Term, float]) -> State:
    """The steady state with the `given` values, searched for from the `guess`."""
    state, distance = None, np.inf
    for cells in CELLS:
        coarse, trial = state, _on_cells(model, given, guess, cells)
        state = trial.state
        if sum(own.error for own in trial.cells) <= PRECISION:
            return state
        if coarse:
            distance = state.distance(coarse)
            if distance <= SETTLED and np.allclose(coarse.ends, state.ends, rtol=SETTLED, atol=0):
                return state
    return replace(trial.state, doubt=distance if distance > 10 * SETTLED else 0.0)


def _on_cells(model: Model, given: Sequence[Condition], guess: Mapping[Term, float], cells: int) -> "_Trial":
    own = [Condition(f"plant.{e.name}", e.program) for e in model.equations if e.kind != "sensor"]
    conditions = [*sorted(own, key=lambda condition: not condition.program.is_affine), *given]
    bare = [replace(line, sources=replace(line.sources, programs={})) for line in model.lines]
    linear = replace(model, lines=tuple(bare)), [c for c in conditions if c.program.is_affine]
    trials = []
    with np.errstate(all="ignore"):
        for value in STARTS:
            start = _uniform(model, conditions, guess, value, cells)
            trials.append(_search(_Trial(model, conditions, start.moved(_Trial(*linear, start).step, 1))))
            if trials[-1].is_steady and not trials[-1].objection:
                return trials[-1]
        for trial in (trial for trial in trials if trial.is_steady):
            raise PlantError(trial.objection)
        worst = max(trials, key=lambda trial: trial.is_finite).worst
    raise PlantError(
        f"no steady state was found with these values, as {worst} is not met; check them, or say where to "
        "search with guess = { name = value }"
    )


def _uniform(
    model: Model, conditions: Sequence[Condition], guess: Mapping[Term, float], value: float, cells: int
) -> State:
    def values(kind: str, first: int, count: int) -> Array:
        return np.array([guess.get(Term(kind, first + k), value) for k in range(count)])

    read = [model.place(term) for c in conditions for term in c.program.inputs if term.kind == "w"]
    shares, w = [], []
    for k, line in enumerate(model.lines):
        domain = line.pde.domain
        cuts = [*domain.breaks, *(share * line.length for owner, _, share in read if owner == k)]
        shares.append(domain.of(line.length, cuts).nodes(cells)[1] / line.length)
        w.append(np.tile(values("w", line.first, line.sources.n), (len(shares[-1]), 1)))
    return State(tuple(shares), tuple(w), values("xi", 0, model.n_xi), values("u", 0, len(model.named["u"])))


def _search(trial: "_Trial") -> "_Trial":
    for _ in range(MOST_STEPS):
        if not trial.is_finite or not (
            better := trial.off_the_flat() if trial.is_stalled else trial.improved()
        ):
            break
        trial = better
    return trial


class _Trial:
    """How far a `state` is from steady, and Newton's step from it."""

    def __init__(
        self, model: Model, conditions: Sequence[Condition], state: State, blurred: bool = False
    ) -> None:
        self.model, self.conditions, self.state = model, conditions, state
        lines = zip(model.lines, state.shares, state.w, strict=True)
        self.cells = [Cells.of(line, shares, w, state.xi) for line, shares, w in lines]
        self.tangents = [state.tangent(model, condition.program, blurred) for condition in conditions]
        errors = [found.value - c.target for found, c in zip(self.tangents, conditions, strict=True)]
        self.errors = np.concatenate([errors, *(cells.residual.ravel() for cells in self.cells)])
        self.sizes = np.concatenate([[t.size for t in self.tangents], *(c.size.ravel() for c in self.cells)])
        self.is_finite = bool(np.isfinite(self.errors).all())

    @property
    def is_steady(self) -> bool:
        return self.is_finite and not _beyond_rounding(self.errors, self.sizes)[self._binding].any()

    @property
    def is_stalled(self) -> bool:
        """Whether all is met that Newton's step can mend."""
        return not np.delete(_beyond_rounding(self.errors, self.sizes), self._elimination.spare).any()

    @property
    def worst(self) -> str:
        shares = np.where(np.isfinite(self.errors), _finite(np.abs(self.errors) / self.sizes), np.inf)
        return self.conditions[k].name if (k := int(shares.argmax())) < len(self.conditions) else "the PDE"

    @cached_property
    def step(self) -> State:
        return self._change(self._elimination.solution)

    def _change(self, unknowns: Array) -> State:
        changes = np.append(unknowns, 1)
        xi, u = np.split(changes[len(self.model.named["w"]) : -1], [self.model.n_xi])
        return State(self.state.shares, tuple(own @ changes for own in self._carried), xi, u)

    def improved(self) -> "_Trial | None":
        """After the longest part of the step that lessens the errors, or else the longest that is finite."""
        fallback = None
        for share in 0.5 ** np.arange(12):
            other = _Trial(self.model, self.conditions, self.state.moved(self.step, share))
            sizes = np.maximum(self.sizes, other.sizes)
            before, after = (_finite(t.errors / sizes)[self._binding] for t in (self, other))
            if other.is_finite and after @ after < before @ before:
                return other
            fallback = fallback or (other if other.is_finite else None)
        return fallback

    def off_the_flat(self) -> "_Trial | None":
        """Out of a dead band or a shut check valve, if that is why a condition cannot be met."""
        free = self._elimination.free
        if not (free and _beyond_rounding(self.errors, self.sizes).any()):
            return None
        blurred = _Trial(self.model, self.conditions, self.state, blurred=True)._elimination
        step = self._change(self._elimination.along_free @ blurred.solution[free])
        for share in 4.0 ** np.arange(20 if len(blurred.free) < len(free) else 0):
            other = _Trial(self.model, self.conditions, self.state.moved(step, share))
            if other.is_finite and len(other._elimination.free) < len(free):
                return other
        return None

    @cached_property
    def objection(self) -> str:
        """To a steady state that is not the only one nearby, or lacks a given value that was not needed."""
        names = [f"{w.name}(0)" for w in self.model.named["w"]]
        names += [signal.name for group in ("xi", "u") for signal in self.model.named.get(group, ())]
        if free := [names[k] for k in self._elimination.free]:
            return (
                f"does not fix one steady state, as {', '.join(free[:8])} may still vary; give "
                f"{len(free)} more value(s), of an input, a state or a measurement"
            )
        for k in self._elimination.spare:
            condition, value = self.conditions[k], float(self.tangents[k].value)
            if abs(self.errors[k]) > AGREEMENT * self.sizes[k] and condition.given:
                return (
                    f"{condition.name} is given as {condition.target:.6g}, but the equations and the values "
                    f"before it make it {value:.6g}; correct it, or leave it out"
                )
        return ""

    @cached_property
    def _binding(self) -> np.ndarray:
        """Which of the errors must vanish: all but those of the given values that are not needed."""
        binding = np.ones(len(self.errors), bool)
        binding[[k for k in self._elimination.spare if self.conditions[k].given]] = False
        return binding

    @cached_property
    def _carried(self) -> list[Array]:
        """For each line, the change of w at each node, as a matrix on [the unknowns; 1]."""
        n_w, n_xi, matrices = len(self.model.named["w"]), self.model.n_xi, []
        for line, cells in zip(self.model.lines, self.cells, strict=True):
            own = cells.carried()
            matrices.append(np.zeros((*own.shape[:2], n_w + n_xi + len(self.state.u) + 1)))
            columns = [*range(line.first, line.first + own.shape[1]), *range(n_w, n_w + n_xi), -1]
            matrices[-1][:, :, columns] = own
        return matrices

    @cached_property
    def _elimination(self) -> "_Elimination":
        state, n_w = self.state, len(self.model.named["w"])
        unknowns = np.concatenate([*(w[0] for w in state.w), state.xi, state.u])
        rows = np.zeros((len(self.conditions), len(unknowns) + 1))
        rows[:, -1] = _beyond_rounding(self.errors, self.sizes)[: len(rows)]
        for row, condition, tangent in zip(rows, self.conditions, self.tangents, strict=True):
            for term, slope in zip(condition.program.inputs, map(_finite, tangent.slopes), strict=True):
                if term.kind == "w":
                    line, variable, share = self.model.place(term)
                    node = np.abs(state.shares[line] - share).argmin()
                    row[:] = _sum(row, slope * self._carried[line][node, variable])
                elif term.kind != "rate":
                    column = n_w + term.number + len(state.xi) * (term.kind == "u")
                    row[column] = _sum(row[column], slope)
        return _eliminate(rows, np.where(unknowns != 0, np.abs(unknowns), 1))


class _Elimination(NamedTuple):
    solution: Array
    spare: list[int]  # the rows that say nothing new
    free: list[int]  # the unknowns that no row fixes
    along_free: Array  # (unknown, free unknown) the ways to move that change no row


def _eliminate(rows: Array, sizes: Array) -> _Elimination:
    """Solve rows @ [x; 1] = 0, one row after another, so that the rank does not depend on anyone's units."""
    pivots: dict[int, int] = {}
    for k, row in enumerate(rows):
        if row[:-1].any():
            pivots[k] = column = int((np.abs(row[:-1]) * sizes).argmax())
            unit = row / row[column]
            rows[:] = _sum(rows, -np.outer(rows[:, column], unit))
            rows[k] = unit
    solved = np.eye(len(sizes), len(sizes) + 1)
    solved[list(pivots.values())] = -rows[list(pivots)]
    spare = [k for k in range(len(rows)) if k not in pivots]
    free = [k for k in range(len(sizes)) if k not in pivots.values()]
    return _Elimination(solved[:, -1], spare, free, solved[:, free])


def _sum(left: Array, right: Array) -> Array:
    """With exact zeros where the terms cancel."""
    return _beyond_rounding(left + right, np.abs(left))


def _beyond_rounding(values: Array, sizes: Array) -> Array:
    return np.where(np.abs(values) <= ROUNDING * sizes, 0.0, values)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _each(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("kij,kj->ki", matrices, vectors))
