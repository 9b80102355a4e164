"""Wake-up lateness against cyclictest (Debian's rt-tests), in turns on one CPU at one priority."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from hil.host.jitter import time_alone
from runtime.realtime.scheduling import Realtime, allowed_cpus, describe

TARGETS = {1000: 0.1, 10000: 0.5}


def cyclictest_us(rate_hz: int, seconds: float) -> np.ndarray:
    """Each lateness, rounded down to a microsecond. One beyond the histogram counts as its end."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "report.json")
        options = (
            f"-q -m -p80 -t1 -a{allowed_cpus()[-1]} -i{10**6 // rate_hz} -l{round(rate_hz * seconds)} -h50000"
        )
        subprocess.run(["cyclictest", *options.split(), f"--json={report}"], check=True, capture_output=True)
        counts = json.loads(report.read_text())["thread"]["0"]["histogram"]
    return np.repeat([float(us) for us in counts], list(counts.values()))


def main() -> None:
    rounds, seconds = (1, 0.1) if "--quick" in sys.argv else (5, 2.0)
    print("| Rate | cyclictest p50 / p99 / max, µs | pdeloop p50 / p99 / max, µs | p99 ratio | Target |")
    print("|---|---|---|---|---|")
    for rate_hz, target in TARGETS.items():
        theirs, ours = [], []
        for _ in range(rounds):
            theirs.append(cyclictest_us(rate_hz, seconds))
            timing = time_alone(rate_hz, seconds, Realtime())
            _, high, counts = zip(*timing.histograms["wakeup_us"].buckets(), strict=True)
            ours.append(np.repeat(high, counts))
        peer, own = (np.percentile(np.concatenate(times), [50, 99, 100]) for times in (theirs, ours))
        cells = [" / ".join(f"{value:.4g}" for value in row) for row in (peer, own)]
        ratio = own[1] / max(peer[1], 1)
        verdict = "met" if ratio <= target else "missed"
        print(f"| {rate_hz} Hz | {cells[0]} | {cells[1]} | {ratio:.2g} | {target}: {verdict} |")
    print(f"\n{describe(timing.grants)}")


if __name__ == "__main__":
    main()
