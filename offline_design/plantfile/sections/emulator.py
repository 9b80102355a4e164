"""The [emulator] section: the model that stands in for the plant, and its initial state."""

from typing import Annotated, Literal

from pydantic import Field

from offline_design.plantfile.sections.base import Entries, Integer, Section, Vector


class EmulatorSection(Section):
    """`x0` is in the user's variables; `Spec` checks it and `xi0`, and turns it into Riemann variables."""

    model: Literal["independent", "matched"] = "independent"
    refine: Annotated[Integer, Field(ge=1, le=16)] = 1
    linear: bool = False
    x0: Entries | None = None
    xi0: Vector | None = None
