"""The variables and the faults with which a campaign draws its cases from the plant's [uncertainty]."""

from collections.abc import Collection, Mapping
from typing import Any

from hil.campaigns.variables import Variable
from offline_design.errors import PlantError
from offline_design.plantfile.spec import Spec

# The dot keeps each name apart from every parameter's. Each is a kind of fault, and that fault's key.
ERRORS = {
    "uncertainty.wave_speed": ("wave_speed", "factor"),
    "uncertainty.gain": ("gain", "factor"),
    "uncertainty.delay_s": ("dead_time", "seconds"),
}


def set_variables(spec: Spec | None, varied: Collection[str]) -> list[Variable]:
    """A uniform draw for each range of the set, but for a parameter that is `varied` already."""
    if spec is None or not (given := spec.uncertainty).is_used:
        raise PlantError(
            "uncertainty: the target has no [uncertainty] to draw from; add one to its plant file, "
            "or remove this key"
        )
    errors = zip(ERRORS, (given.wave_speed, given.gain, (0.0, given.delay_s)), strict=True)
    ranges = {name: ends for name, ends in errors if ends[0] < ends[1]}
    ranges |= {name: ends for name, ends in given.parameters.items() if name not in varied}
    return [Variable(name, "uniform", tuple(ends)) for name, ends in ranges.items()]


def set_faults(values: Mapping[str, float]) -> list[dict[str, Any]]:
    """The faults that give the emulated plant a case's wave speed, gain and delay."""
    return [{"kind": kind, key: values[name]} for name, (kind, key) in ERRORS.items() if name in values]
