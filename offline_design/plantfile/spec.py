"""Everything that a plant file says, validated."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from offline_design.errors import PlantError, located, suggestion
from offline_design.expressions.coefficients import Coefficient, coefficient, matrix
from offline_design.expressions.parameters import define
from offline_design.expressions.profiles import Array
from offline_design.expressions.scope import Scope
from offline_design.plant.domain import Domain, check_finite
from offline_design.plant.riemann import Plant
from offline_design.plant.signals import Signals, read_signals
from offline_design.plantfile.document import merged, read_document, write_document
from offline_design.plantfile.outline import check_outline
from offline_design.plantfile.plant_section import PLANT_KEYS, read_plant, write_plant
from offline_design.plantfile.sections.base import Section
from offline_design.plantfile.sections.controller import ControllerSection
from offline_design.plantfile.sections.design import DesignSection
from offline_design.plantfile.sections.emulator import EmulatorSection
from offline_design.plantfile.sections.loop import LoopSection
from offline_design.plantfile.sections.reference import ReferenceSection
from offline_design.plantfile.sections.scenario import Scenario
from offline_design.plantfile.tables import Tables

SECTIONS: dict[str, type[Section]] = {
    "design": DesignSection,
    "controller": ControllerSection,
    "loop": LoopSection,
    "emulator": EmulatorSection,
    "reference": ReferenceSection,
    "scenario": Scenario,
}
_TABLES = ("parameters", "signals", "plant", *SECTIONS)


@dataclass(frozen=True, eq=False)
class Spec:
    """A plant with its settings. Make one with `load`, `loads` or `Spec.from_plant`.

    `text` and `tables` always rebuild it: `loads(spec.text, tables=spec.tables)`. `source` is the file's
    name, for messages. `parameters` holds those that do not depend on z.
    """

    name: str
    source: str
    text: str = field(repr=False)
    tables: dict[str, str] = field(repr=False)
    parameters: dict[str, float]
    plant: Plant
    signals: Signals = field(repr=False)
    design: DesignSection
    controller: ControllerSection
    loop: LoopSection
    emulator: EmulatorSection
    reference: ReferenceSection
    scenario: Scenario
    scope: Scope = field(repr=False)
    w0: Coefficient = field(repr=False)
    xi0: Array = field(repr=False)

    @property
    def identity(self) -> dict[str, Any]:
        """What a compensator carries of its plant file, as keywords of `Compensator`."""
        signals = self.signals.as_dict()
        return {"name": self.name, "signals": signals, "plant_text": self.text, "tables": self.tables}

    def x0(self, z: ArrayLike) -> Array:
        """The initial profile in Riemann variables, (len(z), n). `w0` gives it in the user's."""
        z_user, _ = self.plant.user_view(z)
        _, basis = self.plant.user_view(z_user)
        return np.asarray(np.linalg.solve(basis, self.w0(z_user)[..., None])[..., 0], dtype=float)

    def with_(self, **changes: Any) -> "Spec":
        """A validated copy with some keys changed: `spec.with_(loop={"rate_hz": 5000}, parameters={"c": 2})`.

        The keys of a section are merged, and None removes a key or a section. Only parameters that the
        file has can be changed.
        """
        with located(f"{self.source}: "):
            before = {"name": self.name, **read_document(self.text)}
            after = merged(before, changes)
            same = all(before.get(key) == after.get(key) for key in ("parameters", "signals", "plant"))
            plant = self.plant if same else None
            return build_spec(write_document(after), self.source, Tables(self.tables), plant)

    @classmethod
    def from_plant(cls, plant: Plant, name: str = "plant", **sections: Mapping[str, Any]) -> "Spec":
        """The Spec of a plant built in Python: `Spec.from_plant(plant, design={"controller_poles": [-1]})`.

        In its `text`, coefficients that vary in z become finely sampled tables.
        """
        with located(f"{name}: "):
            document, tables = write_plant(plant)
            document = merged({"name": name, **document}, sections)
            return build_spec(write_document(document), name, Tables(tables), plant)


def build_spec(text: str, source: str, tables: Tables, plant: Plant | None) -> Spec:
    """The Spec of a plant file's `text`. `plant`, if given, is the one that the text describes."""
    document = read_document(text)
    check_outline(document, _TABLES, _unknown)
    if "plant" not in document:
        raise PlantError("plant: the section is missing; `pdeloop new` writes a file to start from")
    parameters = document.get("parameters", {})
    scope = Scope(measured=tables.entry)
    define(scope, parameters, document["plant"].get("length"))
    named = read_signals(document.get("signals", {}))
    if plant is None:
        plant = read_plant(document["plant"], named, scope)
    sections: dict[str, Any] = {}
    for name, model in SECTIONS.items():
        sections[name] = model.read(name, document.get(name, {}), scope)
        with located(f"{name}."):
            sections[name].check(plant)
    emulator = sections["emulator"]
    w0 = coefficient("emulator.x0", emulator.x0, scope, (plant.n,), "one for each distributed variable")
    check_finite("emulator.x0", w0, Domain.of(plant.length, ()))
    tables.close()
    return Spec(
        name=document.get("name", Path(source).stem),
        source=source,
        text=text,
        tables=tables.texts,
        parameters={key: value for key in parameters if isinstance(value := scope.names[key], float)},
        plant=plant,
        signals=Signals.of(named, y=plant.p, u=plant.p, w=plant.n, xi=plant.n_xi),
        scope=scope,
        w0=w0,
        xi0=matrix("emulator.xi0", emulator.xi0, scope, (plant.n_xi,), "one for each ODE state"),
        **sections,
    )


def _unknown(key: str) -> str:
    homes = {"plant": PLANT_KEYS, **{name: model.model_fields for name, model in SECTIONS.items()}}
    home = next((name for name, keys in homes.items() if key in keys), None)
    hint = f"put it under [{home}]" if home else suggestion(key, ("name", *_TABLES))
    return f"is not a known key or section; {hint}"
