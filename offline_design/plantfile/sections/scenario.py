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
    """The base of all faults, which act over a window of the plant's time.

    Parameters
    ----------
    kind : str
        Its name in a plant file. Each subclass sets its own.
    start : float, default 0
        The time from which it acts, in seconds.
    end : float, optional
        The time just before which it stops. The default is never.
    """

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
    """A sensor adds white Gaussian noise.

    Parameters
    ----------
    std : float or sequence of float
        The standard deviation in the units of y, for all the channels or for each.
    channels : int, str or sequence of them, optional
        Names, or numbers counted from 1. The default is all channels.
    start, end : float, optional
        When it acts, as for `Fault`.
    """

    kind: Literal["noise"] = "noise"
    std: Sizes


class Bias(SensorFault):
    """A sensor adds a constant.

    Parameters
    ----------
    value : float or sequence of float
        The offset in the units of y, for all the channels or for each.
    channels : int, str or sequence of them, optional
        Names, or numbers counted from 1. The default is all channels.
    start, end : float, optional
        When it acts, as for `Fault`.
    """

    kind: Literal["bias"] = "bias"
    value: Vector


class Quantisation(SensorFault):
    """A sensor rounds to the nearest multiple of `step`, unless that is zero.

    Parameters
    ----------
    step : float or sequence of float
        The resolution in the units of y, for all the channels or for each.
    channels : int, str or sequence of them, optional
        Names, or numbers counted from 1. The default is all channels.
    start, end : float, optional
        When it acts, as for `Fault`.
    """

    kind: Literal["quantisation"] = "quantisation"
    step: Sizes


class Stuck(SensorFault):
    """A sensor reads `value`, or else keeps its last reading before `start`.

    Parameters
    ----------
    value : float or sequence of float, optional
        The reading, for all the channels or for each.
    channels : int, str or sequence of them, optional
        Names, or numbers counted from 1. The default is all channels.
    start, end : float, optional
        When it acts, as for `Fault`.
    """

    kind: Literal["stuck"] = "stuck"
    value: Vector | None = None


class Dropout(Fault):
    """The sensor gives no sample at a tick.

    Parameters
    ----------
    probability : float, default 1
        The chance at each tick.
    start, end : float, optional
        When it acts, as for `Fault`.
    """

    place = "sensor"
    kind: Literal["dropout"] = "dropout"
    probability: Probability = 1.0


class ActuatorFault(Fault):
    """Changes u on `channels`. Only if it is `reported` does the controller learn the changed input."""

    place = "actuator"
    channels: Channels | None = None
    reported: bool = False


class Saturation(ActuatorFault):
    """An actuator clamps u.

    Parameters
    ----------
    low, high : float or sequence of float, optional
        The limits in the units of u. Give either or both.
    channels : int, str or sequence of them, optional
        Names, or numbers counted from 1. The default is all channels.
    reported : bool, default False
        Whether the controller learns the changed input.
    start, end : float, optional
        When it acts, as for `Fault`.
    """

    kind: Literal["saturation"] = "saturation"
    low: Vector | None = None
    high: Vector | None = None

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.low is None and self.high is None:
            raise PlantError("has no limit; give low, high or both")
        return self


class Lag(ActuatorFault):
    """An actuator follows u as a first-order system.

    Parameters
    ----------
    time_constant : float or sequence of float
        Seconds, for all the channels or for each.
    channels : int, str or sequence of them, optional
        Names, or numbers counted from 1. The default is all channels.
    reported : bool, default False
        Whether the controller learns the changed input.
    start, end : float, optional
        When it acts, as for `Fault`.
    """

    kind: Literal["lag"] = "lag"
    time_constant: Sizes


class DeadZone(ActuatorFault):
    """An actuator gives zero while the size of u is at most `width`, and that much less than u beyond.

    Parameters
    ----------
    width : float or sequence of float
        Half the zone's span in the units of u, for all the channels or for each.
    channels : int, str or sequence of them, optional
        Names, or numbers counted from 1. The default is all channels.
    reported : bool, default False
        Whether the controller learns the changed input.
    start, end : float, optional
        When it acts, as for `Fault`.
    """

    kind: Literal["dead_zone"] = "dead_zone"
    width: Sizes


class Gain(ActuatorFault):
    """An actuator multiplies u.

    Parameters
    ----------
    factor : float or sequence of float
        The factor, for all the channels or for each.
    channels : int, str or sequence of them, optional
        Names, or numbers counted from 1. The default is all channels.
    reported : bool, default False
        Whether the controller learns the changed input.
    start, end : float, optional
        When it acts, as for `Fault`.
    """

    kind: Literal["gain"] = "gain"
    factor: Vector


class Failure(ActuatorFault):
    """An actuator gives `value`, or else jams at its last input before `start`.

    Parameters
    ----------
    value : float or sequence of float, optional
        The input that the plant gets, for all the channels or for each.
    channels : int, str or sequence of them, optional
        Names, or numbers counted from 1. The default is all channels.
    reported : bool, default False
        Whether the controller learns the changed input.
    start, end : float, optional
        When it acts, as for `Fault`.
    """

    kind: Literal["failure"] = "failure"
    value: Vector | None = None


class DeadTime(Fault):
    """Every input reaches the plant later than is reported.

    Parameters
    ----------
    seconds : float
        The delay. Fractions of a tick count.
    declared : bool, default False
        Whether the emulator tells the host of it, as a board does of its converters' delay.
    start, end : float, optional
        When it acts, as for `Fault`.
    """

    place = "actuator"
    kind: Literal["dead_time"] = "dead_time"
    seconds: NonNegative
    declared: bool = False


class Disturbance(Fault):
    """A constant or a sine, and white noise, drive the plant.

    Parameters
    ----------
    at : {"input", "far_end", "ode"}, default "input"
        Whether it is added to u, to the entering waves that no input sets, or to the rate of xi.
    value : float or sequence of float, default 0
        The constant, or the amplitude of the sine.
    std : float or sequence of float, default 0
        The standard deviation of the noise.
    frequency_hz : float, default 0
        If it is above zero, the frequency of a sine that begins at `start`.
    channels : int, str or sequence of them, optional
        Names, or numbers counted from 1. The default is all channels.
    start, end : float, optional
        When it acts, as for `Fault`.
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
    """A frame vanishes.

    Parameters
    ----------
    direction : {"both", "to_host", "to_plant"}, default "both"
        Whether it acts on the samples, which go to the host, on the commands, or on both.
    probability : float, default 1
        The chance for each frame.
    start, end : float, optional
        When it acts, as for `Fault`.
    """

    kind: Literal["loss"] = "loss"
    probability: Probability = 1.0


class Corruption(LinkFault):
    """One bit of a frame flips.

    Parameters
    ----------
    direction : {"both", "to_host", "to_plant"}, default "both"
        Whether it acts on the samples, which go to the host, on the commands, or on both.
    probability : float, default 1
        The chance for each frame.
    start, end : float, optional
        When it acts, as for `Fault`.
    """

    kind: Literal["corruption"] = "corruption"
    probability: Probability = 1.0


class Delay(LinkFault):
    """Each frame takes `seconds` longer.

    Parameters
    ----------
    seconds : float
        The added time.
    direction : {"both", "to_host", "to_plant"}, default "both"
        Whether it acts on the samples, which go to the host, on the commands, or on both.
    start, end : float, optional
        When it acts, as for `Fault`.
    """

    kind: Literal["delay"] = "delay"
    seconds: NonNegative


class Jitter(LinkFault):
    """Each frame takes up to `seconds` longer, evenly at random. Frames keep their order.

    Parameters
    ----------
    seconds : float
        The longest added time.
    direction : {"both", "to_host", "to_plant"}, default "both"
        Whether it acts on the samples, which go to the host, on the commands, or on both.
    start, end : float, optional
        When it acts, as for `Fault`.
    """

    kind: Literal["jitter"] = "jitter"
    seconds: NonNegative


class BaudLimit(LinkFault):
    """Frames queue for a wire of this speed, at ten bits a byte.

    Parameters
    ----------
    baud : float
        Bits a second.
    direction : {"both", "to_host", "to_plant"}, default "both"
        Whether it acts on the samples, which go to the host, on the commands, or on both.
    start, end : float, optional
        When it acts, as for `Fault`.
    """

    kind: Literal["baud_limit"] = "baud_limit"
    baud: Annotated[Number, Field(ge=1)]


class Disconnection(Fault):
    """Nothing passes the link either way.

    Parameters
    ----------
    hang_up : bool, default False
        Whether the port vanishes for good, as that of a pulled USB cable does.
    start, end : float, optional
        When it acts, as for `Fault`.
    """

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
    """Bytes wait for the next of the batches that leave every `seconds`, as on USB.

    Parameters
    ----------
    seconds : float
        The time between two batches.
    direction : {"both", "to_host", "to_plant"}, default "to_host"
        Which bytes wait.
    """

    kind: Literal["batching"] = "batching"
    seconds: Annotated[Number, Field(ge=1e-5, le=0.255)]
    direction: Literal["both", "to_host", "to_plant"] = "to_host"


class ClockError(LastingPortFault):
    """The board's timer makes `factor` times the ticks that it should.

    Parameters
    ----------
    factor : float
        The timer's true rate over its nominal one.
    """

    kind: Literal["clock_error"] = "clock_error"
    factor: Annotated[Number, Field(ge=0.01, le=100)]


class Bootloader(LastingPortFault):
    """A bootloader swallows what each host sends at first.

    Parameters
    ----------
    seconds : float
        How long it listens, from a host's first byte.
    restarts : bool, default False
        Whether every byte starts that time again.
    """

    kind: Literal["bootloader"] = "bootloader"
    seconds: Annotated[Number, Field(gt=0, le=3600)]
    restarts: bool = False


class SecondReader(PortFault):
    """Another process opens the port, if it can, and reads it as a terminal program does.

    Parameters
    ----------
    start, end : float, optional
        When it acts, as for `Fault`.
    """

    kind: Literal["second_reader"] = "second_reader"


class Replug(PortFault):
    """The port vanishes at `start`, and comes back `seconds` later under another name.

    Parameters
    ----------
    seconds : float, default 1
        How long it is away.
    start : float, default 0
        When it vanishes, in seconds of the plant's time.
    """

    kind: Literal["replug"] = "replug"
    seconds: Annotated[Number, Field(ge=0, le=3600)] = 1.0

    @model_validator(mode="after")
    def _has_no_end(self) -> Self:
        if self.end is not None:
            raise PlantError("replug has no end; give the time that the port is away as seconds")
        return self


class Mismatch(Fault):
    """The plant has other values for some of the file's ``[parameters]`` than the design had.

    Parameters
    ----------
    parameters : dict
        The plant's true values, by name.
    start, end : float, optional
        When it acts, as for `Fault`.
    """

    place = "plant"
    kind: Literal["mismatch"] = "mismatch"
    parameters: dict[str, Number]


class WaveSpeed(Fault):
    """Every speed in Lambda is `factor` times the design's.

    Parameters
    ----------
    factor : float
        The true speeds over the design's.
    start, end : float, optional
        When it acts, as for `Fault`.
    """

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
    """Faults and disturbances, with the seed that makes the random ones repeat.

    Parameters
    ----------
    seed : int, default 0
        The seed.
    faults : sequence of Fault, optional
        From `pdeloop.scenarios`. Faults on one signal act in this order.

    Raises
    ------
    PlantError
        If a value is refused.

    Examples
    --------
    >>> from pdeloop.scenarios import Loss, Noise, Scenario
    >>> scenario = Scenario(seed=1, faults=[Noise(std=0.01, start=2), Loss(probability=0.05)])
    >>> [fault.kind for fault in scenario.faults]
    ['noise', 'loss']
    """

    seed: Annotated[Integer, Field(ge=0, lt=2**63)] = 0
    faults: Annotated[
        tuple[Annotated[Fault, PlainValidator(_fault)], ...],
        BeforeValidator(listed),
        Field(max_length=MAX_FAULTS),
    ] = ()
