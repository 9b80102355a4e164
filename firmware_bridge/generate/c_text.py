"""Python values as C source. Only numbers pass: no text of a user's reaches the compiler."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from firmware_bridge.generate.roles import Array

NOTICE = "/* Written by `pdeloop firmware`, and written again by its --update. */\n"


def real(value: float, single: bool = True) -> str:
    """A literal that reads back as the same number."""
    with np.errstate(over="ignore"):
        number = np.float32(value) if single else float(value)
    if math.isinf(number):
        return "INFINITY" if number > 0 else "-INFINITY"
    return f"{number!s}f" if single else repr(number)


def _literal(value: Any) -> str:
    if isinstance(value, tuple):
        return "{" + ", ".join(map(real, value)) + "}"
    return real(value) if isinstance(value, float) else str(value)


def _header(name: str, body: str, notice: str = NOTICE) -> str:
    return f"{notice}#ifndef {name}\n#define {name}\n\n{body}\n#endif\n"


def sizes_header(channels: int, queue: int) -> str:
    return _header("PDL_SIZES_H", f"#define WIRE_MAX_CHANNELS {channels}\n#define WIRE_MAX_LATENCY {queue}\n")


def settings_header(defines: Mapping[str, Any], notice: str = NOTICE) -> str:
    lines = "".join(f"#define PDL_{name} {_literal(value)}\n" for name, value in defines.items())
    return _header("PDL_SETTINGS_H", f"#include <math.h>\n\n{lines}", notice)


def read_settings(text: str) -> dict[str, tuple[float, ...]]:
    """The #defines of a `settings_header` that are plain numbers, or lists of them."""
    number = r"[-+]?[0-9]+\.?[0-9]*(?:e[-+]?[0-9]+)?"
    numbers = rf"{number}[fuUlL]*(?:, *{number}[fuUlL]*)*"
    lines = re.findall(rf"^#define PDL_(\w+) +\{{?({numbers})\}}?\s*(?:/[*/].*)?$", text, re.M)
    return {name: tuple(map(float, re.findall(number, value))) for name, value in lines}


def matrices_header(tables: Mapping[str, Array], single: bool, notice: str = NOTICE) -> str:
    parts = ['#include "pdl_matrix.h"\n']
    for name, table in tables.items():
        rows = np.atleast_2d(table) if table.size else np.zeros((1, 1))  # C has no empty arrays
        lines = [
            "    " + " ".join(f"{real(entry, single)}," for entry in row[start : start + 4])
            for row in rows
            for start in range(0, len(row), 4)
        ]
        shape = " x ".join(map(str, table.shape))
        body = "\n".join(lines)
        parts.append(f"/* {shape} */\nstatic const pdl_real pdl_{name}[] PDL_FLASH = {{\n{body}\n}};\n")
    return _header("PDL_MATRICES_H", "\n".join(parts), notice)
