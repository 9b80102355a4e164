"""The delay line's step for `coupled4` against NumPy's 67-state step, and its cost at ten times the rate."""

import argparse
import statistics
import time
import tracemalloc
from collections.abc import Callable

import numpy as np

from hil.targets import Target
from offline_design.backstepping.realisations.delay_line import delay_line
from runtime.compensator import Compensator

RATES = (1000, 10_000)
PEER_STATES = 67


def numpy_steps(Y: np.ndarray) -> Callable[[], None]:
    """The leanest plain form: two products a tick, with y stacked under the state."""
    n, p, rng = PEER_STATES, Y.shape[1], np.random.default_rng(0)
    update, output = rng.normal(size=(n, n + p)) / (2 * n**0.5), rng.normal(size=(p, n + p))
    state, U = np.zeros(n + p), np.empty_like(Y)

    def steps() -> None:
        for k, y in enumerate(Y):
            state[n:] = y
            U[k] = output @ state
            state[:n] = update @ state

    return steps


def delay_line_steps(compensator: Compensator, Y: np.ndarray) -> Callable[[], object]:
    """With the applied input given, since the compensator is not stable without its plant."""
    return lambda: compensator.run(Y, applied=Y, commanded=Y)


def stepper_bytes(compensator: Compensator) -> int:
    tracemalloc.start()
    stepper = compensator.form.stepper()
    size = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    del stepper
    return size


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only see that it works")
    rounds, ticks = (1, 200) if parser.parse_args().quick else (31, 5000)
    target, Y = Target("coupled4"), np.random.default_rng(0).normal(size=(ticks, 2))
    gains, lines, making = target.gains, [], []
    for rate in RATES:
        start = time.perf_counter()
        lines.append(Compensator(delay_line(target.spec.with_(loop={"rate_hz": rate}), gains), rate))
        making.append(time.perf_counter() - start)

    actions = [numpy_steps(Y), *(delay_line_steps(line, Y) for line in lines)]
    times = zip(*([seconds(action) for action in actions] for _ in range(rounds)), strict=True)
    peer_us, *steps_us = (1e6 * statistics.median(column) / ticks for column in times)

    print(f"NumPy's {PEER_STATES}-state step: {peer_us:.2f} µs. Kernel: {lines[0].stepper.kernel}.\n")
    print("| Rate | Taps | Step, µs | Over NumPy's | Stepper, MB | File, MB | Making it, s | Target | |")
    print("|---|---|---|---|---|---|---|---|---|")
    for rate, line, step_us, made in zip(RATES, lines, steps_us, making, strict=True):
        if rate == RATES[0]:
            goal, met = "at most NumPy's", step_us <= peer_us
        else:
            growth = step_us / steps_us[0]
            goal, met = f"about linear: at most 11 times the above (is {growth:.1f})", growth <= 11
        print(
            f"| {rate} Hz | {len(line.form.taps)} | {step_us:.2f} | {step_us / peer_us:.2f} "
            f"| {stepper_bytes(line) / 1e6:.2f} | {len(line.to_bytes()) / 1e6:.2f} | {made:.1f} "
            f"| {goal} | {'met' if met else 'missed'} |"
        )


if __name__ == "__main__":
    main()
