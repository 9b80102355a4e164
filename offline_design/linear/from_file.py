"""The [controller] and [linear_plant] sections of a plant file, made into a compensator."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from offline_design.errors import PlantError, located, suggestion
from offline_design.expressions.parameters import define
from offline_design.expressions.scope import Scope
from offline_design.linear.controllers import linear_controller, linear_plant, pid
from offline_design.linear.system import LinearSystem, as_system
from offline_design.plant.signals import Signals, read_signals
from offline_design.plantfile.document import merged, read_document, write_document
from offline_design.plantfile.outline import check_outline
from offline_design.plantfile.sections.base import Section, Vector
from offline_design.plantfile.sections.controller import ControllerSection, SystemSection
from offline_design.plantfile.sections.loop import LoopSection
from offline_design.plantfile.sections.reference import ReferenceSection
from offline_design.plantfile.sections.scenario import Scenario
from runtime.compensator import Compensator

_PID_KEYS = ("kp", "ki", "kd", "filter_time")
_TABLES = ("parameters", "signals", "linear_plant", "controller", "loop", "reference", "emulator", "scenario")


class _Start(Section):
    x0: Vector | None = None


def given_controller(
    section: ControllerSection,
    loop: LoopSection,
    reference: ReferenceSection,
    source: str,
    tables: Mapping[str, str],
    **keys: Any,
) -> Compensator:
    """The compensator that [controller] describes. `keys` go to `linear_controller`.

    It holds the `tables`, and among them what was read from a MAT file that is not yet there.
    """
    if loop.realisation == "delay_line" or loop.states:
        raise PlantError("loop: realisation and states are for a designed compensator; remove them")
    if reference.outputs or reference.integrates:
        raise PlantError("reference: a [controller] takes only value, schedule, interpolation and the limits")
    tables = dict(tables)
    keys |= {"latency_ticks": loop.latency_ticks, "limits": loop.limits}
    given = {key: value for key, value in section if value is not None}
    gains = {key: given.pop(key) for key in _PID_KEYS if key in given}
    with located("controller."):
        if gains and given:
            raise PlantError(
                f"{next(iter(given))}: does not go with the gains of a PID; give one or the other"
            )
        if gains:
            compensator = pid(loop.rate_hz, **gains, **keys)
        else:
            options = {key: given[key] for key in ("input", "method", "anti_windup") if key in given}
            system = _system(section, source, tables)
            compensator = linear_controller(system, loop.rate_hz, **options, **keys)
    if reference.is_used and not compensator.n_r:
        raise PlantError('reference: the controller has no input for it; set input = "error" or "y_and_r"')
    with located("loop."):
        loop.check_limits(compensator.n_y, compensator.n_u)
    with located("reference."):
        return replace(compensator, schedule=reference.over_time(compensator.n_r), tables=tables)


def read_linear(
    text: str, source: str, changes: Mapping[str, Any] | None = None, tables: Mapping[str, str] | None = None
) -> Compensator:
    """The compensator of a file that has a [controller] and no [plant], with its [linear_plant] if any.

    A MAT file is taken from the `tables` of a compensator file, or else from beside `source`.
    """
    tables = dict(tables or {})
    with located(f"{source}: "):
        document = read_document(text)
        if changes:
            text = write_document(document := merged(document, changes))
        check_outline(document, _TABLES, _unknown)
        if "controller" not in document:
            raise PlantError("controller: the section is missing; a linear plant needs one, such as kp = 1")
        scope = Scope()
        define(scope, document.get("parameters", {}), None)
        loop = LoopSection.read("loop", document.get("loop", {}), scope)
        Scenario.read("scenario", document.get("scenario", {}), scope)
        x0 = _Start.read("emulator", document.get("emulator", {}), scope).x0
        plant = None
        if "linear_plant" in document:
            section = SystemSection.read("linear_plant", document["linear_plant"], scope)
            with located("linear_plant."):
                plant = linear_plant(_system(section, source, tables), loop.rate_hz)
            with located("emulator."):
                plant = replace(plant, x0=x0)  # type: ignore[arg-type]
        elif x0 is not None:
            raise PlantError("emulator.x0: there is no plant to start; add a [linear_plant], or remove it")
        controller = ControllerSection.read("controller", document["controller"], scope)
        reference = ReferenceSection.read("reference", document.get("reference", {}), scope)
        compensator = reference.limited(
            given_controller(controller, loop, reference, source, tables, plant=plant)
        )
        counts = {"y": compensator.n_y, "u": compensator.n_u, "w": 0, "xi": plant.n_states if plant else 0}
        signals = Signals.of(read_signals(document.get("signals", {})), **counts).as_dict()
        name = document.get("name", Path(source).stem)
        return compensator.copy(name=name, signals=signals, plant_text=text)


def _system(section: SystemSection, source: str, tables: dict[str, str]) -> LinearSystem:
    matrices: list[Any] = [section.A, section.B, section.C, section.D]
    if section.file is None:
        return as_system((*matrices, section.sample_time or 0.0))
    if any(matrix is not None for matrix in matrices):
        raise PlantError("file: does not go with A, B, C or D; give one or the other")
    with located("file: "):
        if section.file not in tables:
            tables[section.file] = as_system(Path(source).parent / section.file).to_text()
        with located(f"{section.file}: "):
            system = LinearSystem.from_text(tables[section.file])
    return replace(system, sample_time=section.sample_time) if section.sample_time else system


def _unknown(key: str) -> str:
    return f"is not a key of a file without [plant]; {suggestion(key, _TABLES)}"
