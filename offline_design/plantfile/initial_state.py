"""The profile that `emulator.x0` gives each line."""

from collections.abc import Mapping, Sequence
from typing import Any

from offline_design.errors import PlantError, located, suggestion
from offline_design.expressions.coefficients import Coefficient, coefficient
from offline_design.expressions.parameters import segment_scope
from offline_design.expressions.scope import Scope
from offline_design.plant.domain import Domain, check_finite
from offline_design.plant.network import Line


def initial_profiles(
    x0: Any, lines: Sequence[Line], scope: Scope, parameters: Mapping[str, Any]
) -> tuple[Coefficient, ...]:
    """For a network, `x0` is a table with a list for each segment that is not at rest, or one list."""
    if not lines[0].name:
        return (_profile("emulator.x0", x0, lines[0], scope),)
    names = [line.name for line in lines]
    if isinstance(x0, list) and len(x0) == lines[-1].variables.stop:
        x0 = {line.name: x0[line.variables] for line in lines}
    if not isinstance(x0, Mapping | None):
        raise PlantError(f"emulator.x0: give a list for each segment, as in x0 = {{ {names[0]} = [...] }}")
    for name in (name for name in x0 or {} if name not in names):
        raise PlantError(f"emulator.x0.{name}: is not a segment; {suggestion(name, names)}")
    profiles = []
    for line in lines:
        key, given = f"emulator.x0.{line.name}", (x0 or {}).get(line.name)
        with located(f"{key}: "):
            own = segment_scope(scope, parameters, line.length, given)
        profiles.append(_profile(key, given, line, own))
    return tuple(profiles)


def _profile(key: str, given: Any, line: Line, scope: Scope) -> Coefficient:
    profile = coefficient(key, given, scope, (line.n,), "one for each distributed variable")
    check_finite(key, profile, Domain.of(line.length, ()))
    return profile
