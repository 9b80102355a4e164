"""Follows a loop through its control socket, with a copy of its compensator for the estimate."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from firmware_bridge.errors import LinkError
from runtime.compensator import Compensator
from runtime.compensator.forgetting import memory_ticks
from runtime.compensator.realisation import Array
from runtime.control.client import Control, NoAnswerError, Status
from runtime.errors import InputError
from runtime.log.layout import Records
from runtime.log.replay import feed
from runtime.loop.handle import history_ticks
from runtime.realtime.scheduling import in_short_bursts

POLL_S = 0.2
BUCKETS_S = 2.0  # the histogram of a whole run changes slowly
PATIENCE_S = 3.0
STALE_S = 1.5


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What was last heard of the loop. It is never changed, so any thread may read it."""

    status: Status
    compensator: Compensator  # for its names and sizes: its state is the feed's
    records: Records
    estimate: tuple[Array, Array, Array]
    settled: bool  # the estimate has forgotten that it began in mid-run
    moved_at: float  # when the last new tick was heard of
    gone: bool = False

    @property
    def age_s(self) -> float:
        return time.monotonic() - self.moved_at

    @property
    def condition(self) -> str:
        """One of live, stale, ended and gone. Only for live and ended is the state known."""
        if not self.status["running"]:
            return "ended"
        if self.gone:
            return "gone"
        return "stale" if self.age_s > STALE_S + 2 / self.status["rate_hz"] else "live"


class History:
    """The newest records without a gap. A view of them stays valid when more are added."""

    def __init__(self, dtype: np.dtype[np.void], capacity: int) -> None:
        self._capacity, self._store = capacity, np.empty(0, dtype)
        self._start = self._stop = 0
        self.next_tick = 0

    @property
    def records(self) -> Records:
        return self._store[max(self._start, self._stop - self._capacity) : self._stop]

    def add(self, records: Records) -> bool:
        """Returns whether they follow on from those before, which are otherwise dropped."""
        if not len(records):
            return True
        follows = int(records["tick"][0]) == self.next_tick
        if not follows:
            self._start = self._stop
        if self._stop + len(records) > len(self._store):
            kept = self.records
            self._store = np.empty(len(kept) + len(records) + self._capacity // 2, records.dtype)
            self._store[: len(kept)], self._start, self._stop = kept, 0, len(kept)
        self._store[self._stop : self._stop + len(records)] = records
        self._stop += len(records)
        self.next_tick = int(records["tick"][-1]) + 1
        return follows


class Follower:
    """One run of a loop. Its observer is driven by the recorded y and u, so it converges to the loop's."""

    def __init__(self, path: Path) -> None:
        status, records = Control(path, timeout_s=PATIENCE_S).watch(0)
        self._control = Control(path, timeout_s=PATIENCE_S, run=status["run"])
        self._history = History(records.dtype, history_ticks(status["rate_hz"], records.itemsize))
        self._moved_at = time.monotonic()
        self._buckets, self._buckets_at = status["wakeup_buckets"], time.monotonic()
        self._adopt(status["swaps"])

    def poll(self) -> Snapshot:
        """Take in what has happened since the last time."""
        if due := time.monotonic() - self._buckets_at > BUCKETS_S:
            self._buckets_at = time.monotonic()
        status, records = self._control.watch(since=self._history.next_tick, buckets=due)
        self._buckets = status.setdefault("wakeup_buckets", self._buckets)
        self._moved_at = time.monotonic() if len(records) else self._moved_at
        if status["swaps"] != self._swaps:
            self._adopt(status["swaps"])
        if not self._history.add(records):
            self._restart(records)
        feed(self._copy, records)
        settled = not self._since or self._history.next_tick - self._since >= self._memory
        with np.errstate(all="ignore"):
            estimate = self._copy.estimate()
        return Snapshot(status, self._copy, self._history.records, estimate, settled, self._moved_at)

    def _adopt(self, swaps: int) -> None:
        self._copy, self._swaps = self._control.compensator(), swaps
        self._memory = memory_ticks(self._copy)
        self._restart(self._history.records)
        feed(self._copy, self._history.records)

    def _restart(self, records: Records) -> None:
        self._copy.reset()
        self._since = int(records["tick"][0]) if len(records) else 0


class Feed:
    """Keeps `snapshot` fresh from a thread of its own, through this run and any later one at that socket.

    Without a `path` it waits for the first loop, and then keeps to that one's socket. `on_cpu` is told
    each CPU that a loop is found to be pinned to.
    """

    def __init__(self, path: Path | None = None, on_cpu: Callable[[int], None] = lambda cpu: None) -> None:
        self.path, self._on_cpu = path, on_cpu
        self._cpu: int | None = None
        self.snapshot: Snapshot | None = None
        self.trouble = ""
        self._follower: Follower | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="pdeloop feed", daemon=True)

    def poll(self) -> None:
        """Look once. Finding several loops is an InputError; finding none is only `trouble`."""
        try:
            self.path = self.path or Control().path
            self._follower = self._follower or Follower(self.path)
            self.snapshot, self.trouble = self._follower.poll(), ""
            if (cpu := self.snapshot.status.get("cpu")) not in (None, self._cpu):
                self._cpu = cpu
                self._on_cpu(cpu)
        except NoAnswerError as error:
            self.trouble = str(error)  # the snapshot goes stale by itself
        except LinkError as error:
            self._follower, self.trouble = None, str(error)
            self.snapshot = self.snapshot and replace(self.snapshot, gone=True)
        except InputError as error:
            self.trouble = str(error)
            raise

    def __enter__(self) -> Self:
        self.poll()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join(PATIENCE_S)

    def _run(self) -> None:
        while not self._closing.wait(POLL_S):
            with suppress(InputError), in_short_bursts():
                self.poll()
