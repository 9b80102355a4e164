"""The emulator's own process. Its orders come pickled on standard input, and its record leaves likewise."""

import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass

from hil.emulator.blueprint import Blueprint
from hil.emulator.serving._server import Server
from hil.emulator.serving.record import EmulatorRecord
from hil.emulator.serving.second_reader import second_reader
from runtime.realtime.scheduling import Grant, Realtime, realtime

ORPHAN_S = 6.0  # outlasts the watchdog of a lockstep session


@dataclass(frozen=True)
class ChildSettings:
    """`master` is the descriptor of the pseudo-terminal, which the emulator closes when it ends."""

    blueprint: Blueprint
    master: int
    terminal: str
    realtime: Realtime | None
    record: str | None

    def server(self) -> Server:
        return Server(self.blueprint, self.realtime.spin_ns if self.realtime else -1)

    def carry_out(self, server: Server, ready: Callable[[dict[str, Grant]], None]) -> EmulatorRecord:
        """Serve until stopped or unplugged."""
        try:
            with (
                second_reader(server, self.terminal),
                realtime(self.realtime) if self.realtime else nullcontext(dict[str, Grant]()) as grants,
            ):
                ready(grants)
                while server.serve(self.master, True) == "session_ended":
                    pass
        finally:
            os.close(self.master)
        record = server.record()
        if self.record:
            record.save(self.record)
        return record


def _tell(value: object) -> None:
    with suppress(BrokenPipeError), open(sys.stdout.fileno(), "wb", closefd=False) as parent:
        pickle.dump(value, parent)


def _watch_parent(server: Server) -> None:
    """A byte is the order to stop. If the parent has died, the record should first show the safe state."""
    deadline = time.monotonic() if os.read(sys.stdin.fileno(), 1) else time.monotonic() + ORPHAN_S
    while server.armed and time.monotonic() < deadline:
        time.sleep(0.005)
    server.stop()


def main() -> None:
    """Obey the parent, which `EmulatorProcess` is."""
    try:
        orders: ChildSettings = pickle.load(sys.stdin.buffer)
    except (EOFError, pickle.UnpicklingError):
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        server = orders.server()
        threading.Thread(target=_watch_parent, args=(server,), daemon=True).start()
        _tell(orders.carry_out(server, _tell))
    except Exception as error:
        _tell(error)
