"""Writing a plant file again with fitted values, and with its comments and layout as they were."""

import math
import os
from collections.abc import Collection, Iterator, Mapping, MutableMapping, MutableSequence
from pathlib import Path
from typing import Any, NamedTuple

import tomlkit

from offline_design.plantfile.document import plain_toml
from offline_design.plantfile.reading import loads
from offline_design.plantfile.spec import Spec
from runtime.errors import InputError
from runtime.files.output import check_output, replacing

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
    parameters[SPEED] = tomlkit.item(1.0).comment("a factor on all of Lambda")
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
            document["parameters"][name] = _number(value)
        if name not in reserved:
            if "parameters" not in uncertainty:
                uncertainty["parameters"] = tomlkit.inline_table()
            uncertainty["parameters"][name] = [_number(low), _number(high)]
        elif name == SPEED:
            uncertainty[name] = float(f"{min(max(high - value, value - low) / value, 0.9):.2g}")
        elif name == "gain":
            uncertainty[name] = [min(max(low, 0.01), 1), max(high, 1)]
        else:
            uncertainty[name] = max(high, 0)
    return tomlkit.dumps(document)


def check_destination(path: Path, force: bool, kept: Collection[Path] = ()) -> None:
    """Refuse to replace a file without `force`, and even with it a log, a compensator or one of `kept`."""
    check_output(path, plant_file=True)
    if os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises for a name that is too long.)
        if any(each.exists() and path.samefile(each) for each in kept):
            raise InputError(f"{path}: is an input of this command; give the output another name")
        if not force:
            raise InputError(f"{path}: exists; give the output another name, or pass --force to replace it")


def write_plant_file(path: Path, text: str, origin: Spec, force: bool) -> None:
    """Write `text`, which was made from the file of `origin`, so that it still finds that file's tables."""
    check_destination(path, force)
    document, folder = tomlkit.parse(text), Path(origin.source).parent
    moved = folder.resolve() != path.resolve().parent
    for entry, key in _file_names(document) if moved else ():
        if not Path(entry[key]).is_absolute() and (table := folder / entry[key]).is_file():
            entry[key] = Path(os.path.relpath(table.resolve(), path.resolve().parent)).as_posix()
    with replacing(path, plant_file=force) as scratch:
        scratch.write_text(tomlkit.dumps(document), "utf-8")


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
        parameters[name] = tomlkit.inline_table()
        parameters[name].update(entry.unwrap())  # type: ignore[attr-defined]
        holder[key] = f"{SPEED}*{name}"
    elif entry != 0:
        holder[key] = f"{SPEED}*({entry})"


def _file_names(node: Any) -> Iterator[tuple[MutableMapping[str, Any], str]]:
    """Each entry that names a file, and the key under which it does."""
    if isinstance(node, MutableMapping):
        yield from ((node, key) for key in ("table", "file") if isinstance(node.get(key), str))
        node = list(node.values())
    for child in node if isinstance(node, list) else ():
        yield from _file_names(child)
