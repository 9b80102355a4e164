"""Turns samples of a frequency response into causal taps and a modal tail.

An inverse FFT gives the pulse response folded onto one period. Once the observer's PDE has settled, every
output is a multiple of xi, and xi decays freely. So one late value of xi gives all that has wrapped round.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import erf

from runtime.compensator.realisation import Array, ComplexArray


@dataclass(frozen=True)
class Filter:
    """output[k] = sum over j = 0..N of taps[j] w[k - j] + C x[k], with w = [y; u]; u has no tap at j = 0."""

    taps: Array
    C: Array


def low_pass(frequency: Array, edge: float, width: float) -> Array:
    """Falls from 1 to 0 within four widths of `edge`. Its pulse response is a sinc times a Gaussian."""
    return np.asarray(erf((frequency + edge) / width) - erf((frequency - edge) / width)) / 2


def reach(width: float) -> int:
    """The ticks over which `low_pass` spreads a pulse each way, if the Nyquist frequency is 1."""
    return int(np.ceil(2.5 / width))


class Tail:
    """x[k + 1] = A x[k] + B w[k - lags], where x[k] is what older samples leave in xi[k - 1].

    `late` is xi's folded pulse response at `lags`, (n_xi, channels). A period ends in `lead` negative lags.
    """

    def __init__(self, A: Array, late: Array, lags: int, lead: int, period: int) -> None:
        self.A, self._lags, self._lead = A, lags, lead
        free = free_response(A, late, period + 1)
        self.B: Array = free[0] - free[period]
        self._wrapped = free[period - lags - lead - 1 : period]

    def split(self, folded: Array, C: Array) -> Filter:
        """The filter that has this folded pulse response, (period, outputs, channels), and ends as C x."""
        taps = folded[np.arange(-self._lead, self._lags + 1)] - C @ self._wrapped
        p = taps.shape[2] // 2
        _make_causal(taps[:, :, :p], self._lead)
        _make_causal(taps[:, :, p:], self._lead + 1)
        return Filter(taps[self._lead :], C)


def without_present(signal: Filter) -> Filter:
    """`signal` with this tick's y extrapolated from the two before."""
    taps = signal.taps.copy()
    _make_causal(taps, 1)
    return Filter(taps, signal.C)


def inverse_fft(spectrum: ComplexArray, period: int) -> Array:
    """The folded pulse response, from its first harmonics; the others are zero."""
    return np.fft.irfft(spectrum, period, axis=0)


def _make_causal(taps: Array, first: int) -> None:
    """Moves the taps before `first` onto the next two, as if the samples ahead lay on a straight line."""
    total = taps[:first].sum(axis=0)
    moment = np.tensordot(np.arange(first, 0, -1), taps[:first], 1)
    taps[first] += total + moment
    taps[first + 1] -= moment
    taps[:first] = 0


def free_response(A: Array, start: Array, count: int) -> Array:
    """A^j start, for j below `count`."""
    states, power = start[None], A
    while len(states) < count:
        states, power = np.concatenate([states, power @ states[: count - len(states)]]), power @ power
    return states
