"""A plant as the compensator sees it: from an input held over each tick to the samples of y.

For a wave plant with transfer matrix P, period T and sampling frequency w = 2 pi / T, that is

    (1 - exp(-s T)) / T * sum over k of P(s + j k w) / (s + j k w)

P does not fall off, so the sum converges slowly, as it must: y jumps whenever a step of the hold arrives.
A Gaussian window closes it. That is a sensor which averages over a tenth of a tick, or less.
It reads the middle of a jump that arrives on a tick, where a real sensor reads one side. So there are two
more readings, which take the jumps just early and just late enough to see either side whole.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from offline_design.analysis.contour import wrapped
from offline_design.analysis.memo import Memo, Values
from offline_design.models import _transfer
from offline_design.models.high_frequency import HighFrequencyLimit, radius
from offline_design.models.magnus import Complex, Real
from offline_design.models.transfer import Transfer, premultiply
from offline_design.plant.riemann import Plant
from runtime.compensator.discrete_plant import DiscretePlant
from runtime.compensator.resolvent import Resolvent

_FEWEST_ALIASES, _MOST_ALIASES = 12, 48
_ALIKE = 0.03  # an alias that differs from the fast waves by less than this is not integrated
_OCTAVES = 24
_ASIDE, _ON_TICK = 3.0, 2.0  # in widths of the window: the other readings, and a jump that it blurs
_SCATTER = 1 + np.arange(12) * (5**0.5 - 1) / 2 % 1


@dataclass(frozen=True)
class Band:
    """What a count along one vertical line must resolve."""

    settled: float = 0.0  # above this frequency the plant has no pole right of the line
    exact: int = 0  # the aliases on each side that are integrated; the rest are taken as fast waves
    folded: int = 0  # all the aliases on each side
    spacing: float = math.inf  # a grid this fine sees every resonance of the fast waves
    envelope: Real | None = None  # a bound on the sampled response above `settled`


class SampledPlant(Protocol):
    """What the closed loop needs of either kind of plant."""

    period: float
    memory: float  # the longest delay in the characteristic function
    time: float  # the scale on which poles lie apart
    slow_time: float  # the longest time scale
    aside: float  # how early or late the other readings are; zero if y cannot jump

    @property
    def fast_decay(self) -> float: ...

    def band(self, sigma: float) -> Band | None:
        """None if the plant has poles without end right of Re s = sigma, or too near it to tell."""

    def sample(self, s: Complex, exact: int | None, delay: float, reading: int = 0) -> Values:
        """The logarithms of the characteristic function's factors, and the sampled transfer matrix.

        `exact` is that of a Band; None leaves all aliases out. `reading` is -1 for early and 1 for late.
        """

    def jumps_on_tick(self, delay: float) -> bool:
        """Whether a step of the hold, or its first echo, reaches the sensor as it samples."""

    def end_phase(self, s: complex) -> float:
        """The phase of the characteristic function at `s`, followed from far right of all poles."""


class WavePlant:
    """The exact PDE, sampled."""

    def __init__(self, plant: Plant, period: float, speed: float = 1.0) -> None:
        self.plant, self.period = plant, period
        self.transfer = Transfer(plant, tolerance=1e-4, speed_factor=speed)
        self.waves = HighFrequencyLimit(self.transfer)
        self.memory, self.time = float(self.waves.times.sum()), self.waves.round_trip
        self.ode_poles: Complex = np.linalg.eigvals(plant.F).astype(complex)
        self.slow_time = max(self.time, period, _slowest(self.ode_poles, self.time))
        # The window must not blur a wave's arrival into the tick at which it left, even in a late reading.
        needed = math.ceil(4.3 * period / self.waves.down.min())
        affordable = int(np.clip(10_000 * period / self.memory, _FEWEST_ALIASES, _MOST_ALIASES))
        self._aliases = max(needed, affordable)
        self._blur = 3.7 * period / (2 * np.pi * (self._aliases + 0.5))
        self.aside = _ASIDE * self._blur
        # The other readings move only the jumps, or all of y if the ODE turns a step into one of its own.
        self._stiff = np.abs(self.ode_poles).max(initial=0) * self._blur > 0.1
        self._exact, self._folded = Memo(self.transfer.logarithmic), Memo(self._fold)
        self._bands: dict[float, Band | None] = {}

    @property
    def fast_decay(self) -> float:
        return self.waves.decay

    def band(self, sigma: float) -> Band | None:
        if sigma not in self._bands:
            self._bands[sigma] = self._band(sigma) if sigma > -self.fast_decay else None
        return self._bands[sigma]

    def sample(self, s: Complex, exact: int | None, delay: float, reading: int = 0) -> Values:
        k = np.arange(-(exact or 0), (exact or 0) + 1)
        shifted = s[:, None] + 2j * np.pi / self.period * k[np.argsort(np.abs(k))]
        logs, P = self._exact(shifted.ravel())
        lag = delay - reading * self.aside if self._stiff else delay
        weights = np.exp((self._blur * shifted) ** 2 / 2 - lag * shifted) / shifted
        total = np.einsum("sk,skij->sij", weights, P.reshape(*shifted.shape, *P.shape[1:]))
        if exact is not None:
            total += (self._fold(s, exact, delay) if delay else self._folded(s, exact))[reading]
        hold = -np.expm1(-s * self.period) / self.period
        return logs.reshape(shifted.shape), total * hold[:, None, None]

    def jumps_on_tick(self, delay: float) -> bool:
        down, up = self.waves.down, self.waves.up
        arrivals = delay + np.append(down, np.add.outer(np.add.outer(down, up), down))
        apart = np.abs(arrivals - self.period * np.round(arrivals / self.period))
        return bool(apart.min() < _ON_TICK * self._blur)

    def end_phase(self, s: complex) -> float:
        point = np.array([s])
        factors = np.append(s - self.ode_poles, 1 - np.linalg.eigvals(self.waves.trip(point)))
        known = np.angle(factors).sum()
        return float(known + wrapped(self.transfer.logarithmic(point)[0] - 1j * known)[0].imag)

    def _fold(self, s: Complex, exact: int, delay: float = 0.0) -> Values:
        """What the fast waves add to the integrated aliases, for the readings 0, 1 and -1."""
        waves, delays = self.waves, delay - self.aside * np.array([0, 1, -1])
        lines = waves.down, waves.up, np.ascontiguousarray(waves.near), waves.far, delays, self._blur

        def over(aliases: NDArray[np.intp]) -> Complex:
            shifts = np.asarray(2 * np.pi / self.period * aliases, float)
            return _transfer.fold(np.ascontiguousarray(s), shifts, *lines)

        total = over(np.arange(exact + 1, self._aliases + 1)) + over(-np.arange(exact + 1, self._aliases + 1))
        if not self._stiff:
            inner = over(np.arange(-exact, exact + 1))
            total += inner - inner[0]
        driven = np.tensordot(total, waves.inward @ self.plant.G_u, 1)
        return tuple(premultiply(self.plant.M_y, part) for part in driven)

    def _band(self, sigma: float) -> Band | None:
        """Compare the plant with its fast waves, octave by octave, to find where they become alike."""
        plant, waves = self.plant, self.waves
        octaves = max(2 / self.time, 2 * np.abs(self.ode_poles).max(initial=0)) * 2.0 ** np.arange(_OCTAVES)
        s = sigma + 1j * np.outer(octaves, _SCATTER).ravel()
        (log, P), (limit, P_limit) = self.transfer.logarithmic(s), waves(s)
        characteristic = np.exp(log - np.log(s[:, None] - self.ode_poles).sum(axis=1))
        bare = np.linalg.inv(plant.M_y) @ P @ np.linalg.inv(plant.G_u)
        numerators = characteristic[:, None, None] * bare - limit[:, None, None] * P_limit
        one_transit = np.exp(-sigma * waves.down)[:, None] * waves.inward
        gap = np.abs(characteristic - limit)

        def last_octave(bad: NDArray[np.bool_]) -> int:
            return int(np.flatnonzero(bad).max(initial=-1) // len(_SCATTER) + 1)

        settled = last_octave(~(gap < 0.5 * waves.floor(sigma)))
        if settled >= _OCTAVES - 2:
            return None
        alike = last_octave(np.maximum(gap, radius(np.linalg.solve(one_transit, numerators))) > _ALIKE)
        nyquist = np.pi / self.period
        top = max(octaves[settled], min(octaves[0] * 2.0**alike, 2 * self._aliases * nyquist))
        envelope = waves.envelope(sigma)
        if envelope is not None:
            envelope = np.maximum(envelope, np.abs(P[settled * len(_SCATTER) :]).max(axis=0))
        exact = math.ceil((top / nyquist - 1) / 2)
        return Band(octaves[settled], exact, self._aliases, 3 * (sigma + self.fast_decay), envelope)


class LinearPlant:
    """A discrete state-space plant. A delay of part of a tick mixes the inputs of two ticks."""

    fast_decay, aside = math.inf, 0.0

    def __init__(self, model: DiscretePlant, period: float, memory: float = 0.0) -> None:
        self.period, self._D = period, model.D
        self._resolvent = Resolvent(model.A, model.B, model.C)
        self._response = Memo(self._evaluate)
        self.memory = self.time = max(memory, (model.n_states + model.n_u) * period)
        self.slow_time = max(period, _slowest(self.poles, period))

    @cached_property
    def poles(self) -> Complex:
        """In the s-plane; those at z = 0 are left out."""
        poles = self._resolvent.poles
        return np.asarray(np.log(poles[poles != 0]) / self.period)

    def band(self, sigma: float) -> Band:
        return Band()

    def sample(self, s: Complex, exact: int | None, delay: float, reading: int = 0) -> Values:
        logs, P = self._response(s)
        ticks, part = divmod(delay / self.period, 1)
        back = np.exp(-s * self.period)
        return logs, P * (back**ticks * (1 - part + part * back))[:, None, None]

    def jumps_on_tick(self, delay: float) -> bool:
        return False

    def end_phase(self, s: complex) -> float:
        return 0.0

    def _evaluate(self, s: Complex) -> Values:
        z = np.exp(s * self.period)
        return log_polynomial(self._resolvent.poles, z)[:, None], self._resolvent(z) + self._D / z[
            :, None, None
        ]


def log_polynomial(poles: Complex, z: Complex) -> Complex:
    """A logarithm of the product of 1 - pole / z."""
    total, back = np.zeros(len(z), complex), 1 / z
    for k in range(0, len(poles), 16):
        total += np.log(np.prod(1 - np.outer(poles[k : k + 16], back), axis=0))
    return total


def _slowest(poles: Complex, time: float) -> float:
    """The longest time constant among `poles`, but for those that are zero to within rounding."""
    rates = np.abs(poles)
    return float(1 / rates[rates * time > 1e-7].min(initial=np.inf))
