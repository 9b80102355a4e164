"""The plant as very fast waves see it: delays and reflections, with the couplings and the ODE averaged away.

    entering = Q W exp(-s tau) entering + G u          y = M W exp(-s tau) entering + D u

W is what a transit multiplies a wave by. Over all high frequencies, the delays of different waves take every
combination of phases, or do so after the least change of the speeds. No sampled controller reaches these
waves, so the worst combination limits every one.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from offline_design.models.scaling import Scaling, best_scaling, radius, worst_phases
from offline_design.plant.response.flow_graph import FlowGraph
from offline_design.plant.response.magnus import Complex, Real
from offline_design.plant.response.transfer import Transfer
from offline_design.plant.structure import reachable

_FASTEST = 40  # decay in a round trip, beyond which it counts as infinite


class HighFrequencyLimit:
    """The limit of `transfer`. That of a similar plant, `like`, saves the search for a scaling."""

    def __init__(self, transfer: Transfer, like: "HighFrequencyLimit | None" = None) -> None:
        self.plant = plant = transfer.plant
        self.times, b = plant.transit_times, plant.boundary
        self.W: Real = linalg.block_diag(*(part.fast_gain for part in transfer.parts))
        self._system = np.block([[b.Q @ self.W, b.G], [b.M @ self.W, 0 * b.D]])
        self._locked = linalg.block_diag(*(segment.same_speed for segment in plant.segments))
        # A scaling that mixes waves of one speed bounds nothing once their speeds differ.
        self._like = like if like and np.array_equal(like._locked, self._locked) else None

    def opened(self, s: Complex | Real) -> Complex:
        """The map from [entering; u] to [entering; y - D u] at the points `s`."""
        delays = np.exp(-np.outer(s, np.append(self.times, np.zeros(self.plant.n_u))))
        return np.asarray(self._system * delays[:, None])

    @cached_property
    def graph(self) -> FlowGraph:
        """The same map with its loops closed, for the values [1, exp(-s tau)]."""
        n = self.plant.n
        sources = np.broadcast_to(np.append(1 + np.arange(n), [0] * self.plant.n_u), self._system.shape)
        return FlowGraph(self._system, sources, np.zeros(n, np.intp), np.zeros(n))

    @cached_property
    def passes_jumps(self) -> bool:
        """Whether a step in u can reach the sensor as a jump, by way of the waves."""
        n, feeds = self.plant.n, self._system != 0
        return bool((feeds[n:, :n] @ reachable(feeds[:n, :n]) @ feeds[:n, n:]).any())

    @property
    def decay(self) -> float:
        """A rate at which all of these waves surely die away; negative if they may grow."""
        return self._certified[0]

    @cached_property
    def found_decay(self) -> float:
        """The decay rate at the worst phases that a search finds. The true one is from `decay` to this."""
        if not np.isfinite(self.decay) or self._moduli_are_reached:
            return self.decay
        turns = np.exp(1j * worst_phases(self._loop(-self.decay), self._locked))
        return self._rate(lambda sigma: float(radius(self._loop(sigma) * turns)))

    @cached_property
    def reflection_gain(self) -> float:
        """The most by which a round trip can multiply such a wave."""
        segment, Q, W = self.plant.segments[0], self.plant.boundary.Q, self.W
        back, forth = segment.positive, segment.negative
        joined = Q[np.ix_(back, back)].any() or Q[np.ix_(forth, forth)].any()
        if len(self.plant.segments) > 1 or joined or not (len(back) and len(forth)):
            return math.exp(min(-self.decay * self.plant.round_trip, 700))
        return float(radius(np.abs((W @ Q @ W)[np.ix_(back, forth)]) @ np.abs(Q[np.ix_(forth, back)])))

    def scaling(self, sigma: float) -> Scaling:
        """The best known scaling for Re s = sigma. Its bound is below 1 if sigma is above -decay."""
        scalings = self._certified[1]
        return min(scalings, key=lambda each: each.bound(self._loop(sigma))) if scalings[1:] else scalings[0]

    @cached_property
    def _moduli_are_reached(self) -> bool:
        return self._locked.sum() == self.plant.n and self._certified[1][-1].is_entrywise

    @cached_property
    def _certified(self) -> tuple[float, list[Scaling]]:
        """The decay rate, the scaling for the axis, and that which shows the rate."""
        if self._like and self._like.decay > 0:
            scalings = self._like._certified[1]
            rate = self._rate_by(scalings[-1])
            if rate >= 0.8 * self._like.decay:
                return rate, scalings
        first = scaling = best_scaling(self._loop(0.0), self._locked)
        rate = self._rate_by(first)
        for _ in range(0 if first.is_entrywise or not np.isfinite(rate) else 6):
            better = best_scaling(self._loop(-rate), self._locked, scaling)
            gained = self._rate_by(better) - rate
            if gained > 0:
                rate, scaling = rate + gained, better
            if not 2e-3 * abs(rate) < gained < np.inf:
                break
        return rate, [first] if scaling is first else [first, scaling]

    def _loop(self, sigma: float) -> Real:
        n = self.plant.n
        return np.asarray(self._system[:n, :n] * np.exp(-sigma * self.times))

    def _rate_by(self, scaling: Scaling) -> float:
        return self._rate(lambda sigma: scaling.bound(self._loop(sigma)))

    def _rate(self, gain: Callable[[float], float]) -> float:
        """Minus the sigma at which a falling `gain` is 1."""
        limit = top = _FASTEST / self.plant.round_trip
        if gain(-limit) < 1:
            return np.inf
        while gain(top) > 1:
            top *= 2
        sigma = float(optimize.brentq(lambda x: np.log(gain(x) + 1e-300), -limit, top, xtol=1e-12 * limit))
        return -sigma if abs(sigma) > 1e-10 * limit else 0.0
