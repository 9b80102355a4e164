"""Text tables that are not quite CSV: Modelica's, LabVIEW's, and the name:value pairs of a serial plotter."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

from runtime.errors import InputError
from runtime.files.csv_numbers import is_number

SKIPPED = "#\n"  # stands for a line that is no row, not even an empty one

# A spreadsheet may have quoted it, or put its own delimiter for the comma.
_DECLARATION = re.compile(r'"?(?:double|float)\s+(\w+)\s*\(\s*(\d{1,12})[\s,;"]+(\d{1,12})\s*\)')
_PAIR = re.compile(
    r"([^\W\d][^:=,;\t]*?) *[:=] *([-+]?(?:[\d.]+(?:[eE][-+]?\d+)?|nan|inf|ovf))(?:[,;\t ]+|$)"
)
_STAMP = re.compile(r"(\d\d:\d\d:\d\d\.\d+) -> ")  # as the Arduino IDE's monitor puts before a line


def is_modelica(head: list[str]) -> bool:
    return any(map(_DECLARATION.match, head[:50]))


def modelica_rows(lines: Iterable[str]) -> Iterator[str]:
    """The rows of the file's only table, which must have the size that it declares.

    Their cells may be parted by any mix of blanks, commas and so on, so none can be left empty.
    """
    name, rows, columns, count = "", 0, 0, 0
    for number, line in enumerate(lines, 1):
        cells = re.findall(r'[^\s,;"]+', line.partition("#")[0]) if name else []
        if declared := _DECLARATION.match(line):
            if name:
                raise InputError(
                    f"line {number}: opens a second table, {declared[1]}, after {name}; "
                    "save the one that you mean in a file of its own"
                )
            name, rows, columns = declared[1], int(declared[2]), int(declared[3])
        # Further down, a cell that is no number is refused if its column is used.
        if cells and (len(cells) != columns or not (count or all(map(_is_value, cells)))):
            raise InputError(
                f"line {number}: {line.strip()[:40]!r} is not the {columns} numbers that {name} declares; "
                "correct the row, with a point as the decimal mark"
            )
        count += bool(cells)
        yield ",".join(cells) + "\n" if cells else SKIPPED
    if count != rows:
        raise InputError(
            f"has {count} rows, and {name} declares {rows}; if the table is whole, correct the declaration"
        )


def _is_value(cell: str) -> bool:
    return is_number(cell) or cell.lower() == "nan"


def header_length(head: list[str]) -> int:
    """The number of lines that a LabVIEW file marks as its header."""
    return max((k + 1 for k, line in enumerate(head) if line.startswith("***End_of_Header***")), default=0)


def pair_names(head: list[str]) -> tuple[str, ...]:
    """The names in lines such as "level:1.5,pump:-3", if most of the last lines are like that."""
    last = [line for line in head if line not in ("\n", SKIPPED)][-20:]
    found = Counter(tuple(pairs) for line in last if (pairs := _pairs(line)))
    if 2 * found.total() <= len(last):
        return ()
    return max(found, key=lambda names: (found[names], len(names)))


def pair_rows(lines: Iterable[str], names: tuple[str, ...]) -> Iterator[tuple[int, list[str]]]:
    """Each line's number and values. What comes before the first whole line is a board's start-up."""
    started, names = False, tuple(map(str.casefold, names))
    for number, line in enumerate(lines, 1):
        pairs = {name.casefold(): value for name, value in _pairs(line).items()}
        started = started or pairs.keys() == set(names)
        if started and line != SKIPPED and line.strip(",;\t\n"):
            if not pairs or pairs.keys() - set(names):
                raise InputError(
                    f"line {number}: {line.strip()[:40]!r} is not name:value pairs of {', '.join(names)}; "
                    "correct or remove it"
                )
            yield number, [pairs.get(name, "") for name in names]


def _pairs(line: str) -> dict[str, str]:
    text = line.strip().lstrip(">")
    pairs, at = ({"time": stamp[1]}, stamp.end()) if (stamp := _STAMP.match(text)) else ({}, 0)
    while pair := _PAIR.match(text, at):
        pairs[pair[1]], at = pair[2], pair.end()
    return pairs if at == len(text) else {}
