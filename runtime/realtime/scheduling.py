"""Asks the system for real-time treatment of a thread, and says what it granted."""

import errno
import math
import os
import struct
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

from runtime.errors import InputError
from runtime.realtime import _timing

LATENCY_DEVICE = "/dev/cpu_dma_latency"
BURST_S, PAUSE_S = 200e-6, 50e-6


class Grant(TypedDict):
    """The answer to one request."""

    granted: bool
    detail: str


@dataclass(frozen=True)
class Realtime:
    """What the loop asks of the operating system. A request that is not granted is no error.

    Parameters
    ----------
    priority : int, default 80
        The SCHED_FIFO priority, from 1 to 99. Zero keeps the ordinary scheduler.
    cpu : int, optional
        The CPU to run on. The default is the last one that is allowed.
    spin_us : float, optional
        The microseconds to spin before each deadline. By default the loop calibrates them.

    Raises
    ------
    InputError
        If a value is out of range.
    """

    priority: int = 80
    cpu: int | None = None
    spin_us: float | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.priority <= 99:
            raise InputError(f"priority is {self.priority}; give 1 to 99, or 0 for the ordinary scheduler")
        if self.cpu is not None and not 0 <= self.cpu < (os.cpu_count() or 1):
            raise InputError(f"cpu is {self.cpu}; this PC has CPUs 0 to {(os.cpu_count() or 1) - 1}")
        if self.spin_us is not None and not (math.isfinite(self.spin_us) and 0 <= self.spin_us <= 1e6):
            raise InputError(f"spin_us is {self.spin_us}; give 0 to 1000000 microseconds")

    @property
    def spin_ns(self) -> int:
        """The time to spin in nanoseconds, or -1 if it is to be calibrated.

        :meta private:
        """
        return -1 if self.spin_us is None else round(self.spin_us * 1e3)


def allowed_cpus() -> list[int]:
    """The CPUs on which the calling thread may run."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


@contextmanager
def realtime(wanted: Realtime) -> Iterator[dict[str, Grant]]:
    """Take what is granted for the calling thread, and give it back at the end. A refusal is no error.

    Allocate the loop's buffers and start other threads and processes first: only memory that is mapped
    by now is locked, and a child inherits the CPU.
    """
    with ExitStack() as undo:
        grants = {}
        for name, request in _REQUESTS.items():
            try:
                grants[name] = request(wanted, undo)
            except OSError as error:
                grants[name] = Grant(granted=False, detail=error.strerror or str(error))
        yield grants


@contextmanager
def in_short_bursts() -> Iterator[None]:
    """Make the calling thread sleep for a moment, between two calls, whenever it has run for `BURST_S`.

    The kernel passes a serial port's bytes on at an ordinary priority, and often lets that work wait for
    a thread that is running, however nice the thread is. A millisecond of it so costs a nearby loop a tick.
    """
    pause_at = time.perf_counter() + BURST_S

    def pause_if_due(*_: object) -> None:
        nonlocal pause_at
        if time.perf_counter() > pause_at:
            time.sleep(PAUSE_S)
            pause_at = time.perf_counter() + BURST_S

    before = sys.getprofile()
    sys.setprofile(before or pause_if_due)  # a profiler keeps its place
    try:
        yield
    finally:
        sys.setprofile(before)


def keep_off(cpu: int | None, allowed: list[int]) -> None:
    """Keep all threads of this process to the `allowed` CPUs, but for `cpu` if there is another."""
    others = set(allowed) - {cpu} or set(allowed)
    for thread in Path("/proc/self/task").glob("*"):
        _quietly(os.sched_setaffinity, int(thread.name), others)


def describe(grants: dict[str, Grant]) -> str:
    """The grants on one line."""
    return ", ".join(
        grant["detail"] if grant["granted"] else f"no {name.replace('_', ' ')} ({grant['detail']})"
        for name, grant in grants.items()
    )


def _need_linux() -> None:
    if not hasattr(os, "sched_setaffinity"):
        raise OSError(errno.ENOSYS, "Linux only")


def _quietly(action: Callable[..., object], *args: object) -> None:
    with suppress(OSError):
        action(*args)


def _lock_memory(wanted: Realtime, undo: ExitStack) -> Grant:
    _timing.prefault_stack()
    try:
        _timing.lock_memory()
    except OSError as error:
        if error.errno != errno.ENOMEM:
            raise
        return Grant(granted=False, detail="the memlock limit is too low")
    undo.callback(_quietly, _timing.unlock_memory)
    return Grant(granted=True, detail="memory locked")


def _pin(wanted: Realtime, undo: ExitStack) -> Grant:
    _need_linux()
    before = allowed_cpus()
    cpu = before[-1] if wanted.cpu is None else wanted.cpu
    os.sched_setaffinity(0, {cpu})
    undo.callback(_quietly, os.sched_setaffinity, 0, before)
    return Grant(granted=True, detail=f"pinned to CPU {cpu}")


def _timer_slack(wanted: Realtime, undo: ExitStack) -> Grant:
    before = _timing.timer_slack_ns()
    _timing.set_timer_slack(1)
    undo.callback(_quietly, _timing.set_timer_slack, before)
    return Grant(granted=True, detail="timer slack 1 ns")


def _cpu_latency(wanted: Realtime, undo: ExitStack) -> Grant:
    # The request holds for as long as the descriptor is open.
    descriptor = os.open(LATENCY_DEVICE, os.O_WRONLY)
    undo.callback(os.close, descriptor)
    os.write(descriptor, struct.pack("i", 0))
    return Grant(granted=True, detail="deep idle states off")


def _fifo(wanted: Realtime, undo: ExitStack) -> Grant:
    if wanted.priority == 0:
        return Grant(granted=False, detail="not asked for")
    _need_linux()
    policy, before = os.sched_getscheduler(0), os.sched_getparam(0)
    os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(wanted.priority))
    # Without privileges the reset-on-fork flag cannot be cleared again.
    undo.callback(_quietly, os.sched_setscheduler, 0, policy | os.SCHED_RESET_ON_FORK, before)
    return Grant(granted=True, detail=f"SCHED_FIFO {wanted.priority}")


# Memory comes first: faulting it in takes long, and must not happen at real-time priority.
_REQUESTS: dict[str, Callable[[Realtime, ExitStack], Grant]] = {
    "locked_memory": _lock_memory,
    "pinning": _pin,
    "timer_slack": _timer_slack,
    "cpu_latency": _cpu_latency,
    "fifo": _fifo,
}
