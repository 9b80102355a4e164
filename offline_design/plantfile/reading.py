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
    """Read a plant file, and the CSV tables that it names.

    Parameters
    ----------
    path : str or path
        The TOML file.
    parameters : mapping, optional
        Values that replace those of the file's ``[parameters]``.

    Returns
    -------
    Spec
        The plant with its settings.

    Raises
    ------
    PlantError
        If the file cannot be read or is malformed. The message names the key and the fix.
    """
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
    """Read the text of a plant file. No file is opened.

    Parameters
    ----------
    text : str
        The TOML text.
    tables : mapping, optional
        The text of each CSV table, by the name that the plant file uses.
    parameters : mapping, optional
        Values that replace those of the file's ``[parameters]``.
    source : str, default "plant"
        What messages call the text.

    Returns
    -------
    Spec
        The plant with its settings.

    Raises
    ------
    PlantError
        If the text is malformed. The message names the key and the fix.

    Examples
    --------
    >>> import pdeloop
    >>> spec = pdeloop.loads('''
    ... [parameters]
    ... c = 2
    ... [plant]
    ... Lambda = ["c", "-c"]
    ... Q0 = 0.5
    ... Q1 = 0.8
    ... ''', parameters={"c": 4})
    >>> round(spec.plant.round_trip, 6)
    0.5
    """
    with located(f"{source}: "):
        return _read(plain_lines(text), source, Tables(tables or {}), parameters)


def _read(text: str, source: str, tables: Tables, parameters: Mapping[str, Any] | None) -> Spec:
    if parameters:
        text = write_document(merged(read_document(text), {"parameters": parameters}))
    return build_spec(text, source, tables, None)
