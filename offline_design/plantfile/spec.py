"""Everything that a plant file says, validated."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from offline_design.errors import PlantError, located, suggestion
from offline_design.expressions.coefficients import Coefficient, matrix
from offline_design.expressions.profiles import Array
from offline_design.expressions.scope import Scope
from offline_design.plant.network import Network
from offline_design.plant.physical.conversion import Named, define_parameters, lines_of, with_variables
from offline_design.plant.signals import Signals, read_signals
from offline_design.plantfile.document import merged, read_document, write_document
from offline_design.plantfile.initial_state import initial_profiles
from offline_design.plantfile.outline import check_outline
from offline_design.plantfile.plant_section import PLANT_KEYS, check_keys, read_plant, write_plant
from offline_design.plantfile.sections.base import Section
from offline_design.plantfile.sections.controller import ControllerSection
from offline_design.plantfile.sections.design import DesignSection
from offline_design.plantfile.sections.emulator import EmulatorSection
from offline_design.plantfile.sections.loop import LoopSection
from offline_design.plantfile.sections.reference import ReferenceSection
from offline_design.plantfile.sections.scenario import Scenario
from offline_design.plantfile.sections.uncertainty import UncertaintySection
from offline_design.plantfile.tables import Tables

SECTIONS: dict[str, type[Section]] = {
    "design": DesignSection,
    "uncertainty": UncertaintySection,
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
    plant: Network
    signals: Signals = field(repr=False)
    design: DesignSection
    uncertainty: UncertaintySection
    controller: ControllerSection
    loop: LoopSection
    emulator: EmulatorSection
    reference: ReferenceSection
    scenario: Scenario
    scope: Scope = field(repr=False)
    initial: tuple[Coefficient, ...] = field(repr=False)  # the profile of each line, along its own z
    xi0: Array = field(repr=False)

    @property
    def identity(self) -> dict[str, Any]:
        """What a compensator carries of its plant file, as keywords of `Compensator`."""
        signals = self.signals.as_dict()
        return {"name": self.name, "signals": signals, "plant_text": self.text, "tables": self.tables}

    def w0(self, z: ArrayLike) -> Array:
        """The initial profile in the user's variables, (len(z), n_w), for z from 0 to the plant's length."""
        points, plant = np.asarray(z, dtype=float).reshape(-1), self.plant
        pairs = zip(self.initial, plant.lines, strict=True)
        return np.hstack([profile(points * (line.length / plant.length)) for profile, line in pairs])

    def x0(self, z: ArrayLike, segment: int = 0) -> Array:
        """The initial profile of one of the plant's segments in its Riemann variables, (len(z), n)."""
        part, lines = self.plant.segments[segment], self.plant.lines
        profile, line = next(
            pair for pair in zip(self.initial, lines, strict=True) if segment in pair[1].segments
        )
        z_user, _ = part.user_view(z)
        w = profile(z_user + line.edges[segment - line.segments.start])
        return np.asarray(np.linalg.solve(part.user_view(z_user)[1], w[..., None])[..., 0], dtype=float)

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
    def from_plant(cls, plant: Network, name: str = "plant", **sections: Mapping[str, Any]) -> "Spec":
        """The Spec of a plant built in Python: `Spec.from_plant(plant, design={"controller_poles": [-1]})`.

        In its `text`, coefficients that vary in z become finely sampled tables.
        """
        with located(f"{name}: "):
            document, tables = write_plant(plant)
            document = merged({"name": name, **document}, sections)
            return build_spec(write_document(document), name, Tables(tables), plant)


def build_spec(text: str, source: str, tables: Tables, plant: Network | None) -> Spec:
    """The Spec of a plant file's `text`. `plant`, if given, is the one that the text describes."""
    document = read_document(text)
    check_outline(document, _TABLES, _unknown)
    if "plant" not in document:
        raise PlantError("plant: the section is missing; `pdeloop new` writes a file to start from")
    parameters = document.get("parameters", {})
    scope = Scope(measured=tables.entry)
    define_parameters(scope, parameters, document["plant"])
    named: Named = read_signals(document.get("signals", {}))
    check_keys(document["plant"])
    with located("plant."):
        lines = lines_of(document["plant"], named, scope, parameters)
    named = with_variables(named, lines)
    plant = plant or read_plant(document["plant"], lines, named, scope)
    # In a network, each line's x0 has the line's own length.
    x0 = document.get("emulator", {}).pop("x0", None) if lines[0].name else None
    sections: dict[str, Any] = {}
    for name, model in SECTIONS.items():
        sections[name] = model.read(name, document.get(name, {}), scope)
        with located(f"{name}."):
            sections[name].check(plant)
    emulator = sections["emulator"]
    initial = initial_profiles(x0 if lines[0].name else emulator.x0, plant.lines, scope, parameters)
    constants = {key: value for key in parameters if isinstance(value := scope.names.get(key), float)}
    with located("uncertainty."):
        sections["uncertainty"].check_parameters(constants, parameters)
    tables.close()
    return Spec(
        name=document.get("name", Path(source).stem),
        source=source,
        text=text,
        tables=tables.texts,
        parameters=constants,
        plant=plant,
        signals=Signals.of(named, y=plant.n_y, u=plant.n_u, w=plant.n_w, xi=plant.n_xi),
        scope=scope,
        initial=initial,
        xi0=matrix("emulator.xi0", emulator.xi0, scope, (plant.n_xi,), "one for each ODE state"),
        **sections,
    )


def _unknown(key: str) -> str:
    homes = {"plant": PLANT_KEYS, **{name: model.model_fields for name, model in SECTIONS.items()}}
    home = next((name for name, keys in homes.items() if key in keys), None)
    hint = f"put it under [{home}]" if home else suggestion(key, ("name", *_TABLES))
    return f"is not a known key or section; {hint}"
