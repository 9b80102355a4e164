"""A plant's exact responses along a vertical line, reduced to what the cost needs at each frequency.

With u = U y for the y of the open loop, the cost's density is

    trace(U* Ruu U Syy) + 2 Re trace(U* Ruy) + R0
"""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from offline_design.analysis.counting.contour import line, trace, vertical, wrapped
from offline_design.analysis.counting.sampled_plant import WavePlant
from offline_design.analysis.uncertainty_set import Member, UncertaintySet
from offline_design.plant.response.magnus import Complex, Real
from offline_design.plant.response.transfer import Transfer
from offline_design.robust.problem import Problem

_STEP = 0.7  # by which the logarithm of the characteristic function may change between samples
_SHARP = 2**15  # resonances that are this many times narrower than the Nyquist frequency
_HEADROOM = 5.0  # the factor on their peaks, which rest on a tiny damping and are dear to judge
_PROBES = 1 + np.arange(8) * (5**0.5 - 1) / 2 % 1


@dataclass(frozen=True, eq=False)
class Samples:
    """One row for each point `s`. P includes the hold, the latency and the member's errors."""

    s: Complex
    turn: Complex  # the phase of the plant's characteristic function, as a number of modulus 1
    P: Complex
    Ruu: Complex
    Syy: Complex
    Ruy: Complex
    R0: Real
    aliased: Real  # the square of the most that a resonance above the Nyquist frequency adds to P
    end_phase: float  # of the plant's characteristic function at the last point
    above: Complex  # points above the last, where only the plant's peaks are known
    peaks: Real  # the squares of those

    @classmethod
    def joined(cls, parts: list["Samples"]) -> "Samples":
        arrays: dict[str, Any] = {
            item.name: [getattr(part, item.name) for part in parts] for item in fields(cls)
        }
        arrays = {
            name: np.ascontiguousarray(np.concatenate([np.atleast_1d(x) for x in values]))
            for name, values in arrays.items()
        }
        return cls(**arrays)


class Sampler:
    """Makes and keeps the samples of a set's members."""

    def __init__(self, problem: Problem, plants: UncertaintySet) -> None:
        self.problem, self.plants = problem, plants
        self._transfers: dict[Member, Transfer] = {}
        self._kept: dict[tuple[Member, float], Samples] = {}
        fast_decay = plants.sampled(plants.member(plants.nominal), problem.period).fast_decay
        self._headroom = _HEADROOM if np.pi / problem.period > _SHARP * fast_decay else 1.0

    def __call__(self, member: Member, sigma: float) -> Samples:
        plant = replace(member, gain=1.0, delay=0.0)
        if (plant, sigma) not in self._kept:
            self._kept[plant, sigma] = self._sample(plant, sigma)
        own = self._kept[plant, sigma]
        late = member.gain * np.exp(-own.s * member.delay)[:, None, None]
        effort = self.problem.effort * np.eye(own.P.shape[2])
        size = member.gain**2 * math.exp(-2 * sigma * member.delay)
        changes = {"P": own.P * late, "Ruu": own.Ruu * size + effort, "Ruy": own.Ruy * late.conj()}
        return replace(own, aliased=own.aliased * size, peaks=own.peaks * size, **changes)  # type: ignore[arg-type]

    def _sample(self, member: Member, sigma: float) -> Samples:
        problem, period = self.problem, self.problem.period
        plant, (u, y) = self.plants.sampled(member, period), problem.sizes
        if member not in self._transfers:
            self._transfers[member] = Transfer(problem.extended(self.plants.plant(member)), tolerance=1e-3)
        cells = max(48, math.ceil(problem.top * plant.memory / 0.8))
        grid = line(sigma, problem.top, cells, 0.02 / max(plant.slow_time, problem.time))
        grid = np.union1d(grid, vertical(sigma, np.linspace(0, min(problem.top, 6 / problem.unit), 48)))
        s = trace(lambda s: plant.transfer.logarithmic(s)[0][:, None], grid, _STEP).s
        log, response = problem.responses(self._transfers[member], s)
        held = -np.expm1(-s * period) / (s * period) * np.exp(-s * period * problem.spec.loop.latency_ticks)
        response[:, :, : len(u)] *= held[:, None, None] * u
        response[:, : len(y)] /= y[:, None]
        (P, Pd), (Zu, Zd) = (
            np.split(rows, [len(u)], axis=2) for rows in np.split(response, [len(y)], axis=1)
        )
        noise = problem.noise * problem.level * np.eye(len(y))
        above, peaks = self._peaks(plant.transfer, sigma)
        folding = 4 * np.sin(s.imag * period / 2) / (2 * np.pi - s.imag * period)
        return Samples(
            s,
            np.exp(1j * log.imag),
            P,
            _star(Zu) @ Zu,
            Pd @ _star(Pd) + noise,
            _star(Zu) @ Zd @ _star(Pd),
            (np.abs(Zd) ** 2).sum(axis=(1, 2)),
            folding**2 * peaks[-1],
            _end_phase(plant, s[-1]),
            above,
            peaks * self._headroom**2,
        )

    def _peaks(self, transfer: Transfer, sigma: float) -> tuple[Complex, Real]:
        """Points up to the Nyquist frequency, and the squared gain of a resonance near each."""
        problem, n, (u, y) = self.problem, transfer.plant.n, self.problem.sizes
        nyquist = np.pi / problem.period
        octaves = np.geomspace(problem.top, nyquist, math.ceil(math.log2(nyquist / problem.top)) + 1)
        Z = transfer.opened(vertical(sigma, np.outer(octaves, _PROBES).ravel()))[1]
        values = np.linalg.eigvals(Z[:, :n, :n])
        strongest = np.take_along_axis(values, np.argsort(-np.abs(values), axis=1)[:, :4], axis=1)
        turned = np.exp(1j * np.angle(strongest))[:, :, None, None] * np.eye(n) - Z[:, None, :n, :n]
        P = Z[:, None, n:, n:] + Z[:, None, n:, :n] @ np.linalg.solve(turned, Z[:, None, :n, n:])
        squares = (np.abs(P * u / y[:, None]) ** 2).sum(axis=(2, 3)).reshape(len(octaves), -1).max(axis=1)
        omega = np.geomspace(problem.top, nyquist, 6 * len(octaves))
        return vertical(sigma, omega), np.exp(
            np.interp(np.log(omega), np.log(octaves), np.log(squares + 1e-300))
        )


def _end_phase(plant: WavePlant, s: complex) -> float:
    """The phase at `s`, brought down from where the couplings along the segments have become weak."""
    omega = s.imag * 1.5 ** np.arange(24)
    strong = np.abs(wrapped(plant.transfer.opened(vertical(s.real, omega))[0])).max(axis=1) > 1
    far = omega[np.flatnonzero(strong[:-1]).max(initial=-1) + 1]
    if far == s.imag:
        return plant.end_phase(s)
    grid = vertical(s.real, np.linspace(s.imag, far, 2 + math.ceil((far - s.imag) * plant.memory)))
    path = trace(lambda s: plant.transfer.logarithmic(s)[0][:, None], grid)
    return plant.end_phase(path.s[-1]) - path.turn


def _star(matrices: Complex) -> Complex:
    return matrices.conj().swapaxes(1, 2)
