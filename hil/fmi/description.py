"""An FMU's variables, and its modelDescription.xml."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from hil.fmi.units import in_base_units
from hil.version import version

SOURCE = "pdl_fmu.c"
SWITCH = "follow_schedule"
_RESERVED = ("time", SWITCH)


@dataclass(frozen=True)
class Variable:
    """A real variable. `group` goes before its name if that is taken."""

    name: str
    unit: str
    causality: Literal["parameter", "input", "output"]
    group: str
    description: str
    start: float = 0.0
    is_direct: bool = False  # an output that depends on the inputs of the same instant


@dataclass(frozen=True)
class Description:
    """The variables are in the order of their value references: parameters, inputs, outputs."""

    name: str
    role: str
    summary: str
    rate_hz: float
    variables: Sequence[Variable]
    has_switch: bool = False

    @property
    def identifier(self) -> str:
        """The name of the binary, which must also be a name in C and in Modelica."""
        stem = "_".join(re.findall(r"[A-Za-z0-9]+", self.name))[:40].rstrip("_")
        return f"{stem if stem[:1].isalpha() else f'pdeloop_{stem}'.rstrip('_')}_{self.role}"

    def listed(self) -> list[dict[str, str]]:
        """The name, unit and causality of each variable."""
        rows = [(variable.name, variable.unit, variable.causality) for variable in self.variables]
        rows += [(SWITCH, "", "parameter")] if self.has_switch else []
        return [{"name": name, "unit": unit, "causality": causality} for name, unit, causality in rows]

    def xml(self, guid: str) -> bytes:
        root = Element(
            "fmiModelDescription",
            fmiVersion="2.0",
            modelName=_plain(self.name) or self.identifier,
            guid=guid,
            description=self.summary,
            generationTool=f"pdeloop {version()}",
            variableNamingConvention="flat",
        )
        abilities = ("canHandleVariableCommunicationStepSize", "canNotUseMemoryManagementFunctions")
        able = dict.fromkeys((*abilities, "canGetAndSetFMUstate", "canSerializeFMUstate"), "true")
        kind = SubElement(root, "CoSimulation", {"modelIdentifier": self.identifier, **able})
        SubElement(SubElement(kind, "SourceFiles"), "File", name=SOURCE)
        _add_units(root, (variable.unit for variable in self.variables))
        categories = SubElement(root, "LogCategories")
        for category in ("logStatusWarning", "logStatusError"):
            SubElement(categories, "Category", name=category)
        SubElement(root, "DefaultExperiment", startTime="0", stepSize=_number(1 / self.rate_hz))
        self._add_variables(SubElement(root, "ModelVariables"))
        self._add_structure(SubElement(root, "ModelStructure"))
        indent(root)
        return b'<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, encoding="unicode").encode()

    def _add_variables(self, parent: Element) -> None:
        for reference, variable in enumerate(self.variables):
            scalar = _scalar(parent, variable.name, reference, variable.causality, variable.description)
            real = SubElement(scalar, "Real", {"unit": variable.unit} if variable.unit else {})
            if variable.causality != "output":
                real.set("start", _number(variable.start))
        if self.has_switch:
            meaning = "Follow the plant file's schedule, and not the set-point inputs"
            SubElement(_scalar(parent, SWITCH, 0, "parameter", meaning), "Boolean", start="true")

    def _add_structure(self, parent: Element) -> None:
        numbered = list(enumerate(self.variables, 1))
        inputs = [index for index, variable in numbered if variable.causality == "input"]
        parameters = [index for index, variable in numbered if variable.causality == "parameter"]
        parameters += [len(numbered) + 1] * self.has_switch
        for tag, always in (("Outputs", []), ("InitialUnknowns", parameters)):
            unknowns = SubElement(parent, tag)
            for index, variable in numbered:
                if variable.causality == "output":
                    known = " ".join(map(str, sorted(always + inputs * variable.is_direct)))
                    SubElement(unknowns, "Unknown", index=str(index), dependencies=known)


def with_own_names(variables: Sequence[Variable]) -> list[Variable]:
    """The same variables, each with a name of its own. Those of y and u have the first claim to theirs."""
    named = [replace(v, name=_plain(v.name) or v.group, unit=_plain(v.unit)) for v in variables]
    wanted, taken = {variable.name for variable in named}, set(_RESERVED)
    for i in sorted(range(len(named)), key=lambda i: named[i].group not in ("y", "u")):
        name = named[i].name
        if name in taken:
            name = stem = f"{named[i].group}_{name}"
            count = 1
            while name in taken or name in wanted:
                name = f"{stem}_{(count := count + 1)}"
        taken.add(name)
        named[i] = replace(named[i], name=name)
    return named


def _scalar(parent: Element, name: str, reference: int, causality: str, description: str) -> Element:
    attributes = {"name": name, "valueReference": str(reference), "description": description}
    variability = "fixed" if causality == "parameter" else "continuous"
    return SubElement(parent, "ScalarVariable", attributes, causality=causality, variability=variability)


def _add_units(root: Element, units: Iterable[str]) -> None:
    if names := sorted(set(units) - {""}):
        definitions = SubElement(root, "UnitDefinitions")
        for name in names:
            unit = SubElement(definitions, "Unit", name=name)
            if meaning := in_base_units(name):
                exponents = {base: str(exponent) for base, exponent in meaning[1].items()}
                SubElement(unit, "BaseUnit", exponents, factor=f"{meaning[0]:.15g}")


def _plain(text: str) -> str:
    """`text` on one line, without the characters that XML cannot hold."""
    return " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())


def _number(value: float) -> str:
    return repr(float(value))
