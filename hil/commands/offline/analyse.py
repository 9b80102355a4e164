"""`pdeloop analyse`: the compensator against the exact plant."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.commands import _shared
from hil.output.console import note
from hil.output.progress import shown_progress

if TYPE_CHECKING:
    from hil.targets import Target
    from runtime.compensator import Compensator

LONG_DELAY_LINE = 30_000  # states


def command(
    target: _shared.Target,
    plant: Annotated[
        str | None, typer.Option(metavar="TARGET", help="Judge against this plant, not the design's own.")
    ] = None,
    rate: Annotated[float | None, typer.Option(help="The rate in Hz, in place of the file's.")] = None,
    latency: Annotated[int | None, typer.Option(help="The latency in ticks, in place of the file's.")] = None,
    realisation: Annotated[str | None, typer.Option(help="auto, state_space or delay_line.")] = None,
    states: Annotated[int | None, typer.Option(help="The size of the state-space realisation.")] = None,
    margins: Annotated[bool, typer.Option(help="Find the margins, which takes most of the time.")] = True,
    plots: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Write plots into this folder.")
    ] = None,
    check: Annotated[bool, typer.Option("--check", help="Exit with 1 unless the verdict is stable.")] = False,
    open_loop: Annotated[bool, typer.Option("--open-loop", help="Analyse the plant alone.")] = False,
    as_json: _shared.Json = False,
) -> None:
    """Judge the sampled compensator against the exact PDE: verdict, decay, margins and noise gain."""
    from hil.targets import Target
    from offline_design.analysis import analyse
    from runtime.errors import InputError

    keys = {"latency_ticks": latency, "realisation": realisation, "states": states}
    keys = {key: value for key, value in keys.items() if value is not None}
    source = Target(target, rate).with_loop(**keys)
    if open_loop:
        _open_loop(source if plant is None else Target(plant), plots, check, as_json)
        return
    if keys and source.is_stored:
        raise InputError(f"{target}: is judged as it was stored; to change it, run `pdeloop design` on it")
    own = source.spec if source.has_spec else None
    other = None if plant is None else Target(plant)
    spec, compensator = own, source.compensator
    if other and other.has_spec:
        spec = other.spec
    elif other:
        spec, compensator = None, _with_linear_plant(compensator, other)
    if margins and compensator.n_states > LONG_DELAY_LINE:
        note("The margins of so long a delay line take minutes; --no-margins leaves them out.")
    with shown_progress("analysing"):
        found = analyse(spec, compensator, margins=margins)
    written = []
    if plots:
        from offline_design.analysis.plots import plot_analysis
        from offline_design.methods import plot_design

        written = plot_analysis(plots, found)
        if own and "method" not in compensator.notes and source.gains:
            written += plot_design(plots, own, source.gains)
    about = ("name", "realisation", "n_states", "rate_hz", "latency_ticks")
    result = {key: getattr(compensator, key) for key in about} | found.as_dict() | {"plots": written}
    heading = (
        f"{compensator.name}: {compensator.realisation.replace('_', ' ')}, {compensator.n_states} states, "
        f"{compensator.rate_hz:g} Hz, {compensator.latency_ticks} tick(s) of latency"
    )
    text = f"{heading}\n{found}" + (f"\n\nPlots are in {plots}" if plots else "")
    _shared.finish(result, text, as_json, ok=found.verdict == "stable" or not check)


def _open_loop(source: "Target", plots: Path | None, check: bool, as_json: bool) -> None:
    from offline_design.analysis import analyse

    with shown_progress("analysing"):
        found, written = analyse(source.spec), []
    if plots:
        from offline_design.analysis.plots import plot_open_loop

        written = plot_open_loop(plots, found)
    result = {"name": source.spec.name, **found.as_dict(), "plots": written}
    text = f"{source.spec.name}\n{found}" + (f"\n\nPlots are in {plots}" if plots else "")
    _shared.finish(result, text, as_json, ok=found.verdict == "stable" or not check)


def _with_linear_plant(compensator: "Compensator", other: "Target") -> "Compensator":
    """`compensator`, carrying the [linear_plant] of `other` in place of its own."""
    from offline_design.errors import located
    from runtime.errors import InputError

    carrier = other.compensator if other.is_stored else None
    if carrier is None or (carrier.plant_text and carrier.rate_hz != compensator.rate_hz):
        carrier = other.with_loop(rate_hz=compensator.rate_hz).designed()
    with located(f"{other.source}: "):
        if (model := carrier.plant_model) is None:
            raise InputError("holds no plant; give a file with a [plant] or a [linear_plant] section")
        if (model.n_y, model.n_u) != (compensator.n_y, compensator.n_u):
            raise InputError(
                f"has {model.n_y} y and {model.n_u} u, but {compensator.name} takes {compensator.n_y} y and "
                f"gives {compensator.n_u} u; judge it against a plant that fits"
            )
        return replace(compensator, plant_model=model)
