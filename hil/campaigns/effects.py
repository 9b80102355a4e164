"""Refuses a campaign's variable that would not do what it says."""

from collections.abc import Mapping, Set
from typing import Any, NamedTuple

from offline_design.errors import PlantError, suggestion
from offline_design.plantfile.parameter_uses import ParameterUses
from offline_design.plantfile.spec import Spec


class Mentions(NamedTuple):
    """The tables besides the plant whose expressions may name a variable."""

    faults: Any
    criteria: Any
    inherited: bool  # the faults are the plant file's


def check_names(varied: Set[str], uses: ParameterUses, spec: Spec | None) -> None:
    """Refuse a variable with the name of something in the plant file that cannot be changed."""
    defined = uses.document.get("parameters", {})
    for name in varied:
        if name in defined and spec and name not in spec.parameters:
            on = "z or on a segment's length" if spec.plant.lines[0].name else "z"
            raise PlantError(f"vary.{name}: depends on {on}; vary a constant that it is made of")
        if name in defined and not spec and name in uses.of_plant():
            raise PlantError(f"vary.{name}: a linear plant's parameters cannot be varied; use a fault")
        if name == "length" and name not in defined and spec:
            raise PlantError("vary.length: is not one of [parameters]; make the length one, and vary it")


def check_drawn(drawn: Set[str], taken: Mapping[str, int], mentions: Mentions) -> None:
    """Refuse to draw a parameter from the uncertain set if a mismatch has `taken` it for the whole run."""
    for name in sorted(drawn & taken.keys()):
        raise PlantError(
            f"uncertainty: a draw of {name} would change nothing, since "
            + "the plant file's " * mentions.inherited
            + f"scenario.faults[{taken[name]}] sets it for the whole run; take it out of that mismatch"
        )


def check_effects(
    varied: Set[str],
    uses: ParameterUses,
    spec: Spec | None,
    mentions: Mentions,
    taken: Mapping[str, int],
    moving: Set[str],
) -> set[str]:
    """Refuse a variable that changes nothing. Returns those that change the plant themselves.

    `taken` has the parameters that a mismatch sets for the whole run, each with that fault's number.
    `moving` has those that move the operating point.
    """
    in_plant = uses.of_plant({*varied, *taken}) & (spec.parameters if spec else {}).keys()
    stated = uses.of([mentions.faults, mentions.criteria], varied)
    for name in varied - moving:
        if name in taken:
            if name not in uses.of(mentions.faults[taken[name] - 1]["parameters"][name], varied):
                raise PlantError(
                    f"vary.{name}: would change nothing, since "
                    + "the plant file's " * mentions.inherited
                    + f"scenario.faults[{taken[name]}] sets it for the whole run; "
                    "take it out of that mismatch"
                )
        elif name not in in_plant and (section := uses.designed_with(name)):
            raise PlantError(
                f"vary.{name}: would not change [{section}], which stays as designed, and the plant does "
                "not use it; make a campaign for each value, or give the variable a name of its own"
            )
        elif name not in in_plant | stated:
            raise PlantError(
                f"vary.{name}: is used neither by the plant nor by a fault or a criterion, so it would "
                f"change nothing; {suggestion(name, sorted(in_plant | stated))}"
            )
    return (in_plant & set(varied)) - taken.keys()
