"""A log as a table: its columns and their headings."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from runtime.display.summary import with_unit

SIGNALS = {"y": "y", "u": "u", "applied": "u", "demand": "u", "reference": "r"}  # and whose names they bear
FLAGS = ("lost", "missed", "limited", "skipped", "held")
FIELDS = ("t", "tick", *SIGNALS, "state", *FLAGS, "time_ns", "wakeup_us", "compute_us", "round_trip_us")


def column_names(signals: Mapping[str, Any]) -> dict[str, list[str]]:
    """The CSV columns of each signal, without units. y and u keep their own names unless those clash."""
    taken = Counter([*FIELDS[:2], *FIELDS[7:], *(s["name"].casefold() for key in "yu" for s in signals[key])])
    return {
        field: [
            s["name"] if field == group and taken[s["name"].casefold()] == 1 else f"{field} {s['name']}"
            for s in signals[group]
        ]
        for field, group in SIGNALS.items()
    }


def excitation_names(signals: Mapping[str, Any]) -> list[str]:
    """The last CSV columns of a run that had an excitation, without units."""
    return [f"excitation {s['name']}" for s in signals["u"]]


def with_units(names: list[str], signals: list[dict[str, str]]) -> list[str]:
    return [with_unit(name, s["unit"]) for name, s in zip(names, signals, strict=True)]


def headings(signals: Mapping[str, Any]) -> list[str]:
    """The heading of each of the `columns`, with its unit."""
    names = {key: with_units(given, signals[SIGNALS[key]]) for key, given in column_names(signals).items()}
    return [name for field in FIELDS for name in names.get(field, [field])]


def columns(log: object) -> list[NDArray[Any]]:
    """The FIELDS of a log, with a column for each channel."""
    return [column for field in FIELDS for column in np.atleast_2d(getattr(log, field).T)]
