"""What `simulate` and `emulate` share: the options that choose the emulated plant."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from hil.targets import Target
    from offline_design.plantfile.spec import Spec

Rate = Annotated[float | None, typer.Option(help="The rate in Hz, in place of the file's.")]
Model = Annotated[str | None, typer.Option(help="independent or matched, in place of the file's.")]
Refine = Annotated[int | None, typer.Option(help="Make the independent model this many times finer.")]
Scenario = Annotated[Path | None, typer.Option(help="A file whose [scenario] replaces the plant file's.")]
Seed = Annotated[int | None, typer.Option(help="The scenario's seed, in place of the file's.")]


def emulated_spec(target: "Target", model: str | None, refine: int | None) -> "Spec | None":
    """The wave plant with these options; None if the target's plant is a linear one."""
    changes = {key: value for key, value in (("model", model), ("refine", refine)) if value is not None}
    if changes:
        return target.spec.with_(emulator=changes)
    return target.spec if target.has_spec else None
