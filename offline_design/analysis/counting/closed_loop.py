"""Counting the closed loop's poles right of a vertical line, by the argument principle.

With C the compensator and P the sampled plant, the poles are the zeros of

    (the plant's characteristic function, at every alias) (the compensator's) det(I - C P)

The product has no poles, so it does not matter whether either part is unstable or has poles on the line.
Its phase from 0 to the Nyquist frequency falls by half a turn for each zero right of the line.

The aliases from the plant's high-frequency limit are the costly part, as their resonances need a fine grid.
So a first pass leaves them out, and a second adds them only where the small-gain theorem cannot show that
they make no difference.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from offline_design.analysis.counting.band import Band
from offline_design.analysis.counting.contour import MAX_SAMPLES, Logs, PhasePath, line, trace, vertical
from offline_design.analysis.counting.controller import ControllerResponse
from offline_design.analysis.counting.sampled_plant import SampledPlant
from offline_design.models.scaling import radius
from offline_design.plant.response import _transfer
from offline_design.plant.response.magnus import Complex, Real

# A pole that decays by less than this in the plant's longest time scale counts as on the axis.
MARGINAL = 1e-4
MAX_COST = MAX_SAMPLES // 2
# Aliases are integrated until a bound on what the others add to the loop gain is below this. It is seldom
# reached.
_NEGLIGIBLE_GAIN = 0.1
# The small-gain theorem allows 1. The rest is for the peaks between samples, and the phase at the line's end.
_SMALL_GAIN = 0.5
_TOO_COSTLY = "the plant has too many modes for this rate to count their poles"

Shares = Callable[[Real], Real | float]  # how much of the limit's aliases is added at each frequency


@dataclass(frozen=True)
class Count:
    """The poles right of a line, each of a complex pair counted. `poles` is None if that is in `doubt`."""

    poles: int | None
    trace: PhasePath | None = None
    doubt: str = ""


class Peaks:
    """The gains of the closed loop along a line."""

    def __init__(self) -> None:
        self.complementary = 0.0  # the largest of T = inv(I - L) L, squared
        self.from_y: Real = np.zeros(
            (1, 1)
        )  # the largest of each entry of inv(I - L) C, with the hold's factor
        self._samples: list[tuple[Real, Real]] = []

    def add(self, omega: Real, T: Real, from_y: Real) -> None:
        # Entries are paired with their transposes, so that the units of the inputs cancel.
        self.complementary = np.maximum(self.complementary, (T * T.transpose(0, 2, 1)).max())
        self.from_y = np.maximum(self.from_y, from_y.max(axis=0))
        self._samples.append((omega, from_y))

    def by_frequency(self) -> Real:
        """The gains from y at all the samples, in their order along the line."""
        omega, from_y = map(np.concatenate, zip(*self._samples, strict=True))
        return np.asarray(from_y[np.argsort(omega)])


@dataclass(frozen=True)
class _Plan:
    """The work of a count along one line."""

    exact: int
    coarse: int  # cells up to the Nyquist frequency
    fine: int  # the same, for the resonances of the limit
    end: float  # above this frequency C P is too small to matter
    unfolded: Real | None  # the error of a first pass without the limit, if that is worth trying
    per_point: float  # evaluations of the plant, with the limit
    cost: float


@dataclass(frozen=True)
class ClosedLoop:
    """The loop, with a `delay` and a `gain` between the input that is reported and the one that acts."""

    plant: SampledPlant
    controller: ControllerResponse
    delay: float = 0.0
    gain: float = 1.0
    reading: int = 0  # -1 if y is read just before each tick, 1 if just after
    _exact: dict[float, int] = field(default_factory=dict, init=False, repr=False, compare=False)
    _plans: dict[float, _Plan] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def sides(self) -> list["ClosedLoop"]:
        """The loop with y read just before and just after each tick, if y can jump."""
        return [replace(self, reading=reading) for reading in (-1, 1) if self.plant.aside]

    @property
    def readings(self) -> list["ClosedLoop"]:
        """The loop, and its `sides` if it reads the middle of a jump."""
        return [self, *(self.sides if self.plant.jumps_on_tick(self.delay) else ())]

    @property
    def axis(self) -> float:
        """The line that stands for the imaginary axis."""
        return -MARGINAL / self.plant.slow_time

    @property
    def nyquist(self) -> float:
        return np.pi / self.plant.period

    @property
    def memory(self) -> float:
        """The longest delay in the characteristic function. An observer repeats the plant's."""
        plant, controller = self.plant, self.controller
        own = max(controller.memory, plant.memory + controller.latency)
        return plant.memory + own + self.delay * controller.compensator.n_u

    def responses(
        self, s: Complex, exact: int | None, fold: Real | float = 1.0
    ) -> tuple[Complex, Complex, Complex]:
        """The logarithms of the open loop's factors, the compensator C and the loop gain C P."""
        logs, P = self.plant.sample(s, exact, self.delay, self.reading, fold)
        own, C = self.controller(s)
        logs = logs.copy()
        logs[:, 0] += own
        return logs, C, self.gain * (C[:, :, :, None] * P[:, None]).sum(axis=2)

    def function(self, exact: int | None, peaks: Peaks | None = None, fold: Shares = lambda _: 1.0) -> Logs:
        """The characteristic function.

        `peaks` takes note of the closed loop's gains where it is evaluated.
        """

        def logs(s: Complex) -> Complex:
            with np.errstate(all="ignore"):
                factors, C, L = self.responses(s, exact, fold(s.imag))
                wanted = np.concatenate([L, C * self._hold(s)], axis=2) if peaks else L[:, :, :0]
                determinant, closed = _transfer.solve(np.eye(L.shape[1]) - L, wanted)
                factors[:, 0] += np.log(determinant)
                if peaks:
                    peaks.add(s.imag, *np.split(np.abs(closed), [L.shape[1]], axis=2))
            return factors

        return logs

    def cost(self, sigma: float) -> float:
        """About how many evaluations of the plant a count takes."""
        plan = self._plan(sigma)
        return plan.cost if plan else math.inf

    def count(self, sigma: float, step: float = 1.0) -> Count:
        """The poles with Re s > sigma."""
        return self._count(sigma, step)[0]

    def count_stable(self) -> Count:
        """The poles on or right of the axis. None of them is in doubt if the least error could add one."""
        count, peaks = self._count(self.axis)
        # By the small-gain theorem, the aliases that were left out cannot change the count once this is over.
        while count.trace:
            needed = self._exact_for(peaks.from_y / (1.0 if count.poles else _SMALL_GAIN))
            if needed <= self.exact(self.axis):
                break
            self._exact[self.axis] = needed
            del self._plans[self.axis]
            count, peaks = self._count(self.axis)
        # A delay is itself an error under trial.
        if count.poles == 0 and not self.delay and not peaks.complementary < 1e7:
            return Count(None, count.trace, "an error of 0.03 % in the plant could change the count")
        return count

    def count_below(self, sigma: float, top: float) -> int | None:
        """The poles with sigma < Re s < 0 and |Im s| < top, leaving out the aliases, which are weak."""
        cells = max(32, math.ceil(top * self.memory / 3))
        if cells > MAX_COST:
            return None
        points = max(16, math.ceil(-sigma * self.memory))
        across = np.linspace(sigma + 1j * top, self.axis + 1j * top, points, dtype=np.complex128)
        sides = line(sigma, top, cells, -self.axis), across, line(self.axis, top, cells, -self.axis)[::-1]
        paths = [trace(self.function(None), side) for side in sides]
        return round(-sum(path.turn for path in paths) / np.pi) if all(p.sure for p in paths) else None

    def exact(self, sigma: float) -> int:
        """The number of aliases to integrate along a line."""
        return max((self.plant.band(sigma) or Band()).exact, self._usual_exact, self._exact.get(sigma, 0))

    def _count(self, sigma: float, step: float = 1.0) -> tuple[Count, Peaks]:
        plan = self._plan(sigma)
        if plan is None:
            doubt = "the plant's fastest waves are too lightly damped to count their poles"
            return Count(None, doubt=doubt), Peaks()
        if plan.cost > MAX_COST:
            return Count(None, doubt=_TOO_COSTLY), Peaks()
        rough = plan.unfolded is not None
        grid = line(sigma, self.nyquist, plan.coarse if rough else plan.fine, -self.axis, plan.end)
        count = self._follow(plan, grid, lambda _: float(not rough), step, peaks := Peaks())
        if plan.unfolded is None or (
            count.poles is not None and _loop_gain(peaks.from_y, plan.unfolded) < _SMALL_GAIN
        ):
            return count, peaks
        assert count.trace
        omega = count.trace.s.imag
        loud = (count.poles is None) | (_loop_gain(peaks.by_frequency(), plan.unfolded) >= _SMALL_GAIN)
        shares = np.convolve(loud, np.ones(3), "same").clip(max=1)
        parts = np.where(
            shares[:-1] + shares[1:], np.ceil(np.diff(omega) * plan.fine / self.nyquist - 1e-6), 1
        )
        nodes = np.append(0, np.cumsum(parts.clip(1)))
        if nodes[-1] * plan.per_point > MAX_COST:
            return Count(None, doubt=_TOO_COSTLY), Peaks()
        grid = vertical(sigma, np.interp(np.arange(nodes[-1] + 1), nodes, omega))
        return self._follow(
            plan, grid, lambda at: np.interp(at, omega, shares), step, peaks := Peaks()
        ), peaks

    def _follow(self, plan: _Plan, grid: Complex, fold: Shares, step: float, peaks: Peaks) -> Count:
        path = trace(self.function(plan.exact, peaks, fold), grid, step)
        last = complex(path.s[-1])
        turn = path.turn - self.plant.end_phase(last + 2j * plan.exact * self.nyquist)
        if plan.end < self.nyquist:
            L = self.responses(path.s[-1:], 0, fold(path.s[-1:].imag))[2]
            turn += self.controller.phase_to_nyquist(last) - np.angle(1 - np.linalg.eigvals(L)).sum()
        poles = -turn / np.pi
        if not (path.sure and poles > -0.2 and abs(poles - round(poles)) < 0.2):
            return Count(None, path, "a pole lies too near the axis to tell on which side")
        return Count(round(poles), path)

    def _plan(self, sigma: float) -> _Plan | None:
        if sigma in self._plans or not (band := self.plant.band(sigma)):
            return self._plans.get(sigma)
        exact, coarse = self.exact(sigma), self._cells(3 / self.memory)
        fine = max(coarse, self._cells(band.spacing))
        end = self._end(sigma, band) if fine > 1024 and not exact else self.nyquist
        per_point = 2 * exact + 1 + band.folded / 100
        # Only the limit has poles that no factor shows. Halving the cells finds every other resonance.
        halved = min(fine, coarse * (1 + 2 * math.log2(fine / coarse)))
        points, unfolded = float(fine), None
        if band.unfolded is None or exact >= band.folded:
            points, fine = halved, coarse
        elif np.median(_loop_gain(self._open_gains, band.unfolded[exact])) < _SMALL_GAIN:
            points, unfolded = max(halved, fine / 8), band.unfolded[exact]
        cost = points * end / self.nyquist * per_point
        self._plans[sigma] = _Plan(exact, coarse, fine, end, unfolded, per_point, cost)
        return self._plans[sigma]

    def _cells(self, width: float) -> int:
        return int(2 ** math.ceil(math.log2(max(32, self.nyquist / width))))

    @cached_property
    def _open_gains(self) -> Real:
        """The compensator's gains with the hold's factor, at a few frequencies."""
        s = vertical(self.axis, self.nyquist * np.arange(1, 33) / 32)
        return np.asarray(np.abs(self.controller(s)[1]) * self._hold(s))

    @cached_property
    def _usual_exact(self) -> int:
        return self._exact_for(np.quantile(self._open_gains, 0.9, axis=0) / _NEGLIGIBLE_GAIN)

    def _exact_for(self, gain: Real) -> int:
        """The aliases to integrate, so that on the axis the error of the others times `gain` is below 1."""
        band = self.plant.band(self.axis)
        if band is None or band.omitted is None:
            return 0
        return int(np.count_nonzero(_loop_gain(gain, band.omitted) >= 1))

    def _hold(self, s: Complex) -> Real:
        """The factor of the hold and of the errors on each alias."""
        period = self.plant.period
        size = np.abs(self.gain * np.expm1(-s * period)) / period * np.exp(-s.real * self.delay)
        return np.asarray(size[:, None, None])

    def _end(self, sigma: float, band: Band) -> float:
        """The frequency above which C P is too small to matter."""
        if band.envelopes is None or self.controller.poles is None:
            return self.nyquist
        omega = self.controller.landmarks(band.settled)
        gain = abs(self.gain) * math.exp(-sigma * self.delay)
        loud = radius(np.abs(self.controller(vertical(sigma, omega))[1]) @ band.envelope(omega)) * gain > 0.3
        return min(self.nyquist, 1.1 * float(omega[loud].max(initial=band.settled)))


def _loop_gain(gain: Real, error: Real) -> Real:
    """Around a loop of a `gain` from y and an `error` in the plant, both as bounds on each entry."""
    return radius(np.nan_to_num(gain, nan=1e100, posinf=1e100) @ error)
