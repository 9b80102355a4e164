"""What nonlinear terms cost: an emulator's tick beside that of the same plant linearised, and `make demo`.

A tick is timed as the emulator and a simulation run it, with the plant norm, in this thread's CPU time and
while the plant is far from its operating point. The demo's peer is its second part alone.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import pdeloop
from hil.emulator.blueprint import draw_up
from hil.emulator.models._rig import Rig
from hil.simulation._loop import VirtualLoop

ROOT = Path(__file__).parents[1]
MOST_TICK, MOST_DEMO = 2.0, 1.5
PIPE = """
signals = { w = ["p", "q"], u = ["opening"] }
operating_point.opening = 1
[plant]
length = 600
Lambda = [[0, -7.2e9], [-2e-4, 0]]
source = [0, "-0.4*q*abs(q)"]
boundary = ["p(0) = 2e6", "q(length) = 2e-4*opening*sign(p(length))*sqrt(abs(p(length)))"]
sensor = ["p(length)"]
"""


def cases():
    """A name, the plant, and its controller."""
    drill = pdeloop.Target("stick_slip").spec
    for rate in (200, 1000):
        stiff = pdeloop.pid(rate, kp=38e3, ki=1e5, limits=drill.loop.limits)
        yield f"Stick-slip under the PI, {rate} Hz", drill.with_(loop={"rate_hz": rate}), stiff
    dry = pdeloop.loads(
        (ROOT / "hil/examples/stick_slip.toml").read_text().replace("tanh(w/0.05)", "sign(w)")
    )
    for rate in (200, 1000):
        stiff = pdeloop.pid(rate, kp=38e3, ki=1e5, limits=dry.loop.limits)
        yield f"The same with sign(), {rate} Hz", dry.with_(loop={"rate_hz": rate}), stiff
        stuck = dry.with_(loop={"rate_hz": rate, "u_safe": -4000}, emulator={"xi0": [-6, -6]})
        yield f"The bit stuck on sign(), {rate} Hz", stuck, None
    for rate in (200, 1000):
        pipe = pdeloop.loads(PIPE).with_(loop={"rate_hz": rate, "u_safe": -0.95})
        yield f"A valve all but shut, and quadratic friction, {rate} Hz", pipe, None


def tick_seconds(spec, compensator, duration):
    blueprint = draw_up(spec, compensator)
    rig, ticks = Rig(blueprint), round(duration * blueprint.rate_hz)
    width = (
        3 + 2 * (rig.n_y + rig.n_u) + rig.n_recorded + rig.n_outputs + (compensator.n_r if compensator else 0)
    )
    running = compensator.copy() if compensator else None
    loop = VirtualLoop(rig, running, blueprint.limits, (0, 0, 0), np.zeros((3, width)), ticks, np.inf)
    start = time.thread_time()
    loop.run_until(ticks)
    assert not loop.diverged, rig.failure(blueprint.rate_hz)
    return (time.thread_time() - start) / ticks


def tick_row(name, spec, compensator, rounds):
    pair = spec, spec.with_(emulator={"linear": True})
    times = [
        [tick_seconds(own, compensator, 30 if compensator else 10) for own in pair] for _ in range(rounds)
    ]
    ours, linear = map(statistics.median, zip(*times, strict=True))
    return name, f"{ours * 1e6:.1f} us", f"{linear * 1e6:.1f} us", ours / linear, MOST_TICK


def demo_row():
    """Runs the lines of the Makefile's recipe, of which the first is the stick-slip."""
    recipe = (ROOT / "Makefile").read_text().partition("\ndemo:")[2].partition("\n\n")[0].split("\n\t")[1:]
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for line in recipe:
            words = line.replace("$(BIN)", str(Path(sys.executable).parent)).split()
            start = time.perf_counter()
            command = [word.replace("out/", f"{folder}/") for word in words]
            subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
            times.append(time.perf_counter() - start)
    return (
        "make demo",
        f"{sum(times):.1f} s",
        f"{sum(times[1:]):.1f} s",
        sum(times) / sum(times[1:]),
        MOST_DEMO,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="three rounds, and no demo")
    quick = parser.parse_args().quick
    rows = [tick_row(*case, 3 if quick else 7) for case in cases()] + ([] if quick else [demo_row()])
    print("| Case | Time | Peer | Ratio | Target, at most | Result |\n|---|---|---|---|---|---|")
    for name, ours, peer, ratio, most in rows:
        print(
            f"| {name} | {ours} | {peer} | {ratio:.2f} | {most:g} | {'met' if ratio <= most else 'missed'} |"
        )


if __name__ == "__main__":
    main()
