"""The one reader of a logger's or an instrument's file, for `replay` and `identify`."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.logs.csv_columns import Columns, Layout
from hil.logs.csv_time import ClockTimes
from runtime.errors import InputError
from runtime.files.csv_table import CsvTable, Row
from runtime.files.text import open_text

Values = dict[str, NDArray[np.float64]]


def read_rows(
    path: str | os.PathLike[str], signals: Mapping[str, Any], columns: Columns, owner: str = "compensator"
) -> Iterator[tuple[Values, Layout]]:
    """The rows in blocks: (rows, channels) for each field that the file has, and NaN for an empty cell.

    "t" is in seconds, and rises. Refusals leave the file's name to the caller.
    """
    with open_text(path) as stream:
        table = CsvTable(stream, delimiter=columns.delimiter, decimal=columns.decimal)
        layout = Layout(table, signals, columns, owner)
        found = {field: indices for field, indices in layout.found.items() if field != "t"}
        ends = np.cumsum([len(indices) for indices in found.values()])[:-1]
        clock = _Time(table, layout) if layout.is_timed else None
        seen = np.zeros(len(found["y"]), bool)
        # With no time column to go by, an empty row is a sample like any other.
        for rows in table.row_blocks(empty="t" not in layout.found):
            block = table.numbers(rows, [k for indices in found.values() for k in indices], missing=True)
            values = dict(zip(found, np.split(block, ends, axis=1), strict=True))
            seen |= np.isfinite(values["y"]).any(axis=0)
            yield values | ({"t": clock.seconds(rows)[:, None]} if clock else {}), layout
        if not seen.all():
            raise InputError(f"column {layout.labels[found['y'][seen.argmin()]]!r} has no values of y")


class _Time:
    """The time of each row, a block at a time."""

    def __init__(self, table: CsvTable, layout: Layout) -> None:
        self._table, self._layout, self._clock = table, layout, ClockTimes()
        self._done, self._last = 0, -np.inf

    def seconds(self, rows: Sequence[Row]) -> NDArray[np.float64]:
        layout = self._layout
        if "t" not in layout.found:
            times = (self._done + np.arange(len(rows))) * layout.time_unit_s
        elif layout.has_clock_times:
            times = np.array([self._clock_time(*row) for row in rows])
        else:
            times = self._table.numbers(rows, layout.found["t"], missing=True)[:, 0] * layout.time_unit_s
        if len(blank := np.flatnonzero(np.isnan(times))):
            row = self._done + blank[0] + 1
            raise InputError(f"data row {row} has no t; fill it in, or remove a row that is no sample")
        if len(wrong := np.flatnonzero(np.diff(times, prepend=self._last) <= 0)):
            raise InputError(
                f"line {rows[wrong[0]][0]}: the time in {layout.time_label!r} does not rise; sort the rows, "
                "save the time with more digits, or pass --time none to take each row as a tick"
            )
        self._done, self._last = self._done + len(rows), times[-1]
        return np.asarray(times, float)

    def _clock_time(self, line: int, cells: list[str]) -> float:
        index = self._layout.found["t"][0]
        cell = cells[index] if index < len(cells) else ""
        try:
            return self._clock.seconds(cell)
        except InputError as error:
            raise InputError(
                f"line {line}, column {self._layout.time_label!r}: {cell[:40]!r} {error}"
            ) from None
