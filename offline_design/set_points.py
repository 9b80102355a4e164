"""The gains of the set-point layer, from the steady states of the plant and of the realisation below it.

Let v be what is added to the realisation's own u, and h = G0 v the outputs at rest. Then N inverts G0.
The integrator estimates G0 v - h from y and u. That vanishes on every steady state of the model, as the
innovation does, so it is a multiple of the innovation: under an observer, a set point or a limit on u cannot
excite it.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from offline_design.errors import PlantError, located, suggestion
from offline_design.models.elements import Elements, meshes
from offline_design.models.galerkin import Galerkin
from offline_design.plant.signals import Signal
from offline_design.plantfile.sections.reference import Output
from offline_design.plantfile.spec import Spec
from runtime.compensator import Compensator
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


@dataclass(frozen=True)
class Stabiliser:
    """What a method tells of its design: its times, and a K with which u = -K X has a steady state."""

    feedback: Callable[[Galerkin], Array]
    settling_time: float
    integral_time: float  # unless the file gives one


def with_set_points(spec: Spec, compensator: Compensator, stabiliser: Stabiliser) -> Compensator:
    """`compensator` under the layer that [reference] asks for, if it asks for one."""
    if not spec.reference.is_used:
        return compensator
    with located(f"{spec.source}: reference."):
        layer = _set_points(spec, compensator.form, stabiliser)
        return replace(
            compensator,
            tracking=layer.tracking,
            schedule=spec.reference.over_time(layer.tracking.n_r),
            signals=compensator.signals | {"r": [signal._asdict() for signal in layer.signals]},
            notes=compensator.notes | {"reference": layer.notes(spec.loop.rate_hz)},
        )


def _set_points(spec: Spec, form: Realisation, stabiliser: Stabiliser) -> SetPoints:
    n_y, n_u, model = spec.plant.n_y, spec.plant.n_u, _fine_model(spec)
    known = n_y + n_u
    outputs = spec.reference.outputs or tuple(Output(name=signal.name) for signal in spec.signals.y)
    if len(outputs) > n_u:
        raise PlantError(f"outputs: is missing, and {n_u} input(s) cannot hold all of y; name at most {n_u}")
    signals, rows = zip(
        *(_output(spec, model, k, output) for k, output in enumerate(outputs, 1)), strict=True
    )
    if len({signal.name for signal in signals}) < len(signals):
        raise PlantError("outputs: has a name twice; give each output its own")
    rest, row_scale, column_scale = _steady_states(model, stabiliser, np.array(rows))

    inner = form.response(np.ones(1, dtype=complex))[0].real
    added = np.eye(n_u, known, k=n_y) - inner[:n_u]  # v from [y; u]
    innovation = np.eye(n_y, known) - inner[n_u:]
    scaled = rest / row_scale[:, None] / column_scale
    if np.linalg.svd(scaled[known:, :n_u], compute_uv=False).min() < _EXACT:
        raise PlantError(
            "outputs: cannot be held at just any value: at rest the plant keeps one, or a combination, "
            "at zero whatever the input; choose others, such as a position in place of its rate"
        )
    G0 = rest[known:, :n_u] @ np.linalg.inv(added @ rest[:known, :n_u])
    size, unit = row_scale[known:, None], row_scale[:known]
    N = np.linalg.pinv(G0 / size / column_scale[:n_u]) / column_scale[:n_u, None] / size.T
    if not spec.reference.integrates:
        return SetPoints(Tracking(N, np.zeros((len(rows), n_y + known))), list(signals), [[] for _ in rows])

    causes = _causes(spec)
    fits = [
        _inferred(scaled[:known], output, n_u, causes, spec.reference.rejects, signal.name)
        for output, signal in zip(scaled[known:], signals, strict=True)
    ]
    inferred = size * np.array([weights for weights, _ in fits]) / unit
    for row, output in zip(inferred, outputs, strict=True):
        if (weights := output.resolved(0, spec.signals)[1]).keys() == {
            "y"
        }:  # measured, so true under any error
            row[:] = np.append(weights["y"], np.zeros(n_u))
    offset = G0 @ added - inferred
    basis = innovation * unit / unit[:n_y, None]
    S_e = np.linalg.lstsq(basis.T, (offset * unit).T)[0].T / unit[:n_y]
    time = spec.reference.integral_time or stabiliser.integral_time
    step = -math.expm1(-1 / (time * spec.loop.rate_hz))
    tracking = Tracking(N, np.hstack([S_e, offset - S_e @ innovation]), step)
    return SetPoints(tracking, list(signals), [names for _, names in fits])


def _fine_model(spec: Spec) -> Galerkin:
    """High-order elements that end on the breaks, which make a steady state exact to many digits."""
    plant, fine = spec.plant, []
    owners = [segment for segment in plant.segments for _ in range(segment.n)]
    for mesh, segment in zip(meshes(plant, (24 if plant.n <= 16 else 8) * plant.n), owners, strict=True):
        apart = (
            np.abs(mesh.edges[:, None] - segment.breaks).min(axis=1, initial=np.inf) > 1e-6 * segment.length
        )
        apart[[0, -1]] = True
        edges = np.union1d(mesh.edges[apart], segment.breaks)
        fine.append(Elements(edges, np.full(len(edges) - 1, 8 if len(edges) < 24 else 4)))
    return Galerkin(plant, fine)


def _output(spec: Spec, model: Galerkin, number: int, output: Output) -> tuple[Signal, Array]:
    """The output's name, and the row that gives it from [X; u]."""
    plant, n_u = spec.plant, spec.plant.n_u
    maps = {"y": np.hstack([model.C, model.D]), "xi": np.pad(model.xi, ((0, 0), (0, n_u)))}
    if output.at is not None:
        places = [min(output.at * (plant.length / line.length), plant.length) for line in plant.lines]
        values = model.user_values(np.array(places))
        w = np.vstack([at_place[line.variables] for at_place, line in zip(values, plant.lines, strict=True)])
        maps["w"] = np.pad(w, ((0, 0), (0, n_u)))
    signal, weights = output.resolved(number, spec.signals)
    return signal, np.sum([row @ maps[key] for key, row in weights.items()], axis=0)


def _causes(spec: Spec) -> dict[str, list[int]]:
    """Where a disturbance can act, as columns of the steady states, in the order of preference."""
    counts = np.cumsum([spec.plant.n_u, spec.plant.n_u, len(spec.plant.far_waves), spec.plant.n_xi]).tolist()
    on_u, far, ode = (list(range(*pair)) for pair in itertools.pairwise(counts))
    states = {signal.name: [column] for signal, column in zip(spec.signals.xi, ode, strict=True)}
    places = {name: columns for name, columns in (("input", on_u), ("ode", ode), ("far_end", far)) if columns}
    return places | {name: columns for name, columns in states.items() if name not in places}


def _steady_states(model: Galerkin, stabiliser: Stabiliser, rows: Array) -> tuple[Array, Array, Array]:
    """[y; u; h] at rest for each of [v, d_input, d_far, d_ode], and scales for its rows and columns.

    The feedback is closed, as the plant alone may have no steady state. The scales come from the
    response on the time scale of the design, so that a steady value of zero stays small.
    """
    K, (n_y, n_u) = stabiliser.feedback(model), model.D.shape
    inputs = np.hstack([model.B, model.B, model.E_far, model.E_ode])
    on_state, on_input = np.hsplit(np.vstack([np.hstack([model.C, model.D]), rows]), [model.size])
    seen = np.insert(on_state - on_input @ K, [n_y] * n_u, -K, axis=0)
    acting = np.eye(n_u, inputs.shape[1]) + np.eye(n_u, inputs.shape[1], k=n_u)
    direct = np.insert(on_input @ acting, [n_y] * n_u, np.eye(n_u, inputs.shape[1]), axis=0)
    closed = model.A - model.B @ K
    rest, moving = (
        direct + seen @ np.linalg.solve(s * np.eye(model.size) - closed, inputs)
        for s in (0, 1 / stabiliser.settling_time)
    )
    sizes = np.abs(rest) + np.abs(moving) + np.finfo(float).tiny
    row_scale, column_scale = np.ones(len(sizes)), np.ones(sizes.shape[1])
    for _ in range(50):
        row_scale = (sizes / column_scale).mean(axis=1)
        column_scale = (sizes / row_scale[:, None]).mean(axis=0)
    return rest, row_scale, column_scale


def _inferred(
    known: Array, output: Array, n_u: int, causes: dict[str, list[int]], required: tuple[str, ...], name: str
) -> tuple[Array, list[str]]:
    """Weights on [y; u] that give the output at rest, under as many causes as they can, and those causes."""

    def fit(columns: list[int]) -> Array | None:
        weights = np.linalg.lstsq(known[:, columns].T, output[columns], rcond=_EXACT / 10)[0].astype(float)
        return weights if np.abs(weights @ known[:, columns] - output[columns]).max() < 10 * _EXACT else None

    columns, covered = list(range(n_u)), []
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
