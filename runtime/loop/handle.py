"""A compensator running on a link, in a thread of its own, and the handle that other threads hold."""

import atexit
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from firmware_bridge.errors import LinkError
from firmware_bridge.wire.link import Link
from runtime.compensator import Compensator
from runtime.errors import InputError
from runtime.log.excitation import Signal
from runtime.log.layout import STATES, Records, record_dtype
from runtime.log.writer import LogWriter
from runtime.loop import arming, reach, reasons
from runtime.loop.engine._channel import Channel
from runtime.loop.engine._hooks import FaultHook
from runtime.loop.engine._loop import Engine
from runtime.loop.engine._mailbox import RequestKind
from runtime.loop.engine._telemetry import Event, Stop
from runtime.loop.margins import Tolerates
from runtime.loop.recorder import Recorder
from runtime.loop.settings import Settings, header
from runtime.realtime._timing import Histogram
from runtime.realtime.scheduling import Grant, allowed_cpus, realtime

HISTORY_S = 60
HISTORY_TICKS = 60_000  # a slow plant needs more than a minute to warm a compensator
HISTORY_BYTES = 24_000_000
TURN_S = 3.0  # the longest that a request waits behind another

_COUNTS = ("ticks", "missed", "lost", "skipped", "held", "limited", "longest_miss", "trips")
_LINK_COUNTS = ("frames", "damaged", "stale", "unsent")


def history_ticks(rate_hz: float, record_bytes: int) -> int:
    """How many records a loop keeps, at least."""
    return int(min(max(HISTORY_S * rate_hz, HISTORY_TICKS), HISTORY_BYTES / record_bytes))


class Loop:
    """Making one runs the handshake and the checks; `start`, or entering it, sets it going.

    Every method may be called from any thread, and none of them can delay a tick. `about` joins the
    settings in the log's header. `tolerates` judges a compensator beyond the margins in its file.
    """

    def __init__(
        self,
        compensator: Compensator,
        link: Link,
        settings: Settings | None = None,
        injector: FaultHook | None = None,
        about: Mapping[str, Any] | None = None,
        tolerates: Tolerates | None = None,
    ) -> None:
        self.settings = settings = settings or Settings()
        self.compensator = c = compensator.copy()
        """The one that runs now. Its state is the loop's: use a copy."""
        self.swaps = 0
        self.link = link
        limits = settings.limits_of(c)
        self._excitation = Signal(settings.excitation, c.rate_hz, c.n_u) if settings.excitation else None
        excitation = self._excitation.table if self._excitation else None
        self._tolerates = tolerates
        self.peer, self.measured = arming.handshake(link, c, settings, limits, tolerates)
        self.limits = limits.within(self.peer.u_min, self.peer.u_max)
        self.header = header(
            c,
            settings,
            self.limits,
            port=link.url,
            baud=link.baud,
            peer=self.peer.kind.name.lower(),
            measured=vars(self.measured),
            **about or {},
        )
        self.grants: dict[str, Grant] = {}
        self.cpu: int | None = None
        """The one that its thread is pinned to, if any."""

        self._channel = channel = Channel(link.fd, link.session, c.n_y, c.n_u, self.peer.epoch, injector)
        self._engine = Engine(
            c,
            self.limits,
            channel,
            settings.clock,
            settings.ticks(c.rate_hz),
            settings.stay,
            history_ticks(c.rate_hz, record_dtype(c.n_y, c.n_u, c.n_r).itemsize),
            self.measured.rate_hz or 0.0,
            excitation,
        )
        self._mailbox, self._telemetry = self._engine.mailbox, self._engine.telemetry
        self._recorder = None
        if settings.log is not None:
            quota = None if settings.log_quota is None else round(settings.log_quota)
            writer = LogWriter(settings.log, self.header, c.to_bytes(), quota)
            self._recorder = Recorder(self._engine, writer, self._describe, settings.clock == "lockstep")
        self._thread = threading.Thread(target=self._run, name="pdeloop loop", daemon=True)
        self._ended = threading.Event()
        self._request_lock = threading.RLock()
        self._disarms = 0
        self._suspect: tuple[int, str | None] = (-1, None)
        self._result = Stop.NONE
        self._summary: dict[str, Any] | None = None

    # --- Life

    def start(self) -> Self:
        """Open the log and begin to tick."""
        if self._recorder:
            self._recorder.start()
        if self.settings.armed:
            self._mailbox.post(RequestKind.ARM)
        self._mailbox.catch_signals(self.settings.signals)
        self._thread.start()
        atexit.register(self.close)  # a script that ends or fails must still leave the plant safe
        return self

    def wait(self, timeout_s: float | None = None) -> bool:
        """Wait for the loop to end. Returns whether it has."""
        return self._ended.wait(timeout_s)

    def stop(self) -> None:
        """Ask the loop to go safe and end. This returns at once."""
        self._mailbox.stop(Stop.STOPPED)

    def close(self, more: Callable[[], Mapping[str, Any]] = dict) -> dict[str, Any]:
        """Stop the loop, close the link and the log, and return the summary, which `more()` adds to."""
        self.stop()
        with self._request_lock, ExitStack() as last:
            if self._summary is None:
                atexit.unregister(self.close)
                last.callback(self._mailbox.catch_signals, False)
                if started := self._thread.ident is not None:
                    self._thread.join()
                with self.link:  # still open, so that a second reader can be named
                    self._summary = self._summarise()
                if self._recorder and started:
                    last.callback(self._recorder.close, self._summary)
                self._summary |= more()
            return self._summary

    @property
    def signal_number(self) -> int:
        """After `close`, the signal that the loop took in place of its handler, or 0."""
        return self._mailbox.signal_number

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self) -> None:
        wanted = self.settings.realtime
        try:
            with ExitStack() as stack:
                if self.settings.clock != "lockstep":
                    self.grants = stack.enter_context(realtime(wanted))
                    self.cpu = allowed_cpus()[0] if self.grants["pinning"]["granted"] else None
                self._result = self._engine.run(wanted.spin_ns)
        finally:
            self._ended.set()

    # --- Requests. Each returns once the loop has carried it out.

    def arm(self) -> None:
        """Begin to send commands. The observer has been following the plant, and goes on from there."""
        disarms = self._disarms
        with self._turn():  # a disarm meanwhile has the last word
            if disarms == self._disarms and self._request(RequestKind.ARM):
                return
        if disarms != self._disarms:
            raise LinkError(
                f"{self.link.url}: the loop was disarmed meanwhile; arm it again if that is right"
            )
        raise LinkError(
            f"{self.link.url}: the plant side has not confirmed the last stop, so nothing was armed; "
            "check the cable and the board, then arm again"
        )

    def disarm(self) -> None:
        """Go to the safe state. Unless `stay` is set, the loop ends."""
        self._disarms += 1
        self._mailbox.disarm()
        while self._mailbox.disarming and self._still_going():
            pass

    def set_reference(self, values: ArrayLike | None) -> None:
        """Go to this set point from the next tick on. None returns to the compensator's schedule."""
        c = self.compensator
        if not c.n_r:
            raise InputError(f"{c.name}: has no set points; add a [reference] section to the plant file")
        try:
            r = np.zeros(c.n_r) if values is None else np.atleast_1d(np.asarray(values, float))
        except (TypeError, ValueError, OverflowError):
            r = np.empty(0)
        if r.shape != (c.n_r,) or not np.isfinite(r).all():
            names = ", ".join(signal["name"] for signal in c.signals["r"])
            raise InputError(f"{c.name}: the set point is {values!r}; give {c.n_r} finite numbers ({names})")
        if values is not None and (breach := c.set_point_limits.breach(r)):
            raise InputError(f"{c.name}: reference.{breach}; the set point stays as it was")
        self._request(
            RequestKind.FOLLOW_SCHEDULE if values is None else RequestKind.SET_REFERENCE, r.tolist()
        )

    def swap(self, compensator: Compensator) -> None:
        """Change to `compensator` between two ticks, having warmed it on the recent ones.

        The reference stays as it is. One that is refused leaves the old one running.
        """
        incoming = compensator.copy()
        with self._request_lock:
            arming.check_fit(self.compensator, incoming, self.settings)
            arming.check_verdict(incoming, self.peer, self.settings.allow_unstable)
            arming.check_margins(incoming, self.measured, self.settings.allow_unstable, self._tolerates)
            self._await_service()
            waiting, number = self._recorder.incoming if self._recorder else {}, self._mailbox.posted
            stored = incoming.to_bytes()
            armed = self.status()["state"] == "armed"
            warmed = arming.warm(incoming, self._telemetry.records, armed, self._excitation)
            waiting[number] = stored
            if not self._request(RequestKind.SWAP_STEPPER, (), incoming, *warmed):
                del waiting[number]
                raise InputError(f"{incoming.name}: {arming.TOO_SLOW}")
            self.compensator = incoming
            self.swaps += 1

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """A request that moves the rig is carried out soon or not at all."""
        if not self._request_lock.acquire(timeout=TURN_S):
            raise LinkError(f"{self.link.url}: a swap is under way, so nothing was done; try again after it")
        try:
            yield
        finally:
            self._request_lock.release()

    def _request(self, kind: RequestKind, *details: Any) -> bool:
        with self._turn():
            self._await_service()
            self._mailbox.post(kind, *details)
            self._await_service()
            return not self._mailbox.refused

    def _await_service(self) -> None:
        while self._mailbox.busy:
            if not self._still_going() and self._mailbox.busy:
                raise LinkError(f"{self.link.url}: the loop has ended or was never started; start one")

    def _still_going(self) -> bool:
        return self._thread.ident is not None and not self.wait(0.001)

    # --- Looking in

    def status(self) -> dict[str, Any]:
        """The state, its reason and the counts, all of one moment."""
        now = self._snapshot()
        reason = int(now["reason"])
        return {
            "name": self.compensator.name,
            "running": not self._ended.is_set(),
            "state": STATES[now["state"]],
            "reason": reasons.stop_name(reason),
            "message": self._stop_message(reason, int(now["detail"])),
            "t": int(now["ticks"]) / self.compensator.rate_hz,
            **{key: int(now[key]) for key in _COUNTS},
            "link": {key: int(now[key]) for key in _LINK_COUNTS},
            "clock_drift": self._engine.clock_drift,
            "plant_side": {
                "state": STATES[min(now["plant_state"], len(STATES) - 1)],
                "reason": reasons.plant_side_name(int(now["plant_reason"])),
            },
            "log": self._recorder.status() if self._recorder else None,
        }

    def out_of_reach(self) -> list[str]:
        """The inputs that stay at a limit under a set point, which the loop therefore does not reach."""
        c, now = self.compensator, self._snapshot()
        # A silent board stops the ticks, so the newest records can be armed while the loop is not.
        if not (c.n_r and now["limited"]) or (STATES[now["state"]] != "armed" and not self._ended.is_set()):
            return []
        return reach.inputs_at_fault(c, self.limits, self.recent(reach.ticks_to_judge(c.rate_hz)))

    def recent(self, count: int | None = None, since: int = 0) -> Records:
        """The newest records, from tick `since` on and at most `count`, with the fields of a log's."""
        ring = self._telemetry.records
        stop = ring.written
        return ring.read(max(since, 0 if count is None else stop - count, 0), stop)[1]

    def events(self, count: int | None = None) -> list[dict[str, Any]]:
        """The newest events, at most `count`, as a log has them."""
        ring = self._telemetry.events
        first = 0 if count is None else max(ring.written - count, 0)
        return [self._describe(event) for event in ring.read(first)[1]]

    @property
    def histograms(self) -> dict[str, Histogram]:
        """The three times of each tick so far. They stay empty in lockstep."""
        times = self._telemetry
        return {"wakeup_us": times.wakeup, "compute_us": times.compute, "round_trip_us": times.round_trip}

    def _snapshot(self) -> np.void:
        ring = self._telemetry.statuses
        while not len(newest := ring.read(ring.written - 1)[1]):
            pass
        return newest[-1]  # type: ignore[no-any-return]

    def _stop_message(self, reason: int, detail: int) -> str:
        if reason == Stop.LINK_LOST:
            return self.link.vanished()
        if reason in reasons.MISSING_BYTES and (taken := self._second_reader()):
            return f"samples went missing, and {taken}"
        return reasons.stop_message(reason, detail, self.compensator)

    def _second_reader(self) -> str | None:
        """Looked for once a trip, since that means going through every process."""
        if (trips := int(self._snapshot()["trips"])) != self._suspect[0]:
            self.link.empty_reads += self._channel.empty_reads
            self._suspect = trips, self.link.second_reader()
        return self._suspect[1]

    def _describe(self, event: np.void) -> dict[str, Any]:
        kind, tick, detail = Event(event["kind"]), int(event["tick"]), int(event["detail"])
        described: dict[str, Any] = {"kind": kind.name.lower(), "tick": tick}
        described |= {"t": tick / self.compensator.rate_hz, "time_ns": int(event["time_ns"])}
        if kind == Event.SET_POINT:
            described |= {
                "values": event["values"][: self.compensator.n_r].tolist(),
                "scheduled": bool(detail),
            }
        elif kind == Event.SWAP:
            described["warmed_from"] = detail
        elif kind != Event.ARMED:
            reason = int(event["reason"])
            described |= {"reason": reasons.stop_name(reason), "message": self._stop_message(reason, detail)}
        return described

    def _late_round_trips(self) -> list[list[float]]:
        """Rows of a time and a count, rounded up as the percentiles are."""
        late = self._telemetry.late_round_trip
        return [[min(to_us, late.quantile_us(1)), count] for _, to_us, count in late.buckets()]

    def _summarise(self) -> dict[str, Any]:
        status, settings = self.status(), self.settings
        # A signal is the ordinary end of an endless run, and cuts a timed one short.
        cut_short = self._result >= Stop.INTERRUPTED and settings.ticks(self.compensator.rate_hz) is not None
        events = self._telemetry.events.read(0)[1]
        trips = events[(events["kind"] == Event.SAFE) & (events["reason"] >= Stop.Y_OUT_OF_RANGE)]
        summary = {
            "name": status["name"],
            "ok": bool(self._result) and not reasons.is_fault(self._result) and not cut_short,
            "stop_reason": reasons.stop_name(self._result),
            "message": self._stop_message(self._result, int(self._snapshot()["detail"])),
            "clock": settings.clock,
            "rate_hz": self.compensator.rate_hz,
            "duration": status["t"],
            **{key: status[key] for key in (*_COUNTS, "link", "plant_side", "log")},
            "last_trip": self._describe(trips[-1]) if len(trips) else None,
            "out_of_reach": self.out_of_reach(),
        }
        if settings.clock != "lockstep":
            summary |= {name: histogram.summary() for name, histogram in self.histograms.items()}
            summary["late_round_trips_us"] = self._late_round_trips()
            summary["realtime"] = self.grants
            summary |= {"measured": dict(vars(self.measured)), "clock_drift": status["clock_drift"]}
            summary["second_reader"] = self._second_reader() if status["lost"] else None
        return summary
