"""From a plant and a scenario to the plain arrays from which a compiled rig is made, in any process."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from hil.emulator.faults.plan import NEVER, PlannedFault, channel_names, plan_faults, window
from hil.emulator.models.characteristics import Scheme, build_scheme
from hil.emulator.models.gauge import Gauge, gauge_of
from runtime.compensator.discrete_plant import DiscretePlant
from runtime.compensator.limits import Limits
from runtime.errors import InputError

if TYPE_CHECKING:
    from hil.emulator.faults.scenario import ScenarioLike
    from offline_design.plant.network import Network
    from offline_design.plantfile.sections.scenario import Scenario
    from offline_design.plantfile.spec import Spec
    from runtime.compensator import Compensator

MOST_STAGES = 32

Model = tuple[Scheme | DiscretePlant, Gauge | None]


@dataclass(frozen=True)
class Blueprint:
    """`stages` holds the tick from which each model of the plant runs, the model and its gauge."""

    name: str
    rate_hz: float
    identity: int
    stages: tuple[tuple[int, Scheme | DiscretePlant, Gauge | None], ...]
    faults: tuple[PlannedFault, ...]
    signals: dict[str, Any]
    limits: Limits

    @property
    def model(self) -> str:
        """Either "independent" or "matched"."""
        return "independent" if isinstance(self.stages[0][1], Scheme) else "matched"


def draw_up(
    spec: "Spec | None",
    compensator: "Compensator | None" = None,
    scenario: "ScenarioLike" = None,
    *,
    seed: int | None = None,
    parameters: Mapping[str, float] | None = None,
) -> Blueprint:
    """The rig for `spec`, or for the plant that `compensator` carries, at the compensator's rate.

    `scenario` and `seed` take the place of the file's. `parameters` changes the emulated plant alone.
    """
    # The emulator's own process needs only the class above, and starts sooner without these.
    from hil.emulator.faults.scenario import check_applied, read_scenario
    from offline_design.errors import located

    spec = spec or spec_of(compensator)
    chosen = read_scenario(scenario, spec or compensator, seed)
    if spec and parameters:
        with located(f"{spec.source}: "):
            check_applied(parameters, chosen, spec)
    if compensator:
        name, rate_hz, latency = compensator.name, compensator.rate_hz, compensator.latency_ticks
        signals, given = compensator.signals, compensator.limits
    elif spec:
        name, rate_hz, latency = spec.name, spec.loop.rate_hz, spec.loop.latency_ticks
        signals, given = spec.signals.as_dict(), spec.loop.limits
    signals = spec.signals.as_dict() if spec else signals
    n_y, n_u = len(signals["y"]), len(signals["u"])
    if compensator and (compensator.n_y, compensator.n_u) != (n_y, n_u):
        raise InputError(
            f"{name}: the compensator has {compensator.n_y} measurements and {compensator.n_u} inputs, "
            f"and the plant {n_y} and {n_u}; design it for this plant"
        )
    stages = tuple(
        (tick, *_stage(spec, compensator, {**(parameters or {}), **changed}, speed, rate_hz))
        for tick, changed, speed in _plant_changes(chosen, rate_hz)
    )
    with located(f"{spec.source if spec else name}: "):
        if len({_disturbances(model) for _, model, _ in stages}) > 1:
            raise InputError(
                "scenario: a mismatch takes an input off an end, or puts one on; "
                'to switch an input off, use a fault of the kind "failure" or "gain"'
            )
        limits = Limits.read(given, n_y, n_u, rate_hz, latency)
        faults = plan_faults(chosen, rate_hz, channel_names(signals, *_disturbances(stages[0][1])))
    identity = zlib.crc32(spec.text.encode()) if spec else 0
    return Blueprint(name, rate_hz, identity, stages, faults, signals, limits)


def spec_of(compensator: "Compensator | None") -> "Spec | None":
    """The Spec of the plant file that a compensator carries, if it has one."""
    from hil.targets import Target

    if compensator is None:
        raise InputError("there is nothing to emulate; give a plant or a compensator")
    target = Target(compensator)
    return target.spec if target.has_spec else None


def _plant_changes(scenario: "Scenario", rate_hz: float) -> list[tuple[int, dict[str, float], float]]:
    """From each tick on: the parameters that differ, and the factor on the wave speeds."""
    faults: list[Any] = [
        (fault, *window(fault, rate_hz)) for fault in scenario.faults if fault.place == "plant"
    ]
    ticks = sorted({0, *(tick for _, *both in faults for tick in both if tick < NEVER)})
    if len(ticks) > MOST_STAGES:
        raise InputError(
            f"scenario: the plant changes {len(ticks) - 1} times; the limit is {MOST_STAGES - 1}"
        )
    changes = []
    for tick in ticks:
        parameters: dict[str, float] = {}
        speed = 1.0
        for fault, start, end in faults:
            if start <= tick < end:
                parameters |= getattr(fault, "parameters", {})
                speed *= getattr(fault, "factor", 1.0)
        changes.append((tick, parameters, speed))
    return changes


def _stage(
    spec: "Spec | None",
    compensator: "Compensator | None",
    parameters: dict[str, float],
    speed: float,
    rate_hz: float,
) -> Model:
    if parameters and all(isinstance(value, float) for value in parameters.values()):
        return _last_changed_model(spec, compensator, tuple(parameters.items()), speed, rate_hz)
    return _model(spec, compensator, parameters, speed, rate_hz)


@lru_cache(maxsize=1)
def _last_changed_model(
    spec: "Spec | None",
    compensator: "Compensator | None",
    parameters: tuple[tuple[str, float], ...],
    speed: float,
    rate_hz: float,
) -> Model:
    """The samples at one point of a sweep share a plant, which costs more to set up than a short run."""
    return _model(spec, compensator, dict(parameters), speed, rate_hz)


def _model(
    spec: "Spec | None",
    compensator: "Compensator | None",
    parameters: dict[str, float],
    speed: float,
    rate_hz: float,
) -> Model:
    from offline_design.errors import located

    carried = compensator.plant_model if compensator else None
    unchanged = not parameters and speed == 1
    if compensator and carried and unchanged and (spec is None or spec.text == compensator.plant_text):
        return carried, gauge_of(spec)
    if spec is None:
        if carried:
            raise InputError(
                "a linear plant's parameters cannot be varied; make another plant with the new ones"
            )
        raise InputError(
            "this compensator carries no plant to emulate; give the plant as well, or run it on a port"
        )
    nominal = spec.plant
    if parameters or rate_hz != spec.loop.rate_hz:
        changes = {"parameters": parameters, "uncertainty": None} if parameters else {}
        spec = spec.mismatched(loop={"rate_hz": rate_hz}, **changes)
    if _directions(spec.plant) != _directions(nominal):
        raise InputError(f"{spec.source}: scenario: a mismatch turns a wave round; keep each speed's sign")
    if gentle := spec.nonlinear.gentle if spec.nonlinear else None:
        spec = replace(spec, plant=gentle.plant, linearisation=gentle)
    if speed != 1:
        spec = replace(spec, plant=spec.plant.faster(speed))
    if spec.emulator.model == "independent":
        with located(f"{spec.source}: "):
            return build_scheme(spec, 1 / rate_hz), gauge_of(spec)
    from offline_design.models.matched import matched_plant

    observer = compensator.form if compensator and getattr(compensator.form, "coasts", False) else None
    sized = carried or observer
    return matched_plant(spec, sized.n_states if sized else None, like=nominal), gauge_of(spec)


def _directions(plant: "Network") -> list[list[int]]:
    return [plant.segments[line.segments[0]].positive.tolist() for line in plant.lines]


def _disturbances(model: Scheme | DiscretePlant) -> tuple[int, int]:
    """How many act at the far end, and how many on the ODE."""
    if isinstance(model, Scheme):
        return model.n_far, len(model.xi0)
    return model.E_far.shape[1], model.E_ode.shape[1]
