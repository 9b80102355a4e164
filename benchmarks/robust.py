"""Controllers for a set of plants, against the independent emulator.

The parts are: 1 energy, 2 a tuned controller against the best PI, 3 the published plants, 4 random sets that
are called stable, and 5 timings.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np

from offline_design.analysis.uncertainty_set import Member, UncertaintySet
from offline_design.assessment import assess
from offline_design.methods import make_design
from offline_design.plotting import figure
from offline_design.robust.problem import Problem
from offline_design.robust.samples import Sampler
from pdeloop import Judge, PlantError, Target, discretise, load, simulate
from pdeloop.scenarios import Disturbance
from tests.support.set_study import set_study

PUBLISHED = sorted((Path(__file__).parents[1] / "tests" / "published").glob("*.toml"))
LINES = ("drill_torsion", "heavy_rope", "pneumatic_line", "transmission_line")
GALLERY = (*LINES, "canal", "top_drive", "water_hammer", "pipe_network")
WIDTHS = (0.1, 0.25, 0.3, 0.4, 0.5)  # in wave speed and gain
ROUND_TRIPS = 60
BAND = 0.05  # rad/s, of the bit's speed


def heading(*cells):
    row(*cells)
    print("|---" * len(cells) + "|")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def met(condition):
    return "met" if condition else "missed"


def span(factors):
    return "{:+.3g} to {:+.3g} %".format(*(100 * (factor - 1) for factor in factors))


def within(spec, share):
    return spec.with_(uncertainty={"wave_speed": share, "gain": share})


def grid(ranges, speeds):
    """Keywords of `simulate`: evenly spaced wave speeds, with both ends of the gain and of each parameter."""
    named = ranges["parameters"]
    axes = [np.linspace(*ranges["wave_speed"], speeds), set(ranges["gain"]), *named.values()]
    return [
        {"speed": float(speed), "gain": gain, "parameters": dict(zip(named, values, strict=True))}
        for speed, gain, *values in itertools.product(*axes)
    ]


def fades(run):
    """Whether the norm is smaller in the last quarter than in the third, or has vanished."""
    third, last = (np.sqrt(np.mean(part**2)) for part in np.array_split(run.norm, 4)[2:])
    return not run.diverged and last < max(third, 1e-9 * run.peak)


def storage(name, p, z):
    """Twice the energy in a unit of each distributed variable, per length, and in one of each ODE state."""
    if name == "heavy_rope":
        return [1 / (p["g"] * (p["mass"] + p["mu"] * z)), p["mu"]], [p["mass"]]
    if name == "pneumatic_line":
        return [p["area"] / p["bulk"], p["rho"] / p["area"]], [p["volume"] / p["bulk"]]
    if name == "transmission_line":
        return [p["C"], p["L"]], [p["L_load"], p["C_load"]]
    inertias = [p[key] for key in ("drive", "inertia") if key in p]
    return [1 / (p["G"] * p["J"]), p["rho"] * p["J"]], inertias


def struck(spec, compensator, **errors):
    """A run from rest but for the last ODE state, and the time integral of its physical energy.

    A plant with faster waves has the same impedance, so its line stores less in the same signals: both its
    compliance and its inertia are divided by the factor. The ODE's energy is weighed as it is.
    """
    spec = spec.with_(emulator={"x0": None, "xi0": np.eye(spec.plant.n_xi)[-1]})
    run = simulate(spec, compensator, ROUND_TRIPS * spec.plant.round_trip, snapshots=1201, **errors)
    shots = run.snapshots
    line, ode = storage(spec.name, spec.parameters, shots.z)
    density = sum(weight * shots.w[:, :, k] ** 2 for k, weight in enumerate(line)) / errors.get("speed", 1)
    return run, np.trapezoid(np.trapezoid(density, shots.z, axis=1) + shots.xi**2 @ ode, shots.t) / 2


def energy(options):
    heading(
        *("Plant", "Asked for", "Method", "States", "Verdict", "Wave speed and gain held"),
        *("Runs that fade", "Energy, exact plant", "Worst energy", "Target"),
    )
    for name in LINES[-1:] if options.quick else LINES:
        spec = Target(name).spec
        paper = struck(spec, discretise(spec.with_(design={"method": "backstepping"})))[1]
        for share in WIDTHS[:1] if options.quick else WIDTHS:
            c = discretise(within(spec, share))
            whole = c.verdict["verdict"] == "stable"
            ranges = c.notes["tuning"]["held"] if "tuning" in c.notes else c.verdict["uncertainty"]
            runs = [struck(spec, c, **errors) for errors in grid(ranges, 2 if options.quick else 9)]
            fading, worst = sum(fades(run) for run, _ in runs), max(value for _, value in runs) / paper
            holds = whole and fading == len(runs) and c.form.n_states <= 12
            targets = {0.1: f"1.3: {met(holds and worst <= 1.3)}", 0.25: f"held: {met(holds)}"}
            row(
                *(name, f"{share:.0%}", c.notes.get("method", "backstepping"), c.form.n_states),
                *(c.verdict["verdict"], span(ranges["wave_speed"]), f"{fading} of {len(runs)}"),
                *(f"{struck(spec, c)[1] / paper:.2f}", f"{worst:.2f}", targets.get(share, "")),
            )


def settling(run):
    last = run.t[np.abs(run.xi[:, -1]) > BAND].max()
    return last if last < 0.9 * run.t[-1] else np.inf


def against_pi(options):
    spec, found, drawn = Target("top_drive").spec, {}, {}
    heading(
        *("Method", "States", "Worst cost", "Worst energy, J s", "Runs that fade"),
        *("Settles, s", "At worst", "Peak torque, N m", "At worst"),
    )
    for method in ("robust",) if options.quick else ("robust", "pi", "pid"):
        c = discretise(spec.with_(design={"method": method}))
        tuning, own = c.notes["tuning"], struck(spec, c)[0]
        members = grid(c.verdict["uncertainty"], 2 if options.quick else 5)
        runs, energies = zip(*(struck(spec, c, **errors) for errors in members), strict=True)
        found[method], drawn[method] = (tuning["worst_cost"], max(energies)), (own, runs)
        row(
            *(f"{method} {tuning.get('gains', '')}".strip(), c.form.n_states),
            *(
                f"{tuning['worst_cost']:.3g}",
                f"{max(energies):.3g}",
                f"{sum(map(fades, runs))} of {len(runs)}",
            ),
            *(f"{settling(own):.1f}", f"{max(map(settling, runs)):.1f}"),
            *(f"{np.abs(own.u).max():.0f}", f"{max(np.abs(run.u).max() for run in runs):.0f}"),
        )
    if "pi" in found:
        cost, emulated = np.divide(found["robust"], found["pi"])
        print(f"\nOver the PI's: cost {cost:.2f} (target 0.5: {met(cost <= 0.5)}), energy {emulated:.2f}.")
    if options.plot:
        plot(options.plot, {method: drawn[method] for method in drawn.keys() - {"pid"}})


def plot(path, drawn):
    with figure(path, size=(9, 4.6)) as drawing:
        panels = drawing.subplots(2, len(drawn), sharex=True, sharey="row", squeeze=False)
        for (speed, torque), (method, (own, runs)) in zip(panels.T, sorted(drawn.items()), strict=True):
            styles = [{"color": "0.75", "linewidth": 0.6}] * len(runs) + [{"color": "C0"}]
            for run, style in zip([*runs, own], styles, strict=True):
                speed.plot(run.t, run.xi[:, -1], **style)
                torque.plot(run.t, run.u[:, 0], **style)
            speed.set(title=f'method = "{method}"', xlim=(0, 30))
            torque.set(xlabel="t [s]")
        panels[0, 0].set(ylabel="bit speed [rad/s]")
        panels[1, 0].set(ylabel="motor torque [N m]")
        labels = ["corners and edges of the set", "the file's own plant"]
        drawing.legend(speed.lines[-2:], labels, loc="outside lower center", ncols=2)


def published_specs(options):
    """Each at 5 %, and without a controller of its own."""
    paths = [path for path in PUBLISHED if path.stem == "one_way" or not options.quick]
    return [within(load(path).with_(controller=None), 0.05) for path in paths]


def pushed(spec, compensator, open_loop=False, **errors):
    """A run after a short pulse on every input, and the time integral of its squared norm."""
    trip = spec.plant.round_trip
    pulse = [Disturbance(value=[0.01] * spec.plant.n_u, end=trip / 4)]
    keys = {"scenario": pulse, "snapshots": 0, "open_loop": open_loop}
    run = simulate(spec.with_(emulator={"x0": None}), compensator, 40 * trip, **keys, **errors)
    return run, np.trapezoid(run.norm**2, run.t)


def most_saved(spec, terms=60):
    """The share of a stable plant's cost that feedback of high order saves, with no margin for errors.

    The cost is quadratic in the map from the open loop's y to u, and any stable such map is a stable loop
    (Youla). So the best sum of Laguerre functions takes one linear solve, and has no local minimum.
    """
    problem = Problem.of(spec)
    at = Sampler(problem, UncertaintySet(spec))(Member(), -1e-6 / problem.time)
    s, widths, corner = at.s[:, None], np.convolve(np.diff(at.s.imag), [0.5, 0.5]), 8 / problem.unit
    basis = np.hstack([s**0, corner / (s + corner) * ((s - corner) / (s + corner)) ** np.arange(terms)])
    weighted = widths[:, None] * basis.conj()
    slope = np.einsum("pk,puy->kuy", weighted, at.Ruy).real.ravel()
    pairs, both = weighted[:, :, None] * basis[:, None], np.einsum("puv,pzy->puyvz", at.Ruu, at.Syy)
    curvature = np.moveaxis(np.tensordot(pairs, both, (0, 0)).real, 1, 3).reshape(len(slope), -1)
    curvature += 1e-9 * np.diag(curvature).mean() * np.eye(len(slope))
    return slope @ np.linalg.solve(curvature, slope) / (widths @ at.R0)


def published(options):
    heading(
        *("Plant", "Method", "States", "Verdict", "Runs that fade", "Energy over the open loop's"),
        *("Emulated squared norm over the open loop's, at worst", "Remarks"),
    )
    for spec in published_specs(options):
        try:
            found = make_design(spec)
        except PlantError as error:
            row(spec.name, "refused", *[""] * 5, str(error).removeprefix(f"{spec.source}: "))
            continue
        c, worth = found.compensator, assess(found)
        if c.notes.get("tuning", {}).get("idle"):
            remarks = [
                f"Feedback of high order saves {most_saved(spec):.2%} of the cost.",
                *worth["warnings"],
            ]
            row(spec.name, "no feedback", 0, c.verdict["verdict"], "", "1", "1", " ".join(remarks))
            continue
        members = grid(c.verdict["uncertainty"], 3)
        runs, sizes = zip(*(pushed(spec, c, **errors) for errors in members), strict=True)
        ratios = ["not stable alone", ""]
        if ratio := worth["open_loop"]["energy_ratio"]:
            alone = [pushed(spec, c, True, **errors)[1] for errors in members]
            ratios = [f"{ratio:.2f}", f"{np.divide(sizes, alone).max():.2f}"]
        row(
            *(spec.name, c.notes.get("method", "backstepping"), c.form.n_states, c.verdict["verdict"]),
            *(f"{sum(map(fades, runs))} of {len(runs)}", *ratios, " ".join(worth["warnings"])),
        )
    if not options.quick:
        against_margin()


def against_margin():
    print()
    heading("coupled4 at 5 %", "Method", "Verdict", "Runs that fade", "Wave speed", "Gain")
    spec = Target("coupled4").spec
    for name, keys in (
        ("auto", {}),
        ('optimise = "margin"', {"method": "backstepping", "optimise": "margin"}),
    ):
        c = discretise(within(spec, 0.05).with_(design=keys))
        runs = [simulate(spec, c, 40, snapshots=0, **errors) for errors in grid(c.verdict["uncertainty"], 3)]
        margins = Judge(spec).margins(c)
        row(
            *(name, c.notes.get("method", "backstepping"), c.verdict["verdict"]),
            f"{sum(map(fades, runs))} of {len(runs)}",
            *((span(margins.wave_speed), span(margins.gain)) if margins else ("", "")),
        )


def random_sets(options):
    sets, count = (1, 2) if options.quick else (50, 40)
    found = ((seed, case) for seed in itertools.count(1) if (case := set_study(seed, count)))
    cases = dict(itertools.islice(found, sets))
    decays = np.array([case.decays for case in cases.values()])
    widths = sorted(Counter(case.width for case in cases.values()).items())
    heading("Sets", "With a tuned controller", "By width", "Members that decay", "Slowest, 1/s", "Target")
    row(
        *(f"{sets}, from {max(cases)} seeds", sum(case.tuned for case in cases.values())),
        ", ".join(f"{number} at {width:.0%}" for width, number in widths),
        *(f"{(decays > 0).sum()} of {decays.size}", f"{decays.min():.2g}", f"all: {met(decays.min() > 0)}"),
    )
    for seed, case in cases.items():
        if min(case.decays) <= 0:
            print(
                f"Seed {seed} grows at {-min(case.decays):.2g} /s with {case.members[np.argmin(case.decays)]}"
            )


def design_seconds(target):
    began = time.perf_counter()
    done = subprocess.run([sys.executable, "-m", "hil", "design", target], capture_output=True, text=True)
    assert "Traceback" not in done.stderr, done.stderr
    return time.perf_counter() - began


def timings(options):
    """A gallery plant without a set of its own gets 10 % in wave speed and gain."""
    gallery = [Target(name).spec.with_(design={"method": "robust"}) for name in GALLERY]
    limits = [(spec if spec.uncertainty.is_used else within(spec, 0.1), 3) for spec in gallery]
    limits += [(spec, 10) for spec in published_specs(options)]
    paper = np.median([design_seconds("paper") for _ in range(1 if options.quick else 3)])
    heading("Plant", "Seconds", f"Over `pdeloop design paper`, {paper:.1f} s", "Target")
    with tempfile.TemporaryDirectory() as folder:
        for spec, limit in limits[-1:] if options.quick else limits:
            (path := Path(folder, "plant.toml")).write_text(spec.text)
            ratio = design_seconds(path) / paper
            row(spec.name, f"{ratio * paper:.1f}", f"{ratio:.1f}", f"{limit}: {met(ratio <= limit)}")
    step_time(2 if options.quick else 25)


def step_time(rounds):
    from step import numpy_run

    ours, paper = Target("top_drive").compensator, Target("paper").compensator.form
    Y = np.random.default_rng(0).standard_normal((2000, paper.n_y))
    y, best = Y[:, :1].copy(), [np.inf] * 2
    contenders = (lambda: ours.run(y), lambda: numpy_run(paper, Y))
    for _, k in itertools.product(range(rounds), range(2)):
        ours.reset()
        began = time.perf_counter()
        contenders[k]()
        best[k] = min(best[k], (time.perf_counter() - began) / len(Y) * 1e6)
    ratio = best[1] / best[0]
    print(
        f"\nA step of top_drive's {ours.form.n_states} states takes {best[0]:.3g} us, and NumPy's of "
        f"{paper.n_states} takes {best[1]:.3g} us: {ratio:.0f} times as long (target 50: {met(ratio >= 50)})."
    )


def main():
    parts = (energy, against_pi, published, random_sets, timings)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", type=int, choices=range(1, 6), action="append", help="only this part")
    parser.add_argument("--plot", help="a path for the picture of part 2")
    parser.add_argument("--quick", action="store_true", help="only see that it works")
    options = parser.parse_args()
    for number in options.part or range(1, 6):
        parts[number - 1](options)
        print()


if __name__ == "__main__":
    main()
