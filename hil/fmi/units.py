"""What a unit's text means in SI, for importers that check or convert the units of a connection."""

import math
import re
from collections import Counter

# Each symbol: its factor, and the exponents of FMI's base units.
_PREFIXED: dict[str, tuple[float, dict[str, int]]] = {
    **{base: (1, {base: 1}) for base in ("m", "s", "A", "K", "mol", "cd", "rad")},
    "g": (1e-3, {"kg": 1}),
    "Hz": (1, {"s": -1}),
    "N": (1, {"kg": 1, "m": 1, "s": -2}),
    "Pa": (1, {"kg": 1, "m": -1, "s": -2}),
    "bar": (1e5, {"kg": 1, "m": -1, "s": -2}),
    **dict.fromkeys(("J", "Nm"), (1, {"kg": 1, "m": 2, "s": -2})),
    "W": (1, {"kg": 1, "m": 2, "s": -3}),
    "V": (1, {"kg": 1, "m": 2, "s": -3, "A": -1}),
    "Ohm": (1, {"kg": 1, "m": 2, "s": -3, "A": -2}),
    **dict.fromkeys("lL", (1e-3, {"m": 3})),
}
_PREFIXES = {"": 1, "G": 1e9, "M": 1e6, "k": 1e3, "c": 1e-2, "m": 1e-3, "u": 1e-6, "µ": 1e-6}
_SYMBOLS: dict[str, tuple[float, dict[str, int]]] = {
    **{p + name: (size * f, base) for p, size in _PREFIXES.items() for name, (f, base) in _PREFIXED.items()},
    "1": (1, {}),
    "min": (60, {"s": 1}),
    "h": (3600, {"s": 1}),
    "deg": (math.pi / 180, {"rad": 1}),
    "rpm": (math.pi / 30, {"rad": 1, "s": -1}),
}
_POWER = re.compile(r"(1|[^\W\d]+)(?:\^?(-?[1-9]))?")
_MOST_TERMS = 8


def in_base_units(unit: str) -> tuple[float, dict[str, int]] | None:
    """The factor and the exponents of a unit such as "m^3/s" or "kN m". None if there is any doubt."""
    above, *below = unit.replace("²", "^2").replace("³", "^3").split("/")
    terms = [(1, term) for term in _terms(above)]
    for part in map(str.strip, below):
        grouped = part.startswith("(") and part.endswith(")")
        terms += [(-1, term) for term in (_terms(part[1:-1]) if grouped else [part])]
    if len(terms) > _MOST_TERMS:
        return None
    factor, exponents = 1.0, Counter[str]()
    for sign, term in terms:
        match = _POWER.fullmatch(term)
        if not match or match[1] not in _SYMBOLS:
            return None
        (size, base), power = _SYMBOLS[match[1]], sign * int(match[2] or 1)
        factor *= size**power
        exponents.update({name: exponent * power for name, exponent in base.items()})
    return (factor, {name: n for name, n in exponents.items() if n}) if 0 < factor < math.inf else None


def _terms(product: str) -> list[str]:
    return re.split(r"[ *.·]+", product.strip())
