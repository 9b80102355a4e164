"""`pdeloop design`: the compensator, its verdict, and what it is worth."""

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
    method: Annotated[str | None, typer.Option(help="auto, backstepping, robust, pi or pid.")] = None,
    as_json: _shared.Json = False,
) -> None:
    """Design a compensator, check it, and write it to a file."""
    from hil.commands.offline.design_summary import describe, summarise
    from hil.output.progress import shown_progress
    from hil.targets import Target
    from runtime.files.output import refuse_input

    keys = {"rate_hz": rate, "latency_ticks": latency, "realisation": realisation, "states": states}
    source = Target(target).with_loop(**{key: value for key, value in keys.items() if value is not None})
    source = source.with_method(method) if method else source
    refuse_input(output, *source.files)
    if source.has_spec:
        from offline_design.assessment import assess

        with shown_progress("designing"):
            found = source.design
            compensator, gains, worth = found.compensator, found.gains, assess(found)
    else:
        compensator, gains, worth = source.designed(), None, {}
    if output:
        compensator.save(output)
    summary = summarise(compensator, gains, output) | worth
    _shared.finish(summary, describe(summary), as_json)
