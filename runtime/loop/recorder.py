"""Streams the loop's rings to the log, on a thread of its own, so that no disk can delay a tick."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from runtime.errors import InputError
from runtime.log.writer import LogWriter
from runtime.loop.engine._loop import Engine
from runtime.loop.engine._telemetry import Event, Stop

INTERVAL_S = 0.1
CHUNK_TICKS = 2048


class Recorder:
    """On a real clock it counts the records that it was too slow for. In lockstep the loop waits for it."""

    def __init__(
        self,
        engine: Engine,
        writer: LogWriter,
        describe: Callable[[np.void], dict[str, Any]],
        lossless: bool,
    ) -> None:
        self._telemetry, self._mailbox = engine.telemetry, engine.mailbox
        self._writer, self._describe, self._lossless = writer, describe, lossless
        self._next_record = self._next_event = self._written = 0
        self._error: str | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="pdeloop recorder", daemon=True)
        self.incoming: dict[int, bytes] = {}
        """The compensators of the swaps that it has yet to write, by the number of their request."""

    def start(self) -> None:
        """Open the log and begin."""
        try:
            self._writer.open()
        except OSError as error:
            with suppress(OSError):
                self._writer.close()
            raise InputError(
                f"{self._writer.path}: cannot be written ({error.strerror}); choose another place"
            ) from error
        self._telemetry.records.keep_from(0)
        self._telemetry.events.keep_from(0)
        self._thread.start()

    def status(self) -> dict[str, Any]:
        """The file, how many records it took and how many were dropped, and what went wrong."""
        passed = self._telemetry.records.written if self._error else self._next_record
        dropped = max(passed - self._written, 0)
        return {
            "path": str(self._writer.path),
            "records": self._written,
            "dropped": dropped,
            "error": self._error,
        }

    def close(self, summary: dict[str, Any]) -> None:
        """Once the loop has ended: write what is left, and the summary, having added how the log fared.

        The curves under its key "emulated" are taken out of it, and stored by themselves.
        """
        curves = summary.pop("emulated", None)
        self._closing.set()
        self._thread.join()
        summary["log"] = self.status()
        try:
            if not self._error:
                if curves:
                    self._writer.emulated(curves)
                self._writer.summary(summary)
            self._writer.close()
        except OSError as error:
            self._error = self._error or error.strerror
            with suppress(OSError):
                self._writer.close()
        if self._error:
            summary |= {"ok": False, "log": self.status()}

    def _run(self) -> None:
        try:
            while not self._closing.wait(INTERVAL_S):
                self._drain()
            self._drain()
        except OSError as error:
            self._error = error.strerror or str(error)
            if self._lossless:
                self._mailbox.stop(Stop.LOG_FAILED)

    def _drain(self) -> None:
        # Counted first: every event that precedes one of these records is then among the events read.
        records = self._telemetry.records.written
        first, events = self._telemetry.events.read(self._next_event)
        for event in events:
            self._write_ticks(int(event["tick"]))
            if event["kind"] == Event.SWAP:
                self._writer.swap(self._describe(event), self.incoming.pop(int(event["request"])))
            else:
                self._writer.event(self._describe(event))
        self._next_event = first + len(events)
        self._telemetry.events.keep_from(self._next_event)
        self._write_ticks(records)

    def _write_ticks(self, stop: int) -> None:
        ring = self._telemetry.records
        while self._next_record < stop:
            first, records = ring.read(self._next_record, min(stop, self._next_record + CHUNK_TICKS))
            self._writer.ticks(first, records)
            self._written += len(records)
            self._next_record = first + len(records)
            ring.keep_from(self._next_record)
