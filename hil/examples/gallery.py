"""The packaged plant files and the notebook, as starting points for a user's own."""

import itertools
import os
import re
from pathlib import Path

from hil.targets import EXAMPLES, examples
from offline_design.errors import brief, suggestion
from runtime.errors import InputError
from runtime.files.output import replacing

NOTEBOOK = EXAMPLES / "notebook.ipynb"


def summaries() -> dict[str, str]:
    """Each example's name, and the first sentence of its opening comment."""
    result = {}
    for name, path in examples().items():
        comment = itertools.takewhile(lambda line: line.startswith("# "), path.read_text("utf-8").split("\n"))
        result[name] = re.split(r"(?<=\.) ", " ".join(line[2:] for line in comment))[0]
    return result


def copy(name: str, output: Path | None = None) -> Path:
    """Copy an example to a new file, or into a folder, and name the plant after that file."""
    name = NOTEBOOK.stem if name == NOTEBOOK.name else name.removesuffix(".toml")
    if name not in (known := examples() | {NOTEBOOK.stem: NOTEBOOK}):
        raise InputError(f"{brief(name)} is not an example; {suggestion(name, known)} (-o names your copy)")
    path = output or Path()
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises on a name that is too long)
        path /= known[name].name
    elif not path.suffix:
        path = path.with_suffix(known[name].suffix)
    if os.path.lexists(path):
        raise InputError(f"{path}: exists already and is kept; choose another name with -o")
    own = re.sub(r"[^\w .-]", "_", path.stem)[:100]
    text = known[name].read_text("utf-8").replace(f'name = "{name}"', f'name = "{own}"')
    with replacing(path) as scratch:
        scratch.write_text(text, "utf-8")
    return path
