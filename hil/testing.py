"""Assertions on a log. A failure says when and by how much, and saves a plot beside the log."""

from collections.abc import Sequence
from typing import Literal

from hil.criteria.checks import Bounded, Criterion, Jitter, Missed, Safe, Settles
from hil.criteria.trace import Trace
from runtime.errors import InputError
from runtime.log.reader import Log

__all__ = ["assert_bounded", "assert_jitter", "assert_missed", "assert_safe", "assert_settles"]

Values = float | Sequence[float]


def assert_settles(
    log: Log,
    signal: str | None = None,
    *,
    within: Values,
    after: float,
    target: Values | None = None,
    until: float | None = None,
    allow_trip: bool = False,
) -> None:
    """From `after` on, `signal` is `within` this much of `target`: by default its set point, or zero.

    The signal is by default y, or the outputs of the set point if one of those is not measured.
    """
    __tracebackhide__ = True
    window = {"after": after, "until": until, "allow_trip": allow_trip}
    _hold(log, Settles, signal=signal, within=within, target=target, **window)


def assert_bounded(
    log: Log,
    signal: str = "y",
    *,
    low: Values | None = None,
    high: Values | None = None,
    after: float = 0.0,
    until: float | None = None,
    allow_trip: bool = False,
) -> None:
    """`signal` is never below `low` or above `high`."""
    __tracebackhide__ = True
    _hold(log, Bounded, signal=signal, low=low, high=high, after=after, until=until, allow_trip=allow_trip)


def assert_missed(
    log: Log,
    *,
    at_most: int = 0,
    in_a_row: int | None = None,
    after: float = 0.0,
    until: float | None = None,
    allow_trip: bool = False,
) -> None:
    """At most this many ticks were missed, and at most `in_a_row` of them in a row."""
    __tracebackhide__ = True
    _hold(log, Missed, at_most=at_most, in_a_row=in_a_row, after=after, until=until, allow_trip=allow_trip)


def assert_jitter(
    log: Log,
    *,
    at_most_us: float,
    quantile: float = 0.99,
    of: Literal["wakeup", "compute", "round_trip"] = "wakeup",
    after: float = 0.0,
    until: float | None = None,
    allow_trip: bool = False,
) -> None:
    """The `quantile` of one of the loop's times is at most `at_most_us`. A lockstep run fails."""
    __tracebackhide__ = True
    window = {"after": after, "until": until, "allow_trip": allow_trip}
    _hold(log, Jitter, at_most_us=at_most_us, quantile=quantile, of=of, **window)


def assert_safe(
    log: Log, *, after: float = 0.0, by: float | None = None, reason: str | Sequence[str] = ()
) -> None:
    """The loop tripped between `after` and `by`, with `reason` or one of several, and the plant is safe."""
    __tracebackhide__ = True
    _hold(log, Safe, after=after, by=by, reason=reason)


def _hold(log: Log, kind: type[Criterion], **keys: object) -> None:
    __tracebackhide__ = True
    name = kind.model_fields["kind"].default
    criterion = kind.read(f"assert_{name}", keys)
    if not isinstance(log, Log):
        raise InputError(f"assert_{name}: judges a log, from hil_run or hil.read_log; give it one first")
    trace = Trace.of_log(log, getattr(log, "emulator", None))
    finding = criterion.judge(trace)
    if finding.passed:
        return
    lines, path = [finding.message], log.file.path
    if finding.evidence:
        from hil.criteria.plots import plot_finding

        number = len(list(path.parent.glob(f"*-{name}-*.png"))) + 1
        plot = path.with_name(f"{path.stem}-{name}-{number}.png")
        try:
            plot_finding(plot, finding, trace)
            lines.append(f"plot: {plot}")
        except (InputError, OSError) as error:
            lines.append(f"no plot: {error}")
    raise AssertionError("\n".join([*lines, f"log: {path}"]))
