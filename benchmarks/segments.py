"""Networks of 3 to 30 segments: the emulator's tick, the time of a verdict, and a run in real time.

Each is a main with a branch at every node, under a PI at 1 kHz. Each ratio is to the smallest network's.
"""

import argparse
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

import pdeloop
from hil.emulator.blueprint import draw_up
from hil.emulator.models._rig import Rig
from offline_design.analysis import Judge
from offline_design.linear.from_file import given_controller

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support.networks import network_text, tree

COUNTS = (3, 6, 10, 20, 30)
LOOP = "[loop]\nrate_hz = 1000\n[controller]\nkp = 0.05\nki = 0.5\n[reference]\nvalue = 1"
SLACK = 1.5  # on the cost of a cell
MISSED_ALLOWED = 1e-3


def network(count):
    """The plant and its PI. The far end has a load, so that the main has a steady flow."""
    spec = pdeloop.loads(
        network_text(tree(count), {"n0": (0.5, 0), f"n{count}": (0.3, 0)}, "n0", ["n0"], LOOP)
    )
    pi = given_controller(spec.controller, spec.loop, spec.reference, spec.source, {}, n_y=1)
    return spec, pi.copy(**spec.identity)


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def in_turns(actions, rounds):
    """The median seconds of each action."""
    return np.median([[seconds(action) for action in actions] for _ in range(rounds)], axis=0)


def verdict_on(spec, pi):
    return Judge(spec).verdict(pi)


def scaling(counts, ticks, rounds):
    """The ticks have short turns of their own, as the machine's speed changes within seconds."""
    loops, inputs = [network(count) for count in counts], np.ones((ticks, 1))
    blueprints = [draw_up(spec) for spec, _ in loops]
    responses = [partial(Rig(blueprint).model.respond, inputs) for blueprint in blueprints]
    columns = (
        [blueprint.stages[0][1].n_cells for blueprint in blueprints],
        in_turns([lambda spec=spec: Rig(draw_up(spec)) for spec, _ in loops], rounds),
        in_turns(responses, 10 * rounds) / ticks,
        in_turns([partial(verdict_on, *loop) for loop in loops], rounds),
    )
    rows = list(zip(*columns, strict=True))
    print(
        f"| Segments | Cells | Set-up, ms | Tick, µs | Ratio of a cell's cost (target {SLACK}) "
        "| Verdict, s | Its ratio over that of segments squared (target 1) |\n|---|---|---|---|---|---|---|"
    )
    fewest, _, first_tick, first_verdict = rows[0]
    for count, (cells, set_up, tick, verdict) in zip(counts, rows, strict=True):
        linear, square = (
            tick / first_tick * fewest / cells,
            verdict / first_verdict * (counts[0] / count) ** 2,
        )
        print(
            f"| {count} | {cells:.0f} | {set_up * 1e3:.0f} | {tick * 1e6:.1f} "
            f"| {linear:.2f}: {'met' if linear <= SLACK else 'missed'} "
            f"| {verdict:.2f} | {square:.2f}: {'met' if square <= 1 else 'missed'} |"
        )


def real_time(count, duration):
    _, pi = network(count)
    summary = pdeloop.run(pi, clock="host", duration=duration, log=None).summary
    result = "met" if summary["ok"] and summary["missed"] <= MISSED_ALLOWED * summary["ticks"] else "missed"
    print(
        f"\n{count} segments at 1 kHz on the host's clock: {summary['missed']} of {summary['ticks']} ticks "
        f"missed ({summary['stop_reason']}). The target is {MISSED_ALLOWED:.1%}: {result}."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only see that it works")
    quick = parser.parse_args().quick
    scaling(*((COUNTS[:2], 100, 1) if quick else (COUNTS, 1000, 5)))
    real_time(COUNTS[-1], 0.5 if quick else 30)


if __name__ == "__main__":
    main()
