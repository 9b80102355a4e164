"""The [scenario] section: faults and disturbances. The same classes build a scenario in Python."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, ValidationInfo, model_validator

from offline_design.errors import PlantError, brief, suggestion
from offline_design.plantfile.sections.base import (
    Integer,
    NonNegative,
    Number,
    Positive,
    Section,
    Vector,
    listed,
)

MAX_FAULTS = 256


def _channel(given: object) -> int | str:
    if isinstance(given, str) or (isinstance(given, int) and not isinstance(given, bool) and given >= 1):
        return given
    raise PlantError(f"is {brief(given)}; give a channel's name, or its number counted from 1")


Channels = Annotated[
    tuple[Annotated[int | str, PlainValidator(_channel)], ...], BeforeValidator(listed), Field(min_length=1)
]
Sizes = Annotated[tuple[NonNegative, ...], BeforeValidator(listed)]
Probability = Annotated[Number, Field(ge=0, le=1)]


class Fault(Section):
    """Acts from `start` until just before `end`, in seconds of the plant's time."""

    place: ClassVar[str]
    kind: str
    start: NonNegative = 0.0
    end: Positive | None = None

    @model_validator(mode="after")
    def _ends_after_start(self) -> Self:
        if self.end is not None and self.end <= self.start:
            raise PlantError(f"ends at {self.end:g} s but starts at {self.start:g} s; make end the later one")
        return self


class SensorFault(Fault):
    """Changes y on `channels` (default: all). A value is one for all of them, or one for each."""

    place = "sensor"
    channels: Channels | None = None


class Noise(SensorFault):
    """Adds white Gaussian noise."""

    kind: Literal["noise"] = "noise"
    std: Sizes


class Bias(SensorFault):
    """Adds a constant."""

    kind: Literal["bias"] = "bias"
    value: Vector


class Quantisation(SensorFault):
    """Rounds to the nearest multiple of `step`, unless that is zero."""

    kind: Literal["quantisation"] = "quantisation"
    step: Sizes


class Stuck(SensorFault):
    """Reads `value`, or else keeps the last reading before `start`."""

    kind: Literal["stuck"] = "stuck"
    value: Vector | None = None


class Dropout(Fault):
    """The sensor gives no sample at a tick."""

    place = "sensor"
    kind: Literal["dropout"] = "dropout"
    probability: Probability = 1.0


class ActuatorFault(Fault):
    """Changes u on `channels`. Only if it is `reported` does the controller learn the changed input."""

    place = "actuator"
    channels: Channels | None = None
    reported: bool = False


class Saturation(ActuatorFault):
    """Clamps to `low` and `high`."""

    kind: Literal["saturation"] = "saturation"
    low: Vector | None = None
    high: Vector | None = None

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.low is None and self.high is None:
            raise PlantError("has no limit; give low, high or both")
        return self


class Lag(ActuatorFault):
    """Follows u as a first-order system, whose time constant is in seconds."""

    kind: Literal["lag"] = "lag"
    time_constant: Sizes


class DeadZone(ActuatorFault):
    """Gives zero while the size of u is at most `width`, and that much less than u beyond."""

    kind: Literal["dead_zone"] = "dead_zone"
    width: Sizes


class Gain(ActuatorFault):
    """Multiplies by `factor`."""

    kind: Literal["gain"] = "gain"
    factor: Vector


class Failure(ActuatorFault):
    """Gives `value`, or else jams at the last input before `start`."""

    kind: Literal["failure"] = "failure"
    value: Vector | None = None


class DeadTime(Fault):
    """Every input reaches the plant `seconds` later than is reported. Fractions of a tick count.

    If it is `declared`, the emulator tells the host of it, as a board does of its converters' delay.
    """

    place = "actuator"
    kind: Literal["dead_time"] = "dead_time"
    seconds: NonNegative
    declared: bool = False


class Disturbance(Fault):
    """Adds `value` and white noise of `std` to u ("input"), to waves ("far_end") or to xi' ("ode").

    With `frequency_hz`, `value` is the amplitude of a sine that begins at `start`.
    """

    place = "disturbance"
    kind: Literal["disturbance"] = "disturbance"
    at: Literal["input", "far_end", "ode"] = "input"
    channels: Channels | None = None
    value: Vector = (0.0,)
    std: Sizes = (0.0,)
    frequency_hz: NonNegative = 0.0


class LinkFault(Fault):
    """Acts on the samples ("to_host"), on the commands ("to_plant") or on both."""

    place = "link"
    direction: Literal["both", "to_host", "to_plant"] = "both"


class Loss(LinkFault):
    """A frame vanishes."""

    kind: Literal["loss"] = "loss"
    probability: Probability = 1.0


class Corruption(LinkFault):
    """One bit of a frame flips."""

    kind: Literal["corruption"] = "corruption"
    probability: Probability = 1.0


class Delay(LinkFault):
    """Each frame takes `seconds` longer."""

    kind: Literal["delay"] = "delay"
    seconds: NonNegative


class Jitter(LinkFault):
    """Each frame takes up to `seconds` longer, evenly at random. Frames keep their order."""

    kind: Literal["jitter"] = "jitter"
    seconds: NonNegative


class BaudLimit(LinkFault):
    """Frames queue for a wire of this speed, at ten bits a byte."""

    kind: Literal["baud_limit"] = "baud_limit"
    baud: Annotated[Number, Field(ge=1)]


class Disconnection(Fault):
    """Nothing passes either way. With `hang_up` the port vanishes for good, as a USB cable's does."""

    place = "link"
    kind: Literal["disconnection"] = "disconnection"
    hang_up: bool = False


class PortFault(Fault):
    """A fault of the emulator's port or timer. It acts in real time, and on every byte."""

    place = "port"


class LastingPortFault(PortFault):
    """It is there before the first tick, and stays."""

    @model_validator(mode="after")
    def _has_no_window(self) -> Self:
        if self.start or self.end is not None:
            raise PlantError(f"{self.kind} lasts for the whole run; leave out start and end")
        return self


class Batching(LastingPortFault):
    """Bytes wait for the next of the batches that leave every `seconds`, as on USB."""

    kind: Literal["batching"] = "batching"
    seconds: Annotated[Number, Field(ge=1e-5, le=0.255)]
    direction: Literal["both", "to_host", "to_plant"] = "to_host"


class ClockError(LastingPortFault):
    """The board's timer makes `factor` times the ticks that it should."""

    kind: Literal["clock_error"] = "clock_error"
    factor: Annotated[Number, Field(ge=0.01, le=100)]


class Bootloader(LastingPortFault):
    """Swallows each host's first `seconds`. If it `restarts`, every byte starts that time again."""

    kind: Literal["bootloader"] = "bootloader"
    seconds: Annotated[Number, Field(gt=0, le=3600)]
    restarts: bool = False


class SecondReader(PortFault):
    """Another process opens the port, if it can, and reads it as a terminal program does."""

    kind: Literal["second_reader"] = "second_reader"


class Replug(PortFault):
    """The port vanishes at `start`, and comes back `seconds` later under another name."""

    kind: Literal["replug"] = "replug"
    seconds: Annotated[Number, Field(ge=0, le=3600)] = 1.0

    @model_validator(mode="after")
    def _has_no_end(self) -> Self:
        if self.end is not None:
            raise PlantError("replug has no end; give the time that the port is away as seconds")
        return self


class Mismatch(Fault):
    """The plant has other values for some of the file's [parameters] than the design had."""

    place = "plant"
    kind: Literal["mismatch"] = "mismatch"
    parameters: dict[str, Number]


class WaveSpeed(Fault):
    """Every speed in Lambda is `factor` times the design's."""

    place = "plant"
    kind: Literal["wave_speed"] = "wave_speed"
    factor: Annotated[Number, Field(ge=0.01, le=100)]


KINDS: dict[str, type[Fault]] = {
    kind.model_fields["kind"].default: kind
    for kind in (
        *(Noise, Bias, Quantisation, Stuck, Dropout),
        *(Saturation, Lag, DeadZone, Gain, Failure, DeadTime, Disturbance),
        *(Loss, Corruption, Delay, Jitter, BaudLimit, Disconnection, Mismatch, WaveSpeed),
        *(Batching, ClockError, Bootloader, SecondReader, Replug),
    )
}


def _fault(given: Any, info: ValidationInfo) -> Fault:
    if isinstance(given, Fault) and given.kind in KINDS:
        return given
    if not isinstance(given, Mapping) or "kind" not in given:
        raise PlantError(f'has no kind; write a table with kind = "..." and one of {", ".join(KINDS)}')
    kind = str(given["kind"])
    if kind not in KINDS:
        raise PlantError(f"{brief(kind)} is not a kind of fault; {suggestion(kind, KINDS)}")
    return KINDS[kind].model_validate(given, context=info.context)


class Scenario(Section):
    """`seed` makes every random fault repeatable. Faults on one signal act in the order of the list."""

    seed: Annotated[Integer, Field(ge=0, lt=2**63)] = 0
    faults: Annotated[
        tuple[Annotated[Fault, PlainValidator(_fault)], ...],
        BeforeValidator(listed),
        Field(max_length=MAX_FAULTS),
    ] = ()
