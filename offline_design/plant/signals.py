"""The names and units of a plant's signals."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from offline_design.errors import PlantError, brief, located, suggestion
from runtime.compensator.signals import LABEL
from runtime.display.summary import with_unit

GROUPS = {"y": "measurement", "u": "input", "w": "distributed variable", "xi": "ODE state"}
MAX_LABEL = 100


class Signal(NamedTuple):
    """A name and a unit, which may be empty. Both are the user's own text."""

    name: str
    unit: str = ""

    @property
    def label(self) -> str:
        return with_unit(self.name, self.unit)


@dataclass(frozen=True)
class Signals:
    """The measurements, the inputs, the distributed variables and the ODE's states, each in order."""

    y: tuple[Signal, ...]
    u: tuple[Signal, ...]
    w: tuple[Signal, ...]
    xi: tuple[Signal, ...]

    def as_dict(self) -> dict[str, list[dict[str, str]]]:
        """{"y": [{"name": ..., "unit": ...}, ...], "u": ..., "w": ..., "xi": ...}, ready for JSON."""
        return {group: [signal._asdict() for signal in getattr(self, group)] for group in GROUPS}

    @classmethod
    def of(cls, named: Mapping[str, tuple[Signal, ...]], **counts: int) -> "Signals":
        """The `named` groups, held to their `counts`, and numbered names for the other groups."""
        groups = {}
        for group, count in counts.items():
            stem = "x" if group == "w" else group
            groups[group] = named.get(group, tuple(Signal(f"{stem}{i + 1}") for i in range(count)))
            if len(groups[group]) != count:
                raise PlantError(
                    f"signals.{group}: has {len(groups[group])} name(s); give {count}, "
                    f"one for each {GROUPS[group]}"
                )
        return cls(**groups)


def read_signals(section: Mapping[str, Any]) -> dict[str, tuple[Signal, ...]]:
    """The groups that a [signals] section names, each a list of "name [unit]"."""
    named = {}
    for group, labels in section.items():
        if group not in GROUPS:
            raise PlantError(f"signals.{group}: is not a known key; {suggestion(group, GROUPS)}")
        with located("signals."):
            named[group] = read_labels(group, labels)
    return named


def read_labels(group: str, labels: object) -> tuple[Signal, ...]:
    """The signals of one group. A refusal starts with the group's key."""
    signals = tuple(_signal(group, x) for x in (labels if isinstance(labels, list | tuple) else [labels]))
    if len({signal.name for signal in signals}) < len(signals):
        raise PlantError(f"{group}: has a name twice; give each {GROUPS[group]} its own")
    return signals


def _signal(group: str, label: object) -> Signal:
    if isinstance(label, str) and len(label) <= MAX_LABEL:
        label = " ".join(label.split())
        match = LABEL.fullmatch(label)
        if match and label.isprintable():
            return Signal(match[1], (match[2] or "").strip())
    raise PlantError(
        f'{group}: has {brief(label)}; write "name" or "name [unit]", in at most {MAX_LABEL} characters'
    )
