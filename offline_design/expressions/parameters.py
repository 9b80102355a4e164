"""The [parameters] of a plant file, which may refer to each other in any order."""

import graphlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

from offline_design.errors import PlantError, brief, located
from offline_design.expressions.scope import Scope
from offline_design.expressions.syntax import NAME, SUPERSCRIPT, parse

MAX_PARAMETERS = 500


def define(scope: Scope, parameters: Mapping[str, Any], length: object | None) -> None:
    """Give `scope` the value of each parameter, and of `length`, which is that of [plant] if it has one."""
    if len(parameters) > MAX_PARAMETERS:
        raise PlantError(f"parameters: there are {len(parameters)}, over the limit of {MAX_PARAMETERS}")
    given = {"length": 1.0 if length is None else length, **parameters}
    keys = {"length": "plant.length", **{name: f"parameters.{name}" for name in parameters}}
    uses = {}
    for name, value in given.items():
        if name == "z" or not re.fullmatch(NAME, name) or SUPERSCRIPT.search(name):
            raise PlantError(
                f"parameters: {brief(name)} cannot be a name; use letters, digits and _, and not z alone"
            )
        with located(f"{keys[name]}: "):
            uses[name] = sorted(set(_names(value)) & given.keys())
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise PlantError(
            f"{keys[cycle[0]]}: depends on itself ({' -> '.join(cycle)}); give one of these a number"
        ) from None
    # The length comes as early as it can, since name(z) is held against it.
    early = {"length"}
    for name in reversed(order):
        early.update(uses[name] if name in early else ())
    for name in sorted(order, key=lambda name: name not in early):
        with located(f"{keys[name]}: "):
            scope.names[name] = (scope.number if name == "length" else scope.entry)(given[name])
            if name == "length" and not scope.number(scope.names[name]) > 0:
                raise PlantError(f"is {scope.names[name]}; give a positive length")
    with located("plant.length: "):
        if length is not None and scope.number(length) != scope.names["length"]:
            raise PlantError(
                'differs from the parameter called length; write length = "length", or rename it'
            )


def define_shared(scope: Scope, parameters: Mapping[str, Any]) -> None:
    """For a network: give `scope` the parameters that do not depend on `length`, which each segment has."""
    if "length" in parameters:
        raise PlantError("parameters.length: in a network, each segment has its own; rename the parameter")
    uses, local = _uses(parameters), {"length"}
    while more := {name for name, used in uses.items() if used & local} - local:
        local |= more
    define(scope, {name: value for name, value in parameters.items() if name not in local}, None)
    del scope.names["length"]
    scope.local = frozenset(local)


def segment_scope(shared: Scope, parameters: Mapping[str, Any], length: float, given: object) -> Scope:
    """`shared`, with this `length` and those of the other parameters that the entries in `given` use."""
    scope = Scope(dict(shared.names), shared.measured)
    local = {name: value for name, value in parameters.items() if name in shared.local}
    uses, needed = _uses(local), set(_names(given)) & local.keys()
    while more := set().union(*(uses[name] for name in needed)) & local.keys() - needed:
        needed |= more
    define(scope, {name: local[name] for name in local if name in needed}, length)
    return scope


def _uses(parameters: Mapping[str, Any]) -> dict[str, set[str]]:
    uses = {}
    for name, value in parameters.items():
        with located(f"parameters.{name}: "):
            uses[name] = set(_names(value))
    return uses


def _names(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield from parse(value).names()
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _names(item)
    elif isinstance(value, Mapping):
        yield "length"
        for key in ("pieces", "breaks", "scale", "z_scale"):
            yield from _names(value.get(key))
