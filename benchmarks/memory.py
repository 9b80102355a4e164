"""The loop's resident memory over 10 million ticks: `paper` in lockstep over the link, with a rotating log.

The run takes several minutes. The emulator is another process, and is not counted.
"""

import argparse
import os
import tempfile
from pathlib import Path

from hil.running import runs
from hil.targets import Target
from runtime.compensator import Compensator

TICKS = 10_000_000
ALLOWED_GROWTH_MB = 2.0


def resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def resident_over_a_run(compensator: Compensator, ticks: int, folder: Path) -> list[tuple[int, int]]:
    """(tick, resident bytes) at intervals."""
    options = {"duration": ticks / compensator.rate_hz, "log": folder / "run.pdlog", "log_quota": 50e6}
    sizes = []
    with runs.start(compensator, clock="lockstep", **options) as running:
        while not running.loop.wait(0.02 if ticks < 1e6 else 0.5):
            sizes.append((running.loop.status()["ticks"], resident_bytes()))
    summary = running.finish().summary
    assert summary["ok"] and summary["log"]["records"] == ticks, summary
    return sizes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="run 20000 ticks, only to see that it works")
    ticks = 20_000 if parser.parse_args().quick else TICKS
    with tempfile.TemporaryDirectory() as folder:
        sizes = resident_over_a_run(Target("paper").compensator, ticks, Path(folder))
    first = next(size for tick, size in sizes if tick >= ticks / 100) / 1e6
    most = max(size for _, size in sizes) / 1e6
    verdict = "met" if most - first <= ALLOWED_GROWTH_MB else "missed"
    print("| Ticks | Resident after 1 % | At the end | Most | Growth | Target | |")
    print("|---|---|---|---|---|---|---|")
    print(
        f"| {ticks} | {first:.1f} MB | {sizes[-1][1] / 1e6:.1f} MB | {most:.1f} MB | {most - first:.2f} MB "
        f"| at most {ALLOWED_GROWTH_MB:g} MB | {verdict} |"
    )


if __name__ == "__main__":
    main()
