"""The moves that the conformance checks are made of."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from firmware_bridge.errors import LinkError
from firmware_bridge.wire._wire import encode
from firmware_bridge.wire.link import Link, why_refused
from firmware_bridge.wire.messages import VERSION, Clock, Flags, Message, State, Terms, Type, reason_name
from firmware_bridge.wire.survey import RoundTrip, measure_round_trip

QUANTUM = 0.01  # of its range: how far a converter may round an input


class CheckFailure(Exception):
    """The plant side broke a rule."""


class NotApplicable(Exception):
    """The check may not be run."""


def expect(holds: object, rule: str) -> None:
    if not holds:
        raise CheckFailure(rule)


class Probe:
    """A link to the plant side under test, on which the checks make the ticks one by one."""

    def __init__(self, link: Link, drive: float, slack_s: float, allow_slow: bool = False) -> None:
        self.link, self.drive, self.slack_s, self.allow_slow = link, drive, slack_s, allow_slow
        self.peer = link.probe()
        if self.peer.state == State.ARMED:
            raise LinkError(f"{link.url}: the other side is armed by a controller; stop that one first")
        own = self.peer.terms
        self.longest_watchdog_us = min(own.watchdog_us, 10_000_000)
        rate_hz = own.rate_hz or 100.0
        self.patience_s = 1 + slack_s + 2 / rate_hz
        self._usual = Terms(VERSION, own.n_y, own.n_u, Clock.HOST, 1, rate_hz, 100, self.longest_watchdog_us)
        self.terms = self._usual
        self.epoch = self.peer.epoch

    @cached_property
    def round_trip(self) -> RoundTrip:
        """Measured once, in whichever session is open."""
        return measure_round_trip(self.link, timeout_s=self.patience_s)

    def offer(self, **changes: Any) -> Message:
        """Send a HELLO on the usual terms with `changes`, and return the WELCOME."""
        self.terms = self.link.terms = replace(self._usual, **changes)
        welcome = self.link.hello(self.terms, self.patience_s)
        self.epoch = welcome.epoch
        return welcome

    def begin(self, **changes: Any) -> Message:
        self.end()
        welcome = self.offer(**changes)
        expect(not welcome.refusal, f"its own terms were refused: {why_refused(self.terms, welcome)}")
        return welcome

    def begin_armed(self, **changes: Any) -> None:
        self.begin(**changes)
        expect(self.arm().state == State.ARMED, "ARM must arm it")

    def end(self) -> None:
        if self.link.session:
            self.link.send(Type.BYE)

    def wait(self, wanted: Callable[[Message], bool], what: str) -> Message:
        message = self.link.receive(lambda m: m.session == self.link.session and wanted(m), self.patience_s)
        if message is None:
            raise CheckFailure(f"no {what} came")
        if message.type in (Type.SAMPLE, Type.STATUS):
            self.epoch = message.epoch
        return message

    def ask(self, question: Message, answer: Type) -> Message:
        self.link.write(encode(question))
        return self.wait(lambda m: m.type == answer, f"{answer.name} for a {Type(question.type).name}")

    def quiet(self) -> bool:
        """Whether nothing comes before the echo of a ping, other than a WELCOME to a repeated HELLO."""
        self.link.send(Type.PING)
        first = self.link.receive(lambda m: m.type != Type.WELCOME, self.patience_s)
        return first is not None and first.type == Type.ECHO

    def arm(self, epoch_shift: int = 0) -> Message:
        return self.ask(
            Message(Type.ARM, self.link.session, epoch=(self.epoch + epoch_shift) % 256), Type.STATUS
        )

    def status(self) -> Message:
        """A STOP of a distant epoch changes nothing, and is answered."""
        return self.ask(Message(Type.STOP, self.link.session, epoch=self.epoch ^ 128), Type.STATUS)

    def sample(self, tick: int) -> Message:
        sample = self.ask(Message(Type.TICK, self.link.session, tick), Type.SAMPLE)
        expect(sample.tick == tick, f"TICK {tick} was answered by sample {sample.tick}")
        expect(len(sample.values) == self.terms.n_y + self.terms.n_u, "a SAMPLE must carry y and the input")
        return sample

    def command(self, tick: int, u: Sequence[float] | None = None) -> None:
        self.link.send(Type.COMMAND, tick, u or self.peer.u_safe)

    def driven(self, direction: int) -> tuple[float, ...]:
        """An input away from the safe one, if the user allowed that."""
        if not self.drive:
            raise NotApplicable("it would move the actuators; allow that with --drive")
        return tuple(safe + direction * self.drive for safe in self.peer.u_safe)

    def is_near(self, sample: Message, u: Sequence[float]) -> bool:
        applied = sample.values[self.terms.n_y :]
        for got, wanted, low, high in zip(applied, u, self.peer.u_min, self.peer.u_max, strict=True):
            rounding = 0 if self.peer.is_simulated or math.isinf(high - low) else QUANTUM * (high - low)
            if not math.isclose(got, min(max(wanted, low), high), rel_tol=1e-6, abs_tol=rounding):
                return False
        return True

    def expect_input(self, sample: Message, u: Sequence[float], when: str) -> None:
        applied = sample.values[self.terms.n_y :]
        expect(self.is_near(sample, u), f"the command {u} must be held {when}, within limits; {applied} was")
        limits = list(zip(u, self.peer.u_min, self.peer.u_max, strict=True))
        if any(max(low - value, value - high) > 1e-6 * abs(value) for value, low, high in limits):
            expect(sample.flags & Flags.CLAMPED, "a command beyond the limits must be flagged CLAMPED")

    def expect_safe(self, sample: Message, reason: int, when: str) -> None:
        expect(sample.state == State.SAFE, f"it must be safe {when}")
        expect(
            sample.reason == reason,
            f"{when} the reason must be {reason_name(reason)}, not {reason_name(sample.reason)}",
        )
        expect(self.is_near(sample, self.peer.u_safe), f"it must hold u_safe {when}")
