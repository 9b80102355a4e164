"""Sets up the independent plant model: each segment's waves, and the boundary system that joins them.

In a sub-step, the boundary system turns the waves that leave into those that enter, and steps the ODE.
Then each segment carries its waves on, as segment_scheme.py explains. The scheme is of second order in the
duration of a cell. It shares nothing with the exact response or the Galerkin model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hil.emulator.models.chunks import Array
from hil.emulator.models.exponential import exponential
from hil.emulator.models.nonlinear.law_scheme import LawScheme, Signals, law_scheme, read_terms
from hil.emulator.models.paths import Paths
from hil.emulator.models.resolution import grid_intervals, resolution
from hil.emulator.models.segment_scheme import SegmentScheme, segment_scheme
from runtime.errors import InputError

if TYPE_CHECKING:
    from offline_design.plant.network import Network
    from offline_design.plant.structure import BoundarySystem
    from offline_design.plantfile.spec import Spec


@dataclass(frozen=True)
class Scheme:
    """All that the compiled `WaveModel` needs. `outflow` and `inflow` are the means of v over a sub-step.

    In a nonlinear plant, the four matrices have more rows, which give the arguments of the laws.
    """

    sub_steps: int  # in a tick
    segments: tuple[SegmentScheme, ...]
    edges: tuple[Array, ...]  # for each line, where its segments begin and end, from 0 to 1
    boundary: Array  # (outflow, xi) -> (inflow, next xi)
    drive: Array  # (u, added to the far waves, added to xi') -> the same
    sensor: Array  # (outflow, xi) -> y
    feedthrough: Array  # u -> y
    z: Array  # the places of a profile
    xi0: Array
    laws: LawScheme | None  # over a sub-step
    sensor_laws: LawScheme | None  # at the instant of a sample

    @property
    def n_y(self) -> int:
        return len(self.sensor_laws.effect if self.sensor_laws else self.sensor)

    @property
    def n_far(self) -> int:
        return int(self.drive.shape[1] - self.feedthrough.shape[1]) - len(self.xi0)

    @property
    def n_cells(self) -> int:
        return sum(int(segment.cells.sum()) for segment in self.segments)


def build_scheme(spec: "Spec", period: float) -> Scheme:
    """The scheme for a tick of `period` seconds. Doubling `emulator.refine` halves sub-step and cell."""
    plant, refine, names = spec.plant, spec.emulator.refine, _names(spec.plant)
    intervals = grid_intervals(len(plant.segments), refine)
    paths = _paths(plant, 2 * intervals, names)
    strengths = _strengths(spec, paths) * period
    sub_steps, cell_steps = resolution([own.transits / period for own in paths], strengths, refine, names)
    step = period / sub_steps
    true, segments = spec.nonlinear.for_steps_of(step) if spec.nonlinear else None, []
    for number, (line, initial) in enumerate(zip(plant.lines, spec.initial, strict=True)):
        for k, start in zip(line.segments, line.edges, strict=False):
            w0 = initial(start + np.linspace(0, plant.segments[k].length, intervals + 1))
            remainder = true.lines[number] if true else None
            segments.append(
                segment_scheme(plant.segments[k], paths[k], step, cell_steps[k], w0, remainder, start)
            )
    system = true.with_slacks(read_terms(true)) if true else plant.boundary
    stepped, sampled = _boundaries(plant, system, paths, step)
    whole, laws = law_scheme(true, ("boundary", "ode"), stepped) if true else (stepped.driven, None)
    sensor, sensor_laws = (
        law_scheme(true, ("boundary", "sensor"), sampled) if true else (sampled.driven, None)
    )
    states = plant.n + plant.n_xi
    return Scheme(
        sub_steps=sub_steps,
        segments=tuple(segments),
        edges=tuple(line.edges / line.length for line in plant.lines),
        boundary=whole[:, :states].copy(),
        drive=whole[:, states:].copy(),
        sensor=sensor[:, :states].copy(),
        feedthrough=sensor[:, states : states + plant.n_u].copy(),
        z=np.linspace(0, plant.length, intervals + 1),
        xi0=np.array(spec.xi0),
        laws=laws,
        sensor_laws=sensor_laws,
    )


def _names(plant: "Network") -> list[str]:
    """What a message calls each segment."""
    return [
        (f"the segment {line.name}" if line.name else "the line")
        + (f" from z = {line.edges[k]:g} to {line.edges[k + 1]:g}" if len(line.segments) > 1 else "")
        for line in plant.lines
        for k in range(len(line.segments))
    ]


def _strengths(spec: "Spec", paths: Sequence[Paths]) -> Array:
    """The rate that each segment's cells must resolve.

    Away from rest a source's remainder cancels its slope, with an error of (slope * cell)^2 * steepness / 6.
    A source that couples the waves has fine cells already.
    """
    strengths = np.array([own.strength for own in paths])
    for line, true in zip(spec.plant.lines, spec.nonlinear.lines if spec.nonlinear else (), strict=False):
        slope = true.steepness / sum(paths[k].transits.max() for k in line.segments)
        for k in line.segments:
            if true.steepness > 2 and strengths[k] < slope / 4:
                strengths[k] = slope * max(1, true.steepness / 12) ** 0.5
    return strengths


def _paths(plant: "Network", intervals: int, names: Sequence[str]) -> list[Paths]:
    paths = []
    for segment, name in zip(plant.segments, names, strict=True):
        try:
            paths.append(Paths.of(segment, intervals))
        except InputError as error:
            raise InputError(f"in {name}, {error}" if len(names) > 1 else str(error)) from None
    return paths


def _boundaries(
    plant: "Network", b: "BoundarySystem", paths: Sequence[Paths], step: float
) -> tuple[Signals, Signals]:
    """One sub-step of the boundary system, exact for an outflow that is constant over it; and the sensor.

    `b` is the plant's own, or has the slacks of its nonlinear laws after u, and their arguments after y.
    """
    n, k, far = plant.n, plant.n_xi, plant.far_waves
    leaving, xi, u, on_wave, on_ode, slacks = np.split(
        np.eye(n + k + b.D.shape[1] + len(far) + k), np.cumsum([n, k, plant.n_u, len(far), k])
    )
    u = np.vstack([u, slacks])
    scalings = [(waves, *own.at_ends()) for waves, own in zip(plant.waves, paths, strict=True)]
    for waves, _, at_exit in scalings:
        leaving[waves] = at_exit @ leaving[waves]
    chain = np.eye(3 * k, k=k)
    chain[:k, :k] = b.F * step
    phi0, phi1, phi2 = exponential(chain)[:k].reshape(k, 3, k).swapaxes(0, 1)
    push = step * (b.B @ leaving + b.B_u @ u + on_ode)
    mean, end = phi1 @ xi + phi2 @ push, phi0 @ xi + phi1 @ push
    inflow = b.Q @ leaving + b.C @ mean + b.G @ u
    inflow[far] += on_wave
    for waves, at_entry, _ in scalings:
        inflow[waves] = np.linalg.solve(at_entry, inflow[waves])
    rates = b.F @ mean + b.B @ leaving + b.B_u @ u
    now, on_average, at_end = (b.M @ leaving + b.N @ state + b.D @ u for state in (xi, mean, end))
    stepped = Signals(np.vstack([inflow, end]), rates, (on_average, at_end) if k else (on_average,), now)
    return stepped, Signals(now[: plant.n_y], rates, (now,), now)
