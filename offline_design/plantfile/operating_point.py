"""The [operating_point] section, which makes the equations of [plant] absolute and lets them be nonlinear."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from offline_design.errors import PlantError, brief, located, suggestion
from offline_design.expressions.scope import CONSTANTS, Scope
from offline_design.expressions.syntax import parse
from offline_design.plant.nonlinear.linearisation import Linearisation, OperatingPoint, linearise
from offline_design.plant.nonlinear.model import Model
from offline_design.plant.nonlinear.steady_state import Condition, steady_state
from offline_design.plant.physical.conversion import LineKeys, Named, vocabulary
from offline_design.plant.physical.equations import Term
from offline_design.plant.signals import Signals
from offline_design.plantfile.parameter_uses import names_in


def read_linearisation(
    document: Mapping[str, Any],
    lines: Sequence[LineKeys],
    named: Named,
    scope: Scope,
    about: OperatingPoint | None,
) -> Linearisation:
    """The file's plant, linearised about its own operating point, or `about` that of another."""
    keys = document["plant"]
    if "boundary" not in keys:
        raise PlantError("operating_point: needs the physical form; give [plant] `boundary` and `sensor`")
    words = vocabulary(named, scope, lines)
    with located("plant."):
        _check_coefficients(lines, words.terms)
        model = Model.read(lines, named, words, keys)
    point = about or _own_point(model, document["operating_point"])
    with located("plant."):
        return linearise(model, keys, point, steady=about is None)


def values_of(point: OperatingPoint, signals: Signals) -> dict[str, dict[str, float]]:
    """The absolute value of each y, u and xi, by its group and its name."""
    groups = {"y": point.y, "u": point.state.u, "xi": point.state.xi}
    return {
        group: {signal.name: float(x) for signal, x in zip(getattr(signals, group), values, strict=True)}
        for group, values in groups.items()
    }


def _own_point(model: Model, section: Mapping[str, Any]) -> OperatingPoint:
    _check_shape(model)
    values = dict(section)
    guess = _guess(model, values.pop("guess")) if isinstance(values.get("guess"), Mapping) else {}
    given = [_condition(model, key, value) for key, value in values.items()]
    with located("operating_point: "):
        state = steady_state(model, given, guess)
    y = [state.tangent(model, sensor.program).value for sensor in model.sensors]
    return OperatingPoint(state, np.array(y))


def _check_coefficients(lines: Sequence[LineKeys], signals: Collection[str]) -> None:
    """Say where a term belongs that was written as a coefficient which depends on a signal."""
    for line in lines:
        names = {*signals, *(w.name.rpartition(".")[2] for w in line.w)} - {
            *line.scope.names,
            *CONSTANTS,
            "z",
        }
        for key in ("Lambda", "A", "C1"):
            for name in sorted(names & names_in(line.keys.get(key))):
                cure = "write the whole term under `source`"
                if key == "Lambda":
                    cure = "wave speeds stay constant, so give its value at the operating point"
                raise PlantError(f"{line.prefix}{key}: cannot depend on the signal {name}; {cure}")


def _check_shape(model: Model) -> None:
    """Refuse now what would otherwise pass for a plant with no steady state."""
    for line in model.lines:
        with located(f"plant.{line.keys.prefix}"):
            line.pde.segments(line.pde.edges(()), mirrored=False)
    for kind, group in (("boundary", "w"), ("ode", "xi")):
        count, wanted = sum(e.kind == kind for e in model.equations), len(model.named.get(group, ()))
        if count != wanted:
            raise PlantError(
                f"plant.{kind}: has {count} equation(s); give one for each of the {wanted} in signals.{group}"
            )


def _condition(model: Model, key: str, value: object) -> Condition:
    readings = dict(zip((y.name for y in model.named.get("y", ())), model.sensors, strict=False))
    with located(f"operating_point: {brief(key)}: "):
        term = model.words.terms.get(key)  # a distributed variable's bare name has no other meaning
        is_reading = key in readings and (term is None or term.kind == "w")
        program = readings[key].program if is_reading else model.compiled(parse(key))
        if not program.inputs or any(term.kind == "rate" for term in program.inputs):
            raise PlantError('is not a signal; name an input, a state, a measurement, or one such as "p(0)"')
        return Condition(key, program, model.words.scope.number(value), given=True)


def _guess(model: Model, table: Mapping[str, Any]) -> dict[Term, float]:
    guess, terms = {}, model.words.terms
    for key, entry in table.items():
        # TOML reads trunk.p as a table within a table.
        own = {f"{key}.{k}": x for k, x in entry.items()} if isinstance(entry, Mapping) else {key: entry}
        for name, value in own.items():
            with located(f"operating_point.guess.{name}: "):
                if name not in terms:
                    raise PlantError(f"is not a signal; {suggestion(name, terms)}")
                guess[terms[name]] = model.words.scope.number(value)
    return guess
