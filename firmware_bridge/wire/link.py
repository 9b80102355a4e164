"""The controller's end of a link: do the handshake, ping, and hand the descriptor to the loop."""

import contextlib
import itertools
import math
import os
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from firmware_bridge.errors import LinkError, MismatchError
from firmware_bridge.wire._wire import Decoder, encode
from firmware_bridge.wire.messages import VERSION, Clock, Kind, Message, Refusal, State, Terms, Type
from firmware_bridge.wire.port import DEFAULT_BAUD, Port

HANDSHAKE_INTERVAL_S = 0.1
# The pauses between HELLOs. They grow, since each byte restarts the time-out of the Mega 2560's bootloader.
HELLO_PAUSES_S = (0.1, 0.1, 0.1, 0.1, 0.1, 0.25, 0.25, 0.5, 0.5, 3.5, 8.0, 0.5)
HANDSHAKE_TIMEOUT_S = 14.0
BUSY_PATIENCE_S = 8.0  # outlasts the watchdog of a lockstep host that was killed
REMEMBERED_SESSIONS = 2  # by a plant side: the present one and the one before
SPIN_S = 200e-6  # of a pause, which a sleep would overshoot
LOCKSTEP_SILENCE_S = 5.0
BITS_PER_BYTE = 10  # 8N1
# The rates to suggest. 230400 and its multiples are left out: a board's 16 MHz do not divide into them.
STANDARD_BAUDS = (9600, 57600, 115200, 250000, 500000, 1000000, 2000000, 3000000, 12000000)


def make_terms(
    n_y: int, n_u: int, rate_hz: float, latency_ticks: int, clock: str, watchdog_s: float
) -> Terms:
    """The terms of a session, which the host and the plant side agree on in their handshake.

    Parameters
    ----------
    n_y, n_u : int
        The numbers of measurements and inputs.
    rate_hz : float
        Ticks a second.
    latency_ticks : int
        The ticks from a sample until its command is applied.
    clock : {"lockstep", "host", "board"}
        What paces the ticks.
    watchdog_s : float
        The seconds without a command after which the plant side goes safe. In lockstep they are virtual
        time, and only a long silence is real.

    Returns
    -------
    Terms
        What `baud_needed` takes.
    """
    mode = Clock[clock.upper()]
    ticks = min(max(2, math.floor(watchdog_s * rate_hz + 1e-6)), 2**31 - 1)
    wall_s = LOCKSTEP_SILENCE_S if mode == Clock.LOCKSTEP else max(watchdog_s, 2 / rate_hz)
    return Terms(VERSION, n_y, n_u, mode, latency_ticks, rate_hz, ticks, min(round(wall_s * 1e6), 2**32 - 1))


def tick_bytes(terms: Terms) -> tuple[int, int]:
    """The bytes of one tick: those to the plant side, and those from it."""
    request = 0 if terms.clock == Clock.BOARD else len(encode(Message(Type.TICK)))
    command = len(encode(Message(Type.COMMAND, values=(0.0,) * terms.n_u)))
    return request + command, len(encode(Message(Type.SAMPLE, values=(0.0,) * (terms.n_y + terms.n_u))))


def baud_needed(terms: Terms) -> int:
    """The least baud rate at which a tick's frames fit in a tick, and its command is back when it is due.

    Parameters
    ----------
    terms : Terms
        From `make_terms`.

    Returns
    -------
    int
        Bits a second, at ten bits a byte. It leaves no room for the delays of an adapter or a PC.

    Examples
    --------
    >>> import pdeloop
    >>> pdeloop.baud_needed(pdeloop.make_terms(1, 1, 1000, 1, "board", 0.05)) < 1_000_000
    True
    """
    out, back = tick_bytes(terms)
    return math.ceil(BITS_PER_BYTE * terms.rate_hz * max(out, back, (out + back) / max(terms.latency, 1)))


@dataclass(frozen=True)
class Peer:
    """The plant side, as its WELCOME describes it."""

    terms: Terms
    kind: Kind
    identity: int
    state: int
    reason: int
    epoch: int
    u_safe: tuple[float, ...]
    u_min: tuple[float, ...]
    u_max: tuple[float, ...]

    @property
    def is_emulator(self) -> bool:
        """Whether it is pdeloop's emulator on a PC."""
        return self.kind in (Kind.EMULATOR, Kind.MATCHED_EMULATOR)

    @property
    def is_simulated(self) -> bool:
        """Whether its plant is a model, on a PC or a board, so that nothing real can move."""
        return self.kind != Kind.RIG


def _peer(welcome: Message) -> Peer:
    terms, values = welcome.terms or Terms(), welcome.values
    kind = Kind(welcome.kind) if welcome.kind <= max(Kind) else Kind.RIG
    n = terms.n_u
    status = (welcome.identity, welcome.state, welcome.reason, welcome.epoch)
    return Peer(terms, kind, *status, values[:n], values[n : 2 * n], values[2 * n :])


def why_refused(ours: Terms, welcome: Message) -> str:
    """The refusal of the terms `ours` in words, with what to do about it."""
    theirs = welcome.terms or Terms()
    if theirs.version != ours.version:
        return (
            f"the other side speaks protocol version {theirs.version} and this side {ours.version}; "
            "build its firmware with this pdeloop"
        )
    texts: dict[int, str] = {
        Refusal.CHANNELS: f"the other side has {theirs.n_y} measurements and {theirs.n_u} inputs, and the "
        f"controller {ours.n_y} and {ours.n_u}; use the same plant on both sides",
        Refusal.RATE: f"the other side is built for {theirs.rate_hz:g} Hz and the controller for "
        f"{ours.rate_hz:g} Hz; set rate_hz alike on both sides",
        Refusal.LATENCY: f"the other side queues {theirs.latency} ticks and latency_ticks is "
        f"{ours.latency}; lower it, or build the firmware again for this plant file",
        Refusal.CLOCK: f"the other side refuses the {Clock(ours.clock).name.lower()} clock; "
        "a real rig runs with --clock host or --clock board",
        Refusal.WATCHDOG: f"the other side allows a watchdog of at most {theirs.watchdog_us / 1e3:g} ms and "
        f"the controller asks for {ours.watchdog_us / 1e3:g} ms; shorten it",
        Refusal.BUSY: "the other side is armed by another controller; stop that one first",
    }
    return texts.get(welcome.refusal, f"the other side refuses the handshake with code {welcome.refusal}")


def _number_was_taken(terms: Terms, welcome: Message) -> bool:
    """Whether the WELCOME is about an earlier session, which happened to have the same number."""
    is_armed = welcome.state == State.ARMED
    if welcome.refusal:
        return welcome.refusal == Refusal.BUSY and not is_armed
    offered, agreed = (encode(Message(Type.HELLO, terms=one)) for one in (terms, welcome.terms))
    return is_armed or agreed != offered


class Link(Port):
    """A port with a session on it. Closing it ends the session, which leaves the plant side safe.

    `tell` is given a sentence before each long wait. `heard_at` is when bytes last came, by `perf_counter`.
    """

    def __init__(
        self,
        url: str | os.PathLike[str],
        baud: int = DEFAULT_BAUD,
        tell: Callable[[str], None] = lambda _: None,
    ) -> None:
        super().__init__(url, baud)
        self.tell = tell
        self.heard_at = 0.0
        self.session = 0
        self.terms = Terms()
        self._decoder = Decoder()
        self._inbox: deque[Message] = deque()
        self._heard = b""
        self._pings = 0

    def send(self, kind: Type, tick: int = 0, values: Sequence[float] = (), epoch: int = 0) -> None:
        """Send one message of this session."""
        self.write(encode(Message(kind, self.session, tick, tuple(values), epoch=epoch)))

    def receive(self, wanted: Callable[[Message], bool], timeout_s: float) -> Message | None:
        """The next message that is `wanted`, dropping the others; None if it does not come in time."""
        deadline = time.monotonic() + timeout_s
        left_s = timeout_s
        while True:
            while self._inbox:
                if wanted(message := self._inbox.popleft()):
                    return message
            if left_s < 0:
                return None
            left_s = deadline - time.monotonic()  # one last look follows the deadline, in case we stalled
            if data := self.read(left_s):
                self.heard_at = time.perf_counter()
                self._heard = (self._heard + data)[-60:]
                self._inbox.extend(self._decoder.feed(data))

    def hello(self, terms: Terms, timeout_s: float = HANDSHAKE_TIMEOUT_S) -> Message:
        """Offer `terms` under a new session number until a WELCOME comes, and return it unjudged."""
        self.session += secrets.randbelow(0xFFFE)
        for _ in range(REMEMBERED_SESSIONS + 1):
            self.session = self.session % 0xFFFF + 1
            welcome = self._offer_until_answered(terms, timeout_s)
            if not _number_was_taken(terms, welcome):
                break
        return welcome

    def _offer_until_answered(self, terms: Terms, timeout_s: float) -> Message:
        deadline = time.monotonic() + timeout_s
        for pause_s in itertools.cycle(HELLO_PAUSES_S):
            self.refuse_second_reader()
            left_s = deadline - time.monotonic()
            if min(pause_s, left_s) > 2:
                self.tell(
                    f"{self.url}: no answer yet; keeping quiet for {pause_s:g} s, for a bootloader to end"
                )
            if welcome := self._offer(terms, max(min(pause_s, left_s), HANDSHAKE_INTERVAL_S)):
                return welcome
            if left_s <= HANDSHAKE_INTERVAL_S:
                break
        heard = f"only {self._heard!r} came" if self._heard else "nothing came"
        speed = f", and at {self.baud} baud" if self.baud else ""
        advice = self.second_reader() or f"check that pdeloop's firmware or emulator runs there{speed}"
        raise LinkError(f"{self.url}: no answer to the handshake in {timeout_s:g} s ({heard}); {advice}")

    def _offer(self, terms: Terms, patience_s: float) -> Message | None:
        """Send a HELLO, and another at once if the board says meanwhile that it has just started."""
        deadline = time.monotonic() + patience_s
        wanted = {(Type.WELCOME, self.session), (Type.STATUS, 0)}
        while True:
            self.write(encode(Message(Type.HELLO, self.session, terms=terms)))
            answer = self.receive(lambda m: (m.type, m.session) in wanted, patience_s)
            if answer is None or answer.type == Type.WELCOME:
                return answer
            if time.monotonic() > deadline:
                return None
            patience_s = max(deadline - time.monotonic(), HANDSHAKE_INTERVAL_S)

    def probe(self, timeout_s: float = HANDSHAKE_TIMEOUT_S) -> Peer:
        """Ask the plant side for its channels and limits, without starting a session."""
        session = self.session
        try:
            welcome = self.hello(Terms(), timeout_s)
        finally:
            self.session = session
        if welcome.terms and welcome.terms.version != VERSION:
            raise MismatchError(f"{self.url}: {why_refused(Terms(), welcome)}")
        return _peer(welcome)

    def handshake(
        self, terms: Terms, u_safe: Sequence[float] | None = None, timeout_s: float = HANDSHAKE_TIMEOUT_S
    ) -> Peer:
        """Start a session on `terms`, unarmed. The plant side's safe input must be `u_safe`, if given."""
        deadline = time.monotonic() + min(timeout_s, BUSY_PATIENCE_S)
        welcome = self.hello(terms, timeout_s)
        while welcome.refusal == Refusal.BUSY and time.monotonic() < deadline:
            time.sleep(HANDSHAKE_INTERVAL_S)
            welcome = self.hello(terms, timeout_s)
        peer = _peer(welcome)
        if (peer.terms.n_y, peer.terms.n_u) != (terms.n_y, terms.n_u):
            welcome = replace(welcome, refusal=Refusal.CHANNELS)
        if welcome.refusal or peer.terms.version != terms.version:
            kind = LinkError if welcome.refusal == Refusal.BUSY else MismatchError  # being busy can pass
            raise kind(f"{self.url}: {why_refused(terms, welcome)}")
        if len(welcome.values) != 3 * terms.n_u:
            raise MismatchError(f"{self.url}: the handshake lacks u_safe, u_min or u_max; fix the firmware")
        if u_safe is not None and not all(
            math.isclose(a, b, rel_tol=1e-6, abs_tol=1e-37) for a, b in zip(u_safe, peer.u_safe, strict=True)
        ):
            raise MismatchError(
                f"{self.url}: the other side's u_safe is {_listed(peer.u_safe)} and the controller's "
                f"{_listed(u_safe)}; set u_safe alike on both sides"
            )
        self.terms = terms
        return peer

    def ping(self, count: int = 20, timeout_s: float = 1.0) -> list[float]:
        """Round trips in seconds, each about as many bytes as a tick's. Lost ones are left out."""
        return [trip_s for _, trip_s in self.paced_pings([0.0] * count, timeout_s)]

    def paced_pings(self, pauses_s: Sequence[float], timeout_s: float) -> Iterator[tuple[int, float]]:
        """Ping after each pause, counted from the last echo. Yields the pause's index and the round trip."""
        terms = self.terms
        padding = (sum(tick_bytes(terms)) - 2 * len(encode(Message(Type.PING)))) // 8
        values = (0.0,) * min(padding, terms.n_y + terms.n_u)
        lost = 0
        for index, pause_s in enumerate(pauses_s):
            self._pings += 1
            frame = encode(Message(Type.PING, self.session, self._pings, values))
            start = _wait_until(self.heard_at + pause_s)
            self.write(frame)
            if self.receive(lambda m: m.type == Type.ECHO and m.tick == self._pings, timeout_s):
                yield index, self.heard_at - start
                continue
            self.refuse_second_reader()
            if 2 * (lost := lost + 1) >= index + 4 or lost == len(pauses_s):
                advice = self.second_reader() or "check the cable"
                raise LinkError(f"{self.url}: {lost} of {index + 1} pings were lost; {advice}")

    def close(self) -> None:
        """End the session, if the plant side is still there, and release the port."""
        if self.session and self.fd >= 0:
            with contextlib.suppress(LinkError):
                self.write(encode(Message(Type.BYE, self.session)), timeout_s=0.2)
        super().close()


def _wait_until(moment: float) -> float:
    """Returns the time by `perf_counter`."""
    if (sleep_s := moment - SPIN_S - time.perf_counter()) > 0:
        time.sleep(sleep_s)
    while (now := time.perf_counter()) < moment:
        pass
    return now


def _listed(values: Sequence[float]) -> str:
    return "[" + ", ".join(f"{value:.7g}" for value in values) + "]"
