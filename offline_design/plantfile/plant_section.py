"""The [plant] section, in Riemann or physical form, to a Plant and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from offline_design.errors import PlantError, located, suggestion
from offline_design.expressions.coefficients import Coefficient
from offline_design.expressions.profiles import Array
from offline_design.expressions.scope import Scope
from offline_design.plant.domain import Domain
from offline_design.plant.physical.conversion import from_equations, vocabulary
from offline_design.plant.riemann import Plant
from offline_design.plant.signals import Signal

_RIEMANN = ("Q0", "Q1", "F", "B", "C2", "G_u", "M_y", "N_y")
_PHYSICAL = ("boundary", "ode", "sensor")
PLANT_KEYS = ("length", "Lambda", "A", "C1", "breaks", *_RIEMANN, *_PHYSICAL)
_TABLE = "coefficients.csv"


def read_plant(section: Mapping[str, Any], named: Mapping[str, tuple[Signal, ...]], scope: Scope) -> Plant:
    """The plant of a [plant] section, whose signals are `named`."""
    for key in section:
        if key not in PLANT_KEYS:
            raise PlantError(f"plant.{key}: is not a known key; {suggestion(key, PLANT_KEYS)}")
    physical = [key for key in _PHYSICAL if key in section]
    for key in (key for key in _RIEMANN if physical and key in section):
        raise PlantError(
            f"plant.{key}: belongs to the Riemann form, and `{physical[0]}` to the physical form; "
            "use one form"
        )
    for key in ("Lambda", *(("boundary", "sensor") if physical else ("Q0", "Q1"))):
        if key not in section:
            raise PlantError(
                f"plant.{key}: is missing; give Lambda with Q0 and Q1, or with boundary and sensor"
            )
    words = vocabulary(named, scope) if physical else None
    with located("plant."):
        if words:
            return from_equations(section, named, words)
        keys: dict[str, Any] = {**section, "length": scope.names["length"]}
        return Plant(**keys, scope=scope)


def write_plant(plant: Plant) -> tuple[dict[str, Any], dict[str, str]]:
    """The document of a plant built in Python, and the table that holds whatever varies in z."""
    riemann = {key: getattr(plant, key) for key in ("A", "C1", "breaks", *_RIEMANN)}
    document = plant.view.origin or {"plant": {"Lambda": plant.speeds, **riemann}}
    z, nodes = Domain(plant.length, document["plant"]["breaks"]).nodes(512)
    columns = {"z": nodes}
    section: dict[str, Any] = {"length": plant.length}
    for key, value in document["plant"].items():
        if isinstance(value, Coefficient):
            value = _tabulated(key, value(z), columns)
        if np.size(value):
            section[key] = value
    rows = [",".join(map(repr, row)) for row in np.column_stack(list(columns.values())).tolist()]
    tables = {_TABLE: "\n".join([",".join(columns), *rows, ""])} if len(columns) > 1 else {}
    return {**document, "plant": section}, tables


def _tabulated(key: str, samples: Array, columns: dict[str, Array]) -> Any:
    """The entries of a coefficient. Those that vary are added to `columns`."""
    entries = samples[0].astype(object)
    for index in np.ndindex(entries.shape):
        if np.ptp(samples[:, *index]):
            name = "_".join([key, *(str(i + 1) for i in index)])
            columns[name], entries[index] = samples[:, *index], {"table": _TABLE, "column": name}
    return entries
