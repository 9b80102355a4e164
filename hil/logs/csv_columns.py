"""Finds y, u and the time among the columns of another logger's CSV file."""

import itertools
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hil.logs.csv_time import SECONDS, is_clock, stated_step, unit_seconds
from hil.output.sheets import as_text
from runtime.errors import InputError
from runtime.files.csv_numbers import MISSING, NumberStyle, is_number
from runtime.files.csv_table import CsvTable
from runtime.log.columns import SIGNALS, column_names, excitation_names

FLAGS = ("skipped", "missed", "held")  # those of an export that bear on u
_TIME = re.compile(
    r"(?:up|run|date|elapsed)?time(?:stamp)?|elapsed|date|clock|zeit(?:stempel)?|temps|ti?empo"
)
_X_AXIS = re.compile(r"x(?:[-_ ](?:axis|value))?(?: ?[\[(].*)?", re.IGNORECASE)  # an instrument's word for it
_COUNT = re.compile(r"(?:sample|tick|count|step|frame|scan)s?", re.IGNORECASE)  # as a time's unit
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
    """`found` has the column indices of each field that the table has, and `labels` each column's heading.

    `signals` are the names and units to look for, which are those of the `owner`.
    """

    def __init__(self, table: CsvTable, signals: Mapping[str, Any], columns: Columns, owner: str) -> None:
        self._table, names = table, column_names(signals)
        self.labels = _labels(table, [*names["y"], "y", "y1"])
        self.found = {
            field: indices
            for field, wanted in names.items()
            if field != "demand" and (indices := self._find(wanted))
        }
        own = {field: found for field in ("state", *FLAGS) if (found := self._find([field]))}
        if {"state", "skipped"} <= own.keys():  # these mean what we think only in our own export
            self.found |= own
            added = {
                "excitation": self._find(excitation_names(signals)),
                "demand": self._find(names["demand"]),
            }
            self.found |= added if all(added.values()) else {}
        self._choose("y", columns.y, len(signals["y"]))
        self._choose("u", columns.u, len(signals["u"]))
        times = self._times()
        self._step_s: float | None = None  # between rows, if a header must say it
        if columns.time != "none":
            times = [table.index(columns.time)] if columns.time else times
            self._take_time(times[:1])
        self._check_distinct()
        if "y" not in self.found:
            self.found["y"] = self._only_ones_left(names["y"], times)
        named = {"y": columns.y, "u": columns.u}
        for field, group in SIGNALS.items():
            if field in self.found and not named.get(field):
                for index, signal in zip(self.found[field], signals[group], strict=True):
                    _check_unit(self.labels[index], signal, field, owner)

    @property
    def is_timed(self) -> bool:
        return "t" in self.found or self._step_s is not None

    @property
    def time_unit_s(self) -> float:
        """The seconds in a unit of the time column, or in a row if there is none."""
        if self._step_s:
            return self._step_s
        label = self.labels[self.found["t"][0]]
        return unit_seconds(_unit(label)) or _seconds(label) or 1.0

    @property
    def has_clock_times(self) -> bool:
        return self._is_clock(self.found["t"][0])

    @property
    def time_label(self) -> str | None:
        if self._step_s:
            return f"every {self._step_s:g} s, as the header says"
        return self.labels[self.found["t"][0]] if "t" in self.found else None

    def summary(self) -> dict[str, Any]:
        """The headings that were taken for each field, and those that were not."""
        taken = {field: [self.labels[k] for k in each] for field, each in self.found.items() if field != "t"}
        unused = [self.labels[k] for k in self._rest()]
        return {"y": [], "u": []} | taken | {"time": self.time_label, "unused": unused}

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
            is_first = index == 0 and (self._table.is_modelica or self._is_x_axis())
            is_sure = _opens_with_time(label) or is_first or self._is_clock(index)
            # Only its rising tells "Sample time [ms]" from "Rise time [ms]".
            may_be = any(map(_TIME.fullmatch, _words(label))) or _seconds(label)
            if is_sure or (may_be and len(steps) and (steps > 0).all()):
                is_text = not all(map(is_number, self._cells(index)[:1]))
                is_bare_unit = (
                    not is_sure and not _unit(label) and not any(map(_TIME.fullmatch, _words(label)))
                )
                ranked.append(
                    (
                        is_text,
                        not self._is_clock(index) and is_text,
                        not (steps > 0).any(),
                        not is_sure,
                        is_bare_unit,
                        index,
                    )
                )
        # Beside a better time, "h" is a level and "speed_m_s" a speed.
        return [key[-1] for place, key in enumerate(sorted(ranked)) if not (place and key[-2])]

    def _steps(self, index: int) -> np.ndarray[Any, Any]:
        style, cells = NumberStyle(None, "."), self._cells(index)
        style.learn(cells)
        try:
            return np.diff([style.value(cell) for cell in cells])
        except InputError:
            return np.zeros(0)

    def _is_clock(self, index: int) -> bool:
        return any(map(is_clock, self._cells(index)[:1]))

    def _is_x_axis(self) -> bool:
        """A bare X may as well be a position, so it must rise evenly or have a time's unit."""
        steps, label = self._steps(0), self.labels[0]
        is_even = len(steps) > 0 and steps.min() > 0.9 * steps.max() > 0
        is_sure = is_even or not self._cells(0) or _unit(label).casefold() in (*SECONDS, "sequence")
        return bool(_X_AXIS.fullmatch(label)) and is_sure

    def _take_time(self, column: list[int]) -> None:
        """A column that only numbers the rows, or none at all, leaves the time to the header."""
        if not column or not self._cells(column[0]):
            self._step_s = stated_step(self._table.preamble)
            if self._step_s or not column:
                return
        self.found["t"], label = column, self.labels[column[0]]
        for cell in self._cells(column[0])[:1]:
            if not is_number(cell) and not is_clock(cell):
                raise InputError(
                    f"column {label!r} holds {cell[:40]!r}, and a time must be a number or a time of day; "
                    "name another column with --time, or pass --time none to take each row as a tick"
                )
        has_unit, steps = _seconds(label) or unit_seconds(_unit(label)), self._steps(column[0])
        counts = bool(_COUNT.fullmatch(_unit(label)))
        if counts or (len(steps) and (steps == 1).all() and not has_unit):
            self._step_s = stated_step(self._table.preamble)
            if not self._step_s and (counts or _X_AXIS.fullmatch(label)):
                raise InputError(
                    f"column {label!r} may count rows or seconds; add a line such as 'Sample rate: 1000 Hz' "
                    "above the table, or pass --time none to take each row as a tick"
                )

    def _check_distinct(self) -> None:
        taken = [(k, field) for field in ("t", "y", "u") for k in self.found.get(field, ())]
        for (k, first), (other, second) in itertools.combinations(taken, 2):
            if k == other:
                raise InputError(
                    f"column {self.labels[k]!r} is taken for both {first} and {second}; choose another. "
                    "A number means the column with that heading if there is one, and else counts from 1"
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
    return bool(_TIME.fullmatch(first)) or (first == "t" and SECONDS.keys() >= {*others})  # not T [K]


def _seconds(label: str) -> float | None:
    """The seconds in the unit that a heading ends in, if that is a unit of time."""
    words = _words(_unit(label) or label)
    is_rate = _unit(label) and len(words) > 1
    return SECONDS.get(words[-1]) if words and not is_rate else None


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
            if table.has_unit_row or all(re.fullmatch(r"|[\[(].*[\])]", unit) for unit in units):
                return joined
        # Units without brackets are known by what stands above them.
        if {*map(str.casefold, above)} & {*map(str.casefold, y_names)} or any(
            _opens_with_time(label) and _seconds(label) for label in joined
        ):
            return joined
    return list(table.names)


def _check_unit(label: str, signal: dict[str, str], field: str, owner: str) -> None:
    stated, own = (
        re.sub(r"[ ^*·.]", "", unicodedata.normalize("NFKC", as_text(unit))).replace("μ", "u")
        for unit in (_unit(label), signal["unit"])
    )
    stated = (
        {"volt": "V", "volts": "V", "ampere": "A"}.get(stated.casefold(), stated) if own in "VA" else stated
    )
    # Capitals are forgiven, except where they tell milli from mega.
    same = stated.casefold() == own.casefold() and (label.isupper() or {stated[:1], own[:1]} != {"m", "M"})
    is_argument = re.search(r"\S[(\[][tkn][)\]]$", label)  # as in y(t) or y[k]
    if _unit(label).strip("-") and not is_argument and own and not same and label != signal["name"]:
        accept = f", or name the columns with --{field} to take them as they are" * (field in ("y", "u"))
        raise InputError(
            f"column {label!r} is in {_unit(label)}, and the {owner}'s {signal['name']} in "
            f"{signal['unit']}; convert it{accept}"
        )
