"""The names and units of a compensator's channels."""

import re
from typing import Any

from runtime.errors import InputError

_GROUPS = ("y", "u", "r", "w", "xi")
LABEL = re.compile(r"([^\[\]]+?) ?(?:\[(.*)\])?")  # a signal: name [unit]


def named_signals(signals: dict[str, Any], **counts: int) -> dict[str, Any]:
    """`signals`, with a name and a unit for every channel that is counted."""
    named = {}
    for group, given in signals.items():
        if group not in _GROUPS:
            raise InputError(f"signals.{group}: is not a known key; give {', '.join(_GROUPS)}")
        named[group] = [
            _signal(group, one) for one in (given if isinstance(given, list | tuple) else [given])
        ]
    for group, count in counts.items():
        named[group] = named.get(group) or [{"name": f"{group}{i + 1}", "unit": ""} for i in range(count)]
        if len(named[group]) != count:
            raise InputError(f"signals.{group}: has {len(named[group])} names for {count} channels")
    return named


def _signal(group: str, given: object) -> dict[str, str]:
    if isinstance(given, str) and (parts := LABEL.fullmatch(" ".join(given.split()))):
        return {"name": parts[1], "unit": (parts[2] or "").strip()}
    if isinstance(given, dict) and "name" in given:
        return {"name": str(given["name"]), "unit": str(given.get("unit", ""))}
    raise InputError(f'signals.{group}: has {given!r:.60}; write "name" or "name [unit]"')


def following_y(signals: dict[str, Any]) -> dict[str, Any]:
    """`signals`, with each reference named after its measurement. Plots and criteria pair the two by name."""
    return signals | {"r": signals["y"]}


def paired(signals: dict[str, Any], named: bool) -> dict[str, Any]:
    """`signals`, with "r" named after what each set point is for, unless the design has `named` it so.

    A linear controller does not say. If it has one for each measurement they are for y, and else for nothing.
    """
    if named or all(channel in signals["y"] for channel in signals["r"]):
        return signals
    return following_y(signals) if len(signals["r"]) == len(signals["y"]) else signals | {"r": []}
