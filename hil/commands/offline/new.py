"""`pdeloop new`: copy a packaged plant file as the start of your own."""

from pathlib import Path
from typing import Annotated

import typer

from hil.commands import _shared


def command(
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME]", help="The example to copy, or notebook. Without it, list them."),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The file or folder to write. Default: NAME.toml.")
    ] = None,
    as_json: _shared.Json = False,
) -> None:
    """Copy a commented plant file as the start of your own. No file is overwritten."""
    import shlex

    from hil.examples import gallery

    if name is None:
        summaries = gallery.summaries()
        lines = [f"{example:<18} {summary}" for example, summary in summaries.items()]
        lines += ["", "Copy one: pdeloop new NAME", "For a tour in Jupyter: pdeloop new notebook"]
        _shared.finish({"examples": summaries}, "\n".join(lines), as_json)
        return
    path = gallery.copy(name, output)
    text = f"Wrote {path}. Put in your own figures, then: pdeloop simulate {shlex.quote(str(path))}"
    if Path(name).stem == gallery.NOTEBOOK.stem:
        text = f"Wrote {path}. Open it in Jupyter. It needs: pip install 'pdeloop[control,pandas]' jupyterlab"
    _shared.finish({"example": name, "path": path}, text, as_json)
