"""Checks that a plant side keeps the protocol. Unless told to drive it, they command only its safe input."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from firmware_bridge.conformance.probe import CheckFailure, NotApplicable, Probe, expect
from firmware_bridge.errors import LinkError
from firmware_bridge.wire import survey
from firmware_bridge.wire._wire import encode
from firmware_bridge.wire.link import Link
from firmware_bridge.wire.messages import VERSION, Clock, Flags, Message, Reason, Refusal, State, Type

Check = Callable[[Probe], str | None]


@dataclass(frozen=True)
class Outcome:
    """`result` is "passed", "failed" or "not run"; `detail` is a measurement or the cause."""

    name: str
    result: str
    detail: str


def greeting(probe: Probe) -> str:
    peer, welcome = probe.peer, probe.begin()
    expect(len(welcome.values) == 3 * peer.terms.n_u, "the WELCOME must carry u_safe, u_min and u_max")
    for low, safe, high in zip(peer.u_min, peer.u_safe, peer.u_max, strict=True):
        slack = 1e-6 * (high - low)
        expect(math.isfinite(safe) and low - slack <= safe <= high + slack, "u_safe is outside the limits")
    expect(welcome.state != State.ARMED, "a new session must start unarmed")
    probe.sample(0)
    probe.sample(1)
    again = probe.ask(Message(Type.HELLO, probe.link.session, terms=probe.terms), Type.WELCOME)
    expect(not again.refusal, "a repeated HELLO must be welcomed")
    expect(probe.status().tick == 1, "a repeated HELLO must not restart the session")
    return f"{peer.terms.n_y} measurements, {peer.terms.n_u} inputs, {probe.terms.rate_hz:g} Hz"


def wrong_terms_are_refused(probe: Probe) -> None:
    for refusal, change in (
        (Refusal.VERSION, {"version": VERSION + 1}),
        (Refusal.CHANNELS, {"n_u": probe.peer.terms.n_u + 1}),
        (Refusal.RATE, {"rate_hz": -1.0}),
        (Refusal.LATENCY, {"latency": 0xFFFF}),
        (Refusal.CLOCK, {"clock": 9}),
        (Refusal.WATCHDOG, {"watchdog_us": 0}),
    ):
        expect(probe.offer(**change).refusal == refusal, f"{change} must get the refusal {refusal.name}")


def echo(probe: Probe) -> str:
    probe.begin()
    values = (1.5, 0.0)
    answer = probe.ask(Message(Type.PING, probe.link.session, 0x00FF0100, values), Type.ECHO)
    expect(
        (answer.tick, answer.values) == (0x00FF0100, values), "an ECHO must repeat the tick and the values"
    )
    trip, rate_hz = probe.round_trip, probe.terms.rate_hz
    probe.link.refuse_second_reader()
    return (
        f"round trip {trip.best_s * 1e3:.3g} to {trip.worst_s * 1e3:.3g} ms; "
        f"{rate_hz:g} Hz needs latency_ticks = {trip.latency_ticks(rate_hz)}"
    )


def converter_delay(probe: Probe) -> str:
    probe.begin()
    delay_s = survey.declared_delay_s(probe.link, probe.patience_s)
    return f"declares {delay_s * 1e3:.3g} ms" if delay_s else "declares none"


def noise_is_ignored(probe: Probe) -> None:
    probe.begin()
    frame = encode(Message(Type.TICK, probe.link.session, 0))
    flipped = frame[:-2] + bytes([frame[-2] ^ 0x10 or 1, 0])
    foreign = encode(Message(Type.TICK, probe.link.session % 0xFFFF + 1, 0))
    for noise in (b"AT+GCAP\r\n", bytes(8), flipped, frame[:-3], foreign):
        probe.link.write(noise)
        expect(probe.quiet(), f"{noise!r} must get no answer")
    for _ in range(10):  # longer than any frame, and slow enough for a small receive buffer
        probe.link.write(b"\xff" * 30)
        time.sleep(0.005)
    probe.sample(0)


def samples_on_request(probe: Probe) -> None:
    probe.begin()
    first = probe.sample(0)
    expect(probe.is_near(first, probe.peer.u_safe), "an unarmed plant side must hold u_safe")
    expect(encode(probe.sample(0)) == encode(first), "a repeated TICK must get the same SAMPLE")
    probe.sample(5)
    probe.link.send(Type.TICK, 3)
    expect(probe.quiet(), "an overtaken TICK must get no answer")


def commands_need_arming(probe: Probe) -> None:
    probe.begin(latency=1)
    probe.sample(0)
    probe.command(1)
    expect(not probe.sample(1).flags & Flags.FRESH, "a command must be ignored before ARM")
    expect(probe.arm(epoch_shift=1).state != State.ARMED, "an ARM of another epoch must be ignored")


def commands_keep_their_tick(probe: Probe) -> None:
    latency = min(2, probe.peer.terms.latency)
    probe.begin_armed(latency=latency)
    fresh = []
    for tick in range(6):
        fresh.append(bool(probe.sample(tick).flags & Flags.FRESH))
        if tick in (0, 2):
            probe.command(tick + latency)
        if tick == 0:
            probe.command(latency + 1)  # it answers no sample yet, so it must be dropped
    expected = [tick in (latency, latency + 2) for tick in range(6)]
    expect(fresh == expected, f"the FRESH flags of ticks 0 to 5 are {fresh}, not {expected}")


def latency_zero(probe: Probe) -> None:
    probe.begin_armed(latency=0)
    probe.sample(0)
    probe.command(0)
    expect(probe.sample(1).flags & Flags.FRESH, "sample 1 must report the command for tick 0")
    expect(not probe.sample(2).flags & Flags.FRESH, "sample 2 must report that no command came")


def stop_latches(probe: Probe) -> None:
    probe.begin_armed()
    epoch = probe.sample(0).epoch
    probe.ask(Message(Type.STOP, probe.link.session, epoch=epoch, reason=200), Type.STATUS)
    probe.link.send(Type.ARM, epoch=epoch)
    probe.expect_safe(probe.sample(1), 200, "after STOP and a stale ARM")
    probe.ask(Message(Type.STOP, probe.link.session, epoch=probe.epoch, reason=201), Type.STATUS)
    probe.expect_safe(probe.sample(2), 200, "after a second STOP")
    again = probe.arm()
    expect((again.state, again.reason) == (State.ARMED, 0), "a new ARM must arm it and clear the reason")
    stale = probe.ask(Message(Type.STOP, probe.link.session, epoch=epoch), Type.STATUS)
    expect(stale.state == State.ARMED, "the STOP of an earlier epoch must be ignored")


def watchdog_in_ticks(probe: Probe) -> None:
    probe.begin_armed(latency=1, watchdog_ticks=3)
    probe.sample(0)
    probe.command(1)
    expect(probe.sample(3).state == State.ARMED, "two ticks without a command must not trip a watchdog of 3")
    probe.expect_safe(probe.sample(4), Reason.WATCHDOG, "after three ticks without a command")


def watchdog_in_time(probe: Probe) -> str:
    watchdog_s = min(0.05, probe.longest_watchdog_us / 1e6)
    probe.begin(watchdog_us=round(watchdog_s * 1e6))
    start = time.monotonic()
    probe.arm()
    armed = time.monotonic()
    while (asked := time.monotonic()) and probe.status().state == State.ARMED:
        expect(asked - armed < watchdog_s + probe.slack_s, f"still armed after {asked - armed:.3g} s")
        time.sleep(watchdog_s / 20)
    took_s = time.monotonic() - start
    expect(took_s > 0.9 * watchdog_s, f"a watchdog of {watchdog_s:g} s tripped after {took_s:.3g} s")
    probe.expect_safe(probe.sample(0), Reason.WATCHDOG, "after silence")
    return f"set to {watchdog_s * 1e3:g} ms, seen safe after {took_s * 1e3:.0f} ms"


def one_host_at_a_time(probe: Probe) -> None:
    probe.begin_armed()
    session = probe.link.session
    refusal = probe.offer().refusal
    probe.link.session = session
    expect(refusal == Refusal.BUSY, "a HELLO of another session must be refused as BUSY while armed")
    welcome = probe.begin()
    expect((welcome.state, welcome.reason) == (State.SAFE, Reason.HOST_LEFT), "BYE must leave it safe")


def board_clock(probe: Probe) -> str:
    probe.begin(clock=Clock.BOARD)
    tick = probe.sample(0).tick
    for _ in range(3):
        newer = probe.wait(lambda m: m.type == Type.SAMPLE, "SAMPLE on its own timer").tick
        expect(newer > tick, f"sample {newer} came after sample {tick}")
        tick = newer

    probe.begin(clock=Clock.BOARD, watchdog_ticks=survey.SURVEY_WATCHDOG_TICKS)
    due_hz = probe.terms.rate_hz
    low_hz = 0.0 if probe.allow_slow else due_hz * (1 - survey.TIMER_TOLERANCE)
    high_hz = due_hz * (1 + survey.TIMER_TOLERANCE)
    rate = survey.measure_rate(probe.link, probe.round_trip, low_hz, high_hz, probe.patience_s)
    found = f"{rate.hz:.5g} Hz, {rate.hz / due_hz - 1:+.2%} from {due_hz:g} Hz"
    expect(
        low_hz <= rate.hz <= high_hz,
        f"it samples at {found}, and {survey.TIMER_TOLERANCE:.2%} is allowed; "
        "check its oscillator and its prescaler, or give --allow-slow for a simulator that lags",
    )
    return f"{found}, measured to {rate.doubt_hz / due_hz:.2%}"


def lockstep_only_in_simulation(probe: Probe) -> None:
    refusal = Refusal.ACCEPTED if probe.peer.is_simulated else Refusal.CLOCK
    expect(probe.offer(clock=Clock.LOCKSTEP).refusal == refusal, f"lockstep must get {refusal.name}")


def inputs_are_applied(probe: Probe) -> None:
    up, down = probe.driven(+1), probe.driven(-1)
    probe.begin_armed(latency=1)
    probe.sample(0)
    probe.command(1, up)
    probe.expect_input(probe.sample(1), up, "on its tick")
    probe.expect_input(probe.sample(2), up, "while no other comes")
    probe.command(2, down)
    probe.command(1, up)
    probe.expect_input(probe.sample(3), down, "on the tick after it came late")
    probe.ask(Message(Type.STOP, probe.link.session, epoch=probe.epoch), Type.STATUS)
    probe.expect_safe(probe.sample(4), Reason.STOPPED, "after STOP")


def nan_trips(probe: Probe) -> None:
    u = (math.nan, *probe.driven(0)[1:])
    probe.begin_armed(latency=1)
    probe.sample(0)
    probe.command(1, u)
    probe.expect_safe(probe.sample(1), Reason.BAD_COMMAND, "after a NaN")


CHECKS: tuple[Check, ...] = (
    *(greeting, wrong_terms_are_refused, echo, noise_is_ignored, samples_on_request, commands_need_arming),
    *(commands_keep_their_tick, latency_zero, stop_latches, watchdog_in_ticks, watchdog_in_time),
    *(one_host_at_a_time, board_clock, lockstep_only_in_simulation, inputs_are_applied, nan_trips),
    converter_delay,
)


def check(
    link: Link, drive: float = 0.0, slack_s: float = 0.25, allow_slow: bool = False
) -> Iterator[Outcome]:
    """Run every check. Commands may go `drive` from u_safe, and an answer may be `slack_s` late."""
    probe = Probe(link, drive, slack_s, allow_slow)
    for one in CHECKS:
        name = one.__name__.replace("_", " ")
        try:
            outcome = Outcome(name, "passed", one(probe) or "")
        except NotApplicable as cause:
            outcome = Outcome(name, "not run", str(cause))
        except (CheckFailure, LinkError) as cause:
            outcome = Outcome(name, "failed", str(cause))
        finally:
            probe.end()
        yield outcome
