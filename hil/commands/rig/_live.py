"""What the commands that attach to a running loop share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from runtime.control.client import Control

Socket = Annotated[
    Path | None,
    typer.Option(metavar="PATH", readable=False, help="The control socket. Default: the one loop's."),
]


def control(socket: Path | None) -> "Control":
    """The loop at `socket`, or the only one."""
    from runtime.control.client import Control

    return Control(socket)
