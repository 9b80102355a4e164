"""Finds y, u and the time among the columns of another logger's CSV file."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hil.output.sheets import as_text
from runtime.compensator import Compensator
from runtime.errors import InputError
from runtime.files.csv_numbers import MISSING, NumberStyle, is_number
from runtime.files.csv_table import CsvTable
from runtime.log.columns import SIGNALS, column_names

FLAGS = ("skipped", "missed", "held")  # those of an export that bear on u
_SECONDS = {
    spelling: seconds
    for spellings, seconds in (
        ("s sec secs second seconds sek sekunden", 1.0),
        ("ms msec msecs millis millisecond milliseconds", 1e-3),
        ("us μs usec usecs μsec micros microsecond microseconds", 1e-6),
        ("ns nsec nanos nanosecond nanoseconds", 1e-9),
        ("min mins minute minutes", 60.0),
        ("h hr hrs hour hours", 3600.0),
    )
    for spelling in spellings.split()
}
_TIME = re.compile(
    r"(?:up|run|date|elapsed)?time(?:stamp)?|elapsed|date|clock|zeit(?:stempel)?|temps|ti?empo"
)
_BRACKET = re.compile(r"\[([^\[]*)\]$|\((.*)\)$")


@dataclass(frozen=True)
class Columns:
    """Headings or numbers from 1, where the compensator's own names do not serve. `time` may be "none"."""

    y: Sequence[str] = ()
    u: Sequence[str] = ()
    time: str | None = None
    delimiter: str | None = None
    decimal: str | None = None


class Layout:
    """`found` has the column indices of each field that the table has, and `labels` each column's heading."""

    def __init__(self, table: CsvTable, c: Compensator, columns: Columns) -> None:
        self._table, names = table, column_names(c.signals)
        self.labels = _labels(table, [*names["y"], "y", "y1"])
        self.found = {
            field: indices
            for field, wanted in names.items()
            if field != "demand" and (indices := self._find(wanted))
        }
        own = {field: found for field in ("state", *FLAGS) if (found := self._find([field]))}
        if {"state", "skipped"} <= own.keys():  # these mean what we think only in our own export
            self.found |= own
        self._choose("y", columns.y, c.n_y)
        self._choose("u", columns.u, c.n_u)
        times = self._times()
        if columns.time != "none" and (times := [table.index(columns.time)] if columns.time else times):
            self.found["t"] = times[:1]
            self._check_time()
        if "y" not in self.found:
            self.found["y"] = self._only_ones_left(names["y"], times)
        named = {"y": columns.y, "u": columns.u}
        for field, group in SIGNALS.items():
            if field in self.found and not named.get(field):
                for index, signal in zip(self.found[field], c.signals[group], strict=True):
                    _check_unit(self.labels[index], signal, field)

    @property
    def time_unit_s(self) -> float:
        """The seconds in a unit of the time column."""
        return _seconds(self.labels[self.found["t"][0]]) or 1.0

    def summary(self) -> dict[str, Any]:
        """The headings that were taken for each field, and those that were not."""
        taken = {field: [self.labels[k] for k in indices] for field, indices in self.found.items()}
        time = taken.pop("t", [None])[0]
        return {"y": [], "u": []} | taken | {"time": time, "unused": [self.labels[k] for k in self._rest()]}

    def _rest(self) -> list[int]:
        return [k for k in range(self._table.width) if not any(k in each for each in self.found.values())]

    def _cells(self, index: int) -> list[str]:
        return [
            cell for row in self._table.head for cell in row[index : index + 1] if cell.lower() not in MISSING
        ]

    def _find(self, names: Sequence[str]) -> list[int]:
        try:
            return [self._table.index(as_text(name)) for name in names]
        except InputError:
            return []

    def _choose(self, field: str, given: Sequence[str], count: int) -> None:
        if given and len(given) != count:
            raise InputError(
                f"--{field} is given {len(given)} time(s); give it {count}, once for each channel"
            )
        plain = self._find([field] * (count == 1)) or self._find([f"{field}{i + 1}" for i in range(count)])
        if indices := [self._table.index(name) for name in given] or self.found.get(field) or plain:
            self.found[field] = indices

    def _times(self) -> list[int]:
        """The free columns that are headed as a time, the likeliest first."""
        ranked = []
        for index in self._rest():
            label, steps = self.labels[index], self._steps(index)
            is_sure = _opens_with_time(label)
            # Only its rising tells "Sample time [ms]" from "Rise time [ms]".
            may_be = any(map(_TIME.fullmatch, _words(label))) or _seconds(label)
            if is_sure or (may_be and len(steps) and (steps > 0).all()):
                is_text = not all(map(is_number, self._cells(index)[:1]))
                is_bare_unit = (
                    not is_sure and not _unit(label) and not any(map(_TIME.fullmatch, _words(label)))
                )
                ranked.append((is_text, not (steps > 0).any(), not is_sure, is_bare_unit, index))
        # Beside a better time, "h" is a level and "speed_m_s" a speed.
        return [key[-1] for place, key in enumerate(sorted(ranked)) if not (place and key[-2])]

    def _steps(self, index: int) -> np.ndarray[Any, Any]:
        style, cells = NumberStyle(None, "."), self._cells(index)
        style.learn(cells)
        try:
            return np.diff([style.value(cell) for cell in cells])
        except InputError:
            return np.zeros(0)

    def _check_time(self) -> None:
        for cell in self._cells(index := self.found["t"][0])[:1]:
            if not is_number(cell):
                raise InputError(
                    f"column {self.labels[index]!r} holds {cell[:40]!r}, and a time must be a number; name "
                    "another column with --time, or pass --time none to take each row as a tick"
                )

    def _only_ones_left(self, names: list[str], times: list[int]) -> list[int]:
        rest = [k for k in self._rest() if k not in times]
        wanted, known = (", ".join(map(repr, each[:20])) for each in (names, self._table.names))
        fix = f"choose y with --y, from {known}"
        if len(rest) != len(names):
            raise InputError(f"has no column(s) {wanted}; {fix}")
        for index in rest:
            steps = self._steps(index)
            if len(steps) > 1 and steps.min() > 0.9 * steps.max() > 0:
                raise InputError(
                    f"has no column(s) {wanted}, and {self.labels[index]!r} rises like a time or a count; "
                    f"{fix}"
                )
        return rest


def _words(label: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", label)
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", spaced).casefold())


def _opens_with_time(label: str) -> bool:
    first, *others = _words(label) or [""]
    return bool(_TIME.fullmatch(first)) or (first == "t" and _SECONDS.keys() >= {*others})  # not T [K]


def _seconds(label: str) -> float | None:
    """The seconds in the unit that a heading ends in, if that is a unit of time."""
    words = _words(_unit(label) or label)
    is_rate = _unit(label) and len(words) > 1
    return _SECONDS.get(words[-1]) if words and not is_rate else None


def _unit(label: str) -> str:
    bracket = _BRACKET.search(label)
    return (bracket[1] or bracket[2] or "").strip() if bracket else ""


def _labels(table: CsvTable, y_names: list[str]) -> list[str]:
    """Each column's heading, joined with its unit if the units have a row of their own."""
    if len(table.headings) == 2:
        below, above = ([*row, *[""] * table.width][: table.width] for row in table.headings)
        for names, units in ((below, above), (above, below)):
            bare = [_unit(unit) or unit for unit in units]
            joined = [f"{name} [{unit}]" if unit else name for name, unit in zip(names, bare, strict=True)]
            if all(re.fullmatch(r"|[\[(].*[\])]", unit) for unit in units):
                return joined
        # Units without brackets are known by what stands above them.
        if {*map(str.casefold, above)} & {*map(str.casefold, y_names)} or any(
            _opens_with_time(label) and _seconds(label) for label in joined
        ):
            return joined
    return list(table.names)


def _check_unit(label: str, signal: dict[str, str], field: str) -> None:
    stated, own = (
        re.sub(r"[ ^*·.]", "", unicodedata.normalize("NFKC", as_text(unit))).replace("μ", "u")
        for unit in (_unit(label), signal["unit"])
    )
    # Capitals are forgiven, except where they tell milli from mega.
    same = stated.casefold() == own.casefold() and (label.isupper() or {stated[:1], own[:1]} != {"m", "M"})
    is_argument = re.search(r"\S[(\[][tkn][)\]]$", label)  # as in y(t) or y[k]
    if _unit(label).strip("-") and not is_argument and own and not same and label != signal["name"]:
        accept = f", or name the columns with --{field} to take them as they are" * (field in ("y", "u"))
        raise InputError(
            f"column {label!r} is in {_unit(label)}, and the compensator's {signal['name']} in "
            f"{signal['unit']}; convert it{accept}"
        )
