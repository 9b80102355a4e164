"""Reads a scenario in any of its forms, and holds it against the plant."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

from hil.emulator.faults.plan import channel_names, plan_faults, window
from offline_design.errors import PlantError, located
from offline_design.expressions.parameters import define
from offline_design.expressions.scope import Scope
from offline_design.plantfile.document import MAX_FILE_BYTES, merged, read_document
from offline_design.plantfile.parameter_uses import parameter_uses
from offline_design.plantfile.sections.scenario import (
    Fault,
    Mismatch,
    Scenario,
)
from offline_design.plantfile.spec import Spec
from runtime.compensator import Compensator
from runtime.files.text import plain_lines, read_text

ScenarioLike = Scenario | Fault | Sequence[Fault] | Mapping[str, Any] | str | os.PathLike[str] | None


def read_scenario(
    given: ScenarioLike, plant: Spec | Compensator | None = None, seed: int | None = None
) -> Scenario:
    """The scenario that an argument stands for.

    Parameters
    ----------
    given : Scenario, Fault, sequence of Fault, mapping, path or None
        A file needs a ``[scenario]`` section. None stands for the plant file's own scenario, and a list of
        faults takes the plant file's seed.
    plant : Spec or Compensator, optional
        It gives the parameters that expressions may use. A linear plant travels in its compensator.
    seed : int, optional
        Replaces any other seed.

    Returns
    -------
    Scenario
        The validated faults, and their seed.

    Raises
    ------
    InputError
        If the file cannot be read, or a fault is refused.
    """
    spec, scope = plant if isinstance(plant, Spec) else None, parameter_scope(plant)
    own = spec.scenario if spec else Scenario()
    if isinstance(plant, Compensator):
        with located(f"{plant.name}: "):
            own = Scenario.read("scenario", read_document(plant.plant_text).get("scenario", {}), scope)
    source = f"{spec.source}: " if spec and given is None else ""
    if isinstance(given, str | os.PathLike):
        source, given = f"{os.fspath(given)}: ", _table_in(given)
    elif given is None or isinstance(given, Scenario):
        given = dict(given or own)
    elif not isinstance(given, Mapping):
        given = {"seed": own.seed, "faults": given}
    with located(source):
        scenario = Scenario.read("scenario", given, scope)
        if spec:
            _check(scenario, spec)
    return scenario if seed is None else Scenario.read("scenario", {**dict(scenario), "seed": seed})


def parameter_scope(plant: Spec | Compensator | None) -> Scope:
    """The parameters that a fault's expressions may use."""
    if isinstance(plant, Spec):
        return plant.scope
    scope = Scope()
    if plant is not None:
        define(scope, read_document(plant.plant_text).get("parameters", {}), None)
    return scope


def never_started(scenario: Scenario, rate_hz: float, duration: float) -> dict[int, str]:
    """The faults that a run of `duration` does not reach, by their number, each with a sentence."""
    ticks = max(round(min(duration * rate_hz, 2**62)), 1)
    return {
        number: f"scenario.faults[{number}].start: is {fault.start:g} s, but the run ends at {duration:g} s, "
        f"so the {fault.kind} fault never acts; start it sooner, or lengthen the duration"
        for number, fault in enumerate(scenario.faults, 1)
        if window(fault, rate_hz)[0] >= ticks
    }


def whole_run_mismatches(scenario: Scenario, duration: float = math.inf) -> dict[str, tuple[int, float]]:
    """For each parameter that a mismatch sets from the start to the end: the fault's number and the value."""
    return {
        name: (number, value)
        for number, fault in enumerate(scenario.faults, 1)
        if isinstance(fault, Mismatch) and not fault.start and (fault.end or math.inf) >= duration
        for name, value in fault.parameters.items()
    }


def check_applied(
    parameters: Mapping[str, float], scenario: Scenario, spec: Spec, duration: float = math.inf
) -> None:
    """Refuse `parameters` that the emulated plant would never have."""
    taken = whole_run_mismatches(scenario, duration)
    for name, (number, value) in taken.items():
        if parameters.get(name, value) != value:
            raise PlantError(
                f"parameters.{name}: would change nothing, since scenario.faults[{number}] sets it to "
                f"{value:g} for the whole run; leave one of them out"
            )
    changed = {name: value for name, (_, value) in taken.items()} | dict(parameters)
    parameter_uses(spec.text).check_changes(changed, spec.parameters)


def _table_in(path: str | os.PathLike[str]) -> Any:
    text = read_text(path, MAX_FILE_BYTES)
    with located(f"{os.fspath(path)}: "):
        document = read_document(plain_lines(text))
        if "scenario" not in document:
            raise PlantError("has no [scenario] section; write each fault under [[scenario.faults]]")
        for key in document.keys() & {"faults", "seed"}:
            raise PlantError(f"{key}: is outside [scenario]; write it as scenario.{key}")
    return document["scenario"]


def _check(scenario: Scenario, spec: Spec) -> None:
    """Refuse what does not fit the plant before any time goes into a design."""
    names = channel_names(spec.signals.as_dict(), len(spec.plant.far_waves), spec.plant.n_xi)
    plan_faults(scenario, spec.loop.rate_hz, names)
    for number, fault in enumerate(scenario.faults, 1):
        if isinstance(fault, Mismatch):
            with located(f"scenario.faults[{number}]."):
                merged(read_document(spec.text), {"parameters": fault.parameters})
                parameter_uses(spec.text).check_changes(fault.parameters, spec.parameters)
