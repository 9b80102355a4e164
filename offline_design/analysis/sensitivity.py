"""The gains of a stable loop over frequency: its sensitivity, and what noise does to u."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from offline_design.analysis.counting.closed_loop import ClosedLoop
from offline_design.analysis.counting.contour import vertical
from offline_design.plant.response import _transfer
from offline_design.plant.response.magnus import Complex, Real


@dataclass(frozen=True)
class NoiseGain:
    """From noise added to y to the commanded u, in closed loop and in the user's units."""

    rms: float  # of |u|, for independent noise of standard deviation 1 on each sample of each y
    peak: float  # the largest gain for a sinusoid
    peak_hz: float


@dataclass(frozen=True)
class Sensitivity:
    """The peak of inv(I - C P), at the plant's input. Several inputs are first scaled to be alike."""

    peak: float
    peak_hz: float


def closed_loop_gains(loop: ClosedLoop) -> tuple[NoiseGain, Sensitivity]:
    """The gains of inv(I - C P) C and of inv(I - C P)."""
    omega = frequencies(loop)
    _, C, L = loop.responses(vertical(loop.axis, omega), loop.exact(loop.axis))
    S = _transfer.solve(np.eye(L.shape[1]) - L, np.eye(L.shape[1]))[1]
    from_noise = S @ C
    rms = math.sqrt(np.trapezoid((np.abs(from_noise) ** 2).sum(axis=(1, 2)), omega) / loop.nyquist)
    units = linalg.matrix_balance(np.abs(S).max(axis=0), permute=False, separate=True)[1][0]
    return NoiseGain(rms, *_peak(from_noise, omega)), Sensitivity(*_peak(S * units / units[:, None], omega))


def frequencies(loop: ClosedLoop) -> Real:
    """Frequencies up to the Nyquist frequency that resolve every pole of the loop, if they can be counted."""
    path = loop.count(loop.axis, step=0.3).trace
    if path is None:
        return np.linspace(0, loop.nyquist, 4096)
    # Where the count stopped early, the loop gain is small and only the compensator's own peaks are left.
    return np.union1d(path.s.imag, loop.controller.landmarks(path.s[-1].imag))


def _peak(response: Complex, omega: Real) -> tuple[float, float]:
    """The largest singular value, and its frequency in Hz."""
    power = (np.abs(response) ** 2).sum(axis=(1, 2))
    # The largest singular value is at least the root of the mean of their squares.
    likely = np.flatnonzero(power * min(response.shape[1:]) >= power.max())
    gains = np.linalg.norm(response[likely], 2, axis=(1, 2))
    return float(gains.max()), float(omega[likely[gains.argmax()]] / (2 * np.pi))
