"""The packaged plant files, as starting points for a user's own."""

import itertools
import os
import re
from pathlib import Path

from hil.targets import examples
from offline_design.errors import brief, suggestion
from runtime.errors import InputError
from runtime.files.output import replacing


def summaries() -> dict[str, str]:
    """Each example's name, and the first sentence of its opening comment."""
    result = {}
    for name, path in examples().items():
        comment = itertools.takewhile(lambda line: line.startswith("# "), path.read_text("utf-8").split("\n"))
        result[name] = re.split(r"(?<=\.) ", " ".join(line[2:] for line in comment))[0]
    return result


def copy(name: str, output: Path | None = None) -> Path:
    """Copy an example to a new file, or into a folder, and name the plant after that file."""
    name = name.removesuffix(".toml")
    if name not in (known := examples()):
        raise InputError(f"{brief(name)} is not an example; {suggestion(name, known)} (-o names your copy)")
    path = output or Path()
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises on a name that is too long)
        path /= f"{name}.toml"
    elif not path.suffix:
        path = path.with_suffix(".toml")
    if os.path.lexists(path):
        raise InputError(f"{path}: exists already and is kept; choose another name with -o")
    own = re.sub(r"[^\w .-]", "_", path.stem)[:100]
    text = known[name].read_text("utf-8").replace(f'name = "{name}"', f'name = "{own}"')
    with replacing(path) as scratch:
        scratch.write_text(text, "utf-8")
    return path
