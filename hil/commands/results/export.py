"""`pdeloop export`."""

from pathlib import Path
from typing import Annotated

import typer

from hil.commands._shared import Json, finish


def command(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="The log to export.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The file to write. Default: beside the log.")
    ] = None,
    kind: Annotated[
        str | None, typer.Option("--format", metavar="csv|mat|npz|mcap", help="Default: the output's suffix.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Write a log as CSV, MAT, NPZ or MCAP."""
    from hil.logs.export import export_log
    from runtime.errors import InputError

    if output is None:
        output = log.parent / f"{log.stem}.{(kind or 'csv').lower().lstrip('.')}"
        if output.exists():  # rig.npz beside rig.pdlog is as likely the compensator as an older export
            raise InputError(f"{output}: exists already; give the output another name with -o")
    ticks = export_log(log, output, kind)
    finish({"output": output, "ticks": ticks}, f"Wrote {ticks} ticks to {output}", as_json)
