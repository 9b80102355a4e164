"""The top level of a plant file: its format, its name, and which sections it may have."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from offline_design.errors import PlantError, brief

FORMAT = 1
MAX_NAME = 100


def check_outline(document: Mapping[str, Any], tables: Sequence[str], unknown: Callable[[str], str]) -> None:
    """Check the format and the name, and that other keys are `tables`. `unknown` words the refusal."""
    if document.get("format", FORMAT) != FORMAT:
        raise PlantError(
            f"format: is {brief(document['format'])}, but this pdeloop reads {FORMAT}; upgrade it"
        )
    for key, value in document.items():
        if key not in ("name", "format", *tables):
            raise PlantError(f"{key}: {unknown(key)}")
        if key in tables and not isinstance(value, dict):
            raise PlantError(f"{key}: must be a section; write [{key}] on a line above its keys")
    name = document.get("name", "plant")
    if not isinstance(name, str) or not 0 < len(name) <= MAX_NAME:
        raise PlantError(f"name: is {brief(name)}; give 1 to {MAX_NAME} characters in quotes")
