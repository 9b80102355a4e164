"""`pdeloop replay`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hil.commands import _columns
from hil.commands._shared import Json, Plot, finish


def command(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="RECORD... [TARGET]",
            help="A log, its rotated files, or a CSV file; then a compensator, by default the log's.",
        ),
    ],
    y: _columns.Y = None,
    u: _columns.U = None,
    time: _columns.Time = None,
    delimiter: _columns.Delimiter = None,
    decimal: _columns.Decimal = None,
    tolerance: Annotated[float, typer.Option(help="The share of u's peak by which it may differ.")] = 1e-9,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Write the new u as CSV.")] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Feed recorded y through a compensator, and show where u differs."""
    from hil.logs.csv_columns import Columns
    from hil.logs.export import check_name
    from hil.logs.replaying import compare, is_log
    from hil.targets import Target
    from runtime.files.output import refuse_input

    target = Target(files.pop()) if len(files) > 1 and not is_log(files[-1]) else None
    for written in filter(None, (output, plot)):
        refuse_input(written, *files, *(target.files if target else ()))
    if output:
        check_name(output, "csv")
    compensator = target.compensator if target else None
    columns = Columns(y or (), u or (), time, delimiter, decimal)
    comparison = compare(files, compensator, columns, tolerance, output)
    if plot:
        comparison.draw(plot)
    summary = comparison.summary() | {"output": output, "plot": plot}
    finish(summary, "\n".join([_describe(summary), *_taken(summary)]), as_json, bool(summary["ok"]))


def _describe(summary: dict[str, Any]) -> str:
    lost = f", {summary['lost']} of them with a lost sample" if summary["lost"] else ""
    opening = f"Replayed {summary['ticks']} ticks{lost}."
    if not summary["compared"]:
        peaks = ", ".join(f"{peak:.6g}" for peak in summary["peak"])
        return f"{opening} No column was taken for u, so nothing is compared. The new u peaks at {peaks}."
    if not summary["compared_ticks"]:
        return (
            f"{opening} The loop sent u at none of them, so nothing is compared; replay a run that was armed."
        )
    if summary["compared_ticks"] < summary["ticks"]:
        opening += f" The {summary['compared_ticks']} that were armed and not skipped are compared."
    if summary["identical"]:
        return f"{opening} u is the same, to the bit."
    place = "{difference:.3g} in {channel} at t = {t:g} s (tick {tick})".format
    lines = [
        "{} At {differing} ticks u is off by more than {tolerance:g} of its peak.".format(opening, **summary)
    ]
    lines += [f"{key.title():9}{place(**summary[key])}" for key in ("first", "largest") if summary[key]]
    if not summary["whole"]:
        lines.append(
            "Some of the run's ticks are not in these files, so the replay can only converge on the record."
        )
    return "\n".join(lines)


def _taken(summary: dict[str, Any]) -> list[str]:
    if not summary["columns"]:
        return []
    untimed = f"none, so each row is taken as a tick of {1e3 / summary['rate_hz']:g} ms"
    lines = _columns.describe(summary["columns"], untimed)
    if summary["resampled_from_hz"]:
        lines.append(
            "The rows were resampled from {resampled_from_hz:.6g} Hz to {rate_hz:g} Hz.".format(**summary)
        )
    return lines
