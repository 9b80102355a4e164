"""Final over peak plant norm at t = 10 s and 1 kHz, against ever finer independent emulators."""

import argparse

from hil.simulation.closed_loop import simulate
from hil.targets import Target

CASES = [
    ("coupled4", "delay_line", 2e-4),
    ("drill_string", "auto", 1e-2),
    ("fragile", "auto", 0.1),
    ("varying5", "auto", 1e-2),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only see that it works")
    cases, refinements = (CASES[1:2], [1]) if parser.parse_args().quick else (CASES, [1, 2, 4])
    print("| Plant | Asked | Picked |", *(f"refine = {refine} |" for refine in refinements), "Target | |")
    print("|---" * (5 + len(refinements)) + "|")
    for name, realisation, most in cases:
        target = Target(name).with_loop(realisation=realisation)
        runs = (simulate(target.spec, target.compensator, 10, snapshots=0, refine=k) for k in refinements)
        left = [run.final / run.peak for run in runs]
        picked = target.compensator.notes["selection"]["reason"].partition(":")[0]
        cells = [name, realisation, picked, *(f"{ratio:.2e}" for ratio in left), f"at most {most:g}"]
        print("|", " | ".join(cells), "| met |" if max(left) <= most else "| missed |")


if __name__ == "__main__":
    main()
