"""What each request on the control socket does with the loop."""

import math
import secrets
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

from firmware_bridge.errors import LinkError
from runtime.compensator import Compensator
from runtime.errors import InputError
from runtime.loop.handle import Loop

Request = Mapping[str, Any]
Answer = tuple[dict[str, Any], bytes]

EVENTS_SENT = 50
CONFIRMATION_S = 3.0
LINGER_S = 1.0
_NEWEST = ("y", "u", "demand", "reference")


def full_status(loop: Loop) -> dict[str, Any]:
    """`Loop.status`, and what else somebody who cannot see the loop needs to know."""
    c, newest = loop.compensator, loop.recent(1)
    return {
        **loop.status(),
        "clock": loop.settings.clock,
        "stay": loop.settings.stay,
        "rate_hz": c.rate_hz,
        "cpu": loop.cpu,
        "swaps": loop.swaps,
        "out_of_reach": loop.out_of_reach(),
        "signals": {group: c.signals[group] for group in ("y", "u", "r")},
        **{key: newest[key][0].tolist() if len(newest) else None for key in _NEWEST},
        **{name: times.summary() for name, times in loop.histograms.items() if times.count},
    }


class RequestHandler:
    """Carries out requests, on the threads that bring them. Every answer has the status."""

    def __init__(self, loop: Loop) -> None:
        self._loop, self._run = loop, secrets.token_hex(8)
        self._swapping = threading.Lock()
        self._watched_at = -math.inf
        self._end_seen = threading.Event()
        self._handlers: dict[str, Callable[[Request, bytes], Answer | None]] = {
            "status": lambda *_: None,
            "arm": self._arm,
            "disarm": self._disarm,
            "stop": self._stop,
            "set": self._set,
            "swap": self._swap,
            "watch": self._watch,
            "compensator": lambda *_: ({}, loop.compensator.to_bytes()),
        }

    def carry_out(self, request: Request, payload: bytes) -> Answer:
        """The answer to `request`. A refusal is an InputError, and a failure a LinkError."""
        handler = self._handlers.get(str(request.get("command")))
        if handler is None:
            raise InputError(f"command: must be one of {', '.join(self._handlers)}")
        if request.get("run", self._run) != self._run:
            raise LinkError("another run has taken the place of the one that was meant; nothing was done")
        more, data = handler(request, payload) or ({}, b"")
        return {"status": {**full_status(self._loop), "run": self._run, **more}}, data

    def linger(self) -> None:
        """Give a watcher a moment to learn how the loop ended."""
        if time.monotonic() - self._watched_at < LINGER_S:
            self._end_seen.wait(LINGER_S)

    def _await_confirmation(self, armed: bool) -> None:
        """Wait for the plant side to confirm a change of state, so that the answer can tell of it."""
        deadline = time.monotonic() + CONFIRMATION_S
        while time.monotonic() < deadline:
            status = self._loop.status()
            sides = (status["state"] == "armed", status["plant_side"]["state"] == "armed")
            if sides[0] != armed or sides[1] == armed or self._loop.wait(0.002):
                return

    def _next_tick(self) -> None:
        """Wait for a record that shows the last request."""
        deadline, tick = time.monotonic() + CONFIRMATION_S, self._loop.status()["ticks"]
        while self._loop.status()["ticks"] == tick and time.monotonic() < deadline:
            if self._loop.wait(0.002):
                return

    def _arm(self, *_: object) -> None:
        self._loop.arm()
        self._await_confirmation(armed=True)

    def _disarm(self, *_: object) -> None:
        self._loop.disarm()
        self._await_confirmation(armed=False)

    def _stop(self, *_: object) -> None:
        self._loop.stop()
        self._loop.wait(CONFIRMATION_S)

    def _set(self, request: Request, _: bytes) -> None:
        values = request.get("values", "")
        numbers = isinstance(values, list) and all(type(value) in (int, float) for value in values)
        if not numbers and values is not None:
            raise InputError("values: must be a list of numbers, or null for the schedule")
        self._loop.set_reference(values)
        self._next_tick()

    def _swap(self, _: Request, payload: bytes) -> None:
        if not self._swapping.acquire(blocking=False):
            raise LinkError("another swap is under way; try again when it is done")
        try:
            self._loop.swap(Compensator.from_bytes(payload, "the new compensator"))
        finally:
            self._swapping.release()

    def _watch(self, request: Request, _: bytes) -> Answer:
        since, count = request.get("since", 0), request.get("count")
        if not all(
            type(number) is int and 0 <= number < 2**63 for number in (since, 0 if count is None else count)
        ):
            raise InputError("since and count: must be whole numbers, and not negative")
        loop, self._watched_at = self._loop, time.monotonic()
        if loop.wait(0):
            self._end_seen.set()
        more: dict[str, Any] = {"events": loop.events(EVENTS_SENT)}
        if request.get("buckets", True) or self._end_seen.is_set():
            more["wakeup_buckets"] = loop.histograms["wakeup_us"].buckets()
        return more, loop.recent(count, since).tobytes()
