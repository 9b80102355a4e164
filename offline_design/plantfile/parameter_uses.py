"""Which of a plant file's [parameters] reach what, so that a change which would do nothing is refused."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import lru_cache

from offline_design.errors import PlantError
from offline_design.expressions.syntax import parse
from offline_design.plantfile.document import read_document

DESIGNED = ("design", "controller", "loop", "reference", "operating_point")  # what makes the compensator
_WORDS = ("kind", "name", "signal", "reason", "channels", "direction", "model", "table", "outputs")


class ParameterUses:
    """`defined` holds the expression of each parameter, and of `length`."""

    def __init__(self, text: str) -> None:
        self.document = read_document(text)
        self.defined = dict(self.document.get("parameters", {}))
        self.defined.setdefault("length", self.document.get("plant", {}).get("length"))

    def of(self, given: object, fixed: Collection[str] = ()) -> set[str]:
        """The names that `given` depends on, also through other parameters, unless those are `fixed`."""
        found = names_in(given)
        while more := names_in([self.defined.get(name) for name in found if name not in fixed]) - found:
            found |= more
        return found

    def of_plant(self, fixed: Collection[str] = ()) -> set[str]:
        """The names that the emulated plant and its initial state depend on."""
        sections = [self.document.get(key) for key in ("plant", "linear_plant", "emulator")]
        x0 = self.document.get("emulator", {}).get("x0")
        sections += x0.values() if isinstance(x0, Mapping) else ()  # a segment may be named like a keyword
        return self.of([*sections, "length"] if "plant" in self.document else sections, fixed)

    def of_point_alone(self, fixed: Collection[str]) -> set[str]:
        """The names that move the operating point, and leave the plant's equations as they are."""
        return self.of(self.document.get("operating_point"), fixed) - self.of_plant(fixed)

    def designed_with(self, name: str) -> str | None:
        """A section of the design that depends on `name`, if there is one."""
        return next((key for key in DESIGNED if name in self.of(self.document.get(key))), None)

    def check_uncertain(self, uncertain: Collection[str]) -> None:
        """Refuse a range for a parameter that the plant's equations do not depend on."""
        equations = [self.document.get("plant"), self.document.get("operating_point"), "length"]
        for name in (name for name in uncertain if name not in self.of(equations, uncertain)):
            through = [other for other in uncertain if name in self.of(self.defined[other])]
            cause = "the plant does not depend on it"
            if through and name in self.of(equations):
                cause = f"the plant depends on it only through {through[0]}, which has a range of its own"
            raise PlantError(f"parameters.{name}: {cause}, so its range would change nothing; leave it out")

    def check_changes(self, changed: Mapping[str, object], before: Mapping[str, float]) -> None:
        """Refuse a new value for a parameter that the emulated plant does not depend on."""
        used = self.of_plant(changed)
        for name in (name for name in changed if name in before and name not in used):
            if changed[name] != before[name]:
                section = self.designed_with(name)
                raise PlantError(
                    f"parameters.{name}: the plant does not depend on it, "
                    + (f"and [{section}] stays as designed, " if section else "")
                    + "so it would change nothing; leave it out, or change it in the plant file"
                )


@lru_cache(maxsize=4)
def parameter_uses(text: str) -> ParameterUses:
    """The uses in the plant file with this text."""
    return ParameterUses(text)


def names_in(given: object) -> set[str]:
    """The names in the expressions and equations anywhere in `given`."""
    if isinstance(given, Mapping):
        given = [item for key, item in given.items() if key not in _WORDS or not isinstance(item, str | list)]
    if isinstance(given, list | tuple):
        return {name for item in given for name in names_in(item)}
    names: set[str] = set()
    for side in given.split("=") if isinstance(given, str) else ():
        with suppress(PlantError):  # whoever reads it as a number refuses it
            names.update(parse(side).names())
    return names
