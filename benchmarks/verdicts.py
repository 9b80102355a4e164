"""The analysis against long simulations of the independent plant model, on seeded random loops.

`--all` tries the gain and wave-speed margins on every loop, not only on the first few. It takes minutes.
`--1khz` runs the loops at 1 kHz instead of 12 to 24 Hz, with the delay margin alone, in a quarter of an hour.
`--networks` takes 200 loops on plants of every other shape, without the margins, in about two minutes.
"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.support.network_study import network_study
from tests.support.verdict_study import UNRESOLVED, study


def row(check: str, passed: int, total: int) -> None:
    print(f"| {check} | {passed} of {total} | all: {'met' if passed == total else 'missed'} |")


def main() -> None:
    loops, thorough = (2, 0) if "--quick" in sys.argv else (52, 52 if "--all" in sys.argv else 12)
    rate_hz, thorough = (1000, 0) if "--1khz" in sys.argv else (None, thorough)
    if "--networks" in sys.argv:
        cases = [network_study(seed) for seed in range(loops if "--quick" in sys.argv else 200)]
    else:
        cases = [study(seed, "all" if seed < thorough else "delay", rate_hz) for seed in range(loops)]
    certain = [case for case in cases if case.verdict.certain]
    decisive = [case for case in certain if case.decisive]
    print("| Check | Result | Target |\n|---|---|---|")
    kinds = ", ".join(f"{n} {kind}" for kind, n in Counter(c.verdict.verdict for c in decisive).items())
    row(f"Verdict agrees ({kinds})", sum(case.agrees for case in decisive), len(decisive))
    for why, left_out in (
        (f"simulated rate within {UNRESOLVED} /s of zero", [case for case in certain if not case.decisive]),
        ("the verdict says that it is not certain", [case for case in cases if not case.verdict.certain]),
    ):
        print(f"| Left out: {why} | {len(left_out)}, of which {sum(c.agrees for c in left_out)} agree | |")
    errors = np.array([case.decay_error for case in decisive if case.decay_error is not None])
    spread = f"median error {np.median(abs(errors)):.1%}, from {errors.min():+.0%} to {errors.max():+.0%}"
    print(f"| Decay rate, where a pole sets it ({len(errors)} loops) | {spread} | |")
    for kind in ("delay", "gain", "speed"):
        margins = [m for case in cases for name, m in case.margins.items() if name.startswith(kind)]
        if not margins:
            continue
        row(f"{kind} margin: holds at 0.8", sum(m.inside > 0 for m in margins), len(margins))
        row(f"{kind} margin: fails at 1.25", sum(m.outside < 0 for m in margins), len(margins))
        if again := [m for m in margins if m.between is not None]:
            row(f"{kind}: stable again at 1.25, as predicted", sum(m.outside > 0 for m in again), len(again))
            row(f"{kind}: and fails in between", sum(m.between < 0 for m in again), len(again))


if __name__ == "__main__":
    main()
