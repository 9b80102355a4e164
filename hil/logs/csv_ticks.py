"""Reads another logger's CSV file as the ticks of a run."""

import os
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hil.logs.csv_columns import FLAGS, Columns, Layout
from runtime.compensator import Compensator
from runtime.errors import InputError
from runtime.files.csv_table import CsvTable
from runtime.files.text import open_text
from runtime.log.layout import STATES, Flag, Records, record_dtype


def read_ticks(
    path: str | os.PathLike[str], c: Compensator, columns: Columns
) -> Iterator[tuple[Records, Layout]]:
    """The rows in parts, as a log's records, and the columns that they came from. What it lacks is NaN."""
    try:
        with open_text(path) as stream:
            table = CsvTable(stream, delimiter=columns.delimiter, decimal=columns.decimal)
            layout, clock, done = Layout(table, c, columns), None, 0
            found, seen = layout.found, np.zeros(c.n_y, bool)
            if "t" in found:
                clock = _Clock(layout.labels[found["t"][0]], layout.time_unit_s, c.rate_hz)
            ends = np.cumsum([len(indices) for indices in found.values()])[:-1]
            numbers = [k + 1 for indices in found.values() for k in indices]
            # With no time to go by, an empty row is a tick like any other.
            for block in table.blocks(numbers, missing=True, empty=not clock):
                values = dict(zip(found, np.split(block, ends, axis=1), strict=True))
                seen |= np.isfinite(values["y"]).any(axis=0)
                records = _records(values, c, done)
                if clock:
                    clock.check(values["t"][:, 0], done)
                yield records, layout
                done += len(block)
            if not seen.all():
                raise InputError(f"column {layout.labels[found['y'][seen.argmin()]]!r} has no values of y")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


class _Clock:
    """Refuses rows that are not a tick apart, since a compensator is right at its own rate only."""

    def __init__(self, heading: str, unit_s: float, rate_hz: float) -> None:
        self.heading, self.rate_hz, self.unit = heading, rate_hz, unit_s
        self.last: list[float] = []

    def check(self, times: NDArray[np.float64], done: int) -> None:
        steps = np.diff([*self.last, *times]) * self.unit * self.rate_hz
        wrong = np.flatnonzero(~(np.abs(steps - 1) < 0.5))
        if len(wrong):
            where, step = f"before data row {done + wrong[0] + 2 - len(self.last)}", steps[wrong[0]]
        elif len(steps) and abs(steps.sum() - len(steps)) > 1 + len(steps) / 1000:
            where, step = "on average", steps.mean()
        else:
            self.last = [times[-1]]
            return
        raise InputError(
            f"column {self.heading!r} steps by {step / self.rate_hz:.6g} s {where}, and a tick is "
            f"{1 / self.rate_hz:.6g} s; give one row a tick, design for the file's rate, or pass --time none"
        )


def _records(values: dict[str, NDArray[np.float64]], c: Compensator, done: int) -> Records:
    records = np.zeros(len(values["y"]), record_dtype(c.n_y, c.n_u, c.n_r))
    records["tick"] = done + np.arange(len(records))
    for field in ("y", "u", "applied"):
        records[field] = values.get(field, np.nan)
    records["reference"] = values.get(
        "reference", schedule(records["tick"] / c.rate_hz) if (schedule := c.ramped_schedule) else 0
    )
    for field in values.keys() & {"t", "u", "reference", "state", *FLAGS}:
        if len(blank := np.flatnonzero(np.isnan(values[field]).any(axis=1))):
            raise InputError(
                f"data row {done + blank[0] + 1} has no {field}; fill it in, or remove a row that is no tick"
            )
    records["state"] = values["state"][:, 0] if "state" in values else STATES.index("armed")
    records["flags"] = ~np.isfinite(records["y"]).all(axis=1) * int(Flag.LOST | Flag.MISSED)
    for field in values.keys() & set(FLAGS):
        records["flags"] |= (values[field][:, 0] != 0) * np.uint16(Flag[field.upper()])
    return records
