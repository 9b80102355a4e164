"""Reads a campaign file together with the target that it names."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hil.campaigns.plan import Plan
from hil.targets import Target, TargetLike, examples
from hil.version import version
from offline_design.errors import PlantError, brief, located
from offline_design.plantfile.document import MAX_FILE_BYTES, merged, read_document
from offline_design.plantfile.sections.scenario import Scenario
from runtime.compensator import Compensator
from runtime.files.text import read_text

CampaignLike = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Campaign:
    """A plan with its target. `source` names it in messages, and `files` are those that it reads."""

    plan: Plan
    target: Target
    source: str
    files: list[Path]

    def fingerprint(self) -> dict[str, str]:
        """A digest of each thing that the results depend on. Comments and layout are not among them."""
        plan, target = self.plan, self.target
        stated = {key: value for key, value in plan.document.items() if key not in ("target", "name")}
        plant: list[Any] = [target.compensator.to_bytes().hex()] if target.is_stored else []
        if plan.spec:
            plant += [read_document(plan.spec.text), plan.spec.tables]
        if not target.is_stored:  # a controller or a linear plant may come from files of its own
            files = target.files[1:] if plan.spec else target.files
            plant += [
                path.read_bytes().hex() for path in files if path.suffix.lower() != ".csv" or not plan.spec
            ]
        return {
            "the campaign": _digest([stated, [variable.name for variable in plan.variables]]),
            "the plant or its compensator": _digest(plant),
            "the version of pdeloop": version(),
        }

    def designed(self) -> Compensator:
        """The one compensator of all cases."""
        compensator = self.target.compensator
        with located(f"{self.source}: "):
            self.plan.check_fit(compensator)
        return compensator


def read_campaign(given: CampaignLike) -> Campaign:
    """Read a campaign file, or a dictionary with its keys."""
    source = "campaign" if isinstance(given, Mapping) else os.fspath(given)
    with located(f"{source}: "):
        if isinstance(given, Mapping):
            keys, files = dict(given), []
            named = keys.pop("target", None)
        else:
            keys, files = read_document(read_text(given, MAX_FILE_BYTES, names=True)), [Path(given)]
            named = _beside(Path(given), keys.pop("target", None))
        if named is None:
            raise PlantError("target: is missing; name a plant file, a compensator file or an example")
        with located("target: "):
            target = Target(named)
            plant = target.spec if target.has_spec else target.compensator
        if isinstance(faults := keys.get("scenario"), Scenario | list | tuple):
            keys["scenario"] = {"faults": faults.faults if isinstance(faults, Scenario) else faults}
        return Campaign(Plan(merged({}, keys), plant), target, source, [*files, *target.files])


def _beside(file: Path, target: object) -> "TargetLike | None":
    if target is None:
        return None
    if not isinstance(target, str):
        raise PlantError(f"target: is {brief(target)}; give a file's name in quotes")
    path = file.parent / target
    return examples()[target] if target in examples() and not path.is_file() else path


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()
