"""Text tables that are not quite CSV: Modelica's, LabVIEW's, and the name:value pairs of a serial plotter."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

from runtime.errors import InputError

SKIPPED = "#\n"  # stands for a line that is no row, not even an empty one

_DECLARATION = re.compile(r"(?:double|float)\s+(\w+)\s*\(\s*\d+\s*,\s*\d+\s*\)")
_PAIR = re.compile(
    r"([^\W\d][^:=,;\t]*?) *[:=] *([-+]?(?:[\d.]+(?:[eE][-+]?\d+)?|nan|inf|ovf))(?:[,;\t ]+|$)"
)
_STAMP = re.compile(r"(\d\d:\d\d:\d\d\.\d+) -> ")  # as the Arduino IDE's monitor puts before a line


def is_modelica(head: list[str]) -> bool:
    return any(map(_DECLARATION.match, head[:50]))


def modelica_rows(lines: Iterable[str]) -> Iterator[str]:
    """The rows of the file's only table. Their cells may be parted by any mix of blanks, commas and so on."""
    names = []
    for number, line in enumerate(lines, 1):
        if declared := _DECLARATION.match(line):
            names.append(declared[1])
            if len(names) > 1:
                raise InputError(
                    f"line {number}: opens a second table, {names[1]}, after {names[0]}; "
                    "save the one that you mean in a file of its own"
                )
        cells = re.split(r"[\s,;]+", line.partition("#")[0].strip())
        yield ",".join(cells) + "\n" if names and not declared and any(cells) else SKIPPED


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
