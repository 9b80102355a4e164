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
from hil.emulator.models.paths import Paths
from hil.emulator.models.resolution import grid_intervals, resolution
from hil.emulator.models.segment_scheme import SegmentScheme, segment_scheme
from runtime.errors import InputError

if TYPE_CHECKING:
    from offline_design.plant.network import Network
    from offline_design.plantfile.spec import Spec


@dataclass(frozen=True)
class Scheme:
    """All that the compiled `WaveModel` needs. `outflow` and `inflow` are the means of v over a sub-step."""

    sub_steps: int  # in a tick
    segments: tuple[SegmentScheme, ...]
    edges: tuple[Array, ...]  # for each line, where its segments begin and end, from 0 to 1
    boundary: Array  # (outflow, xi) -> (inflow, next xi)
    drive: Array  # (u, added to the far waves, added to xi') -> the same
    sensor: Array  # (outflow, xi) -> y
    feedthrough: Array  # u -> y
    z: Array  # the places of a profile
    xi0: Array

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
    strengths = np.array([own.strength for own in paths]) * period
    sub_steps, cell_steps = resolution([own.transits / period for own in paths], strengths, refine, names)
    step = period / sub_steps
    profiles = [
        initial(start + np.linspace(0, plant.segments[k].length, intervals + 1))
        for line, initial in zip(plant.lines, spec.initial, strict=True)
        for k, start in zip(line.segments, line.edges, strict=False)
    ]
    boundary, drive, sensor = _boundaries(plant, paths, step)
    return Scheme(
        sub_steps=sub_steps,
        segments=tuple(
            segment_scheme(segment, own, step, steps, w0)
            for segment, own, steps, w0 in zip(plant.segments, paths, cell_steps, profiles, strict=True)
        ),
        edges=tuple(line.edges / line.length for line in plant.lines),
        boundary=boundary,
        drive=drive,
        sensor=sensor,
        feedthrough=np.array(plant.boundary.D),
        z=np.linspace(0, plant.length, intervals + 1),
        xi0=np.array(spec.xi0),
    )


def _names(plant: "Network") -> list[str]:
    """What a message calls each segment."""
    return [
        (f"the segment {line.name}" if line.name else "the line")
        + (f" from z = {line.edges[k]:g} to {line.edges[k + 1]:g}" if len(line.segments) > 1 else "")
        for line in plant.lines
        for k in range(len(line.segments))
    ]


def _paths(plant: "Network", intervals: int, names: Sequence[str]) -> list[Paths]:
    paths = []
    for segment, name in zip(plant.segments, names, strict=True):
        try:
            paths.append(Paths.of(segment, intervals))
        except InputError as error:
            raise InputError(f"in {name}, {error}" if len(names) > 1 else str(error)) from None
    return paths


def _boundaries(plant: "Network", paths: Sequence[Paths], step: float) -> tuple[Array, Array, Array]:
    """One sub-step of the boundary system, exact for an outflow that is constant over it; and the sensor."""
    n, k, b, far = plant.n, plant.n_xi, plant.boundary, plant.far_waves
    leaving, xi, u, on_wave, on_ode = np.split(
        np.eye(n + k + plant.n_u + len(far) + k), np.cumsum([n, k, plant.n_u, len(far)])
    )
    scalings = [(waves, *own.at_ends()) for waves, own in zip(plant.waves, paths, strict=True)]
    for waves, _, at_exit in scalings:
        leaving[waves] = at_exit @ leaving[waves]
    chain = np.eye(3 * k, k=k)
    chain[:k, :k] = b.F * step
    phi0, phi1, phi2 = exponential(chain)[:k].reshape(k, 3, k).swapaxes(0, 1)
    push = step * (b.B @ leaving + b.B_u @ u + on_ode)
    inflow = b.Q @ leaving + b.C @ (phi1 @ xi + phi2 @ push) + b.G @ u
    inflow[far] += on_wave
    for waves, at_entry, _ in scalings:
        inflow[waves] = np.linalg.solve(at_entry, inflow[waves])
    whole = np.vstack([inflow, phi0 @ xi + phi1 @ push])
    sensor = b.M @ leaving + b.N @ xi
    return whole[:, : n + k].copy(), whole[:, n + k :].copy(), sensor[:, : n + k].copy()
