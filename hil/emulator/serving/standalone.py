"""The emulator by itself: it serves one host after another until a signal or a lost port ends it."""

import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager
from queue import Empty, SimpleQueue

from firmware_bridge.errors import LinkError
from firmware_bridge.wire.port import Port
from hil.emulator.serving._server import Server
from hil.emulator.serving.record import EmulatorRecord
from hil.emulator.serving.second_reader import second_reader
from hil.emulator.serving.terminal import claimed_link, open_terminal
from runtime.errors import InputError
from runtime.realtime.scheduling import Realtime, describe, realtime

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

Tell = Callable[[str], None]


def sessions(
    server: Server, wanted: Realtime, tell: Tell, *, link: str | None, port: str | None, baud: int
) -> Generator[EmulatorRecord, None, None]:
    """Serve on `port`, or else on a new pseudo-terminal, and yield the record of each session as it ends.

    Call it from the main thread, which it needs for the signals.
    """
    with _stopping_on_signals(server), ExitStack() as stack:
        if port:
            if server.port_faults.readers:
                raise InputError(
                    "scenario: second_reader needs the emulator's own terminal; leave out --port"
                )
            opened = stack.enter_context(Port(port, baud))
            outcome = yield from _serve(server, opened.fd, False, wanted, tell, port)
            if outcome != "stopped":
                raise LinkError(
                    opened.vanished() if outcome == "port_lost" else f"{port}: the scenario hung up"
                )
            return
        held = stack.enter_context(claimed_link(link)) if link else None
        plugged = stack.enter_context(ExitStack())
        master, terminal = open_terminal()
        while True:
            plugged.callback(os.close, master)
            if held:
                held.point_at(terminal)
            with second_reader(server, terminal):
                outcome = yield from _serve(server, master, True, wanted, tell, link or terminal)
            if outcome != "unplugged":
                return
            master, terminal = open_terminal()  # while the old one is open, so that the name is another
            plugged.close()
            if held:
                held.remove()
            _stay_away(server)


def _stay_away(server: Server) -> None:
    back = time.monotonic() + server.port_faults.away_s
    while time.monotonic() < back and not server.stopping:
        time.sleep(0.02)


def _serve(
    server: Server, fd: int, own_terminal: bool, wanted: Realtime, tell: Tell, name: str
) -> Generator[EmulatorRecord, None, str]:
    news: SimpleQueue[object] = SimpleQueue()

    def work() -> None:
        try:
            with realtime(wanted) as grants:
                news.put(grants)
                outcome = "session_ended"
                while outcome == "session_ended":
                    before = server.sessions
                    outcome = server.serve(fd, own_terminal)
                    if server.sessions > before:
                        news.put(server.record())
            news.put(outcome)
        except Exception as error:
            news.put(error)

    worker = threading.Thread(target=work, name="emulator")
    worker.start()
    item: object = None
    try:
        while not isinstance(item := _next(news), str):
            if isinstance(item, Exception):
                raise item
            if isinstance(item, EmulatorRecord):
                yield item
            elif isinstance(item, dict):
                tell(f"serving on {name} ({describe(item)})")
        return item
    finally:
        if not isinstance(item, str):
            server.stop()
        worker.join()


def _next(news: SimpleQueue[object]) -> object:
    """A signal may land on the other thread, so this one must wake now and then to run its handler."""
    try:
        return news.get(timeout=0.1)
    except Empty:
        return None


@contextmanager
def _stopping_on_signals(server: Server) -> Iterator[None]:
    # Under nohup, a hang-up stays ignored.
    caught = [n for n in SIGNALS if n != signal.SIGHUP or signal.getsignal(n) != signal.SIG_IGN]
    before = {number: signal.signal(number, lambda *_: server.stop()) for number in caught}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
