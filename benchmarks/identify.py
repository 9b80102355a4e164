"""The time and memory of `pdeloop identify` on three parameters, against `pdeloop design paper`.

The records are CSV files of the emulated pneumatic line under a PRBS, with 5 % noise. Each guess is 30 % off.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import pdeloop

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support.excited import excited

FITTED = ("temperature", "viscosity", "volume")
TARGET_DESIGNS, TARGET_GROWTH = 3, 12


def measure(folder: Path, *arguments: str) -> tuple[float, float, str]:
    """The seconds, the peak memory in MB and the output of a command."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "pdeloop", *arguments]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, output
    return time.perf_counter() - began, usage.ru_maxrss / 1024, output


def write_record(folder: Path, rows: int) -> None:
    spec = pdeloop.Target("pneumatic_line").spec
    record = excited(spec, duration=(rows - 1) / spec.loop.rate_hz)
    table = np.column_stack([record.t, record.measured, record.u])
    np.savetxt(folder / f"{rows}.csv", table, "%.9g", ",", header="t,y,u", comments="")
    guesses = {name: 1.3 * spec.parameters[name] for name in FITTED}
    (folder / "guess.toml").write_text(spec.with_(parameters=guesses).text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the rows, and once each")
    parser.add_argument("--write", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.write:
        return write_record(Path(options.write[0]), int(options.write[1]))
    sizes, repeats = ((10_000, 100_000), 1) if options.quick else ((100_000, 1_000_000), 3)
    truth = pdeloop.Target("pneumatic_line").spec.parameters
    with tempfile.TemporaryDirectory() as name:
        folder, results = Path(name), []
        design_s = min(measure(folder, "design", "paper")[0] for _ in range(repeats))
        print(f"`pdeloop design paper` takes {design_s:.2f} s.\n")
        print("| Rows | Seconds | Designs | Peak memory, MB | Errors, % |\n|---|---|---|---|---|")
        for rows, times in zip(sizes, (repeats, 1), strict=True):
            # In a process of its own, since a child's peak memory starts at its parent's.
            subprocess.run([sys.executable, __file__, "--write", name, str(rows)], check=True)
            command = ("identify", "guess.toml", f"{rows}.csv", "--fit", ",".join(FITTED), "--json")
            seconds, megabytes, output = min(measure(folder, *command) for _ in range(times))
            found = json.loads(output)["parameters"]
            errors = ", ".join(f"{100 * (found[key]['value'] / truth[key] - 1):+.3f}" for key in FITTED)
            print(f"| {rows:,} | {seconds:.2f} | {seconds / design_s:.2f} | {megabytes:.0f} | {errors} |")
            results.append((seconds, megabytes))
    (small_s, small_mb), (large_s, large_mb) = results
    print(f"\nThe smaller fit takes {small_s / design_s:.2f} designs; the target is {TARGET_DESIGNS}.")
    print(
        f"Ten times the rows take {large_s / small_s:.1f} times the time and {large_mb / small_mb:.1f} times "
        f"the memory; the target is {TARGET_GROWTH}."
    )
    return None


if __name__ == "__main__":
    main()
