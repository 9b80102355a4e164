"""Entries given by a column of a CSV table, or in pieces."""

import io
import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from offline_design.errors import PlantError, brief, located
from offline_design.expressions.profiles import Array, Entry, Profile, Z, combined
from offline_design.expressions.scope import Scope, apply, real
from offline_design.expressions.splines import Interpolation, Spline
from offline_design.plant.domain import MAX_BREAKS
from offline_design.plantfile.sections.base import Number, Section, Vector
from runtime.files.csv_numbers import is_number
from runtime.files.csv_table import CsvTable, Row
from runtime.files.text import plain_lines, read_text

MAX_TABLE_BYTES = 8 * 1024 * 1024
MAX_TABLES = 64
MAX_ROWS = 10_000
MAX_VALUES = 400_000

# A table this many times too long or too short is taken to be in another unit. A metre has 3.28 feet.
OTHER_UNIT = 3
WRONG_SCALE = 100
# Without a unit of length, a capital Z is as likely to be an impedance.
_Z_HEADING = re.compile(r"z\s*($|[\[(])|Z\s*[\[(](?i:[mck]?m|ft|in)[\])]")


class _TableEntry(Section):
    table: str
    column: str | int | None = None
    z_column: str | int | None = None
    scale: Number = 1.0
    z_scale: Number | None = None
    interpolation: Literal["cubic", "linear", "step"] = "cubic"
    decimal: Literal[".", ","] | None = None
    delimiter: Literal[",", ";", "\t", "|", " "] | None = None


class _PiecewiseEntry(Section):
    breaks: Vector
    pieces: list[Any]


class Tables:
    """The CSV tables of one plant file: `texts` by name, to which those read from `folder` are added."""

    def __init__(self, texts: Mapping[str, str], folder: Path | None = None) -> None:
        self.texts, self._folder = dict(texts), folder
        self._parsed: dict[tuple[object, ...], tuple[CsvTable, list[Row]]] = {}
        self._values = 0

    def close(self) -> None:
        """Read no more files, and drop what was kept to read each table only once."""
        self._folder, self._parsed, self._values = None, {}, 0

    def entry(self, given: Mapping[str, Any], scope: Scope, span: tuple[float, float] | None = None) -> Entry:
        """The profile of {table = ...} or {breaks = ..., pieces = ...}. It must cover `span`."""
        length = scope.number(scope.names.get("length", 1.0))
        span = span or (0.0, length)
        if "pieces" in given or "breaks" in given:
            return self._piecewise(_PiecewiseEntry.read("piecewise", given, scope), scope, span)
        entry = _TableEntry.read("table entry", given, scope)
        with located(f"{entry.table}: "):
            z, values = self._columns(entry)
            z = z if entry.z_scale is None else z * entry.z_scale
            profile = _curve(z, values, entry.interpolation, span)
            _check_unit(z, entry.z_scale, span, length)
        return profile if entry.scale == 1 else real(apply(np.multiply, profile, entry.scale))

    def _piecewise(self, entry: _PiecewiseEntry, scope: Scope, span: tuple[float, float]) -> Entry:
        if len(entry.pieces) != len(entry.breaks) + 1:
            raise PlantError(
                f"has {len(entry.breaks)} break(s) and {len(entry.pieces)} piece(s); "
                "give one more piece than breaks"
            )
        if len(entry.breaks) > MAX_BREAKS:
            raise PlantError(f"has more breaks than the limit of {MAX_BREAKS}; use fewer pieces, or a table")
        spans = list(itertools.pairwise([span[0], *entry.breaks, span[1]]))
        if any(low >= high for low, high in spans):
            raise PlantError(
                f"has breaks at {brief(list(entry.breaks))}; give them in rising order, "
                f"strictly between {span[0]:g} and {span[1]:g}"
            )
        pieces = []
        for number, (piece, part) in enumerate(zip(entry.pieces, spans, strict=True), 1):
            with located(f"piece {number}: "):
                pieces.append(
                    self.entry(piece, scope, part) if isinstance(piece, Mapping) else scope.entry(piece)
                )
        return combined(_Choice(entry.breaks), [Z, *pieces], knots=entry.breaks)

    def _columns(self, entry: _TableEntry) -> tuple[Array, Array]:
        key = (entry.table, entry.delimiter, entry.decimal)
        if key not in self._parsed:
            table = CsvTable(
                io.StringIO(self._text(entry.table)), delimiter=entry.delimiter, decimal=entry.decimal
            )
            self._parsed[key] = table, list(itertools.islice(table.rows(), MAX_ROWS + 1))
        table, rows = self._parsed[key]
        self._values += len(rows)
        if len(rows) > MAX_ROWS or self._values > MAX_VALUES:
            raise PlantError(
                f"is over the limit of {MAX_ROWS} rows, or of {MAX_VALUES} values in all entries; thin it"
            )
        if table.width < 2:
            raise PlantError("has one column; give z and the values, parted by commas, semicolons or tabs")
        z, values = table.numbers(rows, _chosen_columns(entry, table, rows)).T
        line, cells = rows[-1]
        sums = [z[:-1].sum(), values[:-1].sum()]
        if len(z) > 3 and not all(map(is_number, cells)) and np.allclose([z[-1], values[-1]], sums, 1e-3, 0):
            raise PlantError(f"line {line}: holds the totals of the rows above it; remove it")
        steps = np.diff(z) * np.sign(z[-1] - z[0])
        for k in np.flatnonzero(steps < 0):
            raise PlantError(f"line {rows[k + 1][0]}: z = {z[k + 1]:g} follows {z[k]:g}; sort the rows by z")
        for k in np.flatnonzero((steps[1:] == 0) & (steps[:-1] == 0)):
            raise PlantError(
                f"line {rows[k + 2][0]}: z = {z[k]:g} comes three times; give it twice, for a jump, or once"
            )
        return z, values

    def _text(self, name: str) -> str:
        if name not in self.texts:
            if self._folder is None:
                raise PlantError(
                    "is not among the tables given; load the plant from its file, or pass tables="
                )
            if len(self.texts) >= MAX_TABLES:
                raise PlantError(f"is over the limit of {MAX_TABLES} tables; put several columns in one")
            self.texts[name] = read_text(self._folder / name.replace("\\", "/"), MAX_TABLE_BYTES)
        if sum(map(len, self.texts.values())) > MAX_TABLE_BYTES:
            raise PlantError(
                f"takes the tables over the limit of {MAX_TABLE_BYTES >> 20} MiB in all; thin them"
            )
        return plain_lines(self.texts[name])


def _chosen_columns(entry: _TableEntry, table: CsvTable, rows: list[Row]) -> tuple[int, int]:
    """The indices of the positions and of the values. A first column may be no more than a row's number."""
    if entry.column is None and table.width > 2:
        raise PlantError(f'has the columns {brief(table.names)}; choose one with column = "..."')
    index = None if entry.column is None else table.index(entry.column)
    if entry.z_column is not None:
        z_index = table.index(entry.z_column)
    else:
        headed = {k for cells in table.headings for k, cell in enumerate(cells) if _Z_HEADING.match(cell)}
        headed -= {index}
        numeric = [k for k in range(table.width) if any(is_number("".join(x[k : k + 1])) for _, x in rows)]
        if len(headed) != 1 and len(numeric) > 2:
            raise PlantError(
                f'has the columns {brief(table.names)}; choose that of the positions with z_column = "..."'
            )
        # A number may have been counted from 0, but a heading leaves no doubt about the other column.
        if len(numeric) == 2 and numeric[0] == index and not str(entry.column).isdecimal():
            numeric.reverse()
        z_index = headed.pop() if len(headed) == 1 else numeric[0] if len(numeric) == 2 else 0
    if index == z_index:
        raise PlantError(
            f"column {index + 1} would be both the positions and the values; "
            "set column and z_column to two columns, by heading or counted from 1"
        )
    return z_index, 1 - z_index if index is None else index


def _check_unit(z: Array, z_scale: float | None, span: tuple[float, float], length: float) -> None:
    """Refuse a table that covers `span` only because its positions are in another unit."""
    if z_scale == 1 or not np.ptp(z):
        return
    limit = OTHER_UNIT if z_scale is None else WRONG_SCALE
    if np.ptp(z) > limit * length or limit * (z.max() - span[0]) < span[1] - span[0]:
        fix = (
            "set z_scale to the factor from its unit to that of the length, or to 1 if they are the same"
            if z_scale is None
            else f"check z_scale = {z_scale:g}, which multiplies its z, or make its rows end nearer to that"
        )
        raise PlantError(
            f"runs from z = {z.min():g} to {z.max():g}, but is needed from {span[0]:g} to {span[1]:g}; {fix}"
        )


@dataclass(frozen=True)
class _Choice:
    breaks: tuple[float, ...]

    def __call__(self, z: Array, *pieces: Array) -> Array:
        chosen = np.searchsorted(self.breaks, z, side="right")
        return np.asarray(np.array(np.broadcast_arrays(z, *pieces)[1:])[chosen, np.arange(len(z))])


def _curve(z: Array, values: Array, interpolation: Interpolation, span: tuple[float, float]) -> Profile:
    if z[0] > z[-1]:
        z, values = z[::-1], values[::-1]
    if interpolation == "step" and z[-1] < span[1]:
        z, values = np.append(z, span[1]), np.append(values, values[-1])
    slack = 1e-5 * (span[1] - span[0])
    if not (z[0] <= span[0] + slack and z[-1] >= span[1] - slack):
        raise PlantError(
            f"covers z = {z[0]:g} to {z[-1]:g}, but is needed from {span[0]:g} to {span[1]:g}; "
            "add rows, or set z_scale if its z has another unit"
        )
    with np.errstate(all="ignore"):
        spline = Spline.through(z, values, interpolation)
        if interpolation == "cubic":
            _check_swing(spline, z, values)
            knots = z[1:][np.diff(z) == 0]
        else:
            level, slope = spline.powers[:2]
            kinks = ~np.isclose(slope[1:], slope[:-1], rtol=1e-9, atol=0)
            ends = level[:-1] + slope[:-1] * np.diff(spline.starts)
            knots = spline.starts[1:][kinks | (np.abs(level[1:] - ends) > 1e-12 * np.abs(level).max())]
    return Profile(spline, knots=frozenset(knots.tolist()), cost=10)


def _check_swing(spline: Spline, z: Array, values: Array) -> None:
    """A spline through a sudden step invents values that nobody measured."""
    middles = (z[1:] + z[:-1]) / 2
    curve, low, high = spline(middles), values.min(), values.max()
    beyond = np.maximum(low - curve, curve - high) > 0.25 * (high - low) + 1e-12 * abs(high)
    for k in np.flatnonzero(beyond | ((low * high > 0) & (curve * low <= 0))):
        raise PlantError(
            f"a cubic curve through it swings to {curve[k]:.4g} at z = {middles[k]:g}, far outside the data; "
            'add rows there, repeat a z to mark a jump, or set interpolation = "linear"'
        )
