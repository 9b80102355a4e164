"""Arguments and output that the subcommands share."""

import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from hil.output.console import printable, say
from hil.output.json_types import jsonable
from runtime.errors import InputError

Target = Annotated[
    str,
    typer.Argument(metavar="TARGET", help="A plant file, a compensator file or a packaged example's name."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Priority = Annotated[int, typer.Option(help="SCHED_FIFO priority; 0 keeps the ordinary scheduler.")]
Cpu = Annotated[int | None, typer.Option(help="The CPU to pin the loop to. Default: the last.")]
SpinUs = Annotated[
    float | None, typer.Option(help="Spin this many microseconds before each deadline. Default: calibrated.")
]


def _picture(path: Path | None) -> Path | None:
    if path and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot: is {path}; end the name in .png, .svg or .pdf")
    return path


Plot = Annotated[Path | None, typer.Option(callback=_picture, help="Draw the result as .png, .svg or .pdf.")]


def finish(result: Mapping[str, Any], text: str, as_json: bool, ok: bool = True) -> None:
    """Print a command's result, and exit with status 1 unless it is `ok`."""
    say(json.dumps(jsonable(result)) if as_json else printable(text), sys.stdout)
    if not ok:
        raise typer.Exit(1)
