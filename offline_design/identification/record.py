"""A record of u and y, and the evenly sampled pieces that it is cut into."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offline_design.plant.response.magnus import Real
from runtime.compensator import Compensator
from runtime.errors import InputError

FEWEST_ROWS = 24
_BRIDGED_ROWS = 8  # a gap this short never cuts a record


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """What a plant was given and what it answered, in the units of the plant file.

    Parameters
    ----------
    t : array_like, shape ``(rows,)``
        Rising times in seconds. They need not be even.
    y : array_like, shape ``(rows, n_y)``
        The measurements. NaN is a lost sample.
    u : array_like, shape ``(rows, n_u)``
        The input at the plant, after any latency.
    held : bool
        Whether u kept each row's value until the next, as a loop's does, and was not a smooth signal.
    name : str
        Its name in messages and plots.
    excitation : array_like, shape ``(rows, n_u)``, optional
        What was added to the compensator's demand at each tick.
    compensator : Compensator, optional
        The one that closed the loop. With the excitation, it keeps disturbances from biasing the fit.
    columns : dict, optional
        The headings that a file's signals were taken from.
    """

    t: Real
    y: Real
    u: Real
    held: bool = True
    name: str = "record"
    excitation: Real | None = None
    compensator: Compensator | None = None
    columns: dict[str, Any] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for key in ("t", "y", "u", *["excitation"] * (self.excitation is not None)):
            try:
                values = np.asarray(getattr(self, key), float)
            except (TypeError, ValueError):
                raise InputError(f"{self.name}: {key} must be an array of real numbers") from None
            values = values[:, None] if key != "t" and values.ndim == 1 else values
            if values.ndim != (1 if key == "t" else 2) or len(values) != np.size(self.t):
                raise InputError(f"{self.name}: {key} has the shape {values.shape}; give a row for each time")
            object.__setattr__(self, key, values)
        if len(wrong := np.flatnonzero(~(np.diff(self.t) > 0) | np.isinf(self.t[1:] + self.t[:-1]))):
            raise InputError(f"{self.name}: the time does not rise at row {wrong[0] + 2}; correct that row")


@dataclass(frozen=True, eq=False, repr=False)
class Piece:
    """A stretch of a record with a row every `period`. Where a y was `lost`, it is interpolated."""

    record: Record
    t: Real
    y: Real
    u: Real
    excitation: Real | None
    lost: NDArray[np.bool_]
    period: float
    held: bool
    resting: int = 0  # the first rows, which stand for the time before a record that starts at rest

    @property
    def duration(self) -> float:
        return len(self.t) * self.period

    @property
    def recorded(self) -> float:
        """The seconds of it that are from the record."""
        return (len(self.t) - self.resting) * self.period

    def after_rest(self, seconds: float, quiet: float) -> "Piece":
        """The piece after so many `seconds` at the level that y has for the first `quiet` seconds."""
        count = int(seconds / self.period) + 1

        def extended(values: Any, level: Any) -> Any:
            return np.concatenate([np.broadcast_to(level, (count, *values.shape[1:])), values])

        return replace(
            self,
            t=np.append(self.t[0] + self.period * np.arange(-count, 0), self.t),
            y=extended(self.y, self.y[self.t <= self.t[0] + quiet].mean(axis=0)),
            u=extended(self.u, self.u[0]),
            excitation=None if self.excitation is None else extended(self.excitation, self.excitation[0]),
            lost=extended(self.lost, False),
            resting=count,
        )

    def refilled(self, modelled: Real) -> "Piece":
        """With each lost y taken from the model, plus the error that the samples around it have."""
        error = interpolated(self.t, self.t, np.where(self.lost, np.nan, self.y - modelled))
        return replace(self, y=modelled + error)


def cut(record: Record, longest_gap: float) -> list[Piece]:
    """The pieces between gaps of more than `longest_gap` seconds, but for those of very few rows."""
    seen = np.flatnonzero(np.isfinite(record.y).all(axis=1) & np.isfinite(record.u).all(axis=1))
    if len(seen) < FEWEST_ROWS:
        return []
    steps = np.diff(record.t[seen])
    gaps = np.flatnonzero(steps > max(longest_gap, _BRIDGED_ROWS * float(np.median(steps))))
    runs = (rows for rows in np.split(seen, gaps + 1) if len(rows) >= FEWEST_ROWS)
    return [_even(record, rows_of(record, slice(rows[0], rows[-1] + 1))) for rows in runs]


def interpolated(t: Real, known_t: Real, values: Real) -> Real:
    """Each column of `values`, straight between the times at which it is finite."""
    finite = np.isfinite(values.T)
    return np.column_stack([np.interp(t, known_t[k], x[k]) for x, k in zip(values.T, finite, strict=True)])


def rows_of(record: Record, rows: slice) -> Record:
    excitation = None if record.excitation is None else record.excitation[rows]
    return replace(record, t=record.t[rows], y=record.y[rows], u=record.u[rows], excitation=excitation)


def _even(record: Record, part: Record) -> Piece:
    t, steps = part.t, np.diff(part.t)
    places = np.append(0, np.cumsum(np.maximum(np.round(steps / np.median(steps)), 1))).astype(int)
    period = float(t[-1] - t[0]) / int(places[-1])
    on_grid = bool(np.abs(t - t[0] - period * places).max() < 0.25 * period)
    if on_grid:  # but for rounded or jittery times, and missing rows
        t, count = t[0] + period * places, int(places[-1]) + 1
    else:
        period, count = float(steps.mean()), len(t)
    grid, lost = t[0] + period * np.arange(count), np.full((count, part.y.shape[1]), on_grid)
    if on_grid:
        lost[places] = ~np.isfinite(part.y)
    excitation = None if part.excitation is None else interpolated(grid, t, part.excitation)
    y, u = interpolated(grid, t, part.y), interpolated(grid, t, part.u)
    return Piece(record, grid, y, u, excitation, lost, period, part.held)
