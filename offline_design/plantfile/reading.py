"""Reading a plant file into a Spec."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from offline_design.errors import located
from offline_design.plantfile.document import MAX_FILE_BYTES, merged, read_document, write_document
from offline_design.plantfile.spec import Spec, build_spec
from offline_design.plantfile.tables import Tables
from runtime.files.text import plain_lines, read_text


def load(path: str | os.PathLike[str], *, parameters: Mapping[str, Any] | None = None) -> Spec:
    """Read a plant file and the CSV tables that it names. `parameters` replace the file's own values."""
    with located(f"{path}: "):
        text = read_text(path, MAX_FILE_BYTES, names=True)
        return _read(text, str(path), Tables({}, Path(path).parent), parameters)


def loads(
    text: str,
    *,
    tables: Mapping[str, str] | None = None,
    parameters: Mapping[str, Any] | None = None,
    source: str = "plant",
) -> Spec:
    """Read a plant file's text. `tables` gives the text of each CSV table by name; no file is opened."""
    with located(f"{source}: "):
        return _read(plain_lines(text), source, Tables(tables or {}), parameters)


def _read(text: str, source: str, tables: Tables, parameters: Mapping[str, Any] | None) -> Spec:
    if parameters:
        text = write_document(merged(read_document(text), {"parameters": parameters}))
    return build_spec(text, source, tables, None)
