"""Measuring a link while nothing is armed: its round trip, the board's sample rate, its declared delay."""

import math
import statistics
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from firmware_bridge.errors import LinkError, MismatchError
from firmware_bridge.wire.link import STANDARD_BAUDS, Link, baud_needed
from firmware_bridge.wire.messages import Terms, Type

SURVEY_WATCHDOG_TICKS = 2**31 - 1
TIMER_TOLERANCE = 0.0075  # between a ceramic resonator's 0.5 % and a timer that is 1 % off

LONGEST_BATCH_S = 0.02  # an FTDI adapter's 16 ms are the longest in common use
MOST_PHASES, FEWEST_PHASES = 32, 8
MOST_SWEEPS, SWEEPING_S = 5, 1.5
FRESH_STARTS, BUSY_SPELL_S = 4, 1.5
SHORTEST_TIMING_S, REFUSING_S, LONGEST_TIMING_S = 0.2, 1.0, 3.0
RATE_PRECISION = 0.002
STALL_S = 0.02
MOST_SAMPLES = 2000  # that are kept of each second
SCHEDULER_TIMES = Path("/proc/thread-self/schedstat")
OVERLOADED_SHARE = 0.2


def survey_terms(terms: Terms) -> Terms:
    """`terms` for a session that only measures. A board that lags in it never gives up the lost time."""
    return replace(terms, watchdog_ticks=SURVEY_WATCHDOG_TICKS)


class Load:
    """Watches how long this thread waits for a CPU, which a slow link does not make it do."""

    def __init__(self) -> None:
        self._start_s, self._waited_s = time.monotonic(), _waited_s()

    def is_heavy(self) -> bool:
        """Whether the waits so far can have spoilt a measurement."""
        return _waited_s() - self._waited_s > OVERLOADED_SHARE * (time.monotonic() - self._start_s)


def _waited_s() -> float:
    try:
        return int(SCHEDULER_TIMES.read_text().split()[1]) / 1e9
    except (OSError, ValueError, IndexError):
        return 0.0


def declared_delay_s(link: Link, timeout_s: float = 1.0) -> float | None:
    """The delay of the board's converters; None if its firmware does not know the question."""
    echoed = False
    for _ in range(3):  # an echo that comes alone may also mean a lost frame
        link.send(Type.QUERY)
        link.send(Type.PING)
        answer = link.receive(lambda m: m.type in (Type.TRAITS, Type.ECHO) and m.tick == 0, timeout_s)
        if answer and answer.type == Type.TRAITS:
            if not answer.values or not 0 <= answer.values[0] < math.inf:
                raise MismatchError(
                    f"{link.url}: the board declares a delay of {answer.values}; fix its firmware"
                )
            return answer.values[0] / 1e6
        echoed |= answer is not None
    if not echoed:
        raise LinkError(f"{link.url}: no answer to the question of the converters' delay; check the cable")
    return None


@dataclass(frozen=True)
class RoundTrip:
    """At the best and the worst phase of the link's batches, without this PC's stalls."""

    best_s: float
    worst_s: float

    @property
    def needed_s(self) -> float:
        """With room for what a ping leaves out: reading the sensors, waking the loop, and its step."""
        return self.worst_s + min(self.worst_s / 4, 1e-3)

    def latency_ticks(self, rate_hz: float) -> int:
        """The latency to advise. It has a little more room, so that the next measurement accepts it."""
        return math.ceil(1.05 * self.needed_s * rate_hz)


def measure_round_trip(link: Link, allowed_s: float = 0.0, timeout_s: float = 1.0) -> RoundTrip:
    """Ping at every phase of the link's batches, and again while the result exceeds `allowed_s`.

    An echo comes with a batch, so the pause before the next ping sets that one's phase. Pings without a
    pause take at least a batch each, which bounds the pauses to try: on a good link they are tiny.
    """
    locked = link.ping(5, timeout_s)
    locked_s = statistics.median(locked)
    phases = min(max(round(0.25 / locked_s), FEWEST_PHASES), MOST_PHASES)
    step_s = min(locked_s, LONGEST_BATCH_S) / phases
    trips: list[list[float]] = [[] for _ in range(phases)]
    give_up = time.monotonic() + SWEEPING_S
    for _ in range(MOST_SWEEPS):
        for phase, trip_s in link.paced_pings([phase * step_s for phase in range(phases)], timeout_s):
            trips[phase].append(trip_s)
        found = _round_trip_of(trips, locked, step_s)
        if found.needed_s <= allowed_s or time.monotonic() > give_up:
            break
        locked += link.ping(5, timeout_s)
    return found


def _round_trip_of(trips: list[list[float]], locked: list[float], step_s: float) -> RoundTrip:
    """Each phase counts with its quickest ping, which leaves stalls out. The worst may lie between two.

    A stall also moves the next ping to an easier phase. The medians, which it cannot move, are a floor.
    """
    quickest = [min(seen) for seen in trips if seen]
    usual_s = statistics.median(trip for seen in trips for trip in seen)
    return RoundTrip(min(quickest), max(*quickest, statistics.median(locked), usual_s) + 2 * step_s)


def check_baud(link: Link, terms: Terms) -> None:
    """Refuse a baud rate that cannot carry a session on `terms`."""
    needed, rate_hz = baud_needed(terms), terms.rate_hz
    if link.baud and link.baud < needed:
        enough = next((baud for baud in STANDARD_BAUDS if baud >= needed), needed)
        raise MismatchError(
            f"{link.url}: {rate_hz:g} Hz needs {needed} baud and the port has {link.baud}; use "
            f"{enough} baud on both sides, or at most {rate_hz * link.baud / needed:.4g} Hz"
        )


def check_round_trip(link: Link, rate_hz: float, latency_ticks: int) -> RoundTrip:
    """Measure the round trip, and refuse one that the latency does not cover.

    That is a `MismatchError`, unless this PC was overloaded meanwhile and the quickest ping was in time.
    """
    allowed_s, load = max(latency_ticks, 1) / rate_hz, Load()
    give_up = time.monotonic() + BUSY_SPELL_S
    trip = measure_round_trip(link, allowed_s)
    for _ in range(FRESH_STARTS):  # a busy spell of this PC spoils a whole measurement, steps and all
        if trip.needed_s > allowed_s and time.monotonic() < give_up:
            trip = min(trip, measure_round_trip(link, allowed_s), key=lambda found: found.worst_s)
    link.refuse_second_reader()
    if trip.needed_s <= allowed_s:
        return trip
    passing = load.is_heavy() and RoundTrip(trip.best_s, trip.best_s).needed_s <= allowed_s
    overload = "this PC was overloaded, so try again when it is not, or else " if passing else ""
    adapter = ""
    if link.baud and trip.worst_s > 0.008:
        adapter = "; a USB adapter may be holding bytes back, and `pdeloop doctor` shows how to stop it"
    raise (LinkError if passing else MismatchError)(
        f"{link.url}: the round trip is up to {trip.worst_s * 1e3:.3g} ms and needs "
        f"{trip.needed_s * 1e3:.3g} ms, but {rate_hz:g} Hz with latency_ticks = {latency_ticks} allows "
        f"{allowed_s * 1e3:.3g} ms; {overload}set latency_ticks = {trip.latency_ticks(rate_hz)} in [loop] "
        f"and design again, or lower the rate{adapter}"
    )


@dataclass(frozen=True)
class SampleRate:
    """A board's rate by this PC's clock, which is good to `doubt_hz` either way."""

    hz: float
    doubt_hz: float


def measure_rate(
    link: Link, trip: RoundTrip, low_hz: float, high_hz: float, patience_s: float = 1.0
) -> SampleRate:
    """Start the timer of a new session on the board's clock, and time its samples.

    It takes as long as is needed to tell whether the rate is between `low_hz` and `high_hz`, and to know
    it to `RATE_PRECISION`, but no longer than `LONGEST_TIMING_S` or one tick.
    """
    period_s = 1 / link.terms.rate_hz
    arrivals = [_next_arrival(link, -1, patience_s, starting=True)]
    stride, look_s = max(round(1 / period_s / MOST_SAMPLES), 1), SHORTEST_TIMING_S
    if period_s > 1 or trip.worst_s - trip.best_s > RATE_PRECISION:  # either takes over a second
        link.tell(f"{link.url}: timing the board's clock, for up to {max(period_s, LONGEST_TIMING_S):g} s")
    if period_s < SHORTEST_TIMING_S:  # sample 0 answers a TICK, and is prompter than those of the timer
        arrivals = [_next_arrival(link, arrivals[0][0], patience_s + 16 * period_s)]
    while True:
        arrivals.append(_next_arrival(link, arrivals[-1][0] + stride - 1, patience_s + 16 * period_s))
        if (taken_s := arrivals[-1][1] - arrivals[0][1]) < look_s:
            continue
        rate, look_s = fit_rate(arrivals, trip.worst_s - trip.best_s), min(1.3 * taken_s, LONGEST_TIMING_S)
        slowest, fastest, doubt = rate.hz - rate.doubt_hz, rate.hz + rate.doubt_hz, rate.doubt_hz / rate.hz
        inside = low_hz <= slowest and fastest <= high_hz and doubt < RATE_PRECISION
        # A refusal quotes the rate for the plant file, so it waits for a better figure.
        outside = (fastest < low_hz or slowest > high_hz) and doubt < RATE_PRECISION / 4
        if inside or taken_s >= (REFUSING_S if outside else LONGEST_TIMING_S):
            return rate


def _next_arrival(link: Link, after: int, patience_s: float, starting: bool = False) -> tuple[int, float]:
    for _ in range(3 if starting else 1):
        if starting:
            link.send(Type.TICK, 0)
        sample = link.receive(
            lambda m: m.type == Type.SAMPLE and m.session == link.session and m.tick > after, patience_s
        )
        if sample:
            return sample.tick, link.heard_at
    advice = link.second_reader() or "check the board's timer, or use --clock host"
    raise LinkError(f"{link.url}: no sample came on the board's clock; {advice}")


def fit_rate(arrivals: Sequence[tuple[int, float]], batch_s: float) -> SampleRate:
    """The rate from (tick, time of arrival), where batches may hide up to `batch_s` of each time.

    A sample can be late but never early, so the fit is the line under all of them that is nearest to
    them on average: the edge of their lower convex hull that spans the mean tick.
    """
    mean = statistics.fmean(tick for tick, _ in arrivals)
    first, last = next(edge for edge in pairwise(_lower_hull(arrivals)) if edge[1][0] >= mean)
    period_s = _slope(first, last)
    if period_s <= 0:  # most of them came in one read
        return SampleRate(1 / _slope(arrivals[0], arrivals[-1]), math.inf)
    late = [at - first[1] - (tick - first[0]) * period_s for tick, at in arrivals]
    quarter = max(len(late) // 4, 1)
    loose_s = max(min(late[:quarter]), min(late[-quarter:]), sorted(late)[quarter])
    loose_s += STALL_S / len(late) ** 2  # among few samples, a stall may have hit those that make the line
    span_s = (arrivals[-1][0] - arrivals[0][0]) * period_s
    return SampleRate(1 / period_s, (batch_s + loose_s) / span_s / period_s)


def _slope(a: tuple[int, float], b: tuple[int, float]) -> float:
    return (b[1] - a[1]) / (b[0] - a[0])


def _lower_hull(points: Sequence[tuple[int, float]]) -> list[tuple[int, float]]:
    hull: list[tuple[int, float]] = []
    for point in points:
        while len(hull) > 1 and _slope(hull[-2], hull[-1]) >= _slope(hull[-1], point):
            hull.pop()
        hull.append(point)
    return hull
