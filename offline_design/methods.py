"""Chooses the design method for a Spec, and attaches the verdict to what it gives."""

import os
from dataclasses import replace
from pathlib import Path

from offline_design.analysis import Judge
from offline_design.backstepping.gains.result import Gains
from offline_design.backstepping.method import realise
from offline_design.errors import PlantError, located
from offline_design.linear.from_file import given_controller
from offline_design.models.matched import matched_plant
from offline_design.plantfile.spec import Spec
from runtime.compensator import Compensator


def discretise(spec: Spec, gains: Gains | None = None) -> Compensator:
    """The compensator for `spec`, with its set points and its verdict against the exact PDE.

    `gains` come from `design(spec)`. Without them, the file's [controller] is taken.
    """
    judge = Judge(spec)
    compensator = _given(spec) if gains is None else realise(spec, gains, judge)
    with located(f"{spec.source}: "):
        compensator = spec.reference.limited(compensator)
    return replace(compensator, verdict=judge.verdict(compensator).as_dict())


def _given(spec: Spec) -> Compensator:
    n_y, n_u = spec.plant.n_y, spec.plant.n_u
    with located(f"{spec.source}: "):
        if not spec.controller.is_used:
            raise PlantError("has no [controller], so it needs gains; call discretise(spec, design(spec))")
        compensator = given_controller(
            spec.controller, spec.loop, spec.reference, spec.source, spec.tables, n_y=n_y
        )
        if compensator.n_u != n_u:
            raise PlantError(f"controller: has {compensator.n_u} output(s); give {n_u}, one for each input")
    plant_model = matched_plant(spec) if spec.emulator.model == "matched" else None
    return compensator.copy(plant_model=plant_model, **spec.identity | {"tables": compensator.tables})


def plot_design(folder: str | os.PathLike[str], spec: Spec, gains: Gains) -> list[Path]:
    """Write the method's own pictures of a design into `folder`."""
    from offline_design.backstepping import plots

    return plots.plot_design(folder, spec, gains)
