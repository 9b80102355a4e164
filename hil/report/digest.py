"""Goes through a log once, in parts, and keeps what a page can show of it."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from runtime.compensator.realisation import Array
from runtime.display.thinning import extremes
from runtime.log.columns import FLAGS, SIGNALS
from runtime.log.reader import Log, LogFile

TIMES = {"wakeup_us": "wake-up lateness", "compute_us": "compute time", "round_trip_us": "round trip"}
PERCENTILES = ("p50", "p99", "p999", "max")
MARKS = (*FLAGS, "not armed", "not finite", "dropped")
MOST_MARKS = 1500  # of each kind
PART_TICKS = 200_000
_LEAST_US, _DECADES, _STEPS, _BARS = 0.01, 10, 200, 10  # steps and bars to a decade


class Curve:
    """One channel: the extremes of each stretch of ticks, and figures over all of them."""

    def __init__(self) -> None:
        self.t: list[Array] = []
        self.values: list[Array] = []
        self.count, self.peak, self._root_sum = 0, 0.0, 0.0

    def add(self, t: Array, values: Array, width: int) -> None:
        kept = extremes(values, width)
        self.t.append(t[kept])
        self.values.append(values[kept])
        finite = values[np.isfinite(values)].astype(float, copy=False)
        peak = float(np.abs(finite).max(initial=0))
        if peak:  # scaled, so that the squares of a run that diverged do not overflow
            self._root_sum = math.hypot(self._root_sum, peak * float(np.linalg.norm(finite / peak)))
        self.count, self.peak = self.count + len(finite), max(self.peak, peak)

    @property
    def rms(self) -> float:
        return self._root_sum / math.sqrt(max(self.count, 1))


class Digest:
    """`traces` by field and channel, the times and the count of each mark, and a histogram of each time."""

    def __init__(self, file: LogFile, points: int) -> None:
        self.file = file
        signals = file.header["signals"]
        fields = {field: len(signals[group]) for field, group in SIGNALS.items() if field != "demand"}
        self.traces = {(field, i): Curve() for field, count in fields.items() for i in range(count)}
        self.traces |= {(field, 0): Curve() for field in TIMES}
        each = min(points // len(self.traces), 20_000)
        self.width = 1 if len(file) <= each else max(3, math.ceil(2 * len(file) / each))
        self.marks: dict[str, list[Array]] = {name: [] for name in MARKS}
        self.counts = dict.fromkeys(MARKS, 0)
        self._histograms = {name: np.zeros(_DECADES * _STEPS, np.int64) for name in TIMES}
        self._next: int | None = None
        for part in file.parts(self.width * max(PART_TICKS // self.width, 1)):
            self._add(part)

    def _add(self, part: Log) -> None:
        for (field, i), trace in self.traces.items():
            trace.add(part.t, getattr(part, field).reshape(len(part), -1)[:, i], self.width)
        ticks = part.tick.astype(np.int64)
        marked = {name: getattr(part, name) for name in FLAGS}
        marked["not armed"] = ~part.armed
        marked["not finite"] = ~np.isfinite(part.demand).all(axis=1) | np.isinf(part.y).any(axis=1)
        marked["dropped"] = np.diff(ticks, prepend=(ticks[0] if self._next is None else self._next) - 1) - 1
        self._next = int(ticks[-1]) + 1
        for name, counts in marked.items():
            rows = np.flatnonzero(counts)
            firsts = np.unique(rows // (len(self.file) // MOST_MARKS + 1), return_index=True)[1]
            self.marks[name].append(part.t[rows[firsts]])
            self.counts[name] += int(counts.sum())
        for name, histogram in self._histograms.items():
            times = getattr(part, name)
            steps = np.log10(np.maximum(times[np.isfinite(times)], _LEAST_US) / _LEAST_US) * _STEPS
            histogram += np.bincount(steps.astype(int).clip(0, len(histogram) - 1), minlength=len(histogram))

    def timing(self, name: str) -> dict[str, float] | None:
        """The percentiles, at most 1.6 % high, and the maximum. None if that time was not measured.

        The run's summary has the last word: it also counts the samples that came too late for their record.
        """
        if (summed_up := (self.file.summary or {}).get(name)) and summed_up["max"]:
            return {key: summed_up[key] for key in PERCENTILES}
        below, longest = self._histograms[name].cumsum(), self.traces[name, 0].peak
        if not below[-1]:
            return None
        steps = np.searchsorted(below, below[-1] * np.array([0.5, 0.99, 0.999])) + 1
        values = np.minimum(_LEAST_US * 10 ** (steps / _STEPS), longest)
        return dict(zip(PERCENTILES, [*values, longest], strict=True))

    def bars(self, name: str) -> tuple[Array, NDArray[Any]]:
        """The middle of each bar of the histogram that holds something, in µs, and its count."""
        counts = self._histograms[name].reshape(-1, _STEPS // _BARS).sum(axis=1)
        filled = np.flatnonzero(counts)
        return _LEAST_US * 10 ** ((filled + 0.5) / _BARS), counts[filled]
