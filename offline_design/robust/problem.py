"""What the tuning minimises, in units that come from the plant alone.

The cost is the plant's energy, integrated over time, after impulses on its ODE and its entering waves, plus
the effort of u and what sensor noise adds to both. For a passive plant, the scaling that balances its flow
graph is that of its physical energy, so no weight has to be given.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from offline_design.analysis.counting.contour import vertical
from offline_design.plant.network import Network
from offline_design.plant.response.magnus import Complex, Real
from offline_design.plant.response.transfer import Transfer
from offline_design.plant.structure import BoundarySystem, Structure
from offline_design.plantfile.spec import Spec

MODES = 12  # in a round trip, that the cost resolves. Above them the loop gain is kept small.
_EFFORT, _NOISE = 0.02, 0.005  # the defaults, against the energy that u stirs up and the y that impulses do
_WAVE_IMPULSES = 0.1  # their energy, against that of the impulses on the ODE


@dataclass(frozen=True, eq=False)
class Problem:
    """`entering`, `leaving` and `xi` scale those signals to roots of power and of energy."""

    spec: Spec
    time: float
    entering: Real
    leaving: Real
    xi: Real

    @classmethod
    def of(cls, spec: Spec) -> "Problem":
        plant = spec.plant
        time = max(plant.round_trip, 20 / spec.loop.rate_hz)
        return cls(spec, time, *np.split(_balancing(plant, time), [plant.n, 2 * plant.n]))

    @property
    def period(self) -> float:
        return 1 / self.spec.loop.rate_hz

    @property
    def unit(self) -> float:
        """The time in which the controller's matrices are written: x' = A x + B y, with ' per this."""
        return self.time / np.pi

    @cached_property
    def top(self) -> float:
        """The frequency up to which the cost is integrated."""
        quickest = np.abs(np.linalg.eigvals(self.spec.plant.boundary.F).imag).max(initial=0)
        return float(min(0.5 * np.pi / self.period, max(2 * np.pi * MODES / self.time, 2 * quickest)))

    @property
    def effort(self) -> float:
        return _EFFORT * self.spec.design.effort

    @property
    def noise(self) -> float:
        return _NOISE * self.spec.design.noise

    @cached_property
    def impulses(self) -> tuple[Real, Real]:
        """The size of the impulses on the ODE's states and on the entering waves.

        Their energy adds up to 1.
        """
        plant = self.spec.plant
        share = _WAVE_IMPULSES / (1 + _WAVE_IMPULSES) if plant.n_xi else 1.0
        on_waves = np.sqrt(share * self.unit * plant.transit_times / plant.transit_times.sum())
        return np.sqrt((1 - share) / max(plant.n_xi, 1)) / self.xi, on_waves / self.entering

    def smoothing(self, s: Complex) -> Complex:
        """What spreads the impulses on the waves over a part of a round trip."""
        return np.asarray(1 / (1 + s * self.unit / 2))

    def extended(self, plant: Network) -> Structure:
        """`plant`, with the impulses as further inputs, and the roots of its energy as further outputs."""
        b, n, k = plant.boundary, plant.n, plant.n_xi
        S = np.block([[b.F, b.B, b.B_u], [b.C, b.Q, b.G], [b.N, b.M, b.D]])
        S = np.hstack([S, np.eye(len(S), k + n) * np.concatenate(self.impulses)])
        # A wave's energy is its transit time, times the mean of its power at both ends.
        own, half = np.eye(k + n, S.shape[1]), np.sqrt(plant.transit_times / 2)
        energy = [self.xi[:, None] * own[:k], (half * self.leaving)[:, None] * own[k:]]
        energy.append((half * self.entering)[:, None] * S[k : k + n])
        return Structure(plant.segments, BoundarySystem.split(np.vstack([S, *energy]), k, n))

    @cached_property
    def sizes(self) -> tuple[Real, Real]:
        """Units for u and y. A unit of u stirs up a unit of energy, and the impulses as much y as energy."""
        plant = self.spec.plant
        to_y, energy = np.split(self._typical, [plant.n_y])
        stirred, seen = energy[:, : plant.n_u].sum(axis=0), to_y[:, plant.n_u :].sum(axis=1) / self.level
        return 1 / np.sqrt(np.where(stirred > 0, stirred, 1)), np.sqrt(np.where(seen > 0, seen, 1))

    @property
    def level(self) -> float:
        """The typical spectral density of the energy that the impulses leave."""
        return float(self._typical[self.spec.plant.n_y :, self.spec.plant.n_u :].sum())

    @cached_property
    def _typical(self) -> Real:
        """The mean squares of the extended plant's response, around its first modes but off their peaks."""
        s = vertical(0.5 / self.unit, np.arange(0.125, 4, 0.25) / self.unit)
        response = self.responses(Transfer(self.extended(self.spec.plant), tolerance=1e-3), s)[1]
        return np.asarray((np.abs(response) ** 2).mean(axis=0))

    def responses(self, transfer: Transfer, s: Complex) -> tuple[Complex, Complex]:
        """The logarithm of the characteristic function, and the matrix, of an `extended` plant."""
        log, response = transfer.logarithmic(s)
        plant = self.spec.plant
        response[:, :, plant.n_u + plant.n_xi :] *= self.smoothing(s)[:, None, None]
        return log, response


def _balancing(plant: Network, time: float) -> Real:
    """Scales for [entering; leaving; xi] with which each takes in as much as it passes on."""
    b, n = plant.boundary, plant.n
    # The bilinear rule keeps a lossless boundary lossless, and so makes its matrix orthogonal in these
    # scales.
    step = 1 / np.abs(np.linalg.eigvals(b.F)).max(initial=1 / time)
    inverse, root = np.linalg.inv(np.eye(plant.n_xi) - b.F * step / 2), np.sqrt(step)
    through, forced = [], []
    for segment in plant.segments:
        z, times = np.linspace(0, segment.length, 17), segment.transit_times
        couplings = np.abs(segment.A(z)).mean(axis=0) * (1 - np.eye(segment.n)) * times[:, None]
        own = np.exp(segment.log_gains)
        if couplings.max() > 2:  # what a wave loses then comes back to it, so its own gain says little
            own, couplings = np.clip(own, 0.3, 3), couplings / np.sqrt(1 + couplings * couplings.T)
        through.append(np.diag(own) + couplings / 2)
        forced.append(np.abs(segment.C1(z)).mean(axis=0) * times[:, None] * root)
    none = np.zeros((n, n))
    graph = np.abs(
        np.block(
            [
                [none, b.Q + b.C @ inverse @ b.B * step / 2, b.C @ inverse * root],
                [linalg.block_diag(*through), none, np.vstack(forced)],
                [0 * b.B, inverse @ b.B * root, 2 * inverse * (1 - np.eye(plant.n_xi))],
            ]
        )
    )
    # Nothing balances a link that is in no loop, so it is drawn towards a gain of 1.
    groups = connected_components(graph != 0, connection="strong")[1]
    one_way = (graph != 0) & (groups[:, None] != groups)
    graph += np.where(one_way, 1 / np.where(one_way, graph, 1), 0).T
    return _osborne(graph)


def _osborne(graph: Real) -> Real:
    """The d for which d_i graph_ij / d_j has the least sum of squares, by Newton's method."""
    rows, columns = np.nonzero(graph)
    signs, logs = np.eye(len(graph))[rows] - np.eye(len(graph))[columns], np.log(graph[rows, columns])
    scales = np.linalg.lstsq(signs, -logs)[0]
    for _ in range(60):
        squares = np.exp(2 * (signs @ scales + logs))
        step = np.linalg.lstsq(2 * (signs.T * squares) @ signs, -signs.T @ squares, rcond=1e-12)[0]
        scales += step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-9:
            break
    return np.asarray(np.exp(scales))
