"""Serves the control socket on ordinary threads, which meet the loop only through its rings and mailbox."""

import os
import select
import socket
import threading
import time
from contextlib import nullcontext, suppress
from typing import Self

from firmware_bridge.errors import LinkError
from runtime.compensator.archive import MAX_BYTES
from runtime.control.messages import MAX_REQUEST_BYTES, Connection, MessageError, has_left
from runtime.control.requests import Answer, RequestHandler
from runtime.control.sockets import Listener
from runtime.errors import InputError
from runtime.loop.handle import Loop
from runtime.realtime.scheduling import in_short_bursts

MAX_CONNECTIONS = 16
TIMEOUT_S = 10.0
FAREWELL_S = 1.0


class ControlServer:
    """Making one takes the socket, so that a refusal comes before anything is armed; `serve` answers."""

    def __init__(self, path: str | os.PathLike[str] | None = None, group: str | int | None = None) -> None:
        self._listener = Listener(path, group)
        self.path = self._listener.path
        self._handler: RequestHandler | None = None
        self._acceptor: threading.Thread | None = None
        self._closing, self._close = socket.socketpair()
        self._open: dict[socket.socket, threading.Thread] = {}  # oldest first; the acceptor's own

    def serve(self, loop: Loop) -> None:
        """Begin to answer for `loop`, which has been started."""
        self._handler = RequestHandler(loop)
        self._acceptor = threading.Thread(
            target=self._accept, args=(self._handler,), name="pdeloop control", daemon=True
        )
        self._acceptor.start()

    def close(self) -> None:
        """Let the answers that are on their way go out, and remove the socket."""
        if self._handler:
            self._handler.linger()
        self._close.close()
        if self._acceptor:
            self._acceptor.join()
        self._listener.close()
        self._closing.close()
        deadline = time.monotonic() + FAREWELL_S
        for stream, thread in self._open.items():
            thread.join(max(deadline - time.monotonic(), 0))
            _hang_up(stream)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _accept(self, handler: RequestHandler) -> None:
        listener, ready = self._listener.socket, select.poll()
        listener.setblocking(False)
        ready.register(listener, select.POLLIN)
        ready.register(self._closing, select.POLLIN)
        while self._closing.fileno() not in dict(ready.poll()):
            try:
                self._admit(listener.accept()[0], handler)
            except (OSError, RuntimeError):  # out of descriptors or threads, for now
                time.sleep(0.05)

    def _admit(self, stream: socket.socket, handler: RequestHandler) -> None:
        """At the limit the oldest connection makes way, so that stuck clients cannot shut out a stop."""
        self._open = {other: thread for other, thread in self._open.items() if thread.is_alive()}
        if len(self._open) >= MAX_CONNECTIONS:
            oldest = next(iter(self._open))
            _hang_up(oldest)
            del self._open[oldest]
        thread = threading.Thread(
            target=_converse, args=(stream, handler), name="pdeloop request", daemon=True
        )
        thread.start()
        self._open[stream] = thread


def _converse(stream: socket.socket, handler: RequestHandler) -> None:
    with stream, suppress(OSError):
        connection = Connection(stream, TIMEOUT_S)
        connection.send(*_answer(stream, connection, handler))


def _answer(stream: socket.socket, connection: Connection, handler: RequestHandler) -> Answer:
    try:
        request = connection.header(MAX_REQUEST_BYTES)
        payload = connection.payload(request, MAX_BYTES if request.get("command") == "swap" else 0)
        # A request that waited while this process was suspended must not move the rig long afterwards.
        if request.get("command") not in ("stop", "disarm") and has_left(stream):
            raise LinkError("the client hung up before its request was read; nothing was done")
        with in_short_bursts() if request.get("command") == "watch" else nullcontext():
            return handler.carry_out(request, payload)
    except (InputError, MessageError) as error:
        return {"refused": str(error)}, b""
    except LinkError as error:
        return {"failed": str(error)}, b""


def _hang_up(stream: socket.socket) -> None:
    with suppress(OSError):
        stream.shutdown(socket.SHUT_RDWR)
