"""A plant as the compensator sees it: from an input held over each tick to the samples of y.

For a wave plant with transfer matrix P, period T and sampling frequency w = 2 pi / T, that is

    (1 - exp(-s T)) / T * sum over k of P(s + j k w) / (s + j k w)

P does not fall off, so the sum converges slowly, as it must: y jumps whenever a step of the hold arrives.
A Gaussian window closes it. That is a sensor which averages over a tenth of a tick, or less.
It reads the middle of a jump that arrives on a tick, where a real sensor reads one side. So there are two
more readings, which take the jumps just early and just late enough to see either side whole.

A sensor beside the actuator sees u with no transit, as D + ramp / s. That part is sampled in closed form,
with y taken just before u changes. A stiff ODE is no ramp within the window, so it stays in the sum, and what
the window lets it show before u has changed is taken off.
"""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from offline_design.analysis.counting.arrivals import early_arrivals
from offline_design.analysis.counting.band import Band, find_band
from offline_design.analysis.counting.memo import Memo, Values
from offline_design.analysis.counting.window import (
    TOO_MANY_ALIASES,
    aliases_needed,
    blur,
    blurred_step,
    fewest_aliases,
)
from offline_design.models.high_frequency import HighFrequencyLimit
from offline_design.plant.response.magnus import Complex, Real
from offline_design.plant.response.transfer import Transfer
from offline_design.plant.structure import Structure
from offline_design.rounding import denoised
from runtime.compensator.discrete_plant import DiscretePlant
from runtime.compensator.resolvent import Resolvent

_ASIDE, _ON_TICK = 3.0, 2.0  # in widths of the window: the other readings, and a jump that it blurs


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

    def sample(
        self, s: Complex, exact: int | None, delay: float, reading: int = 0, fold: Real | float = 1.0
    ) -> Values:
        """The logarithms of the characteristic function's factors, and the sampled transfer matrix.

        `exact` is that of a Band; None leaves all aliases out. `reading` is -1 for early and 1 for late.
        `fold` is the share, at each s, of what the high-frequency limit adds for the other aliases.
        """

    def jumps_on_tick(self, delay: float) -> bool:
        """Whether a step of the hold, or its first echo, reaches the sensor as it samples."""

    def end_phase(self, s: complex) -> float:
        """The phase of the characteristic function at `s`, followed from far right of all poles."""


class WavePlant:
    """The exact PDE, sampled. A similar one, `like`, saves some of the work.

    Fewer `aliases` than the default stand for a sensor that blurs a jump more.
    """

    def __init__(
        self, plant: Structure, period: float, like: "WavePlant | None" = None, aliases: int | None = None
    ) -> None:
        self.plant, self.period, b = plant, period, plant.boundary
        self.memory, self.time = float(plant.transit_times.sum()), plant.round_trip
        self.ode_poles: Complex = np.linalg.eigvals(b.F).astype(complex)
        self.slow_time = max(self.time, period, _slowest(self.ode_poles, self.time))
        # A long time scale brings the line of the count near the axis. No error may move a pole across it.
        self.transfer = Transfer(
            plant, tolerance=float(np.clip(3e-3 * self.time / self.slow_time, 1e-9, 1e-4))
        )
        self.limit: HighFrequencyLimit = HighFrequencyLimit(self.transfer, like.limit if like else None)
        self._aliases = (
            max(aliases, fewest_aliases(plant, period))
            if aliases
            else aliases_needed(self.limit, self.ode_poles, period)
        )
        self._blur = blur(period, self._aliases)
        # The other readings move only the jumps, or all of y if the ODE turns a step into one of its own.
        self._stiff = np.abs(self.ode_poles).max(initial=0) * self._blur > 0.1
        self.aside = _ASIDE * self._blur if self._stiff or self.limit.passes_jumps else 0.0
        self._ramp = 0 * b.D if self._stiff else b.N @ b.B_u
        self._collocated = bool(b.D.any() or self._ramp.any())
        self._exact, self._folds = Memo(self.transfer.logarithmic), {0.0: Memo(self._fold)}
        self._bands: dict[float, Band | None] = {}

    @property
    def fast_decay(self) -> float:
        return self.limit.decay

    def band(self, sigma: float) -> Band | None:
        if sigma not in self._bands and sigma > -self.fast_decay:
            with np.errstate(all="ignore"):
                band = find_band(
                    self.transfer, self.limit, self._ramp, sigma, self.period, self._aliases, self.aside
                )
            if band and self._stiff:
                # The aliases of such an ODE fall off slowly, and the envelopes know nothing of `_too_soon`.
                least = min(self._aliases, math.ceil(np.abs(self.ode_poles).max() * self.period / np.pi))
                band = replace(band, exact=max(band.exact, least), envelopes=None)
            if band and self._aliases == TOO_MANY_ALIASES:
                band = replace(band, exact=max(band.exact, self._aliases))  # No count can afford that.
            self._bands[sigma] = band
        return self._bands.get(sigma)

    def sample(
        self, s: Complex, exact: int | None, delay: float, reading: int = 0, fold: Real | float = 1.0
    ) -> Values:
        k = np.arange(-(exact or 0), (exact or 0) + 1)
        shifted = s[:, None] + 2j * np.pi / self.period * k[np.argsort(np.abs(k))]
        logs, P = self._exact(shifted.ravel())
        if self._collocated:
            P = P - self.plant.boundary.D - self._ramp / shifted.reshape(-1, 1, 1)
        lag = delay - reading * self.aside if self._stiff else delay
        weights = np.exp((self._blur * shifted) ** 2 / 2 - lag * shifted) / shifted
        total = np.einsum("sk,skij->sij", weights, P.reshape(*shifted.shape, *P.shape[1:]))
        shares = np.broadcast_to(fold, s.shape)
        if exact is not None and self.limit.passes_jumps and (at := shares > 0).any():
            folded = self._folds_with(delay)(s[at], exact)
            total[at] += shares[at, None, None] * folded[reading]
        total *= (-np.expm1(-s * self.period) / self.period)[:, None, None]
        if self._stiff and exact is not None:
            total -= self._too_soon(s, delay, reading)
        return logs.reshape(shifted.shape), total + self._at_once(s, delay) if self._collocated else total

    def jumps_on_tick(self, delay: float) -> bool:
        if self._arrivals is None:
            return True
        arrivals = delay + self._arrivals
        apart = np.abs(arrivals - self.period * np.round(arrivals / self.period))
        return bool(apart.min(initial=np.inf) < _ON_TICK * self._blur)

    def end_phase(self, s: complex) -> float:
        return self.transfer.phase(s)

    @cached_property
    def _arrivals(self) -> Real | None:
        return early_arrivals(self.plant)

    def _at_once(self, s: Complex, delay: float) -> Complex:
        """The samples of D + ramp / s."""
        ticks, part = divmod(round(delay / self.period, 9), 1)
        per_tick = s[:, None, None] * self.period
        back = np.exp(-per_tick)
        ramp = self._ramp * self.period * (1 - part + part * back) / -np.expm1(-per_tick)
        return np.asarray((self.plant.boundary.D + ramp) * back ** (ticks + 1))

    def _too_soon(self, s: Complex, delay: float, reading: int) -> Complex:
        """What the ODE shows through the window in the last sample before u changes."""
        ticks, part = divmod(round(delay / self.period, 9), 1)
        time = reading * self.aside - part * self.period
        seen = blurred_step(self.plant.boundary, self._blur, max(time, -8 * self._blur))
        per_tick = s[:, None, None] * self.period
        return np.asarray(-np.expm1(-per_tick) * np.exp(-ticks * per_tick) * seen)

    def _folds_with(self, delay: float) -> Memo:
        """Of the many delays that a search tries, only the last is remembered."""
        if delay not in self._folds:
            self._folds = {0.0: self._folds[0.0], delay: Memo(partial(self._fold, delay=delay))}
        return self._folds[delay]

    def _fold(self, s: Complex, exact: int, delay: float = 0.0) -> Values:
        """What the limit adds to the integrated aliases, for the readings 0, 1 and -1."""
        delays, times = delay - self.aside * np.array([0, 1, -1]), self.plant.transit_times

        def over(aliases: NDArray[np.intp]) -> Complex:
            shifts = np.asarray(2 * np.pi / self.period * aliases, float)
            return self.limit.graph.fold(s, shifts, times, delays, self._blur)

        total = over(np.arange(exact + 1, self._aliases + 1)) + over(-np.arange(exact + 1, self._aliases + 1))
        if not self._stiff:
            inner = over(np.arange(-exact, exact + 1))
            total += inner - inner[0]
        return tuple(total)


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
        return denoised(np.log(poles[poles != 0]) / self.period, 1e-13 / self.period)

    def band(self, sigma: float) -> Band:
        return Band()

    def sample(
        self, s: Complex, exact: int | None, delay: float, reading: int = 0, fold: Real | float = 1.0
    ) -> Values:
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
