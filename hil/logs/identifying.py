"""`pdeloop.identify`: from a TARGET and records of any kind to the fit."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

from hil.logs import records as sources
from hil.logs.csv_columns import Columns
from hil.output.progress import shown_progress
from hil.targets import Target, TargetLike
from offline_design.identification import fitting
from offline_design.identification.fitting import Identification
from offline_design.identification.preparation import Start
from offline_design.identification.record import Record
from runtime.errors import InputError
from runtime.log.reader import Log

if TYPE_CHECKING:
    from hil.simulation.closed_loop import Simulation

RecordLike: TypeAlias = "str | os.PathLike[str] | Record | Log | Simulation"


def identify(
    target: TargetLike,
    records: "RecordLike | Sequence[RecordLike]",
    fit: str | Sequence[str],
    *,
    start: Start = "auto",
    y: str | int | Sequence[str | int] = (),
    u: str | int | Sequence[str | int] = (),
    time: str | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Identification:
    """Fit parameters of a plant file to records of its input and output.

    Parameters
    ----------
    target : str, path, Spec, Compensator or Target
        The plant file, whose values are the first guesses.
    records : path, Log, Simulation or Record, or a sequence of them
        A path is that of a log or of an instrument's file.
    fit : str or sequence of str
        Names from ``[parameters]``, or ``wave_speed``, ``gain`` or ``delay_s``. Commas may part them.
    start : {"auto", "rest", "moving"}, default "auto"
        Whether each record starts at rest, or in an unknown state.
    y, u : str or int, or a sequence of them, optional
        The columns of an instrument's file, by heading or by number from 1.
    time, delimiter, decimal : str, optional
        Its time column, and its marks, where they are not to be detected.

    Returns
    -------
    Identification
        The values, their intervals and any doubts.
    """
    source = Target(target)
    names = [name.strip() for part in ([fit] if isinstance(fit, str) else fit) for name in part.split(",")]
    columns = Columns(_listed(y), _listed(u), None if time is None else str(time), delimiter, decimal)
    given = [records] if isinstance(records, str) or not isinstance(records, Sequence) else records
    with shown_progress("identifying"):
        read = (_record(each, source, columns) for each in given)
        return fitting.fit(source.spec, read, [name for name in names if name], start)


def _listed(columns: str | int | Sequence[str | int]) -> tuple[str, ...]:
    return tuple(map(str, [columns] if isinstance(columns, str | int) else columns))


def _record(given: RecordLike, source: Target, columns: Columns) -> Record:
    if isinstance(given, str | os.PathLike):
        return _with_compensator(sources.read_record(given, source.spec, columns), source)
    if isinstance(given, Record):
        return given
    if isinstance(given, Log):
        return sources.of_log(given)
    if hasattr(given, "measured"):
        return sources.of_simulation(given)
    raise InputError(f"a {type(given).__name__} is no record; give a file, a Log, a Simulation or a Record")


def _with_compensator(record: Record, source: Target) -> Record:
    """A log's export has the excitation but not the compensator, for which the target's stands in.

    Another than the run's leaves the estimate unbiased, and only widens its intervals.
    """
    if record.excitation is not None and record.compensator is None:
        with suppress(InputError):  # the guess has no design
            return replace(record, compensator=source.compensator)
    return record
