"""Solves a physical model's equations for the waves that enter, which gives its boundary system."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from offline_design.errors import PlantError
from offline_design.expressions.profiles import Array
from offline_design.plant.domain import is_singular
from offline_design.plant.network import Line
from offline_design.plant.physical.equations import Equations, Form, Term
from offline_design.plant.segment import Indices, Segment
from offline_design.plant.structure import BoundarySystem, reachable


class _Face(NamedTuple):
    """One end of a segment, where w is `basis` times the `signals`."""

    line: Line
    z: float
    basis: Array
    signals: Indices  # among [xi; leaving; u; entering]
    entering: Indices  # those of them that enter here

    @property
    def name(self) -> str:
        return f"z = {'length' if self.z else 0}" + (self.line.name and f" of {self.line.name}")


class Joints:
    """The ends of all segments. Every linear form becomes a row on the signals [xi; leaving; u; entering]."""

    def __init__(
        self, lines: Sequence[Line], segments: Sequence[Segment], names: Sequence[str], n_xi: int, n_u: int
    ) -> None:
        self._lines, self._segments, self._names, self._n_xi = lines, segments, names, n_xi
        self._starts = np.cumsum([0, *(segment.n for segment in segments)])
        self._n = int(self._starts[-1])
        self._known = n_xi + self._n + n_u
        # Each signal in terms of the known ones. The entering waves are filled in as they are solved for.
        self._solved = np.eye(self._known + self._n, self._known)
        self._owners = [line for line in lines for _ in range(line.n)]
        self._faces = {
            (k, side): self._face(line, k, side) for line in lines for k in line.segments for side in (0, 1)
        }

    def system(self, equations: Equations) -> BoundarySystem:
        """The boundary system, or a refusal that starts with the key."""
        for line in self._lines:
            for k in line.segments[1:]:
                self._join(self._faces[k - 1, 1], self._faces[k, 0])
        for ends, forms in self._groups(equations.conditions):
            self._fix(ends, self._rows(forms))
        if len(equations.ode) != self._n_xi:
            raise PlantError(
                f"ode: has {len(equations.ode)} equation(s); give one for each of the {self._n_xi} in "
                "signals.xi"
            )
        mass = np.array(
            [[form.get(Term("rate", k), 0.0) for k in range(self._n_xi)] for form in equations.ode]
        )
        mass = mass.reshape(self._n_xi, self._n_xi)
        if self._n_xi and is_singular(mass):
            raise PlantError(
                "ode: does not give the rate of each state; write name' = ... for each of signals.xi"
            )
        rates = -_product(
            np.linalg.inv(mass).astype(float), _product(self._rows(equations.ode), self._solved)
        )
        y = _product(self._rows(equations.sensor), self._solved)
        return BoundarySystem.split(np.vstack([rates, self._solved[self._known :], y]), self._n_xi, self._n)

    def _face(self, line: Line, k: int, side: int) -> _Face:
        segment = self._segments[k]
        (z,), (basis,) = segment.user_view([side * segment.length])
        enters = np.isin(np.arange(segment.n), segment.positive if z else segment.negative)
        signals = self._starts[k] + np.arange(segment.n) + np.where(enters, self._known, self._n_xi)
        return _Face(line, float(line.edges[k - line.segments.start + side]), basis, signals, signals[enters])

    def _face_of(self, term: Term) -> _Face:
        line = self._owners[term.number]
        edge = int(np.abs(line.edges - term.at).argmin())
        return self._faces[(line.segments[edge - 1], 1) if edge else (line.segments[0], 0)]

    def _rows(self, forms: Sequence[Form]) -> Array:
        rows = np.zeros((len(forms), len(self._solved)))
        for row, form in zip(rows, forms, strict=True):
            terms = [term for term in form if term.kind != "rate"]
            signals = np.zeros((len(terms), len(row)))
            for signal, term in zip(signals, terms, strict=True):
                if term.kind == "w":
                    face = self._face_of(term)
                    signal[face.signals] = face.basis[term.number - face.line.variables.start]
                else:
                    signal[term.number + (self._n_xi + self._n) * (term.kind == "u")] = 1
            row[:] = _product(np.array([form[term] for term in terms]), signals)
        return rows

    def _join(self, left: _Face, right: _Face) -> None:
        """w is continuous across a cut."""
        rows = np.zeros((len(left.basis), len(self._solved)))
        rows[:, left.signals], rows[:, right.signals] = left.basis, -right.basis
        if not self._solve(rows, np.concatenate([left.entering, right.entering])):
            raise PlantError(
                f"{left.line.name and f'segments.{left.line.name}.'}Lambda: turns a wave round at z = "
                f"{left.z:.6g}, so w cannot be continuous there; keep each speed's sign across a jump"
            )

    def _solve(self, rows: Array, entering: Indices) -> bool:
        square = rows[:, entering]
        if len(entering) != len(rows) or is_singular(square, 1e-8):
            return False
        self._solved[entering] = -_product(np.linalg.inv(square).astype(float), _product(rows, self._solved))
        return True

    def _groups(self, conditions: list[tuple[str, Form]]) -> list[tuple[list[_Face], list[Form]]]:
        """The lines' ends, gathered with the conditions that tie them together."""
        ends = [
            self._faces[key]
            for line in self._lines
            for key in ((line.segments[0], 0), (line.segments[-1], 1))
        ]
        named = np.zeros((len(conditions), len(ends)), bool)
        for row, (key, form) in zip(named, conditions, strict=True):
            faces = [self._face_of(term) for term in form if term.kind == "w"]
            row[:] = [any(face is end for face in faces) for end in ends]
            if not row.any():
                raise PlantError(
                    f"{key}: holds no distributed variable at an end; write one at z = 0 or z = length, "
                    "as in "
                    "name(0), or for a junction inside a line, make each side a segment of its own"
                )
        return [
            (
                [end for end, member in zip(ends, members, strict=True) if member],
                [form for (_, form), row in zip(conditions, named, strict=True) if row @ members],
            )
            for members in np.unique(reachable(named.T @ named), axis=0)[::-1]
        ]

    def _fix(self, ends: list[_Face], rows: Array) -> None:
        entering = np.concatenate([end.entering for end in ends])
        if not (len(rows) or len(entering)) or self._solve(rows, entering):
            return
        places, loose = " and ".join(end.name for end in ends), self._loose(ends, rows[:, entering], entering)
        if len(rows) != len(entering):
            spare = f"too many on {self._variables(ends, rows)}"
            raise PlantError(
                f"boundary: has {len(rows)} condition(s) at {places}, where {len(entering)} wave(s) enter, "
                + (f"which leaves {loose} open" if len(rows) < len(entering) else f"so there are {spare}")
                + "; give one for each wave that enters, or check the signs in Lambda"
            )
        raise PlantError(
            f"boundary: the conditions at {places} do not fix the waves that enter there, "
            f"which leaves {loose} "
            "open; they repeat each other, or fix a wave that leaves: check their signs"
        )

    def _loose(self, ends: list[_Face], square: Array, entering: Indices) -> str:
        """The variables that an entering wave can change without breaking a condition."""
        for axis in (1, 0, 1, 0):
            sizes = np.abs(square).max(axis=axis, initial=0, keepdims=True)
            square = square / np.where(sizes > 0, sizes, 1)
        _, strengths, directions = np.linalg.svd(np.vstack([square, np.zeros((1, len(entering)))]))
        free = np.abs(directions[np.count_nonzero(strengths > 1e-7) :]).max(axis=0, initial=0) > 1e-6
        marks = np.zeros((1, len(self._solved)))
        marks[0, entering[free] if free.any() else entering] = 1
        return self._variables(ends, marks)

    def _variables(self, ends: list[_Face], rows: Array) -> str:
        """The user's variables at these ends that share a wave with one of the `rows`."""
        names = [
            f"{name}({'length' if end.z else 0})"
            for end in ends
            for name, waves in zip(self._names[end.line.variables], end.basis, strict=True)
            if (waves * np.abs(rows[:, end.signals]).sum(axis=0)).any()
        ]
        return ", ".join(names[:8]) + ", ..." * (len(names) > 8)


def _product(left: Array, right: Array) -> Array:
    """left @ right, with exact zeros where its terms cancel, so that rounding cannot pose as a coupling."""
    result = left @ right
    return np.where(np.abs(result) > 1e-11 * (np.abs(left) @ np.abs(right)), result, 0.0)
