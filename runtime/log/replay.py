"""Feeds recorded ticks through a compensator again. On the same machine that gives the same bits."""

import itertools
import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from runtime.compensator import Compensator
from runtime.compensator.forgetting import has_observer, winds_up
from runtime.errors import InputError
from runtime.log.excitation import Signal, logged_excitation
from runtime.log.layout import Flag, Records
from runtime.log.limiter import Limiter, was_armed
from runtime.log.reader import ROTATED_AS, Log, LogFile

PART_TICKS = 200_000

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def feed(
    compensator: Compensator, records: Records, added: NDArray[np.float64] | None = None
) -> NDArray[np.float64]:
    """Advance `compensator` over `records` as the loop did. Returns its demand at each tick, plus `added`."""
    demand = np.array(records["demand"], float)
    resting, commanded = ~was_armed(records), records["u"]
    if added is not None and not has_observer(compensator):  # anti-windup would integrate the excitation
        commanded = np.where(resting[:, None], commanded, commanded - added)
    if resting.any() and not winds_up(compensator):
        resting[:] = False
    cleared = resting | (records["flags"] & int(Flag.CLEARED) != 0)
    # A tick that ends at rest shapes no later one, and keeps the demand that was recorded.
    starts = np.flatnonzero(~resting & np.r_[True, cleared[:-1]][: len(records)])
    stops = np.flatnonzero(~resting & (cleared | np.r_[resting[1:], True][: len(records)])) + 1
    for start, stop in zip(starts, stops, strict=True):
        if start:
            compensator.reset()
        piece = records[start:stop]
        demand[start:stop] = compensator.run(
            piece["y"],
            reference=piece["reference"] if compensator.n_r else None,
            lost=piece["flags"] & int(Flag.LOST),
            applied=piece["applied"],
            commanded=commanded[start:stop],
        )
        if added is not None:
            demand[start:stop] += added[start:stop]
    if cleared[-1:].any():
        compensator.reset()
    return demand


@dataclass(frozen=True, eq=False)
class Replayed:
    """A part of a log, and what the compensator demands over it now."""

    log: Log
    demand: NDArray[np.float64]
    u: NDArray[np.float64]
    """`demand` after the run's limits, and the recorded u on ticks that were skipped or not armed."""
    whole: bool
    """Whether every tick that shaped the compensator's state was there, so that the bits can agree."""


def replay(
    paths: Paths, compensator: Compensator | None = None, ticks: int = PART_TICKS
) -> Iterator[Replayed]:
    """Replay a log, or the files of a rotated one in order, at most `ticks` at a time.

    By default the log's own compensators run, swaps included. Another `compensator` runs throughout; its
    observer is still told the input that was really applied.
    """
    files = [LogFile(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    _check_one_run(files)
    running = files[0].compensator() if compensator is None else _fitted(compensator, files[0])
    expected, whole = 0, True
    limiter = Limiter(files[0].header["settings"]["limits"], files[0].rate_hz)
    excitation = logged_excitation(files[0].header)
    for file in files:
        swaps = [event for event in file.events if event["kind"] == "swap" and compensator is None]
        start = 0
        for swap in [*swaps, None]:
            stop = len(file) if swap is None else file.position(swap["tick"])
            for at in range(start, stop, ticks):
                log = file.read(at, min(at + ticks, stop))
                whole = whole and bool(log.tick[0] == expected and log.tick[-1] == expected + len(log) - 1)
                demand = feed(running, log.records, excitation.at(log.tick) if excitation else None)
                yield Replayed(log, demand, limiter.commands(demand, log.records), whole)
                expected = int(log.tick[-1]) + 1
            if swap is not None:
                running, start = file.compensator(swap["compensator"]), stop
                expected, whole = swap["tick"], _warm(running, files, swap, excitation)


def _check_one_run(files: list[LogFile]) -> None:
    if not files:
        raise InputError("no log is given; name one, or the files of a rotated one")
    unnamed = {ROTATED_AS: None}
    for file in files[1:]:
        if json.dumps(file.header | unnamed) != json.dumps(files[0].header | unnamed):
            raise InputError(
                f"{file.path}: is of another run than {files[0].path}; replay each run on its own"
            )
    for earlier, file in itertools.pairwise(filter(len, files)):
        if file.position(int(earlier.read(-1).tick[0]) + 1):
            raise InputError(
                f"{file.path}: does not follow {earlier.path}; give each file of the run once, oldest first"
            )


def _fitted(compensator: Compensator, file: LogFile) -> Compensator:
    for key in ("n_y", "n_u", "n_r", "rate_hz"):
        if getattr(compensator, key) != file.header[key]:
            raise InputError(
                f"{compensator.name}: has {key} = {getattr(compensator, key):g}, and {file.path} was "
                f"recorded with {file.header[key]:g}; design the compensator to match"
            )
    return compensator.copy()


def _warm(
    compensator: Compensator, files: list[LogFile], swap: dict[str, Any], excitation: Signal | None
) -> bool:
    """Warm it as the loop did. Returns whether all the ticks for that were there."""
    fed = 0
    for file in files:
        records = file.read(file.position(swap["warmed_from"]), file.position(swap["tick"])).records
        fed += len(feed(compensator, records, excitation.at(records["tick"]) if excitation else None))
    return bool(fed == swap["tick"] - swap["warmed_from"])
