"""Shows on a terminal what long work is doing."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from hil.output.console import printable
from offline_design import progress

_QUIET_S, _EVERY_S = 0.7, 0.2


@contextmanager
def shown_progress(activity: str) -> Iterator[None]:
    """Once the block has taken a moment, show the latest report and the time on standard error."""
    if progress.is_heard() or not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    latest, done, start = [activity], threading.Event(), time.monotonic()

    def draw() -> None:
        with suppress(OSError):  # the terminal was closed
            if done.wait(_QUIET_S):
                return
            while True:
                line = printable(f"{latest[0]} ... {time.monotonic() - start:.0f} s")[:79]
                print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)
                if done.wait(_EVERY_S):
                    break
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    drawer = threading.Thread(target=draw, daemon=True)
    drawer.start()
    try:
        with progress.listening(lambda text: latest.__setitem__(0, text)):
            yield
    finally:
        done.set()
        drawer.join()
