"""`pdeloop design`: gains, certificate, discretisation and verdict."""

from pathlib import Path
from typing import Annotated

import typer

from hil.commands import _shared


def command(
    target: _shared.Target,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The compensator file to write. Default: none.")
    ] = None,
    rate: Annotated[float | None, typer.Option(help="The rate in Hz, in place of the file's.")] = None,
    latency: Annotated[int | None, typer.Option(help="The latency in ticks, in place of the file's.")] = None,
    realisation: Annotated[str | None, typer.Option(help="auto, state_space or delay_line.")] = None,
    states: Annotated[int | None, typer.Option(help="The size of the state-space realisation.")] = None,
    as_json: _shared.Json = False,
) -> None:
    """Design a compensator, check it, and write it to a file."""
    from hil.commands.offline.design_summary import describe, summarise
    from hil.targets import Target
    from runtime.files.output import refuse_input

    keys = {"rate_hz": rate, "latency_ticks": latency, "realisation": realisation, "states": states}
    source = Target(target).with_loop(**{key: value for key, value in keys.items() if value is not None})
    refuse_input(output, *source.files)
    compensator = source.designed()
    if output:
        compensator.save(output)
    summary = summarise(compensator, source.gains, output)
    _shared.finish(summary, describe(summary), as_json)
