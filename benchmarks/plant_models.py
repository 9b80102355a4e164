"""The emulator's plant models: the cost of a tick, the error at the default resolution, the start-up.

The peer of the independent model is the same coupling as two SciPy sparse products, without the rest of the
tick. For the matched one it is its two products in NumPy, and for
the start-up `python -c "import numpy"`.
"""

import argparse
import statistics
import subprocess
import sys
import time
from importlib.resources import files

import numpy as np
from scipy import sparse

from hil.emulator.blueprint import draw_up
from hil.emulator.models._rig import Rig
from hil.emulator.models.characteristics import Scheme
from hil.emulator.serving.process import EmulatorProcess
from hil.simulation._loop import VirtualLoop
from hil.simulation.closed_loop import simulate
from offline_design.plantfile.reading import load

CASES = [
    *((name, 1000) for name in ("coupled4", "fragile", "varying5", "drill_string")),
    *((name, 10000) for name in ("coupled4", "drill_string", "paper")),
]
MOST_SHARE = 0.25


def example(name):
    return load(files("hil") / "examples" / f"{name}.toml")


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def interleaved(ours, peer, rounds):
    """The median time of each."""
    times = [(seconds(ours), seconds(peer)) for _ in range(rounds)]
    return tuple(map(statistics.median, zip(*times, strict=True)))


def peer_of(model, ticks):
    if isinstance(model, Scheme):
        (segment,) = model.segments
        chunks = segment.coupling
        columns = (chunks.columns[:, None] + np.arange(4)).ravel()
        matrix = sparse.csr_array((chunks.weights.copy(), columns, 4 * np.append(0, chunks.ends)))
        matrix.eliminate_zeros()
        matrices, repeats = (matrix, matrix), round(ticks * model.sub_steps / segment.cell_steps)
    else:
        matrices, repeats = (model.A, model.norm), ticks
    x = np.ones(matrices[0].shape[1])
    return lambda: [matrix @ x for _ in range(repeats) for matrix in matrices]


def cost_row(name, rate_hz, ticks, rounds):
    blueprint = draw_up(example(name).with_(loop={"rate_hz": rate_hz}))
    rig = Rig(blueprint)
    table = np.zeros((3, 3 + 2 * (rig.n_y + rig.n_u) + rig.n_recorded + rig.n_outputs))
    loop = VirtualLoop(rig, None, blueprint.limits, (0, 0, 0), table, ticks * rounds, np.inf)
    ours, peer = interleaved(
        lambda: loop.run_until(loop.tick + ticks), peer_of(blueprint.stages[0][1], ticks), rounds
    )
    share = ours / ticks * rate_hz
    figure = f"{ours / ticks * 1e6:.1f} us, {share:.1%} of a tick"
    return (
        f"{name}, {blueprint.model}, {rate_hz} Hz: one tick",
        figure,
        f"{ours / peer:.2f}",
        "25% of a tick",
        share <= MOST_SHARE,
    )


def error_row(name, duration):
    coarse, fine = (
        simulate(example(name), None, duration, refine=refine, snapshots=0).y for refine in (1, 4)
    )
    change = np.median(np.abs(coarse - fine)) / np.median(np.abs(fine))
    return f"{name}: median change in open-loop y at refine = 4", f"{change:.1e}", "", "1e-4", change <= 1e-4


def start_row(thread, rounds):
    spec = example("coupled4")
    ours, peer = interleaved(
        lambda: EmulatorProcess(spec, thread=thread).finish(),
        lambda: subprocess.run([sys.executable, "-c", "import numpy"], check=True),
        rounds,
    )
    most = 0.5 if thread else 2
    what = f"start and finish, as a {'thread' if thread else 'process'}"
    return what, f"{ours * 1e3:.0f} ms", f"{ours / peer:.2f}", f"ratio {most}", ours <= most * peer


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only see that it works")
    quick = parser.parse_args().quick
    ticks, rounds = (20, 1) if quick else (500, 9)
    rows = [cost_row(name, rate_hz, ticks, rounds) for name, rate_hz in CASES]
    rows += [error_row(name, 0.05 if quick else 3) for name, rate_hz in CASES[: 1 if quick else 4]]
    rows += [start_row(thread, rounds) for thread in (False, True)]
    print("| What | Figure | Ratio to the peer | Target, at most | Result |\n|---|---|---|---|---|")
    for *cells, met in rows:
        print(f"| {' | '.join(cells)} | {'met' if met else 'missed'} |")


if __name__ == "__main__":
    main()
