"""The [loop] section: the rate, the latency, the limits and the realisation."""

from typing import Annotated, Any, Literal

from pydantic import Field

from offline_design.errors import PlantError
from offline_design.plant.network import Network
from offline_design.plantfile.sections.base import Integer, Number, Positive, Section, Vector
from runtime.compensator.limits import KEYS, Limits
from runtime.errors import InputError


class LoopSection(Section):
    """A limit is one value for all channels, or one for each. `Limits` holds the defaults."""

    rate_hz: Annotated[Number, Field(ge=0.01, le=1_000_000)] = 1000.0
    latency_ticks: Annotated[Integer, Field(ge=0, le=1024)] = 1
    realisation: Literal["auto", "state_space", "delay_line"] = "auto"
    states: Annotated[Integer, Field(gt=0)] | None = None
    u_min: Vector | None = None
    u_max: Vector | None = None
    u_safe: Vector | None = None
    u_rate_max: Vector | None = None
    y_min: Vector | None = None
    y_max: Vector | None = None
    max_missed: Integer | None = None
    max_consecutive_missed: Integer | None = None
    watchdog_s: Positive | None = None

    @property
    def limits(self) -> dict[str, Any]:
        """The safety keys that were given, as a compensator stores them."""
        return self.model_dump(mode="json", include=set(KEYS), exclude_none=True)

    def check(self, plant: Network) -> None:
        self.check_limits(plant.n_y, plant.n_u)

    def check_limits(self, n_y: int, n_u: int) -> None:
        """Hold the limits against the numbers of channels."""
        try:
            Limits.read(self.limits, n_y, n_u, self.rate_hz, self.latency_ticks)
        except InputError as error:
            raise PlantError(str(error)) from None
