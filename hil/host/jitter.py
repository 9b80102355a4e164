"""Times this PC: alone, stepping a compensator, or talking to a port that it never arms."""

import math
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np

from firmware_bridge.errors import LinkError
from firmware_bridge.wire.link import Link, make_terms
from firmware_bridge.wire.survey import RoundTrip, measure_round_trip
from runtime.compensator import Compensator
from runtime.compensator.limits import Limits
from runtime.errors import InputError
from runtime.loop.handle import Loop
from runtime.loop.settings import Settings
from runtime.realtime._jitter import Metronome
from runtime.realtime._timing import Histogram
from runtime.realtime.scheduling import Grant, Realtime, allowed_cpus, realtime

MAX_RATE_HZ = 100_000

# Sweeps the caches and enters the kernel, until its input closes, which it does when the parent dies.
_LOAD = """
import os, select
a, b = bytearray(64 << 20), bytearray(64 << 20)
print(flush=True)
while not select.select([0], [], [], 0)[0]:
    a[:] = b
    os.urandom(1 << 20)
"""


@dataclass(frozen=True)
class Timing:
    """`histograms` has "wakeup_us", and "compute_us" and "round_trip_us" where they were measured.

    It is not `complete` if a signal ended it before its duration.
    """

    rate_hz: float
    ticks: int
    missed: int
    histograms: dict[str, Histogram]
    grants: dict[str, Grant]
    complete: bool
    link: RoundTrip | None = None
    """At every phase of the link's batches. The ticks themselves may keep to one phase for long."""

    def total_us(self, percentile: str) -> float:
        """The sum of the times at one percentile."""
        return sum(histogram.summary()[percentile] for histogram in self.histograms.values())


def check(rate_hz: float, duration: float) -> None:
    """Refuse a rate or a duration that cannot be measured."""
    if not 1 <= rate_hz <= MAX_RATE_HZ:
        raise InputError(f"--rate: is {rate_hz:g}; give 1 to {MAX_RATE_HZ} Hz")
    if not 0 < duration <= 1e7:
        raise InputError(f"--duration: is {duration:g}; give a positive time, at most 1e7 s")


def time_alone(
    rate_hz: float, duration: float, wanted: Realtime, compensator: Compensator | None = None
) -> Timing:
    """Wake at `rate_hz`, and step `compensator` if there is one. Ctrl-C ends it early."""
    metronome = Metronome(rate_hz, wanted.spin_ns, compensator.copy().stepper if compensator else None)
    end = max(round(duration * rate_hz), 1)
    with realtime(wanted) as grants:
        try:
            while metronome.ticks < end:
                metronome.run_to(min(metronome.ticks + math.ceil(rate_hz / 2), end))
        except KeyboardInterrupt:
            pass
    histograms = {"wakeup_us": metronome.wakeup} | ({"compute_us": metronome.compute} if compensator else {})
    return Timing(rate_hz, metronome.ticks, metronome.missed, histograms, grants, metronome.ticks >= end)


def time_port(
    link: Link, rate_hz: float, duration: float, wanted: Realtime, compensator: Compensator | None = None
) -> Timing:
    """Run the loop itself on `link`, idle, so that the plant side holds its safe input throughout."""
    if compensator is None:
        peer = link.probe()
        nothing = np.zeros((peer.terms.n_u, peer.terms.n_y))
        usual_s = Limits.read({}, peer.terms.n_y, peer.terms.n_u, rate_hz, 1).watchdog_s
        # The board refuses a longer watchdog than its own. Under two ticks, it is built for another rate.
        watchdog_s = min(usual_s, max(peer.terms.watchdog_us / 1e6, 2 / rate_hz))
        limits = {"u_safe": list(peer.u_safe), "watchdog_s": watchdog_s}
        compensator = Compensator.from_arrays([], [], [], nothing, rate_hz=rate_hz, limits=limits)
    settings = Settings(
        duration=duration, armed=False, allow_unstable=True, check_speed=False, realtime=wanted
    )
    c = compensator
    link.handshake(
        make_terms(c.n_y, c.n_u, c.rate_hz, c.latency_ticks, "host", settings.limits_of(c).watchdog_s)
    )
    trip = measure_round_trip(link)
    with Loop(compensator, link, settings) as loop:
        loop.wait()
    summary = loop.close()
    if not summary["ok"] and not loop.signal_number:
        raise LinkError(summary["message"])
    if not loop.histograms["round_trip_us"].count:
        raise LinkError(f"{link.url}: no sample came in time at {rate_hz:g} Hz; try a lower --rate")
    ticks, complete = summary["ticks"], summary["stop_reason"] == "done"
    return Timing(compensator.rate_hz, ticks, summary["missed"], loop.histograms, loop.grants, complete, trip)


@contextmanager
def load() -> Iterator[None]:
    """Keep every CPU busy meanwhile."""
    with ExitStack() as workers:
        for _ in allowed_cpus():
            command = [sys.executable, "-I", "-c", _LOAD]
            worker = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
            )
            workers.enter_context(worker)
            assert worker.stdout
            worker.stdout.readline()
        yield
