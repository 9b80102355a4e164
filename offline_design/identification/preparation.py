"""From records to the spectra that a fit uses: their pieces, how each starts, and the band."""

import itertools
from collections.abc import Sequence
from typing import Literal

import numpy as np

from offline_design.identification.record import FEWEST_ROWS, Piece, Record, cut
from offline_design.identification.search import excited
from offline_design.identification.spectrum import Spectrum
from offline_design.plant.network import Network
from offline_design.plant.response.magnus import Real
from runtime.errors import InputError

Start = Literal["auto", "rest", "moving"]

# A plant's memory is the sum of its transit times.
_FEWEST_MEMORIES = 4  # in a piece whose initial state is unknown
_RESTING_MEMORIES = 4  # put before one that starts at rest
_FEWEST_CYCLES, _MOST_CYCLES = 4, 40  # in a memory, at the top of the band
_MOST_PIECES = 32


def prepare(plant: Network, records: Sequence[Record], start: Start = "auto") -> list[Spectrum]:
    """The spectra, each in the band that is excited, and weighted so that each y counts alike."""
    if start not in ("auto", "rest", "moving"):
        raise InputError(f"start: is {start!r}; choose auto, rest or moving")
    if not records:
        raise InputError("no record is given; name a log or a CSV file")
    for first, second in itertools.combinations(records[:_MOST_PIECES], 2):
        if np.array_equal(first.y, second.y, equal_nan=True) and np.array_equal(
            first.u, second.u, equal_nan=True
        ):
            raise InputError(f"{second.name}: has the same rows as {first.name}; give each record once")
    memory = float(plant.transit_times.sum())
    pieces = [piece for record in records for piece in _pieces(plant, record, start)]
    if len(pieces) > _MOST_PIECES:
        raise InputError(f"the records' gaps cut them into {len(pieces)} pieces; the limit is {_MOST_PIECES}")
    spectra = [Spectrum.of(piece) for piece in pieces]
    top = max(min(1.5 * excited(spectra, 0.98), _MOST_CYCLES / memory), _FEWEST_CYCLES / memory)
    top = max(top, 2 * excited(spectra, 0.05))
    spectra = [each.up_to(min(top, 0.25 / each.piece.period, 10 * _MOST_CYCLES / memory)) for each in spectra]
    size = np.sqrt(np.mean(np.abs(np.concatenate([each.Y for each in spectra])) ** 2, axis=0))
    if not size.all():
        raise InputError(f"{records[0].name}: y{size.argmin() + 1} never changes; check the sensor")
    return [each.weighted(1 / size) for each in spectra]


def noise_size(values: Real) -> Real:
    """The standard deviation of the white noise in each column, from its second differences."""
    return np.asarray(np.median(np.abs(np.diff(values, 2, axis=0)), axis=0) / (0.6745 * np.sqrt(6)))


def _pieces(plant: Network, record: Record, start: Start) -> list[Piece]:
    for key, values, count in (("y", record.y, plant.n_y), ("u", record.u, plant.n_u)):
        if values.shape[1] != count:
            raise InputError(f"{record.name}: has {values.shape[1]} of {key}, and the plant has {count}")
    memory = float(plant.transit_times.sum())
    pieces = cut(record, memory / 4)
    if not pieces:
        raise InputError(f"{record.name}: is too short; it needs {FEWEST_ROWS} rows of y and u without a gap")
    first, quiet = pieces[0], float(plant.transit_times.min()) / 2
    if first.period > 2 * memory:
        raise InputError(
            f"{record.name}: its rows are {first.period:.3g} s apart, and the waves cross the plant in "
            f"{memory:.3g} s; check the unit of its time, or record faster"
        )
    if first.duration > memory and (
        start == "rest" or (start == "auto" and _needs_rest(first, memory, quiet))
    ):
        pieces[0] = first.after_rest(_RESTING_MEMORIES * memory, quiet if _is_still(first, quiet) else 0)
    if kept := [piece for piece in pieces if piece.duration >= _FEWEST_MEMORIES * memory]:
        return kept
    fix = (
        "start at rest and say so with --start rest" if start != "rest" else "for longer than that from rest"
    )
    raise InputError(
        f"{record.name}: is too short: it runs for {max(piece.duration for piece in pieces):.3g} s without a "
        f"gap, and the waves' transits add up to {memory:.3g} s; record at least {_FEWEST_MEMORIES} times "
        f"that, or {fix}"
    )


def _needs_rest(piece: Piece, memory: float, quiet: float) -> bool:
    """Whether an unknown initial state could pass for most of the response, and y shows no sign of one."""
    moves = np.abs(np.diff(piece.u, axis=0))
    moves = np.where(moves > 5 * noise_size(piece.u), moves, 0) ** 2
    early = moves[: int(3 * memory / piece.period)].sum(axis=0) > moves.sum(axis=0) / 2
    return bool(early.any()) and _is_still(piece, quiet)


def _is_still(piece: Piece, seconds: float) -> bool:
    first = piece.y[: max(int(seconds / piece.period), 3)]
    return bool((first.std(axis=0) <= 2 * noise_size(piece.y) + 0.01 * np.ptp(piece.y, axis=0)).all())
