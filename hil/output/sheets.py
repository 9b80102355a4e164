"""Writing CSV files that a spreadsheet opens as they were meant."""

import csv
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from runtime.files.output import replacing


def as_text(text: str) -> str:
    """Text that no spreadsheet takes for a formula, even one that splits cells at semicolons or tabs."""
    text = "".join(c if c.isprintable() else " " for c in text).replace(";", ",")
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


@contextmanager
def sheet(path: str | os.PathLike[str], headings: Sequence[str]) -> Iterator[Any]:
    """Yield a CSV writer below `headings`. If they need it, a byte-order mark says that the file is UTF-8."""
    encoding = "utf-8" if "".join(headings).isascii() else "utf-8-sig"
    with replacing(path) as scratch, scratch.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(as_text, headings))
        yield writer
