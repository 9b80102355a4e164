"""The findings of an analysis as JSON and as lines of text."""

from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from typing import Any

import numpy as np

from offline_design.plant.response.magnus import Complex
from offline_design.rounding import pole_list


def json_fields(findings: object, without: str) -> dict[str, Any]:
    """The fields in JSON's types, with poles as [re, im]."""

    def converted(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return np.column_stack([value.real, value.imag]).tolist()
        return asdict(value) if is_dataclass(value) and not isinstance(value, type) else value

    return {key: converted(value) for key, value in vars(findings).items() if key != without}


def table(sentence: str, rows: Mapping[str, str]) -> str:
    """A sentence, and named figures below it."""
    return "\n".join([sentence, "", *(f"  {name:<19}{text}" for name, text in rows.items())])


def unstable_poles_text(count: int | None, poles: Complex) -> str:
    """How many poles of a plant do not decay, and the first of them."""
    if count == 0:
        return "stable"
    listed = pole_list(poles, 4)
    listed += ["..."] * (count != len(poles) and "..." not in listed)
    many = (
        "too many unstable poles to count" if count is None else f"{count} unstable pole{'s' * (count > 1)}"
    )
    if count is None and len(poles) and poles.real.max() < 0:
        many = "too many poles on or near the axis to count, as on a line without friction"
    return f"{many}: {', '.join(listed)}" if len(poles) else many
