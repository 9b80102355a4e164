"""What is known of a kernel row before solving: its boundary data, its jumps and the kinks that they cause.

In W_j = K_ij(z, zeta) lambda_j(zeta) and tau = phi_i(z), entry j is carried along the characteristics
tau - phi_j(zeta) = label. Each starts on one boundary:

    the diagonal   W_j = A_ij lambda_j / (lambda_j - lambda_i)     unless wave j is as fast as wave i
    zeta = 0       W_j = -sum over negative k of W_k Q0_kj         if wave j is positive and no faster
    z = 1          W_j is free                                     if wave j is faster

No entry feeds itself, so a jump in this data keeps its size along its characteristic. It is taken out
as a step, and what the step feeds into the other entries is integrated up to the very crossing.

Each column of C1 is one more entry, of infinite speed: at zeta = 0 it is C1(z) - integral K(z, .) C1.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from offline_design.backstepping.kernels.mesh import Array, Indices, running_integral
from offline_design.backstepping.kernels.normal_form import NormalForm

SMALLEST_JUMP = 1e-7  # relative to the data; anything less is rounding at a kink
SUBCELLS = 16


class Jump(NamedTuple):
    """The entry is greater by `size` from this label on."""

    label: float
    size: float


@dataclass(frozen=True, eq=False)
class Entry:
    """The characteristics of one entry, tabulated by rising label."""

    phi: Array  # on the form's mesh, as is coupling
    coupling: Array  # (nodes, n): dW/dzeta = coupling . W
    labels: Array
    start: Array  # zeta
    data: Array  # without the jumps
    jumps: list[Jump]
    reflected: bool  # whether it takes data from zeta = 0
    corner: float = 0.0  # the label at which its data passes from one boundary to the next


def row_entries(form: NormalForm, i: int, free: Array) -> list[Entry]:
    """The entries of row i, then those for C1. free (nodes, p) is W on z = 1, where it may be chosen."""
    negative = [_from_diagonal(form, i, j) for j in range(form.p, form.n + form.C1.shape[2])]
    positive = [
        _faster(form, i, j, free[:, j]) if j < form.group[i] else _reflected(form, i, j, negative)
        for j in range(form.p)
    ]
    return positive + negative


def _from_diagonal(form: NormalForm, i: int, j: int) -> Entry:
    data: Array
    phi: Array
    if j < form.n:
        phi, feed = form.phi[:, j], form.A[:, :, j]
        data = feed[:, i] * form.speeds[:, j] / (form.speeds[:, j] - form.speeds[:, i])
    else:
        phi, feed = np.zeros_like(form.mesh.z), form.C1[:, :, j - form.n]
        data = feed[:, i]
    labels, start, after = form.phi[:, i] - phi, form.mesh.z, form.mesh.first[1:-1]
    if labels[-1] < 0:
        labels, start, data, after = labels[::-1], start[::-1], data[::-1], len(start) - after
    steps = np.zeros_like(data)
    steps[after] = data[after] - data[after - 1]
    steps[np.abs(steps) <= SMALLEST_JUMP * np.abs(data).max()] = 0
    jumps = [Jump((labels[k - 1] + labels[k]) / 2, steps[k]) for k in np.flatnonzero(steps)]
    return Entry(phi, feed / form.speeds, labels, start, data - np.cumsum(steps), jumps, reflected=False)


def _faster(form: NormalForm, i: int, j: int, free: Array) -> Entry:
    labels = form.phi[-1, i] - form.phi[::-1, j]
    return _joined(_from_diagonal(form, i, j), labels, form.mesh.z[::-1], free[::-1], [], reflected=False)


def _reflected(form: NormalForm, i: int, j: int, negative: list[Entry]) -> Entry:
    """Only the reflection's value at the corner and its jumps are known; the solver adds the rest."""
    arriving = list(zip(negative, -form.Q0[:, j], strict=False))
    labels = np.linspace(0, 1.5 * form.phi[-1, i], len(form.mesh.z))
    start = np.zeros_like(labels)
    data = np.full_like(labels, sum(gain * entry.data[0] for entry, gain in arriving))
    jumps = [Jump(at, gain * size) for entry, gain in arriving if gain for at, size in entry.jumps]
    if form.group[j] == form.group[i]:
        return Entry(
            form.phi[:, j], form.A[:, :, j] / form.speeds, labels, start, data, jumps, reflected=True
        )
    return _joined(_from_diagonal(form, i, j), labels, start, data, jumps, reflected=True)


def _joined(
    entry: Entry, labels: Array, start: Array, data: Array, jumps: list[Jump], *, reflected: bool
) -> Entry:
    """Continues the diagonal's characteristics round a corner with those of the next boundary."""
    mismatch = data[0] - entry.data[-1] - sum(size for _, size in entry.jumps)
    if abs(mismatch) > 1e-12 * abs(data[0]):
        jumps = [Jump(labels[0], mismatch), *jumps]
    return Entry(
        entry.phi,
        entry.coupling,
        np.concatenate([entry.labels, labels[1:]]),
        np.concatenate([entry.start, start[1:]]),
        np.concatenate([entry.data, data[1:] - data[0] + entry.data[-1]]),
        entry.jumps + jumps,
        reflected,
        labels[0],
    )


class KnownPart:
    """The continuous part of an entry that needs no solving: its data, plus what the jumps feed into it."""

    def __init__(self, form: NormalForm, entries: list[Entry], j: int) -> None:
        self._z, self._entry = form.mesh.z, entries[j]
        self._feeds = [
            _Feed(other, self._entry.phi - other.phi, running_integral(self._entry.coupling[:, k], self._z))
            for k, other in enumerate(entries[: form.n])
            if other.jumps and self._entry.coupling[:, k].any()
        ]
        self._data = self._entry.data - self._fed(self._entry.labels, self._entry.start)

    def __call__(self, labels: Array, zeta: Array) -> Array:
        return np.interp(labels, self._entry.labels, self._data) + self._fed(labels, zeta)

    def _fed(self, labels: Array, zeta: Array) -> Array:
        """An antiderivative, along the characteristics, of the steps times their coupling."""
        total = np.zeros(np.shape(labels))
        for other, lead, integral in self._feeds:
            here = np.interp(zeta, self._z, lead)
            rising = slice(None, None, 1 if lead[-1] > 0 else -1)
            for label, size in other.jumps:
                total += size * np.interp(np.maximum(here, label - labels), lead[rising], integral[rising])
        return total

    def on_grid(self, zeta: Array, diagonal: Array, width: float, counts: Indices) -> Array:
        """Values at tau = diagonal + width * column, for the first `counts` columns of each level.

        Plain samples would miss the area under each kink by O(width^2). These are adjusted to keep it.
        """
        values = np.zeros((len(zeta), counts.max()))
        table = _low_pass(self._entry.labels, self._data, width)
        first = diagonal - np.interp(zeta, self._z, self._entry.phi)
        for block in range(0, len(zeta), 32):  # block by block, to stay near the triangle and in the cache
            levels, count = slice(block, block + 32), counts[block]
            labels = first[levels, None] + width * np.arange(count)
            values[levels, :count] = np.interp(labels, *table) + self._fed(labels, zeta[levels, None])
        for other, lead, integral in self._feeds:
            slope = np.interp(zeta, (self._z[:-1] + self._z[1:]) / 2, np.diff(integral) / np.diff(lead))
            offset = np.interp(zeta, self._z, other.phi) - diagonal
            for label, size in other.jumps:
                _restore_area(values, (label + offset) / width, size * slope * width)
        return values


class _Feed(NamedTuple):
    """An entry that jumps, and its effect on another."""

    source: Entry
    lead: Array  # of its label over the other's
    integral: Array  # of the coupling over zeta


def _restore_area(values: Array, column: Array, kink: Array) -> None:
    """Adds the Euler-Maclaurin term of a kink (per cell) to the two nodes around it, on each level."""
    levels = np.flatnonzero((column >= 1) & (column < values.shape[1] - 1))
    node, part = column[levels].astype(np.intp), column[levels] % 1
    missing = kink[levels] * (part**2 - part + 1 / 6) / 2
    values[levels, node] += (1 - part) * missing
    values[levels, node + 1] += part * missing


def _low_pass(labels: Array, data: Array, width: float) -> tuple[Array, Array]:
    """Convolves with the kernel of cubic interpolation, which changes smooth data by O(width^4) only."""
    points = int((labels[-1] - labels[0]) / width * SUBCELLS) + 1
    if not 2 * SUBCELLS < points < 16 * len(labels):
        return labels, data
    even = np.linspace(labels[0], labels[-1], points + 1)
    x = np.abs(np.arange(-2 * SUBCELLS, 2 * SUBCELLS + 1)) / SUBCELLS
    taps = (x - 1) * (x - 2) * np.where(x < 1, (x + 1) / 2, (3 - x) / 6) / SUBCELLS
    padded = np.pad(np.interp(even, labels, data), 2 * SUBCELLS, "reflect", reflect_type="odd")
    return even, np.convolve(padded, taps, "valid")
