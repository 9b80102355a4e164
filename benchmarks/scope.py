"""What watching and swapping cost a running loop: `paper` at 1 kHz against the emulator, in turns."""

import json
import math
import signal
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from hil.running import runs
from runtime.control.client import Control
from runtime.log.layout import Flag
from runtime.realtime.scheduling import describe
from tests.support.browser import browser

ALLOWED_US = 10  # what p99 may gain: a hundredth of the tick
NEAR_TICKS = 2


@contextmanager
def scope(socket: Path) -> Iterator[tuple[subprocess.Popen, str]]:
    command = [sys.executable, "-m", "hil", "scope", "--socket", socket, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            yield process, json.loads(process.stdout.readline())["url"]
        finally:
            process.kill()


def fetch(url: str) -> None:
    """What the page of a browser on another PC asks for."""
    address, _, token = url.partition("#")
    request = urllib.request.Request(f"{address}frame", headers={"Authorization": f"Bearer {token}"})
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
        response.read()


def measure(running: runs.Run, rounds: int, seconds: float) -> dict[str, list[np.ndarray]]:
    loop, control, records = running.loop, Control(running.socket), defaultdict(list)

    def turn(name: str, work: Callable[[], object] = lambda: None) -> None:
        first, end = loop.status()["ticks"], time.monotonic() + seconds
        while time.monotonic() < end:
            work()
            time.sleep(0.12)
        records[name].append(loop.recent(since=first))

    with browser() as page:
        for _ in range(rounds):
            turn("No scope")
            with scope(running.socket) as (process, url):
                turn("Scope, browser elsewhere", lambda url=url: fetch(url))
                page.get(url)
                turn("Scope, and headless Chromium on this PC")
                page.get("about:blank")
                process.send_signal(signal.SIGSTOP)
                turn("Scope frozen")
            turn("No scope, one swap after another", lambda: control.swap(loop.compensator))
    return records


def main() -> None:
    rounds, seconds = (1, 0.1) if "--quick" in sys.argv else (3, 2.0)
    options = {"duration": math.inf, "stay": True, "limits": {"watchdog_s": 5}}
    with (
        tempfile.TemporaryDirectory() as folder,
        runs.start("paper", control=Path(folder, "loop.sock"), **options) as running,
    ):
        records = measure(running, rounds, seconds)
    print("| While | Wake-up p50 / p99 / p99.9 / max, µs | Missed | p99, over no scope | Target |")
    print("|---|---|---|---|---|")
    alone = None
    for name, parts in records.items():
        ticks = np.concatenate(parts)
        times = np.nanpercentile(ticks["wakeup_us"], [50, 99, 99.9, 100])
        missed = ticks["tick"][ticks["flags"] & int(Flag.MISSED) != 0].astype(int)
        target = f"+{ALLOWED_US} µs: {'met' if times[1] - alone <= ALLOWED_US else 'missed'}" if alone else ""
        alone = alone or times[1]
        cells = " / ".join(f"{value:.4g}" for value in times)
        print(f"| {name} | {cells} | {len(missed)} of {len(ticks)} | {times[1] - alone:+.3g} µs | {target} |")
    swaps = [event["tick"] for event in running.loop.events() if event["kind"] == "swap"]
    near = sum(bool((abs(missed - tick) <= NEAR_TICKS).any()) for tick in swaps)
    print(f"\n{near} of {len(swaps)} swaps had a missed tick within {NEAR_TICKS} ticks.")
    print(f"{running.loop.status()['trips']} trips; {describe(running.loop.grants)}")


if __name__ == "__main__":
    main()
