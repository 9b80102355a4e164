"""`pdeloop identify`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hil.commands import _columns, _shared
from runtime.errors import InputError

if TYPE_CHECKING:
    from offline_design.identification.fitting import Identification
    from offline_design.plantfile.sections.uncertainty import UncertaintySection


def command(
    target: _shared.Target,
    records: Annotated[list[Path], typer.Argument(metavar="RECORD...", help="Logs, or instruments' files.")],
    fit: Annotated[
        list[str], typer.Option(metavar="A,B", help="Parameters, or wave_speed, gain or delay_s.")
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the fitted plant file.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Let it replace a plant file, even TARGET.")] = False,
    start: Annotated[
        str, typer.Option(metavar="auto|rest|moving", help="The plant's state as each record starts.")
    ] = "auto",
    y: _columns.Y = None,
    u: _columns.U = None,
    time: _columns.Time = None,
    delimiter: _columns.Delimiter = None,
    decimal: _columns.Decimal = None,
    plot: _shared.Plot = None,
    as_json: _shared.Json = False,
) -> None:
    """Fit a plant file's parameters to records of u and y."""
    from hil.logs.identifying import identify
    from hil.targets import Target
    from offline_design.identification.saving import check_destination
    from runtime.files.output import refuse_input

    source = Target(target)
    refuse_input(plot, *records, *source.files)
    if output:
        check_destination(output, force, [*records, *source.files[1:]])
    options: dict[str, Any] = {"start": start, "time": time, "delimiter": delimiter, "decimal": decimal}
    found = identify(source, records, fit, y=y or (), u=u or (), **options)
    refusal = _write(found, output, force) if output and found.is_determined else None
    written = output if found.is_determined and not refusal else None
    if plot:
        found.save_plot(plot)
    lines = [*_parameters(found), *_evidence(found)]
    lines += [f"Doubt: {doubt.message}." for doubt in found.doubts]
    if output:
        why = f": {refusal}" if refusal else ""
        lines.append(f"Wrote {output}." if written else f"{output} was not written{why}.")
    if written and (replaced := _replaced(source.spec.uncertainty, found)):
        lines.append(
            f"The interval replaces your range for {', '.join(replaced)} under [uncertainty]. "
            "Widen it again if the value changes in use."
        )
    ok = found.ok and not refusal
    result = found.as_dict() | {"ok": ok, "output": written, "plot": plot, "not_written": refusal}
    _shared.finish(result, "\n".join(lines), as_json, ok)


def _write(found: "Identification", output: Path, force: bool) -> str | None:
    """Why the file cannot be written, if so. The values are still worth printing then."""
    try:
        found.write(output, force=force)
    except InputError as error:
        return str(error)
    return None


def _replaced(given: "UncertaintySection", found: "Identification") -> list[str]:
    """The fitted names for which the user had given another range."""
    written = found.spec.uncertainty
    own = {key for key in given.model_fields_set if getattr(given, key) != getattr(written, key)}
    return [name for name in found.parameters if name in given.parameters or name in own]


def _parameters(found: "Identification") -> list[str]:
    rows = [("", "guess", "fitted", "95 % interval")]
    for name, interval in found.parameters.items():
        value, low, high = interval.rounded()
        span = f"{low:.12g} to {high:.12g}" if math.isfinite(low) else "not determined"
        rows.append((name, f"{found.guesses[name]:.6g}", f"{value:.12g}", span))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _evidence(found: "Identification") -> list[str]:
    fits = ", ".join(f"{percent:.1f} % in {name}" for name, percent in found.fit_percent.items())
    lines, named = [f"The fit on data that was held back is {fits}."], set()
    for each in found.stretches:
        lost = f", {each.lost} of them lost" if each.lost else ""
        start = "rest" if each.start == "rest" else "an unknown state"
        lines.append(
            f"{each.name}: {each.rows} rows{lost}, over {each.duration_s:.4g} s from {start}, "
            f"used up to {each.band_hz:.3g} Hz"
        )
        if each.columns and each.name not in named:
            named.add(each.name)
            taken = {key: value for key, value in each.columns.items() if key != "u_is"}
            lines += _columns.describe(taken, "none, so each row is taken as a tick")
            if each.columns["u_is"] == "command":
                lines.append("  The rows are ticks, so u is taken as the command, before the loop's latency.")
    return lines
