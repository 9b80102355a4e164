"""What must hold before a compensator may drive a plant."""

import math
from dataclasses import dataclass, replace

import numpy as np

from firmware_bridge.errors import LinkError
from firmware_bridge.wire import survey
from firmware_bridge.wire.link import Link, Peer, make_terms
from firmware_bridge.wire.messages import Clock, Kind, Refusal, Terms
from runtime.compensator import Compensator
from runtime.compensator.forgetting import memory_ticks, winds_up
from runtime.compensator.limits import Limits
from runtime.errors import InputError
from runtime.log.excitation import Signal
from runtime.log.replay import feed
from runtime.loop import margins
from runtime.loop.engine._ring import Ring
from runtime.loop.settings import Settings

TOO_SLOW = "takes too long a step to keep up with the loop; give it fewer states"
WARMING_ROUNDS = 8
SAME_POINT, ZERO_POINT = 1e-4, 1e-12  # relative and absolute: a steady state is found by iteration


@dataclass(frozen=True)
class Measured:
    """What was found of the link before arming. Each is None if it was not measured, or not declared."""

    round_trip_s: float | None = None
    """At the worst phase."""
    rate_hz: float | None = None
    rate_doubt_hz: float | None = None
    converter_delay_s: float | None = None


def handshake(
    link: Link,
    compensator: Compensator,
    settings: Settings,
    limits: Limits,
    tolerates: margins.Tolerates | None,
) -> tuple[Peer, Measured]:
    """Start a session, unarmed, or refuse a plant side or a link that does not suit the compensator."""
    c = compensator
    terms = make_terms(c.n_y, c.n_u, c.rate_hz, c.latency_ticks, settings.clock, limits.watchdog_s)
    measured = Measured()
    if settings.check_speed and settings.clock != "lockstep":
        terms = _at_the_boards_rate(link, c, terms)
        peer = link.handshake(survey.survey_terms(terms), limits.u_safe)
        check_verdict(c, peer, settings.allow_unstable)
        load = survey.Load()
        measured = _measure(link, c, peer, terms)
        in_doubt = load.is_heavy() and _may_be_on_time(c, measured)
        if in_doubt and _clock_objection(c, measured, settings.allow_unstable, tolerates):
            raise LinkError(f"{link.url}: this PC was too overloaded to time the board's clock; try again")
        check_margins(c, measured, settings.allow_unstable, tolerates)
    peer = link.handshake(terms, limits.u_safe)
    check_verdict(c, peer, settings.allow_unstable)
    return peer, measured


def _at_the_boards_rate(link: Link, compensator: Compensator, terms: Terms) -> Terms:
    """A board whose timer is off is built for one rate and samples at another, for which the design may be.

    Then the session is on the board's own figure, and the error that remains is judged like any other.
    Any other difference is left for the handshake to refuse.
    """
    if terms.clock != Clock.BOARD:
        return terms
    welcome = link.hello(terms)
    built_hz = welcome.terms.rate_hz if welcome.terms and welcome.refusal == Refusal.RATE else 0.0
    if not 1 <= built_hz < math.inf:
        return terms
    # The watchdog runs on that timer too, and must not last longer for it.
    watchdog_us = max(round(terms.watchdog_us * min(terms.rate_hz / built_hz, 1)), 1)
    own = replace(terms, rate_hz=built_hz, watchdog_us=watchdog_us)
    peer = link.handshake(survey.survey_terms(own))
    if not _has_a_timer(peer, survey.declared_delay_s(link)):
        return terms
    rate_hz = survey.measure_rate(link, survey.measure_round_trip(link), *_rates_to_look_for(compensator)).hz
    nearer = abs(rate_hz - terms.rate_hz) < abs(rate_hz - built_hz)
    return own if nearer and abs(rate_hz / terms.rate_hz - 1) <= margins.WORST_CLOCK_ERROR else terms


def _rates_to_look_for(compensator: Compensator) -> tuple[float, float]:
    rate_hz, close = compensator.rate_hz, survey.RATE_PRECISION
    return margins.rates_borne(compensator) or (rate_hz * (1 - close), rate_hz * (1 + close))


def _has_a_timer(peer: Peer, declared_s: float | None) -> bool:
    """A simulated plant's time is its ticks. But an emulator that knows QUERY can play a wrong timer."""
    return peer.kind == Kind.RIG or (peer.is_emulator and declared_s is not None)


def _measure(link: Link, compensator: Compensator, peer: Peer, terms: Terms) -> Measured:
    c = compensator
    survey.check_baud(link, replace(terms, rate_hz=c.rate_hz))
    trip = survey.check_round_trip(link, c.rate_hz, c.latency_ticks)
    delay_s = survey.declared_delay_s(link)
    if terms.clock != Clock.BOARD or not _has_a_timer(peer, delay_s):
        return Measured(trip.worst_s, converter_delay_s=delay_s)
    rate = survey.measure_rate(link, trip, *_rates_to_look_for(c))
    link.refuse_second_reader()
    return Measured(trip.worst_s, rate.hz, min(rate.doubt_hz, rate.hz), delay_s)


def check_margins(
    compensator: Compensator, measured: Measured, allowed: bool, tolerates: margins.Tolerates | None
) -> None:
    """Refuse a board that takes a stable design beyond its margins, and a timer that is plainly wrong."""
    rate_hz, delay_s = measured.rate_hz or compensator.rate_hz, measured.converter_delay_s or 0.0
    if objection := _clock_objection(compensator, measured, allowed, tolerates):
        raise InputError(
            f"{compensator.name}: the board samples at {rate_hz:.5g} Hz, "
            f"{rate_hz / compensator.rate_hz - 1:+.2%} from the design's {compensator.rate_hz:g} Hz, and "
            f"{objection}, so it was not armed; mend the board's timer, use --clock host, or set "
            f"rate_hz = {rate_hz:.5g} in [loop] and design again, leaving the firmware as it is"
        )
    if _is_judged(compensator, allowed):
        margins.check_delay(compensator, delay_s, tolerates)
        if _is_surely_off(compensator, measured):
            margins.check_together(compensator, rate_hz, delay_s, tolerates)


def _clock_objection(
    compensator: Compensator, measured: Measured, allowed: bool, tolerates: margins.Tolerates | None
) -> str | None:
    rate_hz = measured.rate_hz or compensator.rate_hz
    if abs(rate_hz / compensator.rate_hz - 1) > margins.WORST_CLOCK_ERROR:
        return f"no design is allowed more than {margins.WORST_CLOCK_ERROR:.0%}"
    if _is_judged(compensator, allowed) and _is_surely_off(compensator, measured):
        return margins.clock_objection(compensator, rate_hz, tolerates)
    return None


def _is_judged(compensator: Compensator, allowed: bool) -> bool:
    return not allowed and (compensator.verdict or {}).get("verdict") == "stable"


def _may_be_on_time(compensator: Compensator, measured: Measured) -> bool:
    return not measured.rate_hz or abs(measured.rate_hz - compensator.rate_hz) <= (
        measured.rate_doubt_hz or 0
    )


def _is_surely_off(compensator: Compensator, measured: Measured) -> bool:
    """Whether the clock's error counts. Doubt excuses no more than `RATE_PRECISION`."""
    error = abs((measured.rate_hz or compensator.rate_hz) / compensator.rate_hz - 1)
    return error > survey.RATE_PRECISION or not _may_be_on_time(compensator, measured)


def check_verdict(compensator: Compensator, peer: Peer, allowed: bool) -> None:
    """Only a compensator that is known to be stable may drive something real, unless the user insists."""
    judged = compensator.verdict or {}
    if allowed or peer.is_simulated or judged.get("verdict") == "stable":
        return
    found = "has no stability verdict"
    if judged:
        reason = f" ({str(judged['reason']).rstrip('.')})" if judged.get("reason") else ""
        found = f"has the verdict {judged.get('verdict')}{reason}"
    raise InputError(
        f"{compensator.name}: {found}, and the other side is a real rig, so it was not armed; "
        "see `pdeloop analyse`, or accept the risk with --allow-unstable"
    )


def check_fit(running: Compensator, incoming: Compensator, settings: Settings) -> None:
    """Refuse a compensator that cannot take over from the running one within the same session."""
    wanted = {key: getattr(running, key) for key in ("n_y", "n_u", "n_r", "rate_hz", "latency_ticks")}
    given = {key: getattr(incoming, key) for key in wanted}
    if given == wanted:
        wanted, given = (vars(settings.limits_of(c)) | vars(c.set_point_limits) for c in (running, incoming))
    for group in ("y", "u", "r"):
        for i, pair in enumerate(zip(running.signals[group], incoming.signals[group], strict=False)):
            if all(signal["unit"] for signal in pair):
                key = f"the unit of {group}{i + 1}"
                wanted, given = wanted | {key: pair[0]["unit"]}, given | {key: pair[1]["unit"]}
    for key, value in wanted.items():
        if given[key] != value:
            raise InputError(
                f"{incoming.name}: has {key} = {given[key]}, and the running loop {value}; "
                "design it to match, or stop the loop and start again"
            )
    _check_operating_point(running, incoming)


def _check_operating_point(running: Compensator, incoming: Compensator) -> None:
    """y and u are deviations from a point that the plant side keeps, whichever compensator runs."""
    old, new = (c.notes.get("operating_point") or {} for c in (running, incoming))
    for group in ("y", "u"):
        pairs = zip(new.get(group, {}).items(), old.get(group, {}).values(), strict=False)
        for (name, given), value in pairs:
            if not math.isclose(given, value, rel_tol=SAME_POINT, abs_tol=ZERO_POINT):
                raise InputError(
                    f"{incoming.name}: has the operating point {name} = {given:.6g}, and the running loop "
                    f"{value:.6g}, which a swap cannot move; design it to match, or stop the loop, give the "
                    "plant side the new offsets, and start again"
                )


def warm(incoming: Compensator, ring: Ring, armed: bool, excitation: Signal | None = None) -> tuple[int, int]:
    """Feed `incoming` the ticks in the ring, and those that pass meanwhile. Returns the range that it had."""
    first, records = ring.read(0)
    level, kept = first, len(records)
    for _ in range(WARMING_ROUNDS):
        demand = feed(incoming, records, excitation.at(records["tick"]) if excitation else None)
        if not np.isfinite(demand[-1:]).all():
            raise InputError(f"{incoming.name}: diverges on the recent ticks; see `pdeloop analyse`")
        level += len(records)
        start, records = ring.read(level)
        if start != level:
            raise InputError(f"{incoming.name}: {TOO_SLOW}")
        if len(records) <= 2:
            break
    if armed and memory_ticks(incoming) > kept and (first or winds_up(incoming)):
        raise InputError(
            f"{incoming.name}: remembers further back than the {kept / incoming.rate_hz:.3g} s that "
            "the loop has kept, so u could jump; swap it in while disarmed, or give it a shorter memory "
            "(a faster observer or integrator, or anti_windup)"
        )
    return first, level
