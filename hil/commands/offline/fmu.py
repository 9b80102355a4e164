"""`pdeloop fmu`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hil.commands._shared import Json, Target, finish


def command(
    target: Target,
    output: Annotated[Path, typer.Option("--output", "-o", help="The .fmu file to write.")],
    role: Annotated[str, typer.Option(metavar="controller|plant", help="What the FMU is.")] = "controller",
    rate: Annotated[float | None, typer.Option(help="Ticks a second. Default: the file's.")] = None,
    states: Annotated[
        int | None, typer.Option(help="The size of a state-space controller, or of the plant's model.")
    ] = None,
    source_only: Annotated[
        bool, typer.Option("--source-only", help="Leave the binary out, so that no C compiler is needed.")
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace a file that is not an FMU.")] = False,
    as_json: Json = False,
) -> None:
    """Export the controller or the plant as an FMU, for Simulink or Modelica."""
    from hil import targets
    from hil.fmi.export import export_fmu

    chosen = targets.Target(target, rate)
    result = export_fmu(chosen, output, role, states=states, source_only=source_only, force=force)
    finish(result, _describe(result), as_json)


def _describe(result: dict[str, Any]) -> str:
    contents = "C source and a linux64 binary" if result["platforms"] else "C source and no binary"
    lines = [f"Wrote {result['output']}: FMI 2.0 co-simulation, with {contents}.", result["summary"]]
    for causality in ("parameter", "input", "output"):
        chosen = [variable for variable in result["variables"] if variable["causality"] == causality]
        if labels := [f"{v['name']} [{v['unit']}]" if v["unit"] else v["name"] for v in chosen]:
            lines.append(f"  {causality + 's':<10}  {', '.join(labels)}")
    lines.append(f"Set the communication step to one tick, {1 / result['rate_hz']:.15g} s.")
    return "\n".join([*lines, *result["notes"]])
