"""The gains of the set-point layer, from the steady states of the plant and of the realisation below it.

Let v be what is added to the realisation's own u, and h = G0 v the outputs at rest. Then N inverts G0.
The integrator estimates G0 v - h from y and u. That vanishes on every steady state of the model, as the
innovation does, so it is a multiple of the innovation: a set point or a limit on u cannot excite it.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from offline_design.backstepping.gains.result import Gains
from offline_design.backstepping.realisations.state_space import feedback
from offline_design.backstepping.requirements import covered
from offline_design.errors import PlantError, suggestion
from offline_design.models.elements import Elements, meshes
from offline_design.models.galerkin import Galerkin
from offline_design.plant.signals import Signal
from offline_design.plantfile.sections.reference import Output
from offline_design.plantfile.spec import Spec
from runtime.compensator.realisation import Array, Realisation
from runtime.compensator.tracking import Tracking

_EXACT = 1e-6  # Below this share of its size in a transient, a steady value counts as zero.


@dataclass(frozen=True)
class SetPoints:
    """The layer, its outputs' names, and for each output the constant disturbances that leave no offset."""

    tracking: Tracking
    signals: list[Signal]
    offset_free: list[list[str]]

    def notes(self, rate_hz: float) -> dict[str, Any]:
        step = self.tracking.step
        return {
            "integral_time": -1 / (rate_hz * math.log1p(-step)) if 0 < step < 1 else None,
            "offset_free": {s.name: names for s, names in zip(self.signals, self.offset_free, strict=True)},
        }


def set_points(spec: Spec, gains: Gains, form: Realisation) -> SetPoints:
    """The layer that `spec.reference` asks for, over `form`. A refusal starts with the key."""
    p, model = covered(spec.plant).p, _fine_model(spec)
    outputs = spec.reference.outputs or tuple(Output(name=signal.name) for signal in spec.signals.y)
    signals, rows = zip(
        *(_output(spec, model, k, output) for k, output in enumerate(outputs, 1)), strict=True
    )
    if len({signal.name for signal in signals}) < len(signals):
        raise PlantError("outputs: has a name twice; give each output its own")
    causes = _causes(spec, model)
    rest, row_scale, column_scale = _steady_states(spec, gains, model, np.array(rows))

    inner = form.response(np.ones(1, dtype=complex))[0].real
    added = np.eye(p, 2 * p, k=p) - inner[:p]  # v from [y; u]
    innovation = np.eye(p, 2 * p) - inner[p:]
    scaled = rest / row_scale[:, None] / column_scale
    if np.linalg.svd(scaled[2 * p :, :p], compute_uv=False).min() < _EXACT:
        raise PlantError(
            "outputs: cannot be held at just any value: at rest the plant keeps one, or a combination, "
            "at zero whatever the input; choose others, such as a position in place of its rate"
        )
    G0 = rest[2 * p :, :p] @ np.linalg.inv(added @ rest[: 2 * p, :p])
    size = row_scale[2 * p :, None]
    N = np.linalg.pinv(G0 / size / column_scale[:p]) / column_scale[:p, None] / size.T
    if not spec.reference.integrates:
        return SetPoints(Tracking(N, np.zeros((len(rows), 3 * p))), list(signals), [[] for _ in rows])

    fits = [
        _inferred(scaled[: 2 * p], output, p, causes, spec.reference.rejects, signal.name)
        for output, signal in zip(scaled[2 * p :], signals, strict=True)
    ]
    offset = G0 @ added - size * np.array([weights for weights, _ in fits]) / row_scale[: 2 * p]
    unit = row_scale[: 2 * p]
    basis = innovation * unit / unit[:p, None]
    S_e = np.linalg.lstsq(basis.T, (offset * unit).T)[0].T / unit[:p]
    time = spec.reference.integral_time or gains.t_c + gains.t_o
    step = -math.expm1(-1 / (time * spec.loop.rate_hz))
    tracking = Tracking(N, np.hstack([S_e, offset - S_e @ innovation]), step)
    return SetPoints(tracking, list(signals), [names for _, names in fits])


def _fine_model(spec: Spec) -> Galerkin:
    """High-order elements that end on the breaks, which make a steady state exact to many digits."""
    plant = covered(spec.plant)
    fine = []
    for mesh in meshes(plant, 24 * plant.n):
        apart = np.abs(mesh.edges[:, None] - plant.breaks).min(axis=1, initial=np.inf) > 1e-6 * plant.length
        apart[[0, -1]] = True
        edges = np.union1d(mesh.edges[apart], plant.breaks)
        fine.append(Elements(edges, np.full(len(edges) - 1, 8 if len(edges) < 24 else 4)))
    return Galerkin(plant, fine)


def _output(spec: Spec, model: Galerkin, number: int, output: Output) -> tuple[Signal, Array]:
    """The output's name, and the row that gives it from X."""
    maps = {"y": model.C, "xi": model.xi}
    if output.at is not None:
        maps = {"w": model.user_values(np.array([output.at]))[0], **maps}
    signal, weights = output.resolved(number, spec.signals)
    return signal, np.sum([row @ maps[key] for key, row in weights.items()], axis=0)


def _causes(spec: Spec, model: Galerkin) -> dict[str, list[int]]:
    """Where a disturbance can act, as columns of the steady states, in the order of preference."""
    p, m = covered(spec.plant).p, covered(spec.plant).m
    far, ode = list(range(2 * p, 2 * p + m)), list(range(2 * p + m, 2 * p + m + len(model.xi)))
    states = {signal.name: [column] for signal, column in zip(spec.signals.xi, ode, strict=True)}
    places = {"input": list(range(p, 2 * p)), **({"ode": ode} if ode else {}), "far_end": far}
    return places | {name: columns for name, columns in states.items() if name not in places}


def _steady_states(spec: Spec, gains: Gains, model: Galerkin, rows: Array) -> tuple[Array, Array, Array]:
    """[y; u; h] at rest for each of [v, d_input, d_far, d_ode], and scales for its rows and columns.

    The state feedback is closed, as the plant alone may have no steady state. The scales come from the
    response on the time scale of the design, so that a steady value of zero stays small.
    """
    p, K = covered(spec.plant).p, feedback(model, gains)
    inputs, seen = np.hstack([model.B, model.B, model.E_far, model.E_ode]), np.vstack([model.C, -K, rows])
    direct = np.zeros((len(seen), inputs.shape[1]))
    direct[p : 2 * p, :p] = np.eye(p)
    closed = model.A - model.B @ K
    rest, moving = (
        direct + seen @ np.linalg.solve(s * np.eye(model.size) - closed, inputs) for s in (0, 1 / gains.t_c)
    )
    sizes = np.abs(rest) + np.abs(moving) + np.finfo(float).tiny
    row_scale, column_scale = np.ones(len(sizes)), np.ones(sizes.shape[1])
    for _ in range(50):
        row_scale = (sizes / column_scale).mean(axis=1)
        column_scale = (sizes / row_scale[:, None]).mean(axis=0)
    return rest, row_scale, column_scale


def _inferred(
    known: Array, output: Array, p: int, causes: dict[str, list[int]], required: tuple[str, ...], name: str
) -> tuple[Array, list[str]]:
    """Weights on [y; u] that give the output at rest, under as many causes as they can, and those causes."""

    def fit(columns: list[int]) -> Array | None:
        weights = np.linalg.lstsq(known[:, columns].T, output[columns], rcond=_EXACT / 10)[0].astype(float)
        return weights if np.abs(weights @ known[:, columns] - output[columns]).max() < 10 * _EXACT else None

    columns, covered = list(range(p)), []
    for cause in dict.fromkeys([*required, *causes]):
        if cause not in causes:
            raise PlantError(f"rejects: {cause!r} is no place for a disturbance; {suggestion(cause, causes)}")
        if fit(columns + causes[cause]) is not None:
            columns += causes[cause]
            covered.append(cause)
        elif cause in required:
            beside = f" as well as at {', '.join(covered)}" if covered else ""
            raise PlantError(
                f"rejects: y and u do not reveal {name} under a disturbance at {cause}{beside}; "
                "list fewer places, or measure that output"
            )
    if (weights := fit(columns)) is None or not covered:
        raise PlantError(
            f"integral: y and u do not reveal an offset in {name}; measure it, or remove integral"
        )
    if "ode" in covered:
        covered = [cause for cause in covered if cause in ("input", "ode", "far_end")]
    return weights, covered
