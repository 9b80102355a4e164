"""The [plant] section, in Riemann or physical form, to a plant and back."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from offline_design.errors import PlantError, located, suggestion
from offline_design.expressions.coefficients import Coefficient
from offline_design.expressions.profiles import Array
from offline_design.expressions.scope import Scope
from offline_design.plant.domain import Domain
from offline_design.plant.network import Network
from offline_design.plant.physical.conversion import (
    NONLINEAR_KEYS,
    PDE_KEYS,
    LineKeys,
    Named,
    from_equations,
    vocabulary,
)
from offline_design.plant.physical.from_riemann import riemann_plant
from offline_design.plant.riemann import Plant

_RIEMANN = ("Q0", "Q1", "F", "B", "C2", "G_u", "M_y", "N_y")
_PHYSICAL = ("boundary", "ode", "sensor", "segments", *NONLINEAR_KEYS)
PLANT_KEYS = (*PDE_KEYS, *_RIEMANN, *_PHYSICAL)


def check_keys(section: Mapping[str, Any]) -> None:
    """Refuse a [plant] section that is in neither form."""
    for key in section:
        if key not in PLANT_KEYS:
            raise PlantError(f"plant.{key}: is not a known key; {suggestion(key, PLANT_KEYS)}")
    physical = [key for key in _PHYSICAL if key in section]
    for key in (key for key in _RIEMANN if physical and key in section):
        raise PlantError(
            f"plant.{key}: belongs to the Riemann form, and `{physical[0]}` to the physical form; "
            "use one form"
        )
    if "segments" in section:
        for key in (key for key in ("boundary", "sensor") if key not in section):
            raise PlantError(f"plant.{key}: is missing; give it under [plant], above the segments")
        return
    for key in ("Lambda", *(("boundary", "sensor") if physical else ("Q0", "Q1"))):
        if key not in section:
            raise PlantError(
                f"plant.{key}: is missing; give Lambda with Q0 and Q1, or with boundary and sensor"
            )


def read_plant(section: Mapping[str, Any], lines: Sequence[LineKeys], named: Named, scope: Scope) -> Network:
    """The plant of a checked [plant] section, whose signals are `named`."""
    words = vocabulary(named, scope, lines) if "boundary" in section else None
    with located("plant."):
        return from_equations(lines, named, words, section) if words else riemann_plant(lines[0])


def write_plant(plant: Network) -> tuple[dict[str, Any], dict[str, str]]:
    """The document of a plant built in Python, and the tables that hold whatever varies in z."""
    if plant.origin:
        document = plant.origin
    elif isinstance(plant, Plant):
        riemann = {key: getattr(plant, key) for key in ("A", "C1", "breaks", *_RIEMANN)}
        document = {"plant": {"length": plant.length, "Lambda": plant.speeds, **riemann}}
    else:
        raise PlantError("plant: was not built from equations; make it with physical_plant")
    tables: dict[str, str] = {}
    section = _written(document["plant"], "coefficients.csv", tables)
    return {**document, "plant": section}, tables


def _written(keys: Mapping[str, Any], table: str, tables: dict[str, str]) -> dict[str, Any]:
    """`keys` in TOML's types. What varies in z goes into `tables`, under the name `table`."""
    z, nodes = Domain(keys.get("length", 1.0), keys.get("breaks", np.zeros(0))).nodes(512)
    columns, section = {"z": nodes}, {}
    for key, value in keys.items():
        if key == "segments":
            value = {name: _written(own, f"{name}.csv", tables) for name, own in value.items()}
        elif isinstance(value, Coefficient):
            value = _tabulated(key, value(z), table, columns)
        if np.size(value):
            section[key] = value
    if len(columns) > 1:
        rows = [",".join(map(repr, row)) for row in np.column_stack(list(columns.values())).tolist()]
        tables[table] = "\n".join([",".join(columns), *rows, ""])
    return section


def _tabulated(key: str, samples: Array, table: str, columns: dict[str, Array]) -> Any:
    """The entries of a coefficient. Those that vary are added to `columns`."""
    entries = samples[0].astype(object)
    for index in np.ndindex(entries.shape):
        if np.ptp(samples[:, *index]):
            name = "_".join([key, *(str(i + 1) for i in index)])
            columns[name], entries[index] = samples[:, *index], {"table": table, "column": name}
    return entries
