"""The text of a plant file with fitted values, and with its comments and layout as they were."""

import math
from collections.abc import Collection, Mapping, MutableSequence
from typing import Any, NamedTuple

import tomlkit
from tomlkit.items import InlineTable, Table, Whitespace

from offline_design.plantfile.document import plain_toml
from offline_design.plantfile.reading import loads
from offline_design.plantfile.spec import Spec
from runtime.errors import InputError

SPEED = "wave_speed"


class Interval(NamedTuple):
    """A parameter's value, and its 95 % interval."""

    value: float
    low: float
    high: float

    def rounded(self) -> "Interval":
        """To the second digit of the interval's half width, with the ends rounded outwards."""
        if not 0 < self.high - self.low < math.inf:
            return Interval(float(f"{self.value:.6g}"), self.low, self.high)
        width = max((self.high - self.low) / 2, 1e-10 * abs(self.value))
        digits = 1 - math.floor(math.log10(width))
        half = 10.0**-digits / 2
        return Interval(*(round(x, digits) + 0.0 for x in (self.value, self.low - half, self.high + half)))


def with_speed_factor(spec: Spec) -> Spec:
    """The same plant, with a new parameter `wave_speed = 1` that multiplies all of Lambda."""
    document: Any = tomlkit.parse(plain_toml(spec.text))
    parameters = _section(document, "parameters")
    _put(parameters, SPEED, tomlkit.item(1.0).comment("a factor on all of Lambda"))
    plant = document["plant"]
    for line in plant["segments"].values() if "segments" in plant else [plant]:
        _multiply(line, "Lambda", parameters)
    return loads(tomlkit.dumps(document), tables=spec.tables, source=spec.source)


def fitted_text(text: str, fitted: Mapping[str, Interval], reserved: Collection[str]) -> str:
    """`text` with the values in [parameters] and the intervals in [uncertainty].

    The `reserved` names are that section's own keys. Its ranges for those must hold the file's plant.
    """
    document: Any = tomlkit.parse(plain_toml(text))
    uncertainty = _section(document, "uncertainty")
    for name, interval in fitted.items():
        value, low, high = interval.rounded()
        if name == SPEED or name not in reserved:
            _replace_value(document["parameters"], name, value)
        if name not in reserved:
            if "parameters" not in uncertainty:
                _put(uncertainty, "parameters", tomlkit.inline_table())
            _put(uncertainty["parameters"], name, [_number(low), _number(high)])
        elif name == SPEED:
            _put(uncertainty, name, float(f"{min(max(high - value, value - low) / value, 0.9):.2g}"))
        elif name == "gain":
            if not 0.01 <= low <= high <= 100:
                raise InputError(
                    f"there is no fitted plant: a gain of {value:g} is no uncertainty about 1; correct the "
                    "sign or the unit in the record or in the equations, and fit again"
                )
            _put(uncertainty, name, [min(low, 1), max(high, 1)])
        else:
            _put(uncertainty, name, max(high, 0))
    return tomlkit.dumps(document)


def _replace_value(parameters: Any, name: str, value: float) -> None:
    """An expression is the user's own work, so it stays in the line's comment."""
    old = parameters[name]
    parameters[name] = _number(value)
    if isinstance(old, str) and not isinstance(parameters, InlineTable):
        trivia, was = parameters[name].trivia, f"was {' '.join(old.split())}"
        trivia.comment = f"{trivia.comment}; {was}" if trivia.comment else f"# {was}"
        trivia.comment_ws = trivia.comment_ws or " "


def _put(table: Any, key: str, value: Any) -> None:
    """A new key goes above the blank line and the comments that lead to the next section."""
    body = table.value.body if isinstance(table, Table) and key not in table else []
    last = max((k for k, (name, _) in enumerate(body) if name), default=-1)
    blank = next((k for k in range(last + 1, len(body)) if isinstance(body[k][1], Whitespace)), len(body))
    below = body[blank:]
    del body[blank:]
    table[key] = value
    body += below


def _section(document: Any, name: str) -> Any:
    if name not in document:
        document[name] = tomlkit.table()
    return document[name]


def _number(value: float) -> Any:
    """With an exponent where digits would have to be counted."""
    if 1e6 <= abs(value) < math.inf:
        digits = next(k for k in range(17) if float(f"{value:.{k}e}") == value)
        return tomlkit.value(f"{value:.{digits}e}".replace("e+0", "e").replace("e+", "e"))
    return value


def _multiply(holder: Any, key: str | int, parameters: Any) -> None:
    entry = holder[key]
    if isinstance(entry, MutableSequence):
        for k in range(len(entry)):
            _multiply(entry, k, parameters)
    elif isinstance(entry, Mapping):  # a table or pieces, which an expression can use only by name
        name = next(name for k in range(1, 10_000) if (name := f"Lambda_{k}") not in parameters)
        _put(parameters, name, tomlkit.inline_table())
        parameters[name].update(entry.unwrap())  # type: ignore[attr-defined]
        holder[key] = f"{SPEED}*{name}"
    elif entry != 0:
        holder[key] = f"{SPEED}*({entry})"
