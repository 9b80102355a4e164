"""A plant file's TOML: reading it within limits, changing it, and writing it."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
from pydantic import BaseModel

from offline_design.errors import PlantError, brief, suggestion
from runtime.files.text import plain_typography

MAX_FILE_BYTES = 256 * 1024
MAX_NESTING = 16

# Strings and comments, which are the user's own text.
_OWN = r"""\"{3}[\s\S]*?\"{3}|'{3}[\s\S]*?'{3}|"(?:\\.|[^"\\\n])*"?|'[^'\n]*'?|#.*"""
_PARTS = re.compile(rf"""({_OWN})|([^"'#]+)""")
_DOUBLE, _SINGLE = "\u201c\u201d\u201e", "\u2018\u2019"
_CURLY = re.compile(
    rf"""({_OWN})|[{_DOUBLE}][^\n"{_DOUBLE}]*["{_DOUBLE}]|[{_SINGLE}][^\n'{_SINGLE}]*[{_SINGLE}]"""
)


def read_document(text: str) -> dict[str, Any]:
    """Parse TOML, taking a word processor's minus signs, quotes and spaces for the plain ones."""
    if len(text) > MAX_FILE_BYTES:
        raise PlantError(
            f"is over the limit of {MAX_FILE_BYTES // 1024} KiB; move measured data to a CSV table"
        )
    text = plain_toml(text)
    _check_structure(_PARTS.sub(lambda part: part[2] or "s" + "\n" * part[1].count("\n"), text))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise PlantError(_syntax_error(str(error), text)) from None
    except ValueError:
        raise PlantError("has a number with thousands of digits; shorten it") from None


def plain_toml(text: str) -> str:
    """`text` with plain minus signs, quotes and spaces outside its strings and comments."""
    text = _CURLY.sub(lambda part: part[1] or f'"{part[0][1:-1]}"', text)
    return _PARTS.sub(lambda part: part[1] or plain_typography(part[2]), text)


def _check_structure(bare: str) -> None:
    """`bare` is the text without its strings and comments."""
    depth = 0
    for number, line in enumerate(bare.split("\n"), 1):
        for bracket in re.findall(r"[\[\]{}]", line):
            depth += 1 if bracket in "[{" else -1
            if depth > MAX_NESTING:
                break
        if depth > MAX_NESTING or any(key.count(".") > MAX_NESTING for key in line.split(",")):
            raise PlantError(f"line {number}: is nested deeper than the limit of {MAX_NESTING}; flatten it")


def _syntax_error(message: str, text: str) -> str:
    place = re.search(r" \(at line (\d+), column \d+\)", message)
    if not place:
        return f"is not valid TOML: {message}; close each bracket and quote"
    line = text.split("\n")[int(place[1]) - 1].strip()
    if "overwrite" in message or "twice" in message:
        fix = "give each key and section once"
    elif re.search(r"=\s*[-+]?\d+,\d", line):
        fix = "write decimals with a point, as in 1.5"
    elif re.search(r"(?<![\w.])\.\d|\d\.(?!\d)", line.partition("#")[0]):
        fix = "write a digit on both sides of a decimal point, as in 0.5 and 2.0"
    elif ";" in line.partition("#")[0]:
        fix = "part entries with commas, and write a matrix as [[1, 2], [3, 4]]"
    elif "\\" in line:
        fix = "write a path with / in place of \\"
    else:
        fix = 'write key = value, with commas between entries, and expressions and words in "quotes"'
    return f"line {place[1]}: {brief(line)} is not valid TOML ({message[: place.start()].lower()}); {fix}"


def merged(document: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`document` with the keys in `changes` set, section by section. None removes a key or a section."""
    result = dict(document)
    for name, change in changes.items():
        old = result.get(name)
        old = old if isinstance(old, Mapping) else {}
        if name == "parameters" and isinstance(change, Mapping):
            for key in sorted(change.keys() - old.keys()):
                raise PlantError(
                    f"parameters.{key}: is not a parameter of this plant; {suggestion(key, old)}"
                )
        result[name] = {**old, **change} if isinstance(change, Mapping) else change
    return {key: _plain(key, value) for key, value in result.items() if value is not None}


def write_document(document: Mapping[str, Any]) -> str:
    """The TOML text of a document made by `merged`."""
    import tomli_w

    return tomli_w.dumps(document)


def _plain(key: str, value: Any) -> Any:
    if isinstance(value, BaseModel):
        names = {name: field.alias or name for name, field in type(value).model_fields.items()}
        value = {alias: getattr(value, name) for name, alias in names.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(k): _plain(f"{key}.{k}", item) for k, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(key, item) for item in value]
    if isinstance(value, complex):
        return f"{value.real}{value.imag:+}j" if value.imag else value.real
    if isinstance(value, PurePath):
        return value.as_posix()
    if not isinstance(value, str | int | float):
        raise PlantError(
            f"{key}: {brief(value)} cannot be written in a plant file; give a number or an expression"
        )
    return value
