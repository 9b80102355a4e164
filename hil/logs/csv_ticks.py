"""Reads another logger's CSV file as the ticks of a run."""

import os
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hil.logs.csv_columns import FLAGS, Columns, Layout
from hil.logs.csv_rows import Values, read_rows
from runtime.compensator import Compensator
from runtime.errors import InputError
from runtime.log.layout import STATES, Flag, Records, record_dtype

MOST_TICKS_A_ROW = 100
_PART_TICKS = 200_000


def read_ticks(
    path: str | os.PathLike[str], c: Compensator, columns: Columns
) -> Iterator[tuple[Records, Layout, float | None]]:
    """The rows in parts, as a log's records, with NaN for what the file lacks. `demand` is the excitation.

    With each come the columns that it is from, and the rows' own rate if they had to be resampled.
    """
    try:
        clock: _Ticks | _Resampler | None = None
        done = 0
        for values, layout in read_rows(path, c.signals, columns):
            if "t" in values and clock is None:
                is_own = "state" in values or are_ticks(values["t"][:, 0], c.rate_hz)
                clock = (_Ticks if is_own else _Resampler)(str(layout.time_label), c.rate_hz)
            for part in clock.ticks(values) if clock else [values]:
                yield _records(part, c, done), layout, clock.rows_hz if clock else None
                done += len(part["y"])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def are_ticks(times: NDArray[np.float64], rate_hz: float) -> bool:
    """Whether rows at these times come at this rate, though some may be late or missing."""
    steps = np.diff(times) * rate_hz
    single = steps[np.abs(steps - 1) < 0.5]
    return 2 * len(single) >= len(steps) and not _drifts(single)


def _drifts(steps: NDArray[np.float64]) -> bool:
    return bool(abs(steps.sum() - len(steps)) > min(1, 0.05 * len(steps) + 0.4) + len(steps) / 1000)


class _Ticks:
    """Rows that are ticks. It refuses a gap, since the commands in it are not known."""

    rows_hz = None

    def __init__(self, heading: str, rate_hz: float) -> None:
        self._heading, self._rate_hz, self._done = heading, rate_hz, 0
        self._last: list[float] = []

    def ticks(self, values: Values) -> Iterator[Values]:
        steps = np.diff([*self._last, *values["t"][:, 0]]) * self._rate_hz
        if len(wrong := np.flatnonzero(~(np.abs(steps - 1) < 0.5))):
            self._refuse(steps[wrong[0]], f"before data row {self._done + wrong[0] + 2 - len(self._last)}")
        if _drifts(steps):
            self._refuse(steps.mean(), "on average")
        self._last, self._done = [values["t"][-1, 0]], self._done + len(values["t"])
        yield values

    def _refuse(self, step: float, where: str) -> None:
        raise InputError(
            f"column {self._heading!r} steps by {step / self._rate_hz:.6g} s {where}, and a tick is "
            f"{1 / self._rate_hz:.6g} s; give one row a tick, design for the file's rate, or pass --time none"
        )


class _Resampler:
    """Rows at another rate, read at each tick from the first row on, along straight lines between them."""

    def __init__(self, heading: str, rate_hz: float) -> None:
        self._heading, self._rate_hz, self._next = heading, rate_hz, 0
        self._last: Values = {}
        self._start = 0.0
        self.rows_hz: float | None = None

    def ticks(self, values: Values) -> Iterator[Values]:
        if self._last:
            values = {field: np.vstack([self._last[field], rows]) for field, rows in values.items()}
        else:
            self._start, self.rows_hz = values["t"][0, 0], float(1 / np.diff(values["t"][:, 0]).mean())
        self._last = {field: rows[-1:] for field, rows in values.items()}
        places = (values["t"][:, 0] - self._start) * self._rate_hz
        if (step := np.diff(places).max()) > MOST_TICKS_A_ROW:
            raise InputError(
                f"column {self._heading!r} steps by {step / self._rate_hz:.6g} s, which is over the limit of "
                f"{MOST_TICKS_A_ROW} ticks; if it is not in seconds, head it with its unit, as in t [ms]"
            )
        places = np.where(np.abs(places - places.round()) < 1e-6, places.round(), places)
        first, self._next = self._next, int(places[-1]) + 1
        for at in range(first, self._next, _PART_TICKS):
            ticks = np.arange(at, min(at + _PART_TICKS, self._next))
            yield {
                field: np.column_stack([np.interp(ticks, places, column) for column in rows.T])
                for field, rows in values.items()
            }


def _records(values: Values, c: Compensator, done: int) -> Records:
    records = np.zeros(len(values["y"]), record_dtype(c.n_y, c.n_u, c.n_r))
    records["tick"] = done + np.arange(len(records))
    for field in ("y", "u", "applied"):
        records[field] = values.get(field, np.nan)
    records["demand"] = values.get("excitation", 0)
    records["reference"] = values.get(
        "reference", schedule(records["tick"] / c.rate_hz) if (schedule := c.ramped_schedule) else 0
    )
    for field in values.keys() & {"u", "reference", "state", "excitation", *FLAGS}:
        if len(blank := np.flatnonzero(np.isnan(values[field]).any(axis=1))):
            raise InputError(
                f"data row {done + blank[0] + 1} has no {field}; fill it in, or remove a row that is no tick"
            )
    records["state"] = values["state"][:, 0] if "state" in values else STATES.index("armed")
    records["flags"] = ~np.isfinite(records["y"]).all(axis=1) * int(Flag.LOST | Flag.MISSED)
    for field in values.keys() & set(FLAGS):
        records["flags"] |= (values[field][:, 0] != 0) * np.uint16(Flag[field.upper()])
    return records
