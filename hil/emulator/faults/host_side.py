"""Sensor and link faults on the host's side of the cable, for use against a real board."""

from firmware_bridge.wire._wire import encode
from firmware_bridge.wire.messages import Message, Type
from hil.emulator.faults._faults import HostInjector, Injector
from hil.emulator.faults.plan import channel_names, plan_faults
from hil.emulator.faults.scenario import ScenarioLike, read_scenario
from offline_design.plantfile.sections.scenario import Fault
from runtime.compensator import Compensator
from runtime.errors import InputError


def frame_sizes(n_y: int, n_u: int) -> tuple[int, int, int]:
    """The bytes of a request, a sample and a command."""
    request, sample, command = (
        len(encode(Message(kind, values=(0.0,) * count)))
        for kind, count in ((Type.TICK, 0), (Type.SAMPLE, n_y + n_u), (Type.COMMAND, n_u))
    )
    return request, sample, command


def emulator_only(fault: Fault) -> str | None:
    """The fault's name if it cannot be injected on the host's side."""
    if getattr(fault, "hang_up", False):
        return "hang_up"
    return None if fault.place in ("sensor", "link") else fault.kind


def host_injector(scenario: ScenarioLike, compensator: Compensator, seed: int | None = None) -> HostInjector:
    """The hook by which the loop suffers `scenario`. Faults that only an emulator can have are refused."""
    chosen = read_scenario(scenario, None, seed)
    for number, fault in enumerate(chosen.faults, 1):
        if what := emulator_only(fault):
            raise InputError(
                f"scenario.faults[{number}]: {what} needs the emulator, since only sensor and link faults "
                "can be injected on a port; remove it, or give the scenario to `pdeloop emulate`"
            )
    names = channel_names(compensator.signals)
    request, sample, _ = frame_sizes(compensator.n_y, compensator.n_u)
    injector = Injector(plan_faults(chosen, compensator.rate_hz, names))
    return HostInjector(injector, compensator.latency_ticks, request, sample)
