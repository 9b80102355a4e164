"""How near `identify` comes to each gallery plant's wave speed, and how often its intervals hold the truth.

The records are from the independent emulator, with sensor noise of 5 % of y's rms.
Each has the default length, or is made longer until the interval is within the target.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

import pdeloop
from hil.simulation.exciting import suited_duration
from hil.targets import examples
from offline_design.analysis.open_loop import idle_verdict

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support.excited import excited, with_speed

SEEDS, TARGET = 100, 1e-3


def accuracy(name: str) -> None:
    target = pdeloop.Target(name)
    spec = target.spec.with_(emulator={"model": "independent"})
    compensator = None if idle_verdict(spec).verdict == "stable" else target.compensator
    if compensator and (compensator.verdict or {}).get("verdict") != "stable":
        print(f"{name:20}no controller holds the exact PDE, so there is no record")
        return
    for duration in suited_duration(spec) * 4.0 ** np.arange(4):
        record = excited(spec, compensator, duration=duration)
        fits = [pdeloop.identify(with_speed(spec, guess), record, "wave_speed") for guess in (0.7, 1.3)]
        value, _, high = fits[0].parameters["wave_speed"]
        if high - value < TARGET:
            break
    errors = ", ".join(f"{100 * (fit.parameters['wave_speed'].value - 1):+.4f} %" for fit in fits)
    remarks = {doubt.kind for fit in fits for doubt in fit.doubts} | {
        k for fit in fits for k in fit.parameters
    }
    loop = "closed" if compensator else "open"
    print(f"{name:20}{loop:7}{duration:8g} s  {errors}", *sorted(remarks - {"wave_speed"}), flush=True)


def coverage(name: str = "top_drive") -> None:
    target = pdeloop.Target(name)
    spec, truth = target.spec, {"wave_speed": 1, "weakening": 70}
    guess = with_speed(spec, 1.3).with_(parameters={"weakening": 50})
    found = [
        pdeloop.identify(guess, excited(spec, target.compensator, seed, duration=20), list(truth)).parameters
        for seed in range(SEEDS)
    ]
    for key, true in truth.items():
        value, low, high = np.array([each[key] for each in found]).T
        print(
            f"{name}, {key}: {np.sum((low <= true) & (true <= high))} of {SEEDS} intervals hold the truth; "
            f"mean error {value.mean() - true:.2g}, scatter {value.std():.2g}, "
            f"mean half width {np.mean(high - low) / 2:.2g}"
        )


def main() -> None:
    parser, known = argparse.ArgumentParser(description=__doc__), [*examples(), "coverage"]
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(known)}; by default all")
    for name in parser.parse_args().names or known:
        coverage() if name == "coverage" else accuracy(name)


if __name__ == "__main__":
    main()
