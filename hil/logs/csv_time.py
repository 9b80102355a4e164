"""The time in a logger's file: units, clock times and dates, and a time base in a header."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from datetime import date

from runtime.errors import InputError
from runtime.files.csv_numbers import MISSING

SECONDS = {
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
_DAY = 86_400
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH = "|".join(f"{month[:3]}(?:{month[3:]})?" for month in _MONTHS) + "|sept"
_CLOCK = re.compile(
    r"(?:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?(?P<date>\d{1,4}[-./]\d\d?[-./]\d{1,4}"
    rf"|(?:\d\d?\.?[-/ ]?(?:{_MONTH})\.?|(?:{_MONTH})\.?[-/ ]\d\d?,?)[-/ ]?\d{{4}}"
    rf"|\d{{4}}[-/ ](?:{_MONTH})[-/ ]\d\d?)(?:T|,? +))?"
    r"(?P<h>\d{1,4}):(?P<m>\d\d)(?::(?P<s>\d\d))?(?:[.,](?P<part>\d+))?"
    r" ?(?P<half>[AP]M)? ?(?:Z|UTC|(?P<zone>[-+]\d\d):?(?P<zone_minutes>\d\d)?)?",
    re.IGNORECASE,
)
_SETTING = re.compile(
    r"\b(?:(?P<step>(?:x[ _]?)?increment|sampl\w+[ _]?(?:interval|period)|delta[ _]?[xt]|time[ _]?step|dt)"
    r"|(?:sampl\w+|scan)[ _]?(?:rate|frequency))\b"
    r" *(?:[\[(](?P<before>[^\])]*)[\])])?[\s:=,;|\"]*"
    r"(?P<value>\+?\.?\d+(?:[.,]\d+)*(?:e[-+]?\d+)?)(?P<more>(?:[ ']\d{3}(?!\d)| ?[:/] ?\d+)*)"
    r"[\s,;\"]*(?P<after>[^\W\d]+(?:/s)?)?",
    re.IGNORECASE,
)
_RATE = re.compile(r"([kKMG]?)(?i:hz|sa?/s|sps|samples/s)|")
_PREFIXES = {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


def is_clock(cell: str) -> bool:
    """Whether the cell is a time of day, with or without a date."""
    return bool(_CLOCK.fullmatch(cell))


class ClockTimes:
    """Turns the cells of one column, in order, into seconds since the first. Midnight may pass."""

    def __init__(self) -> None:
        self._date: str | None = None
        self._days = 0
        self._first: int | None = None
        self._last = 0

    def seconds(self, cell: str) -> float:
        """A refusal's message goes on from the cell's text."""
        if cell.lower() in MISSING:
            return float("nan")
        if not (found := _CLOCK.fullmatch(cell)):
            raise InputError("is not a time like the others; write it as 10:15:02.5 or 2026-12-18 10:15:02.5")
        whole, turn = _whole_seconds(found)
        if found["date"] and found["date"] != self._date:
            self._days += _days_between(self._date, found["date"]) if self._date else 0
            self._date = found["date"]
        now = whole + self._days * _DAY
        while not found["date"] and self._first is not None and now < self._last - turn / 2:
            now += turn
        self._first, self._last = now if self._first is None else self._first, now
        return now - self._first + float(f"0.{found['part'] or 0}")


def _whole_seconds(found: re.Match[str]) -> tuple[int, int]:
    """The time of day, and the seconds after which such a clock starts again."""
    hours, minutes = int(found["h"]), int(found["m"])
    if found["s"] is None and found["part"]:  # a spreadsheet's minutes and seconds
        return 60 * hours + minutes, 3600
    if found["s"] is None and not (found["date"] or found["half"]):
        raise InputError("may be hours and minutes, or minutes and seconds; write all three, as in 0:10:15")
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"].upper() == "PM")
    if zone := found["zone"]:
        hours, minutes = hours - int(zone), minutes - int(zone[0] + (found["zone_minutes"] or "0"))
    return 3600 * hours + 60 * minutes + int(found["s"] or 0), _DAY


def _days_between(earlier: str, later: str) -> int:
    """Where the order of day and month is open, only a step to the next day settles it."""
    steps, earlier, later = set(), _in_figures(earlier), _in_figures(later)
    is_iso = re.match(r"\d{4}", later)
    for order in [(0, 1, 2)] if is_iso else [(2, 1, 0)] if "." in later else [(2, 1, 0), (2, 0, 1)]:
        with suppress(ValueError):
            first, second = (date(*(int(re.split("[-./]", x)[k]) for k in order)) for x in (earlier, later))
            steps.add((second - first).days)
    if 1 in steps or len(steps) == 1:
        return 1 if 1 in steps else steps.pop()
    why = "may have the day or the month first" if steps else "is no date"
    raise InputError(f"{why}; write dates as 2026-12-18")


def _in_figures(text: str) -> str:
    """A date with its month's name, as year-month-day."""
    if not (name := re.search(_MONTH, text.lower())):
        return text
    day, year = sorted(re.findall(r"\d+", text), key=len)
    return f"{year}-{[month[:3] for month in _MONTHS].index(name[0][:3]) + 1}-{day}"


def unit_seconds(unit: str) -> float | None:
    """The seconds in a time column's unit, for those that would not mark a column as the time."""
    found = re.fullmatch(
        r"(?:[x*] ?)?(\d*[.,]?\d+(?:e[-+]?\d+)?)? ?(\w+)", unicodedata.normalize("NFKC", unit).casefold()
    )
    seconds = (SECONDS | {"ps": 1e-12, "d": _DAY, "day": _DAY, "days": _DAY}).get(found[2]) if found else None
    return seconds * float((found[1] or "1").replace(",", ".")) if found and seconds else None


def stated_step(preamble: Sequence[str]) -> float | None:
    """The seconds between rows, if the lines above the table give a sample interval or a rate."""
    steps = [step for line in preamble if (found := _SETTING.search(line[:200])) and (step := _step(found))]
    if steps and max(steps) > 1.001 * min(steps):
        raise InputError(
            f"its header gives rows {min(steps):g} s apart, and also {max(steps):g} s; remove the wrong line"
        )
    return steps[0] if steps else None


def _step(found: re.Match[str]) -> float | None:
    text, unit = found["value"], (found["before"] or found["after"] or "").strip()
    if re.search("[:/]", found["more"]):
        raise InputError(f"its header's {found[0].strip()!r} is not a plain number; give it in s or Hz")
    text += re.sub(r"\D", "", found["more"])
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text) or len(re.findall("[.,]", text)) > 1:
        raise InputError(f"its header's {found[0].strip()!r} can be read in two ways; write it with no comma")
    value = float(text.replace(",", "."))
    if found["step"] and (seconds := SECONDS.get(unit.casefold() or "s")):
        return value * seconds
    if not found["step"] and (rate := _RATE.fullmatch(unit)):
        return 1 / (value * _PREFIXES.get(rate[1], 1)) if value else None
    raise InputError(f"its header's {found[0].strip()!r} has an unknown unit; give it in s or Hz")
