"""Numbers as spreadsheets write them, with a point or a comma, and perhaps with thousands marks."""

import math
import re
from collections.abc import Iterable

from runtime.errors import InputError

MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "-"})
_OTHER = {".": ",", ",": "."}
_EXPONENT = r"(?:[eEdD][-+]?[0-9]+)?"
_WHOLE = {mark: rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+)" for mark, other in _OTHER.items()}
_FORMS = {
    mark: re.compile(rf"[-+]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}")
    for mark, whole in _WHOLE.items()
}
_TWO_WAYS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_PLAIN = {mark: re.compile(rf"[-+0-9eE\n{mark}]*") for mark in _OTHER}


def is_number(cell: str) -> bool:
    """Whether the cell is a number with one decimal mark or the other."""
    return any(form.fullmatch(cell) for form in _FORMS.values())


class NumberStyle:
    """The decimal mark of one file: `stated` by the user, shown by its cells, or else the `usual` one."""

    def __init__(self, stated: str | None, usual: str | None) -> None:
        if stated not in (None, ".", ","):
            raise InputError(f'decimal is {stated!r}; give "." or ","')
        self._mark, self._usual = stated, usual
        self._has_thousands = stated is not None

    def learn(self, cells: Iterable[str]) -> None:
        """Take the decimal mark from the first cell that can be read in only one way."""
        for cell in cells if self._mark is None else ():
            if "." in cell or "," in cell:
                marks = [mark for mark, form in _FORMS.items() if form.fullmatch(cell)]
                if len(marks) == 1:
                    self._mark = marks[0]
                    return

    def column(self, cells: list[str]) -> list[float] | None:
        """A whole column at once, if all of it is plain and finite. Otherwise read it with `value`."""
        mark = self._mark or self._usual
        joined = "\n".join(cells)
        if (mark or "." not in joined) and _PLAIN[mark or "."].fullmatch(joined):
            try:
                values = list(map(float, joined.replace(",", ".").split("\n")))
            except ValueError:
                return None
            return values if len(values) == len(cells) and math.isfinite(sum(values)) else None
        if mark and not self._has_thousands:
            marked = (cell for cell in cells if _OTHER[mark] in cell and not _TWO_WAYS.fullmatch(cell))
            self._has_thousands = any(_FORMS[mark].fullmatch(cell) for cell in marked)
        return None

    def value(self, cell: str) -> float:
        """The number in a cell. A refusal's message goes on from the cell's text."""
        mark = self._mark or self._usual
        if _TWO_WAYS.fullmatch(cell) and (mark is None or (mark not in cell and not self._has_thousands)):
            raise InputError(
                f"may mean {cell.replace(',', '.')} or {re.sub('[.,]', '', cell)}; "
                'state the decimal mark by setting decimal to "." or ","'
            )
        mark = mark or "."
        if not _FORMS[mark].fullmatch(cell):
            if is_number(cell):
                raise InputError(f"does not fit the file's decimal mark, {mark!r}; use one mark throughout")
            raise InputError("is not a number; write digits alone, with no unit, or remove the row")
        value = float(re.sub(f"[{_OTHER[mark]} ']", "", cell).replace(",", ".").lower().replace("d", "e"))
        if not math.isfinite(value):
            raise InputError("is too large for floating point; correct it")
        return value
