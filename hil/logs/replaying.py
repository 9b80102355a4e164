"""Replays a log or a CSV file through a compensator, and finds where u differs from what was recorded."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.logs.csv_columns import Columns
from hil.logs.csv_ticks import read_ticks
from hil.output.sheets import sheet
from runtime.compensator import Compensator
from runtime.display.thinning import thinned
from runtime.errors import InputError
from runtime.log.columns import with_units
from runtime.log.layout import MAGIC, Flag, Records
from runtime.log.limiter import Limiter, was_sent
from runtime.log.reader import LogFile
from runtime.log.replay import feed, replay
from runtime.loop.settings import Settings

Array = NDArray[np.float64]


class Part(NamedTuple):
    records: Records
    u: Array
    recorded: Array | None
    whole: bool
    columns: dict[str, Any] | None = None
    resampled_from_hz: float | None = None


@dataclass
class Comparison:
    """A tick differs if u is off by more than `tolerance` of its channel's peak so far."""

    compensator: Compensator
    tolerance: float
    ticks: int = 0
    lost: int = 0
    columns: dict[str, Any] | None = None
    resampled_from_hz: float | None = None
    compared: bool = False
    compared_ticks: int = 0
    whole: bool = True
    identical: bool = True
    differing: int = 0
    first: dict[str, Any] | None = None
    largest: dict[str, Any] | None = None
    peak: Any = 0.0
    _traces: dict[tuple[str, int], list[tuple[Array, Array]]] = field(default_factory=dict)

    def add(self, part: Part) -> None:
        self.ticks, self.whole = self.ticks + len(part.u), self.whole and part.whole
        self.lost += int(np.count_nonzero(part.records["flags"] & int(Flag.LOST)))
        self.columns, self.resampled_from_hz = part.columns, part.resampled_from_hz
        shown = {"replayed": part.u}
        scale = part.u if part.recorded is None else part.recorded
        self.peak = np.maximum(self.peak, np.abs(scale).max(axis=0))
        if part.recorded is not None:
            self.compared = True
            self.compared_ticks += int(was_sent(part.records).sum())
            error = np.nan_to_num(np.abs(part.u - part.recorded), nan=np.inf, posinf=np.inf)
            beyond = error > self.tolerance * self.peak
            self.identical &= not error.any()
            self.differing += int(beyond.any(axis=1).sum())
            if self.first is None and beyond.any():
                self.first = self._place(part, error, beyond.argmax())
            if error.max() > (self.largest["difference"] if self.largest else 0):
                self.largest = self._place(part, error, error.argmax())
            shown |= {"recorded": part.recorded, "difference": part.u - part.recorded}
        for name, values in shown.items():
            for channel, column in enumerate(values.T):
                trace = thinned(part.records["tick"] / self.compensator.rate_hz, column)
                self._traces.setdefault((name, channel), []).append(trace)

    def _place(self, part: Part, error: Array, index: np.intp) -> dict[str, Any]:
        row, channel = np.unravel_index(index, error.shape)
        tick, c = int(part.records["tick"][row]), self.compensator
        name = c.signals["u"][channel]["name"]
        return {
            "tick": tick,
            "t": tick / c.rate_hz,
            "channel": name,
            "difference": float(error[row, channel]),
        }

    def summary(self) -> dict[str, Any]:
        ok = not self.compared or (self.compared_ticks > 0 and not self.differing)
        result = {"ok": ok, "ticks": self.ticks, "compared": self.compared, "peak": self.peak}
        result |= {"rate_hz": self.compensator.rate_hz, "lost": self.lost, "columns": self.columns}
        result["resampled_from_hz"] = self.resampled_from_hz
        if self.compared:
            keys = ("compared_ticks", "identical", "differing", "first", "largest", "tolerance", "whole")
            result |= {key: getattr(self, key) for key in keys}
            result["identical"] &= self.compared_ticks > 0
        return result

    def draw(self, path: Path) -> None:
        """u as recorded and as replayed, and their difference beside it."""
        from offline_design.plotting import figure, label

        signals = self.compensator.signals["u"]
        with figure(path, f"{self.compensator.name}: replay", (9, 1.5 + 2 * len(signals))) as drawing:
            panels = drawing.subplots(len(signals), 1 + self.compared, sharex=True, squeeze=False)
            for (name, channel), pieces in self._traces.items():
                axes = panels[channel, int(name == "difference")]
                style = "--" if name == "recorded" else "-"
                axes.plot(*thinned(*map(np.concatenate, zip(*pieces, strict=True))), style, label=name)
                axes.set_ylabel(label(**signals[channel]))
            for top, bottom in zip(panels[0], panels[-1], strict=True):
                top.legend(loc="upper right")
                bottom.set_xlabel("t [s]")


def compare(
    paths: Sequence[Path],
    compensator: Compensator | None,
    columns: Columns,
    tolerance: float,
    output: Path | None,
) -> Comparison:
    """Replay the files of one log, or one CSV file. `output` gets the new u as CSV."""
    if not 0 <= tolerance < np.inf:
        raise InputError(f"--tolerance: is {tolerance}; give zero or a positive share of the peak")
    if is_log(paths[0]):
        if columns != Columns():
            raise InputError(f"{paths[0]}: is a log, which has no columns to choose; leave those options out")
        parts = (
            Part(each.log.records, each.u, each.log.u, each.whole) for each in replay(paths, compensator)
        )
        compensator = compensator or LogFile(paths[0]).compensator()
    elif compensator is None or len(paths) > 1:
        raise InputError(f"{paths[0]}: is not a log; to replay a CSV file, give it alone and then a TARGET")
    else:
        parts = _csv_parts(paths[0], compensator.copy(), columns)  # type: ignore[assignment]
    comparison, signals = Comparison(compensator, tolerance), compensator.signals["u"]
    with ExitStack() as stack:
        headings = ["t", *with_units([signal["name"] for signal in signals], signals)]
        writer = stack.enter_context(sheet(output, headings)) if output else None
        for part in parts:
            comparison.add(part)
            if writer:
                writer.writerows(
                    np.column_stack([part.records["tick"] / compensator.rate_hz, part.u]).tolist()
                )
        if not comparison.ticks:
            raise InputError(f"{paths[0]}: holds no tick, so there is nothing to replay")
    return comparison


def is_log(path: str | os.PathLike[str]) -> bool:
    """Whether the file is a log, or claims to be."""
    try:
        with Path(path).open("rb") as file:
            return file.read(len(MAGIC)) == MAGIC or Path(path).suffix == ".pdlog"
    except OSError:
        return Path(path).suffix == ".pdlog"


def _csv_parts(path: Path, c: Compensator, columns: Columns) -> Iterator[Part]:
    limiter = Limiter(asdict(Settings().limits_of(c)), c.rate_hz)
    for records, layout, rows_hz in read_ticks(path, c, columns):
        if has_u := "u" in layout.found:
            u = limiter.commands(feed(c, records, records["demand"]), records)
        else:
            reference = records["reference"] if c.n_r else None
            u = c.run(records["y"], reference=reference, applied=records["applied"])
        yield Part(records, u, records["u"] if has_u else None, True, layout.summary(), rows_hz)
