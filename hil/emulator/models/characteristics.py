"""Sets up the independent plant model: waves carried along their characteristics, with no damping.

The change of variables x = E(z) v with Lambda E' = -A_same E removes the part of A that joins equal speeds,
the diagonal included. That is the only part which acts on waves of any frequency. Each v_i is then a sum:

- The free wave is its inflow, delayed. It lives in a ring with one slot for each sub-step, and an all-pass
  filter supplies the fraction of a slot, so no frequency loses amplitude.
- The scattered wave is what the other waves and xi add on the way. It lives in coarser cells that move with
  the wave. Two cells are coupled by the integral of A over the z and t in which they overlap; coupling
  sampled at points would make waves of different speeds resonate near the Nyquist frequency.

The scheme is of second order in the cell's duration. It shares nothing with the compensator's Galerkin model.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hil.emulator.models.chunks import Array, Chunks, Indices
from runtime.errors import InputError

if TYPE_CHECKING:
    from offline_design.plant.riemann import Plant
    from offline_design.plantfile.spec import Spec

GRID_POINTS = 2049  # of the initial state, and of the state that one model hands to another
SUB_STEPS = 16  # in a tick
# What refine = 1 aims to stay within.
CELL_BUDGET = 4096
CELL_STEPS_BUDGET = 8192  # in a tick
SLOT_BUDGET = 2**21
# What is refused.
MOST_CELLS = 2**18
MOST_SLOTS = 2**25
MOST_SUB_STEPS = 2**14
MOST_LOG_GAIN = 200.0


@dataclass(frozen=True)
class Scheme:
    """All that the compiled `WaveModel` needs. Times are counted in sub-steps."""

    sub_steps: int  # in a tick
    cell_steps: int  # in a cell
    slots: Indices  # (n,) the length of each ring
    all_pass: Array  # (n,) the coefficient of each filter
    cells: Indices  # (n,) how many cells each wave has; the first is the one that leaves next
    coupling: Chunks  # (cells, xi) -> what each cell gains in its own duration
    boundary: Array  # (outflow, xi) -> (inflow, next xi)
    drive: Array  # (u, added to x2(0), added to xi') -> the same
    sensor: Array  # (outflow, xi) -> y
    z: Array  # the grid, in the user's coordinate
    remaining: Array  # (grid, n) the time until a wave leaves
    to_user: Array  # (grid, n, n) v -> w
    from_user: Array
    shares: Array  # (cells,) the weight of each cell's mean square in the norm
    mixed: bool  # whether the norm has products of two waves too
    w0: Array  # (grid, n)
    xi0: Array


def build_scheme(spec: "Spec", period: float) -> Scheme:
    """The scheme for a tick of `period` seconds. Doubling `emulator.refine` halves sub-step and cell."""
    from offline_design.plant.riemann import Plant

    plant, refine = spec.plant, spec.emulator.refine
    if not isinstance(plant, Plant):
        raise InputError('the independent model needs the Riemann form; set emulator.model = "matched"')
    z = np.union1d(np.linspace(0, plant.length, 2 * GRID_POINTS - 1), plant.breaks)
    middle = (z[1:] + z[:-1]) / 2
    speeds, A = plant.speeds(middle), plant.A(middle)
    same = _equal_speeds(speeds)
    remaining = _remaining_times(plant, z)
    scaling = _scaling(np.diff(z)[:, None, None] * np.where(same, -A, 0) / speeds[:, :, None])
    transits = remaining.max(axis=0)
    strength = float(np.abs(np.linalg.eigvals(np.abs(np.where(same, 0, A)[::64]))).max())
    sub_steps, cell_steps = _resolution(transits / period, strength * period, refine)
    step = period / sub_steps

    slots = np.floor(transits / step - 0.5).astype(np.intp)
    fraction = transits / step - slots
    cells = np.ceil(transits / (step * cell_steps)).astype(np.intp) + 1
    boundary, drive, sensor = _boundaries(plant, scaling[-1], step)
    z_user = np.linspace(0, plant.length, GRID_POINTS)
    z_grid, view = plant.user_view(z_user)
    to_user = view @ _interpolate(z_grid, z, scaling)
    on_grid = _interpolate(z_grid, z, remaining) / step
    gram = to_user.swapaxes(1, 2) @ to_user
    return Scheme(
        sub_steps=sub_steps,
        cell_steps=cell_steps,
        slots=slots,
        all_pass=(1 - fraction) / (1 + fraction),
        cells=cells,
        coupling=_coupling(plant, z, remaining, scaling, same, cells, step * cell_steps),
        boundary=boundary,
        drive=drive,
        sensor=sensor,
        z=z_user,
        remaining=on_grid,
        to_user=to_user,
        from_user=np.linalg.inv(to_user).astype(float),
        shares=np.concatenate(
            [_shares(on_grid[:, i] / cell_steps, gram[:, i, i], cells[i]) for i in range(plant.n)]
        ),
        mixed=bool((gram * (1 - np.eye(plant.n))).any()),
        w0=spec.w0(z_user),
        xi0=np.array(spec.xi0),
    )


def _resolution(transits: Array, strength: float, refine: int) -> tuple[int, int]:
    """Sub-steps in a tick and in a cell, from the transit times in ticks and the coupling per tick."""
    total, shortest = float(transits.sum()), float(transits.min())
    wanted = min(1.0, shortest / 64, 0.02 / max(strength, 1e-300))
    affordable = max(total / CELL_BUDGET, math.sqrt(total / CELL_STEPS_BUDGET))
    cell = min(max(wanted, affordable), shortest / 8, 0.1 / max(strength, 1e-300)) / refine
    sub_steps = max(refine * max(2, min(SUB_STEPS, int(SLOT_BUDGET / total))), math.ceil(2 / cell))
    if sub_steps > MOST_SUB_STEPS:
        raise InputError(
            f"the plant is too fast for the independent model: a tick would need {sub_steps} sub-steps, "
            f"and the limit is {MOST_SUB_STEPS}; raise loop.rate_hz or lower emulator.refine"
        )
    if total * sub_steps > MOST_SLOTS:
        raise InputError(
            f"the plant is too slow for the independent model: its waves would fill {total * sub_steps:.3g} "
            f"slots, and the limit is {MOST_SLOTS}; lower loop.rate_hz or emulator.refine"
        )
    if total / cell > MOST_CELLS:
        raise InputError(
            f"the independent model needs {total / cell:.3g} cells, and the limit is {MOST_CELLS}; lower "
            'emulator.refine, or set emulator.model = "matched" if the speeds are thousands of times apart'
        )
    return sub_steps, max(1, round(cell * sub_steps))


def _equal_speeds(speeds: Array) -> np.ndarray:
    """Which pairs of waves keep pace along the whole length."""
    same: np.ndarray = np.abs(speeds[:, :, None] / speeds[:, None, :] - 1).max(axis=0) < 1e-9
    return same


def _remaining_times(plant: "Plant", z: Array) -> Array:
    """The time that each wave needs from each z to the end where it leaves, by two-point Gauss rules."""
    middle, half = (z[1:] + z[:-1]) / 2, np.diff(z) / 2
    slowness = sum(1 / np.abs(plant.speeds(middle + side * half / math.sqrt(3))) for side in (-1, 1))
    times = np.vstack([np.zeros(plant.n), np.cumsum(half[:, None] * slowness, axis=0)])
    times[:, plant.negative] = times[-1, plant.negative] - times[:, plant.negative]
    return times


def _scaling(exponents: Array) -> Array:
    """E at the ends of the intervals, from the logarithm of its factor over each."""
    if np.abs(np.cumsum(np.einsum("kii->ki", exponents), axis=0)).max() > MOST_LOG_GAIN:
        raise InputError(
            f"the diagonal of A changes a wave by more than exp({MOST_LOG_GAIN:g}) in one transit, which the "
            'independent model cannot carry; check the units of A, or set emulator.model = "matched"'
        )
    products = np.concatenate([np.eye(exponents.shape[1])[None], _exponential(exponents)])
    reach = 1
    while reach < len(products):
        products[reach:] = products[reach:] @ products[:-reach]
        reach *= 2
    return products


def _exponential(matrices: Array) -> Array:
    """The matrix exponential by scaling and squaring. Importing SciPy's would double the start-up time."""
    size = float(np.abs(matrices).sum(axis=-1).max(initial=0))
    squarings = max(0, math.ceil(math.log2(max(size, 1e-300) * 64)))
    identity = np.eye(matrices.shape[-1])
    excess = np.zeros_like(matrices)  # exp - I, which keeps its small entries through the squarings
    for order in range(7, 0, -1):
        excess = matrices @ (identity + excess) / (order * 2.0**squarings)
    for _ in range(squarings):
        excess = 2 * excess + excess @ excess
    return identity + excess


def _interpolate(at: Array, z: Array, table: Array) -> Array:
    columns = [np.interp(at, z, column) for column in table.reshape(len(z), -1).T]
    return np.stack(columns, axis=1).reshape(len(at), *table.shape[1:])


def _shares(position: Array, weight: Array, cells: int) -> Array:
    """Each cell's part of the mean of `weight` over the grid, whose points lie at `position`, in cells."""
    if position[0] > position[-1]:
        position, weight = position[::-1], weight[::-1]
    so_far = np.append(0, np.cumsum(weight[1:] + weight[:-1])) / (2 * (len(weight) - 1))
    return np.asarray(np.diff(np.interp(np.arange(cells + 1), position, so_far)))


def _boundaries(plant: "Plant", far_scaling: Array, step: float) -> tuple[Array, Array, Array]:
    """One sub-step of both boundaries and the ODE, exact for an outflow that is constant over it."""
    n, k, first, second = plant.n, plant.n_xi, plant.positive, plant.negative
    n_u = plant.G_u.shape[1]
    outflow, xi, u, on_wave, on_ode = np.split(
        np.eye(n + k + n_u + plant.m + k), np.cumsum([n, k, n_u, plant.m])
    )
    chain = np.eye(3 * k, k=k)
    chain[:k, :k] = plant.F * step
    phi0, phi1, phi2 = _exponential(chain)[:k].reshape(k, 3, k).swapaxes(0, 1)
    push = step * (plant.B @ outflow[first] + on_ode)
    inflow = np.empty_like(outflow)
    inflow[second] = plant.Q0 @ outflow[first] + plant.C2 @ (phi1 @ xi + phi2 @ push) + on_wave
    inflow[first] = np.linalg.solve(
        far_scaling[np.ix_(first, first)], plant.Q1 @ far_scaling[second] @ outflow + plant.G_u @ u
    )
    whole = np.vstack([inflow, phi0 @ xi + phi1 @ push])
    sensor = plant.M_y @ outflow[first] + plant.N_y @ xi
    return whole[:, : n + k].copy(), whole[:, n + k :].copy(), sensor[:, : n + k].copy()


def _coupling(
    plant: "Plant",
    z: Array,
    remaining: Array,
    scaling: Array,
    same: np.ndarray,
    cells: Indices,
    duration: float,
) -> Chunks:
    """The overlap integrals, on pieces of z within which no wave's cell changes."""
    n = plant.n
    position = remaining / duration
    order = [slice(None, None, 1 if i in plant.positive else -1) for i in range(n)]
    cuts = [np.interp(np.arange(cells[i]), position[order[i], i], z[order[i]]) for i in range(n)]
    edges = np.unique(np.concatenate([*cuts, z[::16], z[-1:], plant.breaks]))
    middle = (edges[1:] + edges[:-1]) / 2
    ends = _interpolate(edges, z, position)
    cell = np.minimum(np.floor((ends[1:] + ends[:-1]) / 2).astype(np.intp), cells - 2)
    left, right = ends[:-1] - cell, ends[1:] - cell
    mean, dwell = (left + right) / 2, np.abs(right - left) * duration
    cell += np.cumsum(cells) - cells

    E = _interpolate(middle, z, scaling)
    sources = np.concatenate([np.where(same, 0, plant.A(middle)) @ E, plant.C1(middle)], axis=2)
    gains = dwell[:, :, None] * np.linalg.solve(E, sources)
    entries = [(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))]
    for i, j in zip(*np.nonzero(gains.any(axis=0)), strict=True):
        if j < n:
            ahead = _mean_positive_part(left[:, i] - left[:, j], right[:, i] - right[:, j])
            behind = ahead - mean[:, i] + mean[:, j]
            shares = {
                (0, 0): 1 - mean[:, j] - ahead,
                (1, 0): ahead,
                (0, 1): behind,
                (1, 1): mean[:, i] - ahead,
            }
            column = cell[:, j]
        else:
            shares = {(0, 0): 1 - mean[:, i], (1, 0): mean[:, i]}
            column = np.full(len(middle), cells.sum() + j - n)
        band = np.full(len(middle), min(j, n))
        for (down, across), share in shares.items():
            share[np.abs(share) < 1e-11] = 0  # rounding, which would only widen the band
            entries.append((cell[:, i] + down, band, column + across, gains[:, i, j] * share))
    rows, bands, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    return Chunks.from_entries(int(cells.sum()), rows, bands, columns, values)


def _mean_positive_part(start: Array, end: Array) -> Array:
    """The mean of max(f, 0) for an f that runs linearly from `start` to `end`."""
    above = np.maximum(start, 0) + np.maximum(end, 0)
    mean: Array = above**2 / (2 * np.maximum(np.abs(start) + np.abs(end), 1e-300))
    return mean
