"""A plant side in a thread, on a pseudo-terminal, that a test can make misbehave at any tick."""

import os
import select
import threading
import time
import tty
from contextlib import contextmanager

import numpy as np

from firmware_bridge.wire._wire import Decoder, encode
from firmware_bridge.wire.link import Link
from firmware_bridge.wire.messages import Clock, Flags, Kind, Message, State, Type
from runtime.compensator import Compensator
from runtime.loop.handle import Loop
from runtime.loop.settings import Settings
from runtime.realtime.scheduling import Realtime


def lag_controller(gain=1.0, **keys):
    """A first-order controller with feedthrough, for the rig's plant."""
    keys.setdefault("rate_hz", 1000)
    return Compensator.from_arrays([[0.9]], [[0.1]], [[-2.0 * gain]], [[-1.0 * gain]], **keys)


class ScriptedRig:
    """The plant y+ = 1.001 y + 0.01 u. It has no watchdog, so only the host's own limits act.

    `y_at` replaces measurements, `lose_samples` and `lose_commands` name ticks, `delay_s` holds back
    every answer, and `at` maps a tick to a function of the rig that runs before that tick is answered.
    Answers leave in batches every `batch_s`, and `delay_us` is what it declares, if it knows QUERY.
    """

    def __init__(self, kind=Kind.EMULATOR, u_max=np.inf, pace=1.0, delay_s=0.0, **script):
        self.kind, self.u_max, self.pace, self.delay_s = kind, u_max, pace, delay_s
        self.y_at, self.at = script.get("y_at", {}), script.get("at", {})
        self.batch_s, self.delay_us = script.get("batch_s"), script.get("delay_us")
        self.lose_samples = set(script.get("lose_samples", ()))
        self.lose_commands = set(script.get("lose_commands", ()))
        self.ignore = dict(script.get("ignore", {}))  # message type -> how many to ignore
        self.reading = self.answering = True
        self.state, self.reason, self.epoch, self.session = State.IDLE, 0, 0, 0
        self.tick, self.y, self.u, self.queue = -1, 1.0, 0.0, {}
        self.applied, self.heard, self.decoder = [], [], Decoder()
        self._timer, self._last, self._outbox, self._flags = None, None, [], 0
        self.fd, self._slave = os.openpty()
        tty.setraw(self._slave)
        self.port = os.ttyname(self._slave)
        self._closing = False
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self):
        self._closing = True
        self._thread.join()
        os.close(self._slave)

    def unplug(self):
        self._closing = True

    def write(self, data):
        if self.answering:
            due = time.monotonic() + self.delay_s
            self._outbox.append((due + (-due % self.batch_s if self.batch_s else 0), data))

    def trip(self, reason):
        if self.state != State.SAFE:
            self.state, self.reason, self.epoch = State.SAFE, reason, self.epoch + 1
            self.u, self.queue = 0.0, {}

    def _send(self, kind, /, **fields):
        status = {"state": self.state, "reason": self.reason, "epoch": self.epoch}
        self.write(frame := encode(Message(kind, self.session, **status | fields)))
        return frame

    def _serve(self):
        while not self._closing:
            now = time.monotonic()
            due = [now + 0.01, self._timer or np.inf, *(when for when, _ in self._outbox[:1])]
            if select.select([self.fd] * self.reading, [], [], max(min(due) - now, 0))[0]:
                for message in self.decoder.feed(os.read(self.fd, 4096)):
                    self._take(message)
            if self._timer and time.monotonic() >= self._timer:
                self._timer += 1 / (self.terms.rate_hz * self.pace)
                self._sample(self.tick + 1)
            while self._outbox and self._outbox[0][0] <= time.monotonic() and not self._closing:
                os.write(self.fd, self._outbox.pop(0)[1])
        os.close(self.fd)

    def _take(self, message):
        self.heard.append(message)
        if self.ignore.get(message.type):
            self.ignore[message.type] -= 1
        elif message.type == Type.HELLO:
            if message.session != self.session:
                self.tick, self.y, self.applied, self._timer = -1, 1.0, [], None
            self.session, self.terms = message.session, message.terms
            self._send(Type.WELCOME, terms=self.terms, kind=self.kind, values=(0, -self.u_max, self.u_max))
        elif message.type == Type.PING:
            self._send(Type.ECHO, tick=message.tick, values=message.values)
        elif self.delay_us is not None and message.type == Type.QUERY:
            self._send(Type.TRAITS, tick=message.tick, values=(self.delay_us,))
        elif message.type in (Type.ARM, Type.STOP):
            if message.epoch == self.epoch and message.type == Type.ARM:
                if self.state != State.ARMED:
                    self._first = max(self.tick, 0) + self.terms.latency
                self.state, self.reason = State.ARMED, 0
            elif message.epoch == self.epoch:
                self.trip(message.reason)
            self._send(Type.STATUS)
        elif message.type == Type.COMMAND:
            armed = self.state == State.ARMED and message.tick >= self._first
            if armed and message.tick not in self.lose_commands:
                self.queue[message.tick] = message.values[0]
        elif message.type == Type.TICK:
            self._request(message.tick)
        elif message.type == Type.BYE:
            self._timer = None

    def _request(self, tick):
        if self.terms.clock == Clock.BOARD:
            self._timer = self._timer or time.monotonic()
        elif tick > self.tick:
            self._sample(tick)
        elif tick == self.tick and self._last:
            self.write(self._last)

    def _sample(self, tick):
        while self.tick < tick:
            if not self.terms.latency:
                self._hold()
            if self.tick >= 0:
                self.applied.append(self.u)
                self.y = 1.001 * self.y + 0.01 * self.u
            self.tick += 1
            if self.terms.latency:
                self._hold()
            self.at.get(self.tick, lambda rig: None)(self)
        if tick not in self.lose_samples:
            values = (self.y_at.get(tick, self.y), self.u)
            self._last = self._send(Type.SAMPLE, tick=tick, values=values, flags=self._flags, round_trip_us=7)
        elif self.terms.clock == Clock.LOCKSTEP:
            self._last = self._send(Type.GAP, tick=tick)

    def _hold(self):
        self._flags = Flags.FRESH if self.tick in self.queue else 0
        self.u = self.queue.pop(self.tick, self.u)


@contextmanager
def rigged(compensator=None, rig=None, injector=None, **settings):
    """A loop on a scripted rig, not yet started. Lockstep and the ordinary scheduler are the defaults."""
    rig = rig or ScriptedRig()
    settings = {"clock": "lockstep", "realtime": Realtime(priority=0, spin_us=0), **settings}
    try:
        with Link(rig.port) as link:
            yield Loop(compensator or lag_controller(), link, Settings(**settings), injector)
    finally:
        rig.close()


def run_on(rig=None, compensator=None, **settings):
    """The summary of a whole run."""
    with rigged(compensator, rig, **settings) as loop, loop:
        assert loop.wait(60)
    return loop.close()


def until(condition, timeout_s=30):
    """Wait for a condition, which must come true."""
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def pass_ticks(loop, count=20):
    goal = loop.status()["ticks"] + count
    until(lambda: loop.status()["ticks"] >= goal)
