"""Pass criteria, shared by the assertions and the campaigns. None passes for want of evidence."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain, islice, repeat
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from hil.criteria.trace import Mask, Series, Ticks, Trace, controlled, locate
from hil.emulator.models.chunks import Array
from offline_design.errors import PlantError, brief, suggestion
from offline_design.expressions.scope import Scope
from offline_design.plantfile.sections.base import (
    Integer,
    NonNegative,
    Number,
    Positive,
    Section,
    Vector,
    listed,
)
from runtime.loop.reasons import TRIPS

Count = Annotated[Integer, Field(ge=0)]


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a plot of a finding shows: a series, the band that it should keep to, and when."""

    series: Series
    low: Array
    high: Array
    window: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Finding:
    """`value` is the figure that was judged, if there was one, and `t` the time of a failure."""

    passed: bool
    message: str
    value: float | None = None
    t: float | None = None
    evidence: Evidence | None = None


class Criterion(Section):
    """`name` heads its column in a campaign's table."""

    kind: str
    name: str = ""

    def judge(self, trace: Trace) -> Finding:
        """Whether the run meets the criterion, and the sentence that says why."""
        raise NotImplementedError

    def check_fit(self, signals: dict[str, Any], duration: float) -> None:
        """Refuse what no run with these signals and of this length could meet."""


class Windowed(Criterion):
    """Judges the ticks from `after` until just before `until`, all of which must be there and armed."""

    after: NonNegative = 0.0
    until: Positive | None = None
    allow_trip: bool = False

    @model_validator(mode="after")
    def _ends_after_start(self) -> Self:
        if self.until is not None and self.until <= self.after:
            raise PlantError(f"until is {self.until:g} s and after {self.after:g} s; make until the later")
        return self

    def check_fit(self, signals: dict[str, Any], duration: float) -> None:
        if self.after >= duration or (self.until or 0) > duration:
            key = "after" if self.after >= duration else "until"
            raise PlantError(f"{key}: is past the end of the run, at {duration:g} s; lengthen the duration")

    def _span(self, trace: Trace) -> tuple[int, int]:
        return trace.first_tick(self.after), trace.first_tick(self.until) if self.until else trace.end

    def _rows(self, trace: Trace, tick: Ticks) -> Mask:
        first, last = self._span(trace)
        return (tick >= first) & (tick < last)

    def _doubt(self, trace: Trace, series: Series) -> Finding | None:
        """The failure of a run that cannot show what the window held."""
        (first, last), rows = self._span(trace), self._rows(trace, series.tick)
        window = f"from {self.after:g} s to " + (f"{self.until:g} s" if self.until else "the end")
        if trace.left and (self.until is None or trace.first_tick(trace.left[0]) < last):
            t, reason = trace.left
            if not (self.allow_trip and reason in TRIPS):
                what = "tripped" if reason in TRIPS else "was cut short"
                return Finding(False, f"the run {what} at {t:g} s ({reason}), but is judged {window}", t=t)
            last = min(last, trace.end) if self.allow_trip else last
        if trace.armed_at is None or trace.first_tick(trace.armed_at) > first:
            return Finding(False, f"the loop was not armed at {self.after:g} s", t=self.after)
        if last > trace.end or first >= last:
            end = trace.end / trace.rate_hz
            return Finding(False, f"the run lasted {end:g} s, and so does not fill a window {window}", t=end)
        if trace.left and trace.first_tick(trace.left[0]) < first:
            t, reason = trace.left
            return Finding(False, f"the run tripped at {t:g} s ({reason}), before the window {window}", t=t)
        if (kept := int(rows.sum())) < last - first:
            message = f"only {kept} of the {last - first} ticks {window} were recorded"
            if series.tick is not trace.tick and len(series.tick) < trace.end:
                message += "; the emulator thins its record past 65535 ticks, so run fewer, or judge y or u"
            return Finding(False, message)
        if 2 * (absent := int(series.absent[rows].sum())) > kept:
            return Finding(False, f"{absent} of the {kept} ticks {window} have no sample to judge")
        return None

    def _evidence(self, trace: Trace, series: Series, low: Any, high: Any) -> Evidence:
        low, high = (np.broadcast_to(edge, series.values.shape) for edge in (low, high))
        return Evidence(series, low, high, (self.after, self._span(trace)[1] / trace.rate_hz))


class Banded(Windowed):
    """A signal must keep within a band."""

    signal: str | None = "y"

    def check_fit(self, signals: dict[str, Any], duration: float) -> None:
        super().check_fit(signals, duration)
        self._check_counts(len(locate(self._signal(signals), signals)[1]))

    def _signal(self, signals: dict[str, Any]) -> str:
        return self.signal or controlled(signals)

    def _check_counts(self, count: int) -> None:
        for key, value in self:
            if isinstance(value, tuple) and len(value) not in (1, count):
                raise PlantError(f"{key}: has {len(value)} values; give one, or one for each of {count}")

    def _band(self, series: Series) -> tuple[Any, Any]:
        raise NotImplementedError

    def _word(self, shown: Evidence, row: int, column: int, last_out: float | None) -> str:
        raise NotImplementedError

    def judge(self, trace: Trace) -> Finding:
        signal = self._signal(trace.signals)
        series = trace.series(signal)
        self._check_counts(len(series.names))
        shown = self._evidence(trace, series, *self._band(series))
        if doubt := self._doubt(trace, series):
            return replace(doubt, evidence=shown)
        rows = np.flatnonzero(self._rows(trace, series.tick) & ~series.absent)
        values, t = series.values[rows], series.tick[rows] / trace.rate_hz
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            message = f"{series.names[column]} is {values[row, column]} at {t[row]:g} s"
            return Finding(False, message, t=float(t[row]), evidence=shown)
        excess = np.maximum(shown.low[rows] - values, values - shown.high[rows])
        row, column = (int(i) for i in np.unravel_index(excess.argmax(), excess.shape))
        worst, out = float(excess[row, column]), t[(excess > 0).any(axis=1)]
        if not len(out):
            return Finding(True, f"{signal} keeps within its band", worst, evidence=shown)
        last_out = None if out[-1] == t[-1] else float(out[-1])
        message = (
            f"{self._word(shown, rows[row], column, last_out)}: {_in(worst, series.units[column])} too far "
            f"at {t[row]:g} s, and outside on {len(out)} ticks from {out[0]:g} s on"
        )
        return Finding(False, message, worst, float(t[row]), shown)


class Settles(Banded):
    """From `after` on, the signal is `within` this much of `target`: by default its set point, or zero.

    The signal is by default y, or the outputs of the set point if one of those is not measured.
    """

    kind: Literal["settles"] = "settles"
    signal: str | None = None
    after: NonNegative
    within: Annotated[tuple[Positive, ...], BeforeValidator(listed)]
    target: Vector | None = None

    def judge(self, trace: Trace) -> Finding:
        signal = self._signal(trace.signals)
        unpaired = trace.reference.any() and not trace.signals.get("r")
        if unpaired and self.target is None and locate(signal, trace.signals)[0] in ("y", "true_y"):
            raise PlantError("target: is needed, as the controller does not say what its set point is for")
        finding, series = super().judge(trace), trace.series(signal)
        if finding.passed and not series.values[~series.absent].any():
            message = f"{signal} is exactly zero all along, so nothing settled; give the plant a start"
            return replace(finding, passed=False, message=f"{message}, a set point or a disturbance")
        return finding

    def _band(self, series: Series) -> tuple[Any, Any]:
        target = series.target if self.target is None else np.array(self.target)
        return target - self.within, target + self.within

    def _word(self, shown: Evidence, row: int, column: int, last_out: float | None) -> str:
        low, high, unit = shown.low[row, column], shown.high[row, column], shown.series.units[column]
        when = "is still outside at the end" if last_out is None else f"is outside until {last_out:g} s"
        return (
            f"{shown.series.names[column]} should be within {_in((high - low) / 2, unit)} of "
            f"{_in((high + low) / 2, unit)} from {self.after:g} s on, but {when}"
        )


class Bounded(Banded):
    """The signal is never below `low` or above `high`."""

    kind: Literal["bounded"] = "bounded"
    low: Vector | None = None
    high: Vector | None = None

    @field_validator("low", "high", mode="before")
    @classmethod
    def _is_a_limit(cls, given: Any, info: ValidationInfo) -> Any:
        values: Any = listed(given)
        if any(isinstance(value, float) and math.isinf(value) for value in values):
            raise PlantError(
                f"is infinite; for no bound on that side, leave {info.field_name} out, "
                "and judge apart the channels that have one"
            )
        return given

    @model_validator(mode="after")
    def _has_a_bound(self) -> Self:
        if self.low is None and self.high is None:
            raise PlantError("has no bound; give low, high or both")
        return self

    def _band(self, series: Series) -> tuple[Any, Any]:
        return self.low or -math.inf, self.high or math.inf

    def _word(self, shown: Evidence, row: int, column: int, last_out: float | None) -> str:
        value, unit = shown.series.values[row, column], shown.series.units[column]
        side, edge = ("above", shown.high) if value > shown.high[row, column] else ("below", shown.low)
        name = shown.series.names[column]
        return f"{name} reaches {_in(value, unit)}, {side} its bound of {_in(edge[row, column], unit)}"


class Missed(Windowed):
    """At most this many ticks are missed, and at most `in_a_row` of them in a row."""

    kind: Literal["missed"] = "missed"
    at_most: Count = 0
    in_a_row: Count | None = None

    def judge(self, trace: Trace) -> Finding:
        missed = trace.missed & self._rows(trace, trace.tick)
        total: Ticks = np.cumsum(missed, dtype=np.int64)
        streak: Ticks = total - np.maximum.accumulate(np.where(missed, 0, total))
        series = _series(trace, ["missed so far", "missed in a row"], "ticks", total, streak)
        limits = (self.at_most, math.inf if self.in_a_row is None else self.in_a_row)
        shown = self._evidence(trace, series, -math.inf, limits)
        if doubt := self._doubt(trace, series):
            return replace(doubt, evidence=shown)
        for counts, limit, how in zip((total, streak), limits, ("", " in a row"), strict=True):
            if (most := int(counts.max())) > limit:
                t = float(trace.tick[np.argmax(counts > limit)] / trace.rate_hz)
                message = f"{most} ticks were missed{how}, {most - limit} more than the {limit} allowed"
                return Finding(False, f"{message}; the limit was passed at {t:g} s", int(total[-1]), t, shown)
        return Finding(True, f"{total[-1]} ticks were missed", int(total[-1]), evidence=shown)


class Jitter(Windowed):
    """The `quantile` of one of the loop's three times is at most `at_most_us`."""

    kind: Literal["jitter"] = "jitter"
    at_most_us: Positive
    quantile: Annotated[Number, Field(gt=0, le=1)] = 0.99
    of: Literal["wakeup", "compute", "round_trip"] = "wakeup"

    def check_fit(self, signals: dict[str, Any], duration: float) -> None:
        raise PlantError("kind: jitter needs a real clock, and a campaign runs in virtual time; remove it")

    def judge(self, trace: Trace) -> Finding:
        if not trace.times_us:
            return Finding(False, "a lockstep run has no timing to judge; run it with realtime=True")
        name, times = f"{self.of.replace('_', ' ')} time", trace.times_us[self.of]
        series = replace(_series(trace, [name], "us", times), absent=np.isnan(times))
        shown = self._evidence(trace, series, -math.inf, self.at_most_us)
        if doubt := self._doubt(trace, series):
            return replace(doubt, evidence=shown)
        window = self._rows(trace, trace.tick)
        rows, gaps = (
            np.flatnonzero(window & ~series.absent),
            np.flatnonzero(window & series.absent & trace.lost),
        )
        late = self._late(trace, len(gaps))
        counted = np.r_[times[rows], late]
        which = "the longest" if self.quantile == 1 else f"the {self.quantile:g} quantile of the"
        if self.quantile < 1 and len(counted) < (needed := math.ceil(1 / (1 - self.quantile) - 1e-6)):
            message = f"{which} {name} needs {needed} timed ticks, and there are {len(counted)}"
            return Finding(False, message, evidence=shown)
        value = float(np.quantile(counted, self.quantile, method="inverted_cdf"))
        message, worst = f"{which} {name} is {value:.4g} us", rows[times[rows].argmax()]
        if value <= self.at_most_us:
            return Finding(True, message, value, evidence=shown)
        t = float(trace.tick[worst] / trace.rate_hz)
        message += f", {value - self.at_most_us:.4g} us over the limit of {self.at_most_us:g} us"
        if late and late[0] > times[worst]:
            message += f"; the worst was {late[0]:.4g} us, of a sample that came too late to use"
            return Finding(False, message, value, float(trace.tick[gaps[0]] / trace.rate_hz), shown)
        return Finding(False, f"{message}; the worst was {times[worst]:.4g} us at {t:g} s", value, t, shown)

    def _late(self, trace: Trace, gaps: int) -> list[float]:
        """The round trips that no record has. Their ticks are not known, so the gaps get the longest."""
        rows = trace.late_us if self.of == "round_trip" else ()
        return list(islice(chain.from_iterable(repeat(*row) for row in rows), gaps))


class Safe(Criterion):
    """The loop trips, no sooner than `after` and no later than `by`, and the plant side goes safe."""

    kind: Literal["safe"] = "safe"
    after: NonNegative = 0.0
    by: NonNegative | None = None
    reason: Annotated[tuple[str, ...], BeforeValidator(listed)] = ()

    @model_validator(mode="after")
    def _can_be_met(self) -> Self:
        for reason in set(self.reason) - set(TRIPS):
            raise PlantError(f"{brief(reason)} is not the reason of a trip; {suggestion(reason, TRIPS)}")
        if self.by is not None and self.by < self.after:
            raise PlantError(f"by is {self.by:g} s and after {self.after:g} s; make by the later")
        return self

    def judge(self, trace: Trace) -> Finding:
        series, end = trace.series("u"), trace.end / trace.rate_hz
        free = np.full(series.values.shape, math.inf)
        shown = Evidence(series, -free, free, (self.after, end if self.by is None else self.by))
        t, reason = trace.left or (end, "done")
        if reason not in TRIPS:
            return Finding(False, f"the loop never tripped: it ended at {t:g} s ({reason})", None, t, shown)
        flaw = ""
        if t < self.after - 1e-6 / trace.rate_hz:
            flaw = f", {self.after - t:.4g} s sooner than {self.after:g} s"
        elif self.by is not None and t > self.by + 1e-6 / trace.rate_hz:
            flaw = f", {t - self.by:.4g} s later than {self.by:g} s"
        elif self.reason and reason not in self.reason:
            flaw = f", and not with {' or '.join(self.reason)}"
        elif not trace.confirmed_safe:
            flaw = ", but the plant side never confirmed that it was safe"
        return Finding(not flaw, f"the loop tripped at {t:g} s with {reason}{flaw}", t, t, shown)


KINDS: dict[str, type[Criterion]] = {
    kind.model_fields["kind"].default: kind for kind in (Settles, Bounded, Missed, Jitter, Safe)
}


def read_criterion(key: str, given: object, scope: Scope | None = None) -> Criterion:
    """The criterion in the table `given`. A refusal starts with `key`."""
    if not isinstance(given, Mapping) or "kind" not in given:
        raise PlantError(f'{key}: has no kind; write a table with kind = "..." and one of {", ".join(KINDS)}')
    if (kind := str(given["kind"])) not in KINDS:
        raise PlantError(f"{key}: {brief(kind)} is not a kind of criterion; {suggestion(kind, KINDS)}")
    return KINDS[kind].read(key, given, scope)


def _series(trace: Trace, names: list[str], unit: str, *columns: Any) -> Series:
    values = np.column_stack(columns).astype(float)
    absent = np.zeros(len(values), bool)
    return Series(names, [unit] * len(names), trace.tick, values, absent, np.zeros_like(values))


def _in(value: float, unit: str) -> str:
    return f"{value:.4g} {unit}".rstrip()
