"""What an FMU can be, a controller or a plant: its variables, and the numbers that its C files need."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from firmware_bridge.generate.roles import ModelRole
from hil.boards.firmware import controller_role
from hil.emulator.faults.plan import channel_names
from hil.fmi.description import Description, Variable, with_own_names
from runtime.compensator import Compensator
from runtime.compensator.delay_line import DelayLine
from runtime.compensator.discrete_plant import DiscretePlant
from runtime.compensator.realisation import Array
from runtime.compensator.state_space import StateSpace
from runtime.compensator.tracking import Tracking


@dataclass(frozen=True)
class Model:
    """All that goes into an FMU."""

    description: Description
    states: int
    defines: dict[str, Any]
    tables: dict[str, Array]


def controller_model(compensator: Compensator) -> Model:
    """The model that pdl_fmu_controller.h runs."""
    c, schedule = compensator, compensator.ramped_schedule
    if isinstance(c.form, DelayLine):
        form, taps = _behind_the_taps(c.form, c.tracking), c.form.taps
    else:
        form, taps = c.state_space(), np.zeros((0, 1, 1))
    role = controller_role(form, schedule)
    is_scheduled = bool(np.ptp(role.schedule[:, 1:], axis=0).any())
    first = schedule([0.0])[0] if schedule else np.zeros(c.n_r)
    variables = [
        *_variables(c.signals["y"], "y", "input", "Measurement"),
        *_variables(c.signals["r"], "r", "input", "Set point", "{}_set_point", first),
        *_variables(c.signals["u"], "u", "output", "The plant's input, after the limits and the latency"),
        *_variables(c.signals["r"], "r", "output", "The set point as last followed", "{}_reference"),
    ]
    variables = [replace(v, is_direct=v.group == "u" and not c.latency_ticks) for v in variables]
    summary = (
        f"A {c.realisation.replace('_', '-')} controller of {c.n_states} states at {c.rate_hz:g} Hz, "
        f"with latency_ticks = {c.latency_ticks}."
    )
    defines = {"IS_PLANT": 0, "SENSORS": c.n_y, "N_Y": form.n_y, "N_U": c.n_u, "LATENCY": c.latency_ticks}
    defines |= {"LAGS": len(taps), "SCHEDULED": int(is_scheduled)}
    tables = role.tables() | _limits(c)
    if len(taps):
        tables["taps"] = taps[::-1].transpose(1, 0, 2).reshape(c.n_y + c.n_u, -1)
    description = Description(
        c.name, "controller", summary, c.rate_hz, with_own_names(variables), is_scheduled
    )
    return Model(description, c.n_states, defines | role.defines(), tables)


def plant_model(
    plant: DiscretePlant, name: str, signals: Mapping[str, Any], rate_hz: float, u_safe: Sequence[float]
) -> Model:
    """The model that pdl_fmu_plant.h runs. Its disturbances are those on which a scenario can act."""
    n_xi, n_ode = len(plant.xi), plant.E_ode.shape[1]
    names = channel_names(signals, plant.E_far.shape[1], n_ode)
    xi = signals.get("xi", ())
    xi = xi if len(xi) == n_xi else _unitless([f"xi{i + 1}" for i in range(n_xi)])
    pushed = [{"name": s["name"], "unit": _per_second(s["unit"])} for s in xi]
    pushed = pushed if [s["name"] for s in pushed] == names["ode"] else _unitless(names["ode"])
    waves = _unitless(names["far_end"])
    variables = [
        *_variables(xi, "xi", "parameter", "The ODE's initial state", "{}_initial", plant.xi @ plant.x0),
        *_variables(signals["u"], "u", "input", "The plant's input", starts=np.array(u_safe)),
        *_variables(waves, "d", "input", "Adds to a wave that enters at a free end", "{}_disturbance"),
        *_variables(pushed, "d", "input", "A disturbance of the ODE", "{}_disturbance"),
        *_variables(signals["y"], "y", "output", "Measurement"),
        *_variables(xi, "xi", "output", "The ODE's state"),
    ]
    B = np.hstack([plant.B, plant.E_far, plant.E_ode])
    D = np.pad(plant.D, [(0, n_xi), (0, B.shape[1] - plant.n_u)])
    role = ModelRole(plant.A, B, np.vstack([plant.C, plant.xi]), D, plant.x0, np.zeros(B.shape[1]))
    kind = "Galerkin model" if len(plant.z) else "plant"
    summary = f"A linear {kind} of {plant.n_states} states, sampled at {rate_hz:g} Hz."
    return Model(
        Description(name, "plant", summary, rate_hz, with_own_names(variables)),
        plant.n_states,
        {"IS_PLANT": 1, "N_Y": plant.n_y, "N_V": B.shape[1], "N_XI": n_xi} | role.defines(),
        role.tables() | {"from_xi": np.asarray(np.linalg.pinv(plant.xi), float)},
    )


def _behind_the_taps(line: DelayLine, tracking: Tracking | None) -> StateSpace:
    """The rest of a delay line, as a state space that measures [y; the taps' sums; the oldest sample]."""
    n_y, n_u, channels = line.n_y, line.n_u, line.n_y + line.n_u
    y, free_u, expected, oldest = np.split(np.eye(n_y + 2 * channels), np.cumsum([n_y, n_u, n_y]))
    form = StateSpace(
        line.A, line.B @ oldest, line.C[:n_u], line.D @ y + free_u, D_q=line.D_q, latency=line.latency
    )
    if tracking is None:
        return form
    S_e, S_y, S_u = np.split(tracking.S, [n_y, 2 * n_y], axis=1)
    S = np.hstack([S_e @ (y - expected), S_y @ y, S_u])
    form = Tracking(tracking.N, S, tracking.step).merged(form)
    A, modes = form.A.copy(), len(line.A)
    if tracking.step:  # the ODE's share of the expected y
        A[modes:, :modes] -= tracking.step * S_e @ line.C[n_u:]
    return replace(form, A=A)


def _limits(c: Compensator) -> dict[str, Array]:
    limits = vars(c.checked_limits) | vars(c.set_point_limits)
    kept = ("u_safe", "u_min", "u_max", "y_min", "y_max", "r_min", "r_max")
    steps = {f"{signal}_step": np.divide(limits[f"{signal}_rate_max"], c.rate_hz) for signal in "ur"}
    return {key: np.array(limits[key], float) for key in kept} | steps


def _variables(
    signals: Sequence[Mapping[str, str]],
    group: str,
    causality: Any,
    description: str,
    pattern: str = "{}",
    starts: Array | None = None,
) -> list[Variable]:
    return [
        Variable(pattern.format(signal["name"]), signal["unit"], causality, group, description, float(start))
        for signal, start in zip(signals, np.zeros(len(signals)) if starts is None else starts, strict=True)
    ]


def _unitless(names: Sequence[str]) -> list[dict[str, str]]:
    return [{"name": name, "unit": ""} for name in names]


def _per_second(unit: str) -> str:
    return f"{unit}^2" if unit.endswith("/s") else unit and f"{unit}/s"
