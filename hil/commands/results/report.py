"""`pdeloop report`."""

from pathlib import Path
from typing import Annotated

import typer

from hil.commands._shared import Json, finish


def command(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG [LOG]", help="A log, or two to compare.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The HTML file. Default: beside the first log.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Write a log's report as one HTML file that works offline."""
    from hil.report.writing import write_report

    output = output or logs[0].parent / f"{'-against-'.join(log.stem for log in logs)}.html"
    write_report(logs, output)
    finish({"output": output, "bytes": output.stat().st_size}, f"Wrote {output}", as_json)
