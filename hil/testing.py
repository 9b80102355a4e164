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
    """Assert that a signal stays near its target from some time on.

    Parameters
    ----------
    log : Log
        From the fixture ``hil_run``, or from `read_log`.
    signal : str, optional
        A channel's name, or a group such as ``"y"``, ``"u"``, ``"true_y"`` or ``"norm"``. The default is y,
        or the outputs of the set point if one of those is not measured.
    within : float or sequence of float
        The greatest distance in the signal's units, for all its channels or for each.
    after : float
        The start of the window that is judged, in seconds of the plant's time.
    target : float or sequence of float, optional
        The default is the signal's set point, or zero if it has none.
    until : float, optional
        The window's end, which is not in it. The default is the end of the run.
    allow_trip : bool, default False
        If the loop trips inside the window, judge the ticks before that instead of failing.

    Raises
    ------
    AssertionError
        If it does not hold, or the log cannot show that it does. The message says why.
    InputError
        If the call makes no sense.

    Examples
    --------
    >>> import pdeloop
    >>> lag = pdeloop.linear_plant(([[-1]], [[1]], [[1]], [[0]]), 100, x0=[1])
    >>> controller = pdeloop.pid(100, kp=4, plant=lag)
    >>> log = pdeloop.run(controller, clock="lockstep", duration=3, log="lag.pdlog", thread=True).log
    >>> pdeloop.testing.assert_settles(log, within=0.01, after=2)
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
    """Assert that a signal never passes its bounds.

    Parameters
    ----------
    log : Log
        From the fixture ``hil_run``, or from `read_log`.
    signal : str, default "y"
        A channel's name, or a group such as ``"y"``, ``"u"``, ``"true_y"`` or ``"norm"``.
    low, high : float or sequence of float, optional
        The bounds in the signal's units, for all its channels or for each. Give either or both.
    after : float, default 0
        The start of the window that is judged, in seconds of the plant's time.
    until : float, optional
        The window's end, which is not in it. The default is the end of the run.
    allow_trip : bool, default False
        If the loop trips inside the window, judge the ticks before that instead of failing.

    Raises
    ------
    AssertionError
        If it does not hold, or the log cannot show that it does. The message says why.
    InputError
        If the call makes no sense.
    """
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
    """Assert that few ticks were missed.

    Parameters
    ----------
    log : Log
        From the fixture ``hil_run``, or from `read_log`.
    at_most : int, default 0
        How many may be missed in all.
    in_a_row : int, optional
        How many may be missed in a row.
    after : float, default 0
        The start of the window that is judged, in seconds of the plant's time.
    until : float, optional
        The window's end, which is not in it. The default is the end of the run.
    allow_trip : bool, default False
        If the loop trips inside the window, judge the ticks before that instead of failing.

    Raises
    ------
    AssertionError
        If it does not hold, or the log cannot show that it does. The message says why.
    InputError
        If the call makes no sense.
    """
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
    """Assert that a quantile of one of the loop's times is within a limit. A lockstep run fails.

    Parameters
    ----------
    log : Log
        From the fixture ``hil_run``, or from `read_log`.
    at_most_us : float
        The limit, in microseconds.
    quantile : float, default 0.99
        The quantile that is judged. One stands for the longest time.
    of : {"wakeup", "compute", "round_trip"}, default "wakeup"
        Which time.
    after : float, default 0
        The start of the window that is judged, in seconds of the plant's time.
    until : float, optional
        The window's end, which is not in it. The default is the end of the run.
    allow_trip : bool, default False
        If the loop trips inside the window, judge the ticks before that instead of failing.

    Raises
    ------
    AssertionError
        If it does not hold, or the log cannot show that it does. The message says why.
    InputError
        If the call makes no sense.
    """
    __tracebackhide__ = True
    window = {"after": after, "until": until, "allow_trip": allow_trip}
    _hold(log, Jitter, at_most_us=at_most_us, quantile=quantile, of=of, **window)


def assert_safe(
    log: Log, *, after: float = 0.0, by: float | None = None, reason: str | Sequence[str] = ()
) -> None:
    """Assert that the loop tripped, and that the plant side confirmed its safe state.

    Parameters
    ----------
    log : Log
        From the fixture ``hil_run``, or from `read_log`.
    after : float, default 0
        The earliest time of the trip, in seconds of the plant's time.
    by : float, optional
        The latest.
    reason : str or sequence of str, optional
        The stop reason, or several of which any will do.

    Raises
    ------
    AssertionError
        If it does not hold, or the log cannot show that it does. The message says why.
    InputError
        If the call makes no sense.
    """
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
