"""The cases that a campaign stands for: their values, their faults and their criteria."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, StrictBool

from hil.campaigns.effects import Mentions, check_drawn, check_effects, check_names
from hil.campaigns.from_set import ERRORS, set_faults, set_variables
from hil.campaigns.variables import MOST_CASES, Variable
from hil.criteria.checks import Criterion, read_criterion
from hil.criteria.trace import signals_of
from hil.emulator.faults.plan import channel_names, plan_faults
from hil.emulator.faults.scenario import never_started, parameter_scope, read_scenario, whole_run_mismatches
from hil.simulation.closed_loop import MOST_ROWS
from offline_design.errors import PlantError, brief, located
from offline_design.expressions.parameters import define
from offline_design.expressions.scope import Scope
from offline_design.plantfile.parameter_uses import names_in, parameter_uses
from offline_design.plantfile.sections.base import Integer, Positive, Section, listed
from offline_design.plantfile.sections.scenario import Scenario
from offline_design.plantfile.spec import Spec
from runtime.compensator import Compensator

FORMAT = 1
SEED_STRIDE = 1_000_000  # a case's seed is the campaign's times this, plus its number


class _File(Section):
    format: Integer = FORMAT
    name: Annotated[str, Field(max_length=100)] = ""
    duration: Positive
    seed: Annotated[Integer, Field(ge=0, lt=10**9)] = 0
    samples: Annotated[Integer, Field(ge=1, le=MOST_CASES)] = 1
    target: str = ""
    uncertainty: StrictBool = False
    vary: dict[str, Any] = Field(default_factory=dict)
    scenario: dict[str, Any] | None = None
    criteria: Annotated[tuple[Any, ...], BeforeValidator(listed), Field(max_length=64)] = ()


class Plan:
    """A campaign's `document`, checked against its `plant`: a Spec, or the compensator of a linear plant.

    `criteria` are those of a case with each variable at its median.
    """

    def __init__(self, document: Mapping[str, Any], plant: Spec | Compensator) -> None:
        if document.get("format", FORMAT) != FORMAT:
            raise PlantError(f"format: is {brief(document['format'])}, but this pdeloop reads {FORMAT}")
        spec = plant if isinstance(plant, Spec) else None
        self.document, self.spec, self._scope = dict(document), spec, parameter_scope(plant)
        try:
            file = _File.read("", document, self._scope)
        except PlantError as error:
            raise PlantError(str(error).removeprefix(".")) from None
        self.duration, self.seed, self.samples = file.duration, file.seed, file.samples
        self.name = file.name or (spec.name if spec else "campaign")
        self.variables = [Variable.read(name, given, self._scope) for name, given in file.vary.items()]
        drawn = set_variables(spec, file.vary) if file.uncertainty else []
        self.variables += drawn
        self.count = self.samples * math.prod(len(variable.levels) or 1 for variable in self.variables)
        if self.count > MOST_CASES:
            raise PlantError(f"vary: makes {self.count} cases, over the limit of {MOST_CASES}; take fewer")
        if file.scenario and "seed" in file.scenario:
            raise PlantError("scenario.seed: each case has its own; put seed at the top of the file")
        self._uses = uses = parameter_uses(plant.text if isinstance(plant, Spec) else plant.plant_text)
        self._inherits = file.scenario is None
        self._faults = uses.document.get("scenario", {}) if file.scenario is None else file.scenario
        self._criteria = file.criteria
        self._typical = {variable.name: variable.typical for variable in self.variables}
        stated = names_in([self._faults, self._criteria]) - self._typical.keys()
        self._derived = bool(uses.of(list(stated), self._typical) & self._typical.keys())
        check_names(self._typical.keys(), uses, spec)
        uncertain = spec.uncertainty.parameters if spec else {}
        self._moving = uses.of_point_alone(self._typical) & uncertain.keys() & self._typical.keys()
        self.criteria = self.criteria_at(self._typical)
        scenario = read_scenario(self.scenario(self._typical, 0), spec)
        taken = {name: number for name, (number, _) in whole_run_mismatches(scenario, self.duration).items()}
        stated_in = Mentions(listed(self._faults.get("faults", ())), self._criteria, self._inherits)
        from_set = {variable.name for variable in drawn}
        check_drawn(from_set, taken, stated_in)
        varied = {*file.vary, *(from_set - ERRORS.keys())}
        self._changing = check_effects(varied, uses, spec, stated_in, taken, self._moving)

    def check_started(self, scenario: Scenario, rate_hz: float) -> None:
        """Refuse a fault that a case does not reach, unless it is the plant file's and is not varied."""
        faults: Any = listed(self._faults.get("faults", ()))
        for number, sentence in never_started(scenario, rate_hz, self.duration).items():
            if not self._inherits or self._uses.of(faults[number - 1]) & self._typical.keys():
                raise PlantError(sentence)

    def check_fit(self, compensator: Compensator) -> None:
        """Refuse what shows only once the compensator is known."""
        c, scenario = compensator, self.scenario(self._typical, 0)
        if not 1 <= self.duration * c.rate_hz < MOST_ROWS - 1:
            longest = (MOST_ROWS - 2) / c.rate_hz
            raise PlantError(f"duration: is {self.duration:g}; give {1 / c.rate_hz:g} to {longest:g} s")
        if self.spec is None:
            if (model := c.plant_model) is None:
                raise PlantError("target: has a controller but no plant to run it against; add one")
            names = channel_names(c.signals, model.E_far.shape[1], model.E_ode.shape[1])
            plan_faults(scenario, c.rate_hz, names)
        self.check_started(scenario, c.rate_hz)
        for number, criterion in enumerate(self.criteria.values(), 1):
            with located(f"criteria[{number}]."):
                criterion.check_fit(signals_of(c), self.duration)

    def seed_of(self, number: int) -> int:
        """The seed of a case. Cases are numbered from 1."""
        return self.seed * SEED_STRIDE + number

    def values(self, number: int) -> dict[str, float]:
        """Each variable's value in a case. The samples change fastest, and then the last sweep."""
        values, point = {}, (number - 1) // self.samples
        for variable in reversed(self.variables):
            point, level = divmod(point, len(variable.levels) or 1)
            swept = variable.levels
            values[variable.name] = swept[level] if swept else variable.draw(self.seed_of(number))
        return dict(reversed(values.items()))

    def parameters(self, values: Mapping[str, float]) -> dict[str, float]:
        """Those of `values` that change the plant."""
        return {name: value for name, value in values.items() if name in self._changing}

    def rig(self, values: Mapping[str, float], compensator: Compensator) -> tuple[Spec | None, Compensator]:
        """The plant at a case's operating point, and the same compensator as one that carries that plant."""
        if (spec := self._spec_at(values)) is None or spec is self.spec:
            return spec, compensator
        notes = compensator.notes | {"operating_point": spec.operating_point}
        return spec, compensator.copy(plant_text=spec.text, plant_model=None, notes=notes)

    def scenario(self, values: Mapping[str, float], seed: int) -> Scenario:
        """The faults, with `values` put into their expressions, and then those of the uncertain set."""
        given: Any = listed(self._faults.get("faults", ()))
        table = {**self._faults, "seed": seed, "faults": [*given, *set_faults(values)]}
        return Scenario.read("scenario", table, self._scope_at(values))

    def criteria_at(self, values: Mapping[str, float]) -> dict[str, Criterion]:
        """The criteria by name, with `values` put into their expressions."""
        if not self._criteria:
            raise PlantError("criteria: there are none, so nothing could fail; add a [[criteria]] table")
        criteria: dict[str, Criterion] = {}
        scope = self._scope_at(values)
        for number, table in enumerate(self._criteria, 1):
            criterion = read_criterion(f"criteria[{number}]", table, scope)
            name = criterion.name or criterion.kind + (f" {number}" if criterion.kind in criteria else "")
            if name in criteria:
                raise PlantError(f"criteria[{number}].name: {brief(name)} is taken; give another")
            criteria[name] = criterion
        return criteria

    def _spec_at(self, values: Mapping[str, float]) -> Spec | None:
        """An uncertain parameter that only [operating_point] uses says where the rig is run."""
        moved = tuple((name, values[name]) for name in sorted(self._moving))
        return _moved(self.spec, moved) if self.spec and moved else self.spec

    def _scope_at(self, values: Mapping[str, float]) -> Scope:
        """The parameters in a case. Those that are made of a variable follow it."""
        spec = self._spec_at(values)
        scope = spec.scope if spec else self._scope
        if self._derived:
            given = self._uses.document.get("parameters", {})
            changed = {name: value for name, value in values.items() if name in given}
            if spec:
                scope = spec.mismatched(parameters=changed, uncertainty=None).scope
            else:
                define(scope := Scope(), given | changed, None)
        return replace(scope, names={**scope.names, **values})


@lru_cache(maxsize=1)
def _moved(spec: Spec, parameters: tuple[tuple[str, float], ...]) -> Spec:
    return spec.with_(parameters=dict(parameters), uncertainty=None)
