"""A log, a simulation or an instrument's file as a `Record` of the plant's input and output."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from hil.logs.csv_columns import Columns
from hil.logs.csv_rows import read_rows
from hil.logs.csv_ticks import are_ticks
from hil.logs.replaying import is_log
from offline_design import progress
from offline_design.identification.record import Record
from offline_design.plantfile.spec import Spec
from runtime.errors import InputError
from runtime.log.excitation import logged_excitation
from runtime.log.layout import STATES
from runtime.log.reader import Log, LogFile

if TYPE_CHECKING:
    from hil.simulation.closed_loop import Simulation

MOST_ROWS = 10_000_000
_OVERLOAD = 9e37  # SCPI instruments write 9.9e37 for a reading out of range, and 9.91e37 for none


def read_record(path: str | os.PathLike[str], spec: Spec, columns: Columns) -> Record:
    """The record in a file of the plant of `spec`."""
    progress.report(f"reading {path}")
    if is_log(path):
        if len(file := LogFile(path)) > MOST_ROWS:
            raise InputError(f"{path}: has {len(file)} ticks; the limit is {MOST_ROWS}")
        return of_log(file.read())
    try:
        fields = _from_csv(path, spec, columns)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Record(name=str(path), **fields)


def of_log(log: Log) -> Record:
    """u is what the plant side reported that it applied."""
    excitation = logged_excitation(log.header)
    added = excitation.at(log.tick) * log.armed[:, None] if excitation else None
    y = np.where(log.lost[:, None], np.nan, log.y)
    return Record(
        log.t, y, log.applied, True, str(log.file.path), added, log.compensator if excitation else None
    )


def of_simulation(result: "Simulation") -> Record:
    """u is the command after the loop's latency, so an actuator's faults are left for the fit to find."""
    c = result.compensator
    if len(result.t) != result.counts["ticks"]:
        raise InputError(
            f"{result.name}: the simulation's rows were thinned; simulate at most a million ticks"
        )
    u = _delayed(result.u, c.latency_ticks, c.checked_limits.u_safe) if c else result.u
    return Record(result.t, result.measured, u, True, result.name, result.excitation, c)


def _delayed(commands: Any, ticks: int, before: Any = np.nan) -> Any:
    return np.vstack([np.full((ticks, commands.shape[1]), before), commands])[: len(commands)]


def _from_csv(path: str | os.PathLike[str], spec: Spec, columns: Columns) -> dict[str, Any]:
    blocks, count, rate_hz = [], 0, spec.loop.rate_hz
    for block, layout in read_rows(path, {"r": [], **spec.signals.as_dict()}, columns, "plant"):
        if not block.keys() & {"u", "applied"}:
            known = ", ".join(map(repr, layout.labels[:20]))
            raise InputError(f"has no column for the input; choose it with --u, from {known}")
        blocks.append(block)
        if (count := count + len(block["y"])) > MOST_ROWS:
            raise InputError(f"has more rows than the limit of {MOST_ROWS}; give a part of it")
    values = {field: np.concatenate([block[field] for block in blocks]) for field in blocks[0]}
    for signal in values.values():
        signal[np.abs(signal) > _OVERLOAD] = np.nan
    t = values["t"][:, 0] if "t" in values else np.arange(count) / rate_hz
    is_applied = "applied" in values and not columns.u
    u, held = values["applied" if is_applied else "u"], is_applied or are_ticks(t, rate_hz)
    if held and not is_applied:  # as in a replay, it is the command that answers the row's y
        u = _delayed(u, spec.loop.latency_ticks)
    taken = "applied" if is_applied else "command" if held else "signal"
    fields = {"t": t, "y": values["y"], "u": u, "held": held, "columns": layout.summary() | {"u_is": taken}}
    if "excitation" in values and (values["demand"] != values["excitation"]).any():  # the loop was closed
        fields["excitation"] = values["excitation"] * (values["state"] == STATES.index("armed"))
    return fields
