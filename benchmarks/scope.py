"""What watching and swapping cost a running loop: `paper` at 1 kHz against the emulator, in turns.

The round trip is then held against that of a bare C echo, in turns too. It all takes under three minutes.
"""

import json
import math
import signal
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks import round_trip
from hil.running import runs
from hil.targets import Target
from runtime.control.client import Control
from runtime.log.layout import Flag
from runtime.realtime.scheduling import describe
from tests.support.browser import browser

ALLOWED_US = 10  # what p99 may gain: a hundredth of the tick
NEAR_TICKS = 2
ALONE, ELSEWHERE = "No scope", "Scope, browser elsewhere"
MISSED_RATIO, ROUND_TRIP_RATIO = 2, 1.1

# Asks for frames as the page does. It stands for another PC, so it does as little here as it can.
READER = r"""
import socket, sys, time
address, token = sys.argv[1].removeprefix("http://").split("/#")
request = f"GET /frame HTTP/1.0\r\nHost: {address}\r\nAuthorization: Bearer {token}\r\n\r\n".encode()
while True:
    with socket.socket() as link:
        link.connect(("127.0.0.1", int(address.partition(":")[2])))
        link.sendall(request)
        assert link.makefile("rb").read().startswith(b"HTTP/1.0 200")
    print(flush=True)
    time.sleep(0.2)
"""


@contextmanager
def scope(socket: Path) -> Iterator[tuple[subprocess.Popen, str]]:
    command = [sys.executable, "-m", "hil", "scope", "--socket", socket, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            yield process, json.loads(process.stdout.readline())["url"]
        finally:
            process.kill()


@contextmanager
def reader(url: str, frames: list[int]) -> Iterator[None]:
    """Adds the number of frames that it read to `frames`."""
    with subprocess.Popen([sys.executable, "-c", READER, url], stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            yield
        finally:
            process.kill()
        frames.append(len(process.stdout.read()))


def measure(running: runs.Run, rounds: int, seconds: float) -> tuple[dict[str, np.ndarray], int]:
    """The ticks of each kind of turn, and the frames that the browser elsewhere got."""
    loop, control, records, frames = running.loop, Control(running.socket), defaultdict(list), []

    def turn(name: str, work: Callable[[], object] | None = None) -> None:
        first, end = loop.status()["ticks"], time.monotonic() + seconds
        while work and time.monotonic() < end:
            work()
            time.sleep(0.12)
        time.sleep(max(end - time.monotonic(), 0))
        records[name].append(loop.recent(since=first))

    for _ in range(rounds):
        turn(ALONE)
        with scope(running.socket) as (_, url), reader(url, frames):
            turn(ELSEWHERE)
    with scope(running.socket) as (process, url):
        with browser() as page:
            page.get(url)
            turn("Scope, and headless Chromium on this PC")
        process.send_signal(signal.SIGSTOP)
        turn("Scope frozen")
    turn("No scope, one swap after another", lambda: control.swap(loop.compensator))
    return {name: np.concatenate(parts) for name, parts in records.items()}, sum(frames)


def missed(ticks: np.ndarray) -> np.ndarray:
    return ticks["tick"][ticks["flags"] & int(Flag.MISSED) != 0].astype(int)


def against(ratio: float, target: float) -> str:
    return f"{ratio:.2f}; the target of {target:g} is {'met' if ratio <= target else 'missed'}"


def watching(rounds: int, seconds: float) -> None:
    options = {"duration": math.inf, "stay": True, "limits": {"watchdog_s": 5}}
    with (
        tempfile.TemporaryDirectory() as folder,
        runs.start("paper", control=Path(folder, "loop.sock"), **options) as running,
    ):
        records, frames = measure(running, rounds, seconds)
    print("| While | Wake-up p50 / p99 / p99.9 / max, µs | Round trip p50 | Missed | p99 gained | Target |")
    print("|---|---|---|---|---|---|")
    shares = {name: len(missed(ticks)) / len(ticks) for name, ticks in records.items()}
    for name, ticks in records.items():
        times = np.nanpercentile(ticks["wakeup_us"], [50, 99, 99.9, 100])
        gain = round(times[1] - np.nanpercentile(records[ALONE]["wakeup_us"], 99), 3)
        target = "" if name == ALONE else f"+{ALLOWED_US} µs: {'met' if gain <= ALLOWED_US else 'missed'}"
        cells = [
            name,
            " / ".join(f"{value:.4g}" for value in times),
            f"{np.nanmedian(ticks['round_trip_us']):.1f}",
        ]
        cells += [f"{len(missed(ticks))} of {len(ticks)}, {shares[name]:.2%}", f"{gain:+.3g} µs", target]
        print(f"| {' | '.join(cells)} |")
    ratio = shares[ELSEWHERE] / shares[ALONE] if shares[ALONE] else math.inf if shares[ELSEWHERE] else 1
    print(f"\nMissed with the browser elsewhere, over missed with no scope: {against(ratio, MISSED_RATIO)}.")
    print(f"That browser got {frames / (rounds * seconds):.1f} frames a second.")
    swaps = [event["tick"] for event in running.loop.events() if event["kind"] == "swap"]
    swapping = missed(records["No scope, one swap after another"])
    near = sum(bool((abs(swapping - tick) <= NEAR_TICKS).any()) for tick in swaps)
    print(f"{near} of {len(swaps)} swaps had a missed tick within {NEAR_TICKS} ticks.")
    print(f"{running.loop.status()['trips']} trips; {describe(running.loop.grants)}")


def against_the_echo(rounds: int, seconds: float) -> None:
    paper = Target("paper").compensator
    with round_trip.built_echo() as program:
        turns = [
            (round_trip.echo(program, paper.rate_hz, seconds)[0], round_trip.compiled(paper, seconds)[0])
            for _ in range(rounds)
        ]
    echo, ours = (np.median(np.concatenate(times)) for times in zip(*turns, strict=True))
    print(
        f"The median round trip, {ours:.1f} µs, over the C echo's: {against(ours / echo, ROUND_TRIP_RATIO)}."
    )


def main() -> None:
    quick = "--quick" in sys.argv
    watching(*((1, 0.1) if quick else (10, 4.0)))
    against_the_echo(*((1, 0.1) if quick else (5, 1.5)))


if __name__ == "__main__":
    main()
