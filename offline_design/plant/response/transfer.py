"""The exact plant in the frequency domain: the segments' scattering, closed by the boundary system."""

import numpy as np
from numpy.typing import ArrayLike

from offline_design.plant.response.flow_graph import FlowGraph
from offline_design.plant.response.magnus import Complex
from offline_design.plant.response.scattering import Scattering
from offline_design.plant.structure import Structure

_CHUNK = 1 << 19  # values of edges at a time


class Transfer:
    """The plant's transfer matrix from u to y, and the entire function whose zeros are its poles."""

    def __init__(self, plant: Structure, *, tolerance: float = 1e-5) -> None:
        self.plant = plant
        self.parts = [Scattering(segment, tolerance) for segment in plant.segments]
        self._graph = self._flow_graph()
        self._chunk = max(_CHUNK // sum(int(part.pattern.sum()) for part in self.parts), 1)

    def __call__(self, s: ArrayLike) -> tuple[Complex, Complex]:
        """The characteristic function, (len s,), and the transfer matrix, (len s, n_y, n_u).

        The first is scaled to approach det(sI - F) as s grows along the real axis.
        """
        log, P = self.logarithmic(s)
        return np.exp(log), P

    def logarithmic(self, s: ArrayLike) -> tuple[Complex, Complex]:
        """The same, with a logarithm of the characteristic function, which a large plant cannot overflow."""
        s = np.atleast_1d(np.asarray(s, complex))
        log, P = np.empty(len(s), complex), np.empty((len(s), self.plant.n_y, self.plant.n_u), complex)
        with np.errstate(divide="ignore"):
            for first in range(0, len(s), self._chunk):
                chosen = slice(first, first + self._chunk)
                log[chosen], P[chosen] = self._closed(s[chosen])
        return log, P

    def opened(self, s: Complex) -> tuple[Complex, Complex]:
        """The plant cut open where its waves enter, as a map from [entering; u] to [entering; y].

        First come the logarithms of the characteristic function's other factors, (len s, segments + 1).
        Each approaches zero as s grows. The last is the ODE's, less that of det(sI - F).
        """
        plant, b, n = self.plant, self.plant.boundary, self.plant.n
        logs = np.zeros((len(s), len(self.parts) + 1), complex)
        fed = np.block([[b.Q], [b.M], [b.B]])  # by the leaving waves
        whole = np.zeros((len(s), len(fed), n + plant.n_u + plant.n_xi), complex)
        whole[:, :, n:] = np.block([[b.G, b.C], [b.D, b.N], [b.B_u, b.F]])
        for k, (part, waves) in enumerate(zip(self.parts, plant.waves, strict=True)):
            logs[:, k], matrix = part(s)
            rows, size = np.flatnonzero(fed[:, waves].any(axis=1)), part.segment.n
            through = fed[rows, waves] @ matrix
            whole[:, rows, waves] = through[:, :, :size]
            if matrix.shape[2] > size:
                whole[:, rows, -plant.n_xi :] += through[:, :, size:]
        outer, ode = np.split(whole, [n + plant.n_y], axis=1)
        inner = n + plant.n_u
        if not plant.n_xi:
            return logs, outer
        identity = s[:, None, None] * np.eye(plant.n_xi)
        logs[:, -1] = np.log(np.linalg.det(np.linalg.solve(identity - b.F, identity - ode[:, :, inner:])))
        xi = np.linalg.solve(identity - ode[:, :, inner:], ode[:, :, :inner])
        return logs, outer[:, :, :inner] + outer[:, :, inner:] @ xi

    def phase(self, s: complex) -> float:
        """The characteristic function's phase from far right, if no wave grows round a loop at `s`."""
        n, (logs, opened) = self.plant.n, self.opened(np.array([s]))
        factors = np.append(
            s - np.linalg.eigvals(self.plant.boundary.F), 1 - np.linalg.eigvals(opened[0, :n, :n])
        )
        return float(np.angle(factors).sum() + np.angle(np.exp(1j * logs.imag)).sum())

    def _closed(self, s: Complex) -> tuple[Complex, Complex]:
        own, values = np.zeros(len(s), complex), [np.ones((len(s), 1)), s[:, None]]
        for part in self.parts:
            log, matrix = part(s)
            own += log
            values.append(matrix[:, part.pattern])
        log, P = self._graph(np.concatenate(values, axis=1, dtype=complex))
        return own + log, P

    def _flow_graph(self) -> FlowGraph:
        """The nodes are [xi; entering; leaving], and the values [1, s, each segment's entries]."""
        plant, b, n, k = self.plant, self.plant.boundary, self.plant.n, self.plant.n_xi
        weights = np.block([[b.F, b.B, b.B_u], [b.C, b.Q, b.G], [b.N, b.M, b.D]])
        weights = np.insert(np.insert(weights, [k] * n, 0, axis=1), [k + n] * n, 0, axis=0)
        sources, count = np.zeros(weights.shape, np.intp), 2
        for part, waves in zip(self.parts, plant.waves, strict=True):
            rows, columns = np.nonzero(part.pattern)
            columns = np.where(columns < part.segment.n, k + waves.start + columns, columns - part.segment.n)
            place = k + n + waves.start + rows, columns
            weights[place], sources[place] = 1, count + np.arange(len(rows))
            count += len(rows)
        is_ode = np.arange(k + 2 * n) < k
        return FlowGraph(
            weights, sources, is_ode.astype(np.intp), is_ode * (1e-3 / plant.transit_times.sum())
        )
