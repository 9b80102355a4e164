"""`pdeloop simulate`: the closed loop in one process, with plots."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hil.commands import _emulated, _excited, _shared
from hil.output.console import note

STEP = {"kind": "failure", "value": 1}  # an actuator that gives 1, whatever it is told


def command(
    target: _shared.Target,
    open_loop: Annotated[bool, typer.Option("--open-loop", help="Run the plant alone.")] = False,
    duration: Annotated[float | None, typer.Option(help="Seconds. Default: from the plant's times.")] = None,
    rate: _emulated.Rate = None,
    model: _emulated.Model = None,
    refine: _emulated.Refine = None,
    scenario: _emulated.Scenario = None,
    seed: _emulated.Seed = None,
    excite: _excited.Kind = None,
    amplitude: _excited.Amplitude = None,
    excite_hz: _excited.HighHz = None,
    excite_period: _excited.Period = None,
    plots: Annotated[Path | None, typer.Option(help="The plots' folder. Default: NAME-simulation.")] = None,
    no_plots: Annotated[bool, typer.Option("--no-plots", help="Draw nothing.")] = False,
    as_json: _shared.Json = False,
) -> None:
    """Simulate the closed loop, and draw the state, the observer's error and the signals."""
    from hil.emulator.faults.scenario import never_started, read_scenario
    from hil.simulation.closed_loop import is_unexcited, simulate
    from hil.simulation.duration import default_duration, open_loop_duration
    from hil.targets import Target

    excitation = _excited.excitation(excite, amplitude, excite_hz, excite_period)
    source = Target(target, rate)
    spec = _emulated.emulated_spec(source, model, refine)
    faults = read_scenario(scenario, spec or source.compensator, seed)
    compensator = None if open_loop and spec and not source.is_stored else source.compensator
    stepped = spec is not None and compensator is None and not excitation and is_unexcited(spec, faults)
    if stepped:
        faults = read_scenario({"faults": [STEP]}, spec, seed)
    result = simulate(
        spec,
        compensator,
        duration,
        scenario=faults,
        open_loop=open_loop,
        snapshots=401,
        excitation=excitation,
    )
    planned = duration or (result.t[-1] if excitation else default_duration(spec, compensator))
    for sentence in never_started(faults, result.rate_hz, planned).values():
        note(sentence)
    cut_short = open_loop and not (duration or excitation or result.diverged or result.failure)
    if cut_short and (needed := open_loop_duration(spec, compensator)) > planned:
        note(f"the plant's slowest mode outlasts these {planned:g} s; give --duration {needed:g} to see it")
    summary = {**result.summary(), "open_loop": open_loop, "step_response": stepped, "plots": []}
    if compensator and not open_loop:
        summary["realisation"] = compensator.notes.get("selection", {}).get("reason")
        summary["verdict"] = compensator.verdict
    if not no_plots:
        from hil.simulation.plots import draw

        summary["plots"] = draw(result, plots or f"{Path(target).stem}-simulation")
    ok = not result.failure and (open_loop or not (result.diverged or result.growth))
    _shared.finish(summary, _describe(summary), as_json, ok=ok)


def _describe(summary: dict[str, Any]) -> str:
    norm, error, plots = summary["plant_norm"], summary["observer_error"], summary["plots"]
    loop = "open" if summary["open_loop"] else "closed"
    lines = [
        f"{summary['name']}: {summary['duration']:g} s in {loop} loop, against the {summary['model']} model",
        "plant norm: {initial:.3g} at first, {peak:.3g} at its peak, {final:.3g} at the end".format(**norm),
    ]
    if "operating_point" in summary:
        lines.insert(1, "all signals are deviations from the operating point")
    if summary["step_response"]:
        lines.insert(1, "the file gives no initial state and no fault, so each input steps to 1 at t = 0")
    if error:
        lines.append(f"observer error: {error['peak']:.3g} at its peak, {error['final']:.3g} at the end")
    lines += filter(None, [summary.get("realisation"), (summary.get("verdict") or {}).get("reason")])
    counts = {"lost": "samples lost", "late": "commands late", "limited": "commands limited"}
    lines += [f"{summary[key]} {what}" for key, what in counts.items() if summary[key]]
    if summary["trip"]:
        lines.append("a run would trip at {t:g} s with {reason}".format(**summary["trip"]))
    elif summary["y_outside_at"] is not None:
        lines.append(f"y left its range at {summary['y_outside_at']:g} s, where a run would trip")
    if "failure" in summary:
        lines.append(f"the simulation ended early: {summary['failure']}")
    elif summary["diverged"]:
        lines.append("the plant diverged, so the simulation ended early")
    elif summary["growth"]:
        growth = "the plant norm is growing: it rose {factor:.3g}-fold from {start:.3g} s to the end"
        lines.append(growth.format(**summary["growth"]))
    elif norm["peak"] == 0:
        lines.append("the plant stayed at rest; give it emulator.x0 or xi0, a reference or a disturbance")
    if plots:
        lines.append(f"plots in {plots[0].parent}: {', '.join(path.name for path in plots)}")
    return "\n".join(lines)
