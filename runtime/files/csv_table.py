"""Columns of numbers in a CSV file of any size, as spreadsheets and loggers save it.

    with open_text(path) as stream:
        table = CsvTable(stream)
        for block in table.blocks(["time", "y1"]):
            ...

Refusals name the line and the column, and leave the file's name to the caller.
"""

import csv
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TextIO

import numpy as np
from numpy.typing import NDArray

from runtime.errors import InputError
from runtime.files import csv_dialects
from runtime.files.csv_dialects import SKIPPED
from runtime.files.csv_numbers import MISSING, NumberStyle, is_number
from runtime.files.text import plain_typography

Row = tuple[int, list[str]]

MAX_LINE = 100_000
DELIMITERS = ("\t", ";", "|", ",", " ")
# A spreadsheet's error, such as #DIV/0! or #N/A, or its #### for a narrow cell, is not a comment.
_COMMENT = re.compile(r"#(?!#*[,;\t|]|[A-Z/0]+[!?]|N/?[AV]\b)")
_DAMAGED = re.compile(r"[-+]?(?:inf|infinity|\d+[.,]\d+)|#\S+[!?]")
_FRACTION = re.compile(r"(?<![\w.,])\d+[.,]\d+(?![.,]?\d)")  # within other text; no date or version
_HEAD_LINES = 200
_BLOCK_CELLS = 200_000
_UNIT_WORDS = re.compile(r"sequence|(?:milli)?(?:second|volt|amp|ampere)s?|[mkµu]?[sVA]|", re.IGNORECASE)


class _Line(NamedTuple):
    """A row that is not empty, and the empty ones just above it: `bare` lines, and `parted` ones like ;;"""

    number: int
    cells: list[str]
    bare: int = 0
    parted: int = 0


class CsvTable:
    """A table that is read once, from top to bottom.

    Title rows, comments (#), blank rows and a row of units are skipped. The delimiter and the decimal mark
    are found from the text unless they are given. `names` has the heading of each of `width` columns,
    `headings` the one or two rows that may hold names or units, and `head` the cells of the first data rows.
    `preamble` is the text above those, where an instrument states its settings.
    """

    _rows: Iterator[_Line]

    def __init__(self, stream: TextIO, *, delimiter: str | None = None, decimal: str | None = None) -> None:
        if delimiter not in (None, *DELIMITERS):
            raise InputError(f"delimiter is {delimiter!r}; give one of {DELIMITERS}")
        comments: list[str] = []
        lines, head = _lines(stream, comments), []
        for line in lines:
            head.append(line)
            filled = sum(text not in ("\n", SKIPPED) for text in head[-_HEAD_LINES:])
            if filled == _HEAD_LINES or len(head) > 5000:
                break
        self.is_modelica = csv_dialects.is_modelica(head)
        header = csv_dialects.header_length(head)
        self.preamble = [*comments, *head[:header]]
        head[:header] = [SKIPPED] * header
        stated = self._open_rows(head, lines, delimiter)
        first = list(itertools.islice(self._rows, _HEAD_LINES))
        rows = [(line.number, line.cells) for line in first]
        start = _first_data_row(rows)
        self._head, self.head = first[start:], [cells for _, cells in rows[start:]]
        self._rows = itertools.chain(self._head, self._rows)
        self.preamble += [_rejoined(cells, self.delimiter) for _, cells in rows[:start]]
        self._find_headings(rows[:start], rows[start:], stated)
        self._style = NumberStyle(decimal, "." if self.delimiter in ", " else None)

    def _open_rows(self, head: list[str], rest: Iterator[str], delimiter: str | None) -> bool:
        """Start to split the lines, in the file's dialect. Returns whether the delimiter is no guess."""
        declared = re.fullmatch(r'"?sep=([\t;|,])"?\s*', head[0], re.IGNORECASE) if head else None
        if declared:
            head[0] = SKIPPED
        lines, stated = itertools.chain(head, rest), delimiter or (declared and declared[1])
        self.delimiter = ","
        if self.is_modelica:
            self._rows = _split(csv_dialects.modelica_rows(lines), ",")
        elif names := csv_dialects.pair_names(head):
            rows = itertools.chain([(0, list(names))], csv_dialects.pair_rows(lines, names))
            self._rows = itertools.starmap(_Line, rows)
        else:
            self.delimiter = stated or _delimiter(head)
            self._rows = _split(lines, self.delimiter)
        return bool(stated)

    def _find_headings(self, above: list[Row], data: list[Row], stated: bool) -> None:
        filled = {k for _, cells in data[:1] for k, cell in enumerate(cells) if is_number(cell)}
        # The heading is the last row above the data, unless that one holds the units.
        self.headings = [
            cells for _, cells in above[:-3:-1] if 2 * sum(map(bool, cells)) > len(filled) or stated
        ]
        if len(self.headings) == 2:
            self._take_settings(max(len(cells) for _, cells in data))
        self.has_unit_row = len(self.headings) == 2 and _are_units(*self.headings)
        if self.has_unit_row:
            self.headings.reverse()
        if above and not self.headings and self.delimiter == "," and len(filled) == 2 * len(above[-1][1]):
            raise InputError(
                f"line {data[0][0]}: has twice as many cells as line {above[-1][0]}, "
                "so its commas may be decimal "
                'commas; if so save it with semicolons (for one column, set delimiter to ";"), '
                'and if not set delimiter to ","'
            )
        widths = [len(cells) for cells in self.headings if len(cells) > 1]
        self.width = max(widths, default=len(data[0][1]))
        names = self.headings[0] if self.headings else []
        self.names = tuple(names[k] if k < len(names) and names[k] else str(k + 1) for k in range(self.width))

    def _take_settings(self, width: int) -> None:
        """Some oscilloscopes put settings right of the table, each with its value below its name."""
        below, above = self.headings
        pairs = zip(above, below, strict=False)
        self.preamble += [f"{name}\t{value}" for name, value in pairs if is_number(value)]
        if len(below) == len(above) > width and all(map(is_number, below[width:])):
            self.headings = [below[:width], above[:width]]

    def index(self, column: str | int) -> int:
        """The index of a column, from its number (from 1) or its heading, with or without the unit."""
        headed = self.headings[0] if self.headings else []
        if isinstance(column, int) or (column.isdecimal() and column not in headed):
            if not 1 <= int(column) <= self.width:
                raise InputError(f"has no column {column}; count them from 1 to {self.width}")
            return int(column) - 1
        loosely = (_folded, _without_last_bracket, _without_unit)
        ways = [(plain_typography, column), *((simplify, _folded(column)) for simplify in loosely)]
        for (simplify, wanted), cells in itertools.product(ways, self.headings):
            found = [k for k, cell in enumerate(cells) if simplify(cell) == wanted]
            if len(found) > 1:
                raise InputError(f"has {len(found)} columns called {column!r}; give the column's number")
            if found:
                return found[0]
        known = ", ".join(map(repr, self.names[:20]))
        raise InputError(f"has no column {column!r}; use one of {known}, or the column's number")

    def rows(self, *, empty: bool = False) -> Iterator[Row]:
        """The line number and the cells of each data row that has not been read yet.

        With `empty`, the empty rows between them count too, for a table where a row's place is its meaning.
        An empty line is such a row only where it could not have been written with delimiters.
        """
        takes_bare = self.width == 1 or self.delimiter == " "
        if empty:
            self._check_spacing([line.parted + takes_bare * line.bare for line in self._head])
        for line, cells, bare, parted in self._rows:
            if empty and line != self._head[0].number:
                yield from ((number, []) for number in range(line - parted - takes_bare * bare, line))
            if len(cells) > self.width:
                raise InputError(
                    f"line {line}: has {len(cells)} cells, but the table has {self.width} columns; "
                    "remove the extra ones, or if they come from decimal commas save it with semicolons"
                )
            yield line, cells

    def _check_spacing(self, gaps: list[int]) -> None:
        spaced = len(gaps) > 2 and all(gaps[1:])
        if spaced or (gaps[0] and self.headings):
            raise InputError(
                f"line {self._head[spaced].number - 1}: is empty, which may be spacing or a missing value; "
                f"remove {'such rows' if spaced else 'it'}, or write NaN where a value is missing"
            )

    def blocks(
        self, columns: Sequence[str | int], *, missing: bool = False, empty: bool = False
    ) -> Iterator[NDArray[np.float64]]:
        """The chosen columns, as (rows, len(columns)) arrays of bounded size."""
        indices = [self.index(column) for column in columns]
        for block in self.row_blocks(empty=empty):
            yield self.numbers(block, indices, missing=missing)

    def row_blocks(self, *, empty: bool = False) -> Iterator[list[Row]]:
        """`rows`, in lists of bounded size."""
        rows = self.rows(empty=empty)
        while block := list(itertools.islice(rows, max(100, _BLOCK_CELLS // self.width))):
            yield block

    def numbers(
        self, rows: Sequence[Row], indices: Sequence[int], *, missing: bool = False
    ) -> NDArray[np.float64]:
        """The values of `rows` in some columns. An empty or NaN cell is refused, or is NaN if `missing`."""
        columns = [[cells[k] if k < len(cells) else "" for _, cells in rows] for k in indices]
        self._style.learn(
            itertools.chain(*columns, (cell for _, cells in rows[:_HEAD_LINES] for cell in cells))
        )
        result = np.empty((len(rows), len(indices)))
        for k, (index, cells) in enumerate(zip(indices, columns, strict=True)):
            result[:, k] = self._style.column(cells) or [
                self._value(line, index, cell, missing) for (line, _), cell in zip(rows, cells, strict=True)
            ]
        return result

    def _value(self, line: int, index: int, cell: str, missing: bool) -> float:
        try:
            if cell.lower() not in MISSING:
                return self._style.value(cell)
            if missing:
                return np.nan
            raise InputError("is not a value; fill it in, or remove the row")
        except InputError as error:
            raise InputError(
                f"line {line}, column {self.names[index][:40]!r}: {cell[:40]!r} {error}"
            ) from None


def _rejoined(cells: list[str], delimiter: str) -> str:
    """A line above the table. Tabs part its cells, but for a comma that may lie within "rate: 1,000 Hz"."""
    text = cells[0]
    for before, cell in itertools.pairwise(cells):
        text += ("," if delimiter == "," and not (is_number(before) and is_number(cell)) else "\t") + cell
    return text


def _are_units(below: list[str], above: list[str]) -> bool:
    """Whether the lower of two heading rows holds the units of the upper."""
    if all(re.fullmatch(r"|[\[(].*[\])]", cell) for cell in below):
        return True
    is_setting = len(above) == 2 and is_number(above[1]) and above[1] != "1"  # as in "Points,1000"
    return len(above) == len(below) > 1 and not is_setting and all(map(_UNIT_WORDS.fullmatch, below))


def _folded(name: str) -> str:
    return " ".join(
        unicodedata.normalize("NFKC", plain_typography(name)).casefold().replace("_", " ").split()
    )


def _without_unit(name: str) -> str:
    return re.split(r"[\[(]", _folded(name))[0].strip()


def _without_last_bracket(name: str) -> str:
    return re.sub(r" ?\[[^\[]*\]$", "", _folded(name))


def _lines(stream: TextIO, comments: list[str]) -> Iterator[str]:
    """The lines, less the comments, of which the first ones are added to `comments`."""
    for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE + 1), ""), 1):
        if len(line) > MAX_LINE:
            raise InputError(
                f"line {number}: is longer than the limit of {MAX_LINE} characters; give a CSV table"
            )
        line = plain_typography(line).strip(" \r\n\x1a")
        is_comment = _COMMENT.match(line)
        if is_comment and number <= _HEAD_LINES:
            comments.append(line)
        yield SKIPPED if is_comment else line + "\n"


def _split(lines: Iterable[str], delimiter: str) -> Iterator[_Line]:
    """The rows that are not blank, without their empty cells at the end."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    last = bare = parted = 0
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if reader.line_num > last + 1 and any(re.search(r"\n[-+0-9]", cell) for cell in cells):
                raise csv.Error("a quote swallows the rows below it")
            last = reader.line_num
            while cells and not cells[-1]:
                cells.pop()
            if not cells:
                bare, parted = bare + (not raw), parted + bool(raw)
            elif raw != [SKIPPED[0]]:
                yield _Line(last, cells, bare, parted)
                bare = parted = 0
    except csv.Error as error:
        raise InputError(f"line {last + 1}: is not valid CSV ({error}); close or remove the quote") from None


def _delimiter(head: list[str]) -> str:
    """The first delimiter that parts most of the last lines into several cells, one of them a number."""
    last = [line for line in head if any(c.isdigit() for c in line)][-20:]
    for delimiter in DELIMITERS:
        rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in last]
        parted = [len(row) > 1 and any(is_number(cell.strip()) for cell in row) for row in rows]
        # "0,5 1,5" is parted by its spaces, though its commas would leave a number at each end.
        spaced = delimiter == "," and any(re.fullmatch(r"\S+,\d+( +[-+]?\d+,\S+)+\n", line) for line in last)
        if not spaced and parted and (2 * sum(parted) > len(parted) or all(parted[-2:])):
            return delimiter
    return ";"


def _first_data_row(rows: list[Row]) -> int:
    numeric = [{k for k, cell in enumerate(cells) if is_number(cell)} for _, cells in rows]
    usual = max(reversed(numeric[-20:]), key=len, default=set())
    if not usual:
        raise InputError("has no rows of numbers; give a heading row, then one row of numbers for each point")
    start = next(
        k
        for k, found in enumerate(numeric)
        if min(usual) in found and (len(rows[k][1]) > 1 or len(usual) == 1 or all(numeric[k : k + 3]))
    )
    # Rows with some numbers between the heading and the data are damaged data, not to be dropped unseen.
    top = start
    while top and numeric[top - 1] & usual:
        top -= 1
    start = top if top and sum(map(bool, rows[top - 1][1])) >= len(usual) else start
    while start and _lacks_values(rows[start - 1][1], usual, is_first=start == 1):
        start -= 1
    return start


def _lacks_values(cells: list[str], numeric: set[int], is_first: bool) -> bool:
    """Whether a row above the first numbers is data too, lost or damaged. Dashes alone are units."""
    marks = {cell.lower() for k, cell in enumerate(cells) if k in numeric}
    is_dated = not is_first and any(re.match(r"\d+[-:./]\d", cell) for cell in cells)
    is_damaged = any(map(_DAMAGED.fullmatch, marks)) if not is_first else _is_unheaded(cells, len(numeric))
    return (
        is_damaged
        or _is_garbled(cells, numeric)
        or (marks <= MISSING and (is_dated or bool(marks - {"", "-"})))
    )


def _is_garbled(cells: list[str], numeric: set[int]) -> bool:
    """Whether a row would be like the data but for stray text around a number, as in "about 1.5,-2"."""
    texts = [cell for k, cell in enumerate(cells) if k in numeric and not is_number(cell)]
    is_alike = len(cells) == max(numeric) + 1 and 0 < len(texts) < len(numeric)
    return is_alike and all(_FRACTION.search(cell) or re.fullmatch(r"\W*\d+\W*", cell) for cell in texts)


def _is_unheaded(cells: list[str], count: int) -> bool:
    """Whether a file's first row has numbers and gaps but no word, and does not number its columns."""
    gaps = [unicodedata.normalize("NFKC", cell) for cell in cells if not is_number(cell)]
    if len(cells) != count or not all(each.lower() in MISSING or _DAMAGED.fullmatch(each) for each in gaps):
        return False
    # A data frame leaves its index unheaded, and may head the rest by their numbers or places.
    is_frame = gaps == [""] and not any(cell.startswith("-") for cell in cells)
    return 0 < len(gaps) < count and not (is_frame and (count > 2 or cells[-1].isdecimal()))
