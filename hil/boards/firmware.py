"""From a compensator, and the plant that it was designed for, to firmware in one of the three roles."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from firmware_bridge.errors import FirmwareError
from firmware_bridge.generate import precision
from firmware_bridge.generate.boards import BOARDS
from firmware_bridge.generate.project import Firmware, Footprint, settings_of
from firmware_bridge.generate.roles import Channels, ControllerRole, ModelRole, RigRole, Role
from firmware_bridge.wire.link import make_terms
from firmware_bridge.wire.port import DEFAULT_BAUD
from hil.boards.converters import Calibration, converters, offset_warning, warnings
from hil.targets import Target
from runtime.compensator import Compensator
from runtime.compensator.discrete_plant import DiscretePlant
from runtime.compensator.kernels._stepper import BRIDGED_TICKS, Schedule
from runtime.compensator.limits import Limits
from runtime.compensator.state_space import StateSpace
from runtime.errors import InputError

if TYPE_CHECKING:
    from offline_design.plantfile.spec import Spec

MAX_STATES = 2000  # of a closed loop whose poles are found, which takes cubic time
LONGEST_DELAY_US = 10_000_000


@dataclass(frozen=True)
class Options:
    """The options of `pdeloop firmware`. A calibration is (scale, offset), once or for each channel."""

    role: str = "io"
    board: str = "cortex-m"
    precision: str = "float"
    baud: int = DEFAULT_BAUD
    clock: str | None = None
    sensors: Calibration = ()
    actuators: Calibration = ()
    duration: float = math.inf
    sensor_max_counts: int | None = None
    actuator_max_counts: int | None = None
    converter_delay_us: int | None = None
    waive_watchdog: bool = False

    def __post_init__(self) -> None:
        for name, allowed in (
            ("role", ("io", "plant", "controller")),
            ("board", tuple(BOARDS)),
            ("precision", ("float", "double")),
            ("clock", (None, "lockstep", "host", "board")),
        ):
            if getattr(self, name) not in allowed:
                choices = ", ".join(filter(None, allowed))
                raise InputError(f"--{name}: is {getattr(self, name)!r}; choose one of {choices}")
        if not 300 <= self.baud <= 100_000_000:
            raise InputError(f"--baud: is {self.baud}; give 300 to 100000000, such as {DEFAULT_BAUD}")
        if not self.duration > 0 or (self.role != "controller" and self.duration < math.inf):
            raise InputError(
                f"--duration: is {self.duration:g}; give a positive time, and only to a controller"
            )
        if self.role == "io" and self.clock == "lockstep":
            raise InputError("--clock: a rig cannot run in lockstep; choose host or board")
        has_counts = (self.sensor_max_counts, self.actuator_max_counts) != (None, None)
        if self.role != "io" and (self.sensors or self.actuators or has_counts):
            raise InputError("--sensor, --actuator and their max-counts: belong to --role io; leave them out")
        delay_us = self.converter_delay_us
        if delay_us is not None and (self.role != "io" or not 0 <= delay_us <= LONGEST_DELAY_US):
            raise InputError(
                f"--converter-delay-us: is {delay_us}; give 0 to {LONGEST_DELAY_US}, and only to --role io"
            )
        if self.waive_watchdog and not BOARDS[self.board].is_arduino:
            raise InputError(f"--waive-watchdog: the {self.board} port has its watchdog; leave it out")


def _rig(
    limits: Limits, options: Options, earlier: Mapping[str, Channels]
) -> tuple[RigRole, dict[str, Any], tuple[str, ...]]:
    """The role, the further #defines of its converters, and the warnings about them."""
    board = BOARDS[options.board]
    sensors = converters(
        "sensor",
        options.sensors,
        options.sensor_max_counts,
        earlier=earlier,
        board_counts=board.sensor_max_counts,
        ranges=[(-math.inf, math.inf, 0)] * len(limits.y_min),
    )
    actuators = converters(
        "actuator",
        options.actuators,
        options.actuator_max_counts,
        earlier=earlier,
        board_counts=board.actuator_max_counts,
        ranges=list(zip(limits.u_min, limits.u_max, limits.u_safe, strict=True)),
    )
    rig = RigRole(sensors.scale, sensors.offset, actuators.scale, actuators.offset, actuators.max_counts)
    delay_us = options.converter_delay_us
    if delay_us is None:
        delay_us = int(earlier.get("CONVERTER_DELAY_US", (board.pwm_period_us,))[0])
    defines = sensors.defines() | actuators.defines() | {"CONVERTER_DELAY_US": delay_us}
    return rig, defines, warnings(sensors, actuators, limits)


def controller_role(form: StateSpace, schedule: Schedule | None) -> ControllerRole:
    """What pdl_compensator.c needs to run `form`."""
    knots = np.column_stack([schedule.times, schedule.values]) if schedule else np.zeros((1, 1 + form.n_r))
    matrices = {
        field.name: getattr(form, field.name) for field in fields(ControllerRole) if field.name[0].isupper()
    }
    return ControllerRole(**matrices, bridged_ticks=BRIDGED_TICKS if form.coasts else 0, schedule=knots)


def _closed_loop(form: StateSpace, plant: DiscretePlant | ModelRole) -> np.ndarray[Any, Any]:
    """Its state is the plant's, the input just held, the commands on their way, and the compensator's."""
    A, B, C, D = form.closed_form()
    n, n_u, n_y = len(plant.A), form.n_u, form.n_y
    x, held, own = np.split(np.eye(n + (form.latency + 1) * n_u + len(A)), [n, n + (form.latency + 1) * n_u])
    y = plant.C @ x + plant.D @ held[:n_u]
    held = np.vstack([held[n_u:], C @ own + D[:, :n_y] @ y])
    return np.vstack([plant.A @ x + plant.B @ held[:n_u], held, A @ own + B[:, :n_y] @ y])


def _check_loop_in_float(
    role: ModelRole | ControllerRole, compensator: Compensator, plant: DiscretePlant
) -> None:
    if compensator.realisation != "state_space":
        return
    form = compensator.state_space()
    if plant.n_states + form.n_states + 2 * form.latency * form.n_u > MAX_STATES:
        return
    if isinstance(role, ModelRole):
        after = _closed_loop(form, precision.rounded(role))
    else:
        matrices = {name: value for name, value in vars(precision.rounded(role)).items() if name[0].isupper()}
        after = _closed_loop(replace(form, **matrices), plant)
    if precision.unstable_poles(after) and not precision.unstable_poles(_closed_loop(form, plant)):
        raise FirmwareError(f"the closed loop is unstable with the {role.name} in float; {precision.FIX}")


def _has_matched_compensator(spec: "Spec") -> bool:
    """Whether the plant on the board is to be the model that the file's compensator carries."""
    from offline_design.plant.riemann import Plant

    return spec.emulator.model == "matched" and (spec.controller.is_used or isinstance(spec.plant, Plant))


def ingredients(
    target: Target, role: str, states: int | None = None
) -> tuple[Compensator, DiscretePlant | None]:
    """The compensator and the plant model for `role`. Nothing is designed that the role does not need."""
    if role == "plant" and target.has_spec:
        target.spec.refuse_nonlinear(f"{target.source}: an exported plant")
    if states is not None and not target.is_stored:
        target = target.with_loop(states=states)
    if target.is_stored or not target.has_spec:
        compensator = target.compensator
    elif role == "controller" and target.spec.loop.realisation == "auto":
        compensator = target.with_loop(realisation="state_space").compensator
    elif role == "controller" or (role == "plant" and _has_matched_compensator(target.spec)):
        compensator = target.compensator
    else:
        spec = target.spec
        settings = {"name": spec.name, "limits": spec.loop.limits, "plant_text": spec.text}
        settings["notes"] = {"operating_point": spec.operating_point}
        gain, loop = np.zeros((spec.plant.n_u, spec.plant.n_y)), spec.loop
        compensator = Compensator.from_arrays(
            [], [], [], gain, rate_hz=loop.rate_hz, latency_ticks=loop.latency_ticks, **settings
        )
    if role == "plant" and not compensator.plant_model and target.has_spec:
        from offline_design.models.matched import matched_plant

        return compensator, matched_plant(target.spec, states or target.spec.loop.states)
    if states is not None and target.is_stored:
        raise InputError(
            f"--states: {target.source} is already designed; leave it out, or name the plant file"
        )
    return compensator, compensator.plant_model


def write_firmware(
    compensator: Compensator,
    folder: Path,
    options: Options,
    plant: DiscretePlant | None = None,
    update: bool = False,
) -> Footprint:
    """Write a folder that builds with `make`. `plant` defaults to the model that the compensator carries."""
    plant = plant or compensator.plant_model
    shape = (compensator.n_y, compensator.n_u, compensator.rate_hz, compensator.latency_ticks)
    limits = compensator.checked_limits
    role: Role
    defines: dict[str, Any] = {}
    warned: tuple[str, ...] = ()
    if options.role == "io":
        earlier = settings_of(folder, BOARDS[options.board]) if update else {}
        role, defines, warned = _rig(limits, options, earlier)
        warned += offset_warning(compensator.notes.get("operating_point"))
    elif options.role == "controller":
        form = compensator.state_space("a controller on a board")
        role = controller_role(form, compensator.ramped_schedule)
    elif plant:
        role = ModelRole(plant.A, plant.B, plant.C, plant.D, plant.x0, np.array(limits.u_safe))
    else:
        raise InputError(f"{compensator.name}: holds no plant to put on a board; name a plant file")
    if options.waive_watchdog:
        defines["WATCHDOG_WAIVED"] = 1
        warned += ("The watchdog is waived: on a core that has none here, a hang leaves the actuators on.",)
    if update and options.role == "io" and _lacks_watchdog(folder / "mps2.c"):
        warned += (
            "This folder's mps2.c has no hardware watchdog, so a hang leaves the actuators on. "
            "Write a new folder, and move your converters into it.",
        )
    firmware = Firmware(
        BOARDS[options.board],
        role,
        make_terms(
            *shape, options.clock or ("board" if options.role == "io" else "lockstep"), limits.watchdog_s
        ),
        options.baud,
        options.precision == "double",
        zlib.crc32(compensator.plant_text.encode()),
        *(limits.u_safe, limits.u_min, limits.u_max, limits.u_rate_max, limits.y_min, limits.y_max),
        max(round(ticks), 1) if (ticks := options.duration * compensator.rate_hz) < 2**32 - 1 else 0,
        defines,
    )
    try:
        footprint = firmware.footprint()
        if plant and not firmware.double and not isinstance(role, RigRole):
            _check_loop_in_float(role, compensator, plant)
        firmware.write(folder, update)
    except FirmwareError as error:
        raise InputError(f"{compensator.name}: {error}") from error
    return replace(footprint, warnings=warned, converter_delay_us=defines.get("CONVERTER_DELAY_US", 0))


def _lacks_watchdog(port: Path) -> bool:
    """An update leaves the port alone, and release 0.1 wrote this one without."""
    try:
        return b"watchdog" not in port.read_bytes().lower()
    except OSError:
        return False


def describe(footprint: Footprint, folder: Path, options: Options, rate_hz: float) -> str:
    """What was written, and what it needs of the board."""
    board, count = BOARDS[options.board], footprint.multiply_adds
    lines = [
        f"Wrote {folder}: the {options.role} role for the {board.name} board. Build it there with `make`.",
        f"  flash  about {footprint.flash_bytes} of {board.flash_bytes} bytes, "
        f"{footprint.table_bytes} in tables",
        f"  RAM    about {footprint.ram_bytes} of {board.ram_bytes} bytes",
        f"  step   {count} multiply-adds, or {count * rate_hz:,.0f} a second at {rate_hz:g} Hz",
        f"  link   {options.baud} baud; {rate_hz:g} Hz in real time needs {footprint.baud_needed}",
    ]
    if footprint.step_us:
        lines[3] += f"; about {footprint.step_us / 1e3:.3g} ms a tick"
    if options.role == "io":
        lines.append(
            f"  delay  {footprint.converter_delay_us} us declared for the converters and their filters"
        )
    if footprint.float_error is not None:
        lines.append(f"  float  off by {footprint.float_error:.1e} of the peak on a test signal")
    return "\n".join([*lines, *footprint.warnings])
