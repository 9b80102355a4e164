"""The first p rows of the backstepping kernel, on 0 <= zeta <= z <= 1:

    Lambda(z) K_z + (K Lambda(zeta))_zeta = K A(zeta)
    K(z, z) Lambda - Lambda K(z, z) = A(z)
    K(z, 0) Lambda(0) (E1 + E2 Q0) = A_0(z), which is zero but for the columns of faster waves

Each row is a problem of its own. With W = K Lambda(zeta), along the characteristics of entry j,

    dW_j / dzeta = sum over k of W_k A_kj(zeta) / lambda_k(zeta).

The jumps are taken out (see `kernel_data`). The continuous rest is held on levels of zeta, in even columns
of phi_i(z) - phi_i(zeta), and found by successive approximation. Every characteristic is integrated from end
to end, so errors of interpolation do not pile up. The scheme is of fourth order, and the kinks and the
tables leave a small term of second order.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from offline_design.backstepping.kernels._characteristics import PAD, sample, sweep
from offline_design.backstepping.kernels.kernel_data import Entry, KnownPart, row_entries
from offline_design.backstepping.kernels.mesh import Array, Mesh, running_integral
from offline_design.backstepping.kernels.normal_form import NormalForm

SETTLED = 1e-9
MOST_SWEEPS = 200


class Kernel:
    """The rows, on common levels that are split wherever K(1, zeta) jumps or kinks."""

    def __init__(self, form: NormalForm, free: Array, cells: int) -> None:
        """free (nodes, p, p) is W(1, zeta) on the form's mesh; only the columns of faster waves count."""
        entries = [row_entries(form, i, free[:, i]) for i in range(form.p)]
        self.form = form
        self.mesh = Mesh.split_at(_edge_breaks(form, entries), level_count(form, cells))
        self.rows = [Row(form, i, entries[i], self.mesh, cells) for i in range(form.p)]

    def edge(self) -> Array:
        """W(1, zeta) on the levels, as (levels, p, n)."""
        return np.stack([row.edge() for row in self.rows], axis=1)


def level_count(form: NormalForm, cells: int) -> int:
    """A slow wave crosses many columns from one level to the next, unless there are more levels."""
    spread = np.abs(form.phi[-1]).max() / form.phi[-1, 0]
    return int(cells * np.clip(spread / 3, 1, 8))


def _edge_breaks(form: NormalForm, rows: list[list[Entry]]) -> Array:
    breaks = [form.mesh.breaks]
    for i, entries in enumerate(rows):
        for entry in entries[form.group[i] : form.n]:
            labels = np.array([0.0, *(jump.label for jump in entry.jumps)])
            sign = np.sign(entry.phi[-1])
            breaks.append(np.interp(sign * (form.phi[-1, i] - labels), sign * entry.phi, form.mesh.z))
    return np.concatenate(breaks)


class Row:
    """One solved row. tau = phi_i(z) runs from 0 to `transit`."""

    def __init__(self, form: NormalForm, i: int, entries: list[Entry], levels: Mesh, cells: int) -> None:
        self._levels, zeta = levels, levels.z
        self.transit = float(form.phi[-1, i])
        self._form, self._entries, self._zeta, self._cells = form, entries, zeta, cells
        self._width = self.transit / cells
        self._diagonal = form.phi_at(i, zeta)
        self._reach = np.maximum(cells - self._diagonal / self._width, 0)
        self._phi = [np.interp(zeta, form.mesh.z, entry.phi) for entry in entries]
        self._known = [KnownPart(form, entries, j) for j in range(len(entries))]
        self._fields = np.zeros((len(entries), len(zeta), cells + 1 + PAD))
        self._known_base = np.zeros_like(self._fields[:, 0])
        self._edges = np.zeros((len(entries), len(zeta)))
        self._solve([self._sweeper(i, j) for j in range(len(entries))])

    def _solve(self, sweepers: list[Callable[[], float]]) -> None:
        n = self._form.n
        for _ in range(MOST_SWEEPS):
            # The negative entries go first: their reflection starts the others.
            changes = [sweeper() for sweeper in reversed(sweepers[:n])]
            if not max(changes) > SETTLED:
                break
        for sweeper in sweepers[n:]:
            sweeper()

    def _sweeper(self, i: int, j: int) -> Callable[[], float]:
        """A function that updates entry j from the others, and returns its relative change."""
        form, entry, zeta, width = self._form, self._entries[j], self._zeta, self._width
        shift = (self._diagonal - self._phi[j] - entry.corner) / width
        corner = int(np.ceil(-shift.min())) + 1
        count = corner + int((shift + self._reach).max()) + PAD + 3
        labels = entry.corner + (np.arange(count) - corner) * width
        start = np.interp(labels, entry.labels, entry.start)
        column = (labels + np.interp(start, form.mesh.z, entry.phi) - form.phi_at(i, start)) / width
        # In the spare cells the boundary is continued straight on, lest the stencils meet a false kink.
        slope = (entry.start[-1] - entry.start[-2]) / (entry.labels[-1] - entry.labels[-2])
        beyond = slope * np.maximum(labels - entry.labels[-1], 0)
        starts = np.stack([start + beyond, *self._levels.stencil(start), np.maximum(column, 0)], axis=1)

        known = self._known[j].on_grid(zeta, self._diagonal, width, self._reach.astype(np.intp) + 1 + PAD)
        self._known_base[j] = known[0]

        waves, inflow = self._fields[: form.n], np.zeros_like(labels)
        grid = (
            np.ascontiguousarray(form.mesh.interpolate(entry.coupling, zeta)),
            zeta,
            self._reach,
            shift + corner,
        )
        from_diagonal = j >= form.n or bool(form.group[j] != form.group[i])

        def update() -> float:
            if entry.reflected:
                arriving = -form.Q0[:, j] @ waves[form.p :, 0]
                inflow[corner : corner + len(arriving)] = arriving - arriving[0]
            direction = (corner, entry.reflected, from_diagonal)
            change, size = sweep(
                waves, *grid, starts, inflow, *direction, known, self._fields[j], self._edges[j]
            )
            return change / size

        return update

    def edge(self) -> Array:
        """W(1, zeta) on the levels, as (levels, n)."""
        values = self._edges[: self._form.n].T.copy()
        for j in range(self._form.n):
            labels = self.transit - self._phi[j]
            values[:, j] += self._known[j](labels, self._zeta)
            for label, size in self._entries[j].jumps:
                values[:, j] += size * (labels >= label - 1e-12 * self.transit)
        return values

    def values(self, tau: Array) -> Array:
        """W at each tau on each level, as (len(tau), levels, n). NaN outside the triangle."""
        columns = (tau - self._diagonal[:, None]) / self._width
        inside = np.clip(columns, 0, self._reach[:, None])
        values = np.stack(
            [sample(field, self._reach, inside) for field in self._fields[: self._form.n]], axis=2
        )
        for j in range(self._form.n):
            for label, size in self._entries[j].jumps:
                values[:, :, j] += size * (tau - self._phi[j][:, None] >= label - 1e-12 * self.transit)
        values[columns < -1e-4] = np.nan
        return values.transpose(1, 0, 2)

    def base_means(self, tau: Array) -> Array:
        """The mean of each entry on zeta = 0 between consecutive tau, as (len(tau) - 1, n + n_xi)."""
        middle = (tau[:-1] + tau[1:]) / 2
        solved = (self._fields[:, 0] - self._known_base)[:, : self._cells + 1]
        means = Mesh.split_at([], self._cells).interpolate(solved.T, middle / self.transit)
        for j, entry in enumerate(self._entries):
            means[:, j] += self._known[j](middle, np.zeros(1))
            for label, size in entry.jumps:
                means[:, j] += size * np.clip((tau[1:] - label) / np.diff(tau), 0, 1)
        return means

    def weighted(self, tau: Array, weight: Array) -> Array:
        """The integral of weight(tau) W(tau, zeta) from the diagonal to tau[-1], as (levels, n)."""
        levels = np.count_nonzero(self._diagonal < tau[-1])
        diagonal = self._diagonal[:levels, None]
        panels = self._cells // 2
        gauss = ((np.arange(panels)[:, None] + 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)) / panels).ravel()
        offsets = (tau[-1] - diagonal) * gauss
        weights = np.interp(diagonal + offsets, tau, weight) * (tau[-1] - diagonal) / len(gauss)
        tail = running_integral(weight, tau)
        tail = tail[-1] - tail

        result = np.zeros((len(self._zeta), self._form.n))
        for j in range(self._form.n):
            values = sample(self._fields[j], self._reach, offsets / self._width)
            result[:levels, j] = np.einsum("lk,lk->l", values, weights)
            for label, size in self._entries[j].jumps:
                result[:, j] += size * np.interp(np.maximum(self._diagonal, label + self._phi[j]), tau, tail)
        return result
