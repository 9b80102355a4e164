"""Reads a log, whole or in parts. A file that was cut short gives every tick that reached it."""

import json
import os
import zlib
from array import array
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from runtime.compensator import Compensator
from runtime.display.axes import AS_DEVIATIONS, Axes, plotted
from runtime.display.frames import time_series
from runtime.display.summary import Summarised, Summary, listing, operating_row, signal_rows
from runtime.errors import InputError
from runtime.log import layout
from runtime.log.columns import FIELDS, FLAGS, SIGNALS, column_names, columns, headings
from runtime.log.layout import Flag, Records
from runtime.log.plots import draw_ticks

ROTATED_AS = "rotated_as"  # the key of the header that holds the name that a file of a series was given
SUMMARY_TICKS = 10**6  # whose flags are counted when a log is printed


class LogFile:
    """A log on disk. Opening it reads all but the ticks, which `read` and `parts` fetch on request.

    ``len(file)`` is the number of ticks. A file that was cut short gives every tick that reached it.

    Parameters
    ----------
    path : str or path
        The file.

    Attributes
    ----------
    path : pathlib.Path
        The file.
    header : dict
        The name, the channels, ``settings`` and ``machine``.
    events : list of dict
        Each has ``kind``, ``tick``, ``t`` and ``time_ns``.

    Raises
    ------
    InputError
        If the file cannot be read, is no log, or is damaged.
    """

    header: dict[str, Any]
    events: list[dict[str, Any]]
    summary: dict[str, Any] | None
    """None if the run is still going, was killed, or went on in another file."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.events, self.summary = [], None
        self._compensators: list[int] = []
        self._emulated: int | None = None
        # For each chunk of ticks: where it lies, its first tick, and how many the file holds before it.
        self._offsets, self._firsts, self._before = array("q"), array("q"), array("q", [0])
        with self._open() as file:
            try:
                self._read_header(file)
                self._scan(file)
            except InputError:
                raise
            except (KeyError, TypeError, ValueError) as error:
                raise self._damaged(file.tell()) from error

    def __len__(self) -> int:
        return self._before[-1]

    @property
    def rate_hz(self) -> float:
        """Ticks a second."""
        return float(self.header["rate_hz"])

    @property
    def operating_point(self) -> dict[str, dict[str, float]] | None:
        """The absolute values that the signals deviate from, or None if the plant has no operating point."""
        return self.header.get("settings", {}).get("operating_point") or None

    def compensator(self, number: int = 0) -> Compensator:
        """A compensator that ran.

        Parameters
        ----------
        number : int, default 0
            Zero for the one with which the file began, or the number that a ``swap`` event gives.

        Returns
        -------
        Compensator
            A copy at rest.

        Raises
        ------
        InputError
            If the file does not hold it.
        """
        if number >= len(self._compensators):
            raise InputError(f"{self.path}: was cut short before its compensator was written")
        with self._open() as file:
            return Compensator.from_bytes(self._payload(file, self._compensators[number]))

    def emulated(self) -> dict[str, Any]:
        """The emulator's curve of each unmeasured output, as ``t`` and ``values`` under its name.

        :meta private:
        """
        if self._emulated is None:
            return {}
        with self._open() as file:
            return dict(json.loads(self._payload(file, self._emulated)))

    def read(self, start: int | None = None, stop: int | None = None) -> "Log":
        """Read some of the file's records, or all.

        Parameters
        ----------
        start, stop : int, optional
            The first record, and the one after the last, counted as in a slice.

        Returns
        -------
        Log
            Those ticks.
        """
        start, stop, _ = slice(start, stop).indices(len(self))
        records = np.empty(max(stop - start, 0), self._dtype)
        raw, size = records.view(np.uint8), self._dtype.itemsize
        at = start
        with self._open() as file:
            while at < stop:
                number = bisect_right(self._before, at) - 1
                payload = self._payload(file, self._offsets[number])
                skip, count = at - self._before[number], min(stop, self._before[number + 1]) - at
                row = at - start
                raw[row * size : (row + count) * size] = np.frombuffer(
                    payload, np.uint8, count * size, layout.FIRST_TICK.size + skip * size
                )
                at += count
        return Log(self, records)

    def position(self, tick: int) -> int:
        """Find a tick among the records.

        Parameters
        ----------
        tick : int
            Its number in the run.

        Returns
        -------
        int
            How many of the file's records come before it.

        :meta private:
        """
        number = bisect_right(self._firsts, tick) - 1
        if number < 0:
            return 0
        return min(self._before[number] + tick - self._firsts[number], self._before[number + 1])

    def parts(self, ticks: int = 200_000) -> Iterator["Log"]:
        """Read the whole file, a part at a time.

        Parameters
        ----------
        ticks : int, default 200000
            The most records in a part.

        Yields
        ------
        Log
            Each part in turn.
        """
        if ticks < 1:
            raise InputError(f"a part of {ticks} ticks is empty; ask for 1 or more")
        for start in range(0, len(self), ticks):
            yield self.read(start, start + ticks)

    def _open(self) -> BinaryIO:
        try:
            return self.path.open("rb")
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read ({error.strerror}); check the name") from error

    def _damaged(self, offset: int) -> InputError:
        fix = f", or keep the part before with `head -c {offset}`" if self._compensators else ""
        return InputError(f"{self.path}: is damaged after byte {offset}; copy it again{fix}")

    def _read_header(self, file: BinaryIO) -> None:
        opening = file.read(layout.PREAMBLE.size)
        if len(opening) < layout.PREAMBLE.size or not opening.startswith(layout.MAGIC):
            raise InputError(f"{self.path}: is not a pdeloop log; `pdeloop run --log FILE` writes one")
        version = layout.PREAMBLE.unpack(opening)[1]
        if version > layout.VERSION:
            raise InputError(
                f"{self.path}: has log format {version}, and this pdeloop reads up to {layout.VERSION}; "
                "upgrade pdeloop"
            )
        self.header = json.loads(self._payload(file, layout.PREAMBLE.size))
        self._dtype = layout.record_dtype(*(self.header[key] for key in ("n_y", "n_u", "n_r")))

    def _payload(self, file: BinaryIO, offset: int) -> bytes:
        """A chunk's payload: checked if it is whole, and as far as it goes if the file ends in it."""
        file.seek(offset)
        _, length, crc = self._unpack(file.read(layout.CHUNK.size), offset)
        payload = file.read(min(length, os.fstat(file.fileno()).st_size))
        if len(payload) == length and zlib.crc32(payload) != crc:
            raise self._damaged(offset)
        return payload

    def _unpack(self, framing: bytes, offset: int) -> tuple[bytes, int, int]:
        kind, length, crc, _ = layout.CHUNK.unpack(framing.ljust(layout.CHUNK.size))
        if framing != layout.framing(kind, length, crc):
            raise self._damaged(offset)
        return kind, length, crc

    def _scan(self, file: BinaryIO) -> None:
        end, offset = os.fstat(file.fileno()).st_size, file.tell()
        while offset + layout.CHUNK.size <= end:
            file.seek(offset)
            framing = file.read(layout.CHUNK.size)
            if not any(framing):  # a power cut can leave zeros where the last writes should be
                return
            kind, length, _ = self._unpack(framing, offset)
            present = min(length, end - offset - layout.CHUNK.size)
            if kind == layout.TICKS:
                self._note_ticks(file, offset, (present - layout.FIRST_TICK.size) // self._dtype.itemsize)
            elif present < length:
                return
            elif kind == layout.COMPENSATOR:
                self._compensators.append(offset)
            elif kind == layout.EVENT:
                self.events.append(json.loads(self._payload(file, offset)))
            elif kind == layout.EMULATED:
                self._emulated = offset
            elif kind == layout.SUMMARY:
                self.summary = json.loads(self._payload(file, offset))
            offset += layout.CHUNK.size + length

    def _note_ticks(self, file: BinaryIO, offset: int, count: int) -> None:
        if count > 0:
            self._firsts.append(layout.FIRST_TICK.unpack(file.read(layout.FIRST_TICK.size))[0])
            self._offsets.append(offset)
            self._before.append(self._before[-1] + count)


class _Column:
    """A field of the records, as an attribute."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, log: "Log", owner: type) -> NDArray[Any]:
        return log.records[self._name]


class _Flagged:
    """One flag of the records, as an attribute."""

    def __init__(self, flag: Flag) -> None:
        self._flag = int(flag)

    def __get__(self, log: "Log", owner: type) -> NDArray[np.bool_]:
        return np.asarray(log.records["flags"] & self._flag, dtype=np.bool_)


@dataclass(frozen=True, eq=False, repr=False)
class Log(Summarised):
    """The ticks of a run, as `read_log` gives them. ``len(log)`` is their number.

    ``log["name"]`` is that column of `to_pandas` as an array; the unit may be left out of the name.

    Attributes
    ----------
    file : LogFile
        The file that they came from.
    records : structured ndarray, shape ``(ticks,)``
        The rows as they are stored.
    tick, time_ns : ndarray of int, shape ``(ticks,)``
        The tick's number, and its time on the PC's clock.
    y : ndarray, shape ``(ticks, n_y)``
        The measurement as the controller saw it.
    demand, u : ndarray, shape ``(ticks, n_u)``
        The compensator's output before the limits, and the command after them.
    applied : ndarray, shape ``(ticks, n_u)``
        The input that the plant side held over the tick.
    reference : ndarray, shape ``(ticks, n_r)``
        The reference that the compensator followed.
    state : ndarray of int, shape ``(ticks,)``
        0 for idle, 1 for armed and 2 for safe.
    lost, missed, limited, skipped, held : ndarray of bool, shape ``(ticks,)``
        Whether no finite measurement came, the tick was late, a limit changed u, no command was sent,
        or the plant side held an older command.
    wakeup_us, compute_us, round_trip_us : ndarray, shape ``(ticks,)``
        The loop's times, in microseconds.
    """

    file: LogFile
    records: Records

    tick, time_ns, flags, state = _Column(), _Column(), _Column(), _Column()
    y, demand, u, applied, reference = _Column(), _Column(), _Column(), _Column(), _Column()
    wakeup_us, compute_us, round_trip_us = _Column(), _Column(), _Column()
    lost, missed, limited = _Flagged(Flag.LOST), _Flagged(Flag.MISSED), _Flagged(Flag.LIMITED)
    skipped, held = _Flagged(Flag.SKIPPED), _Flagged(Flag.HELD)

    def __len__(self) -> int:
        return len(self.records)

    __iter__ = None  # or Python would try the columns 0, 1, ...

    def __getitem__(self, name: str) -> NDArray[Any]:
        signals = self.header["signals"]
        plain = [one for field in FIELDS for one in column_names(signals).get(field, [field])]
        for names in (headings(signals), plain):
            if isinstance(name, str) and name in names:
                return columns(self)[names.index(name)]
        if isinstance(name, str) and name in SIGNALS:
            return self.records[name]
        raise InputError(
            f"{self.file.path}: has no column {name!r:.60}; use one of {', '.join(plain)}. "
            "For some of the ticks, index a column, or give read_log a start and a stop"
        )

    def _summary(self) -> Summary:
        end, span = self.summary, f"{len(self)} at {self.rate_hz:g} Hz"
        if len(self):
            span += ", from {:g} s to {:g} s".format(*self.tick[[0, -1]] / self.rate_hz)
        seen = self.flags[-SUMMARY_TICKS:]
        counts = {flag: np.count_nonzero(seen & Flag[flag.upper()].value) for flag in FLAGS}
        flagged = listing(f"{count} {flag}" for flag, count in counts.items() if count) or "none"
        rows = {
            "file": str(self.file.path),
            "ticks": span,
            "clock": self.header.get("settings", {}).get("clock", ""),
            **signal_rows(self.header["signals"], "y", "u", "r"),
            **operating_row(self.file.operating_point),
            "flagged ticks": flagged + f" among the last {len(seen)}" * (len(seen) < len(self)),
            "end": f"{end.get('stop_reason')}: {end.get('message')}" if end else "not in this file",
        }
        return Summary(f"Log: {self.header['name']}", rows)

    def plot(self, ax: Axes = None) -> Axes:
        """Draw the measurements and the commands over time. A long log is thinned, but keeps its spikes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            One axes for y, or two for y and u.

        Returns
        -------
        matplotlib.axes.Axes or ndarray of them
            `ax`, or else the axes of a new figure.
        """
        ticks, signals = (
            {key: getattr(self, key) for key in ("t", "y", "u", "missed")},
            self.header["signals"],
        )
        title = self.header["name"] + AS_DEVIATIONS * bool(self.file.operating_point)
        return plotted(ax, lambda panels: draw_ticks(panels, ticks, signals), title, (2, 1))

    def to_pandas(self) -> Any:
        """The ticks as a data frame, with the columns of `export_log`'s CSV file.

        Returns
        -------
        pandas.DataFrame
            It is indexed by the time in seconds. A signal's column is headed ``name [unit]``.

        Raises
        ------
        InputError
            If pandas is not installed.
        """
        (_, t), *rest = zip(headings(self.header["signals"]), columns(self), strict=True)
        return time_series(t, rest, self.file.operating_point)

    @cached_property
    def t(self) -> NDArray[np.float64]:
        """The plant's time in seconds: the tick number over the rate."""
        return np.asarray(self.tick / self.rate_hz)

    @property
    def armed(self) -> NDArray[np.bool_]:
        """Whether the loop was armed at the end of each tick."""
        return np.asarray(self.state == layout.STATES.index("armed"))

    @cached_property
    def compensator(self) -> Compensator:
        """The compensator that ran when the file began."""
        return self.file.compensator()

    @property
    def rate_hz(self) -> float:
        """Ticks a second."""
        return self.file.rate_hz

    @property
    def header(self) -> dict[str, Any]:
        """The name, the channels, `settings` and `machine`."""
        return self.file.header

    @property
    def events(self) -> list[dict[str, Any]]:
        """All events of the file, each with `kind`, `tick`, `t` and `time_ns`."""
        return self.file.events

    @property
    def summary(self) -> dict[str, Any] | None:
        """The run's closing summary, if the file has it."""
        return self.file.summary


def read_log(path: str | os.PathLike[str], start: int | None = None, stop: int | None = None) -> Log:
    """Read a log into memory. `LogFile.parts` suits a very long one.

    Parameters
    ----------
    path : str or path
        The file.
    start, stop : int, optional
        The first record, and the one after the last, counted as in a slice.

    Returns
    -------
    Log
        The ticks.

    Raises
    ------
    InputError
        If the file cannot be read, is no log, or is damaged.

    Examples
    --------
    >>> import pdeloop
    >>> lag = pdeloop.linear_plant(([[-1]], [[1]], [[1]], [[0]]), 100, x0=[1])
    >>> controller = pdeloop.pid(100, kp=4, plant=lag)
    >>> _ = pdeloop.run(controller, clock="lockstep", duration=1, log="lag.pdlog", thread=True)
    >>> log = pdeloop.read_log("lag.pdlog")
    >>> log.y.shape
    (100, 1)
    >>> float(log.to_pandas()["y1"].iloc[0])
    1.0
    """
    return LogFile(path).read(start, stop)
