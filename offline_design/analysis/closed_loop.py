"""Counting the closed loop's poles right of a vertical line, by the argument principle.

With C the compensator and P the sampled plant, the poles are the zeros of

    (the plant's characteristic function, at every alias) (the compensator's) det(I - C P)

The product has no poles, so it does not matter whether either part is unstable or has poles on the line.
Its phase from 0 to the Nyquist frequency falls by half a turn for each zero right of the line.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from offline_design.analysis.contour import MAX_SAMPLES, Logs, PhasePath, line, trace, vertical
from offline_design.analysis.controller import ControllerResponse
from offline_design.analysis.sampled_plant import Band, SampledPlant
from offline_design.models import _transfer
from offline_design.models.high_frequency import radius
from offline_design.models.magnus import Complex

# A pole that decays by less than this in the plant's longest time scale counts as on the axis.
MARGINAL = 1e-4
MAX_COST = MAX_SAMPLES // 2


@dataclass(frozen=True)
class Count:
    """The poles right of a line, each of a complex pair counted. `poles` is None if that is in `doubt`."""

    poles: int | None
    trace: PhasePath | None = None
    doubt: str = ""


@dataclass(frozen=True)
class ClosedLoop:
    """The loop, with a `delay` and a `gain` between the input that is reported and the one that acts."""

    plant: SampledPlant
    controller: ControllerResponse
    delay: float = 0.0
    gain: float = 1.0
    reading: int = 0  # -1 if y is read just before each tick, 1 if just after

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

    def responses(self, s: Complex, exact: int | None) -> tuple[Complex, Complex, Complex]:
        """The logarithms of the open loop's factors, the compensator C and the loop gain C P."""
        logs, P = self.plant.sample(s, exact, self.delay, self.reading)
        own, C = self.controller(s)
        logs = logs.copy()
        logs[:, 0] += own
        return logs, C, self.gain * (C[:, :, :, None] * P[:, None]).sum(axis=2)

    def function(self, exact: int | None) -> Logs:
        """The characteristic function."""

        def logs(s: Complex) -> Complex:
            with np.errstate(all="ignore"):
                factors, _, L = self.responses(s, exact)
                factors[:, 0] += np.log(_transfer.solve(np.eye(L.shape[1]) - L, L[:, :, :0])[0])
            return factors

        return logs

    def cost(self, sigma: float) -> float:
        """About how many evaluations of the plant a count takes."""
        band = self.plant.band(sigma)
        if band is None:
            return math.inf
        cells, end = self._extent(sigma, band)
        return cells * end / self.nyquist * (2 * band.exact + 1 + band.folded / 100)

    def count(self, sigma: float, step: float = 1.0) -> Count:
        """The poles with Re s > sigma."""
        band = self.plant.band(sigma)
        if band is None:
            return Count(None, doubt="the plant's fast waves are too lightly damped to count their poles")
        if self.cost(sigma) > MAX_COST:
            return Count(None, doubt="the plant has too many modes for this rate to count their poles")
        cells, end = self._extent(sigma, band)
        path = trace(self.function(band.exact), line(sigma, self.nyquist, cells, -self.axis, end), step)
        last = complex(path.s[-1])
        turn = path.turn - self.plant.end_phase(last + 2j * band.exact * self.nyquist)
        if end < self.nyquist:
            L = self.responses(path.s[-1:], 0)[2]
            turn += self.controller.phase_to_nyquist(last) - np.angle(1 - np.linalg.eigvals(L)).sum()
        poles = -turn / np.pi
        if not (path.sure and poles > -0.2 and abs(poles - round(poles)) < 0.2):
            return Count(None, path, "a pole lies too near the axis to tell on which side")
        return Count(round(poles), path)

    def count_stable(self) -> Count:
        """The poles on or right of the axis. None of them is in doubt if the least error could add one."""
        count = self.count(self.axis)
        # A delay is itself an error under trial, and its response is not kept.
        if count.poles == 0 and count.trace and not self.delay:
            _, _, L = self.responses(count.trace.s, self.exact(self.axis))
            T = _transfer.solve(np.eye(L.shape[1]) - L, L)[1]
            # Entries are paired with their transposes, so that the units of the inputs cancel.
            if not np.abs(T * T.transpose(0, 2, 1)).max() < 1e7:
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
        return (self.plant.band(sigma) or Band()).exact

    def _extent(self, sigma: float, band: Band) -> tuple[int, float]:
        """The cells up to the Nyquist frequency, and the frequency above which C P is too small to matter."""
        cells = 2 ** math.ceil(math.log2(max(32, self.nyquist / min(3 / self.memory, band.spacing))))
        if cells <= 1024 or band.exact or band.envelope is None or self.controller.poles is None:
            return cells, self.nyquist
        omega = self.controller.landmarks(band.settled)
        gain = abs(self.gain) * math.exp(-sigma * self.delay)
        loud = radius(np.abs(self.controller(vertical(sigma, omega))[1]) @ band.envelope) * gain > 0.3
        return cells, min(self.nyquist, 1.1 * float(omega[loud].max(initial=band.settled)))
