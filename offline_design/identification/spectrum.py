"""A piece in the frequency domain, and the transients that its two ends leave there.

The discrete Fourier transforms of any stretch of a linear plant's signals obey

    Y(s) = P(s) U(s) + N(s) / Delta(s)

Delta is the plant's characteristic function. N stands for the difference between the states at the first and
the last row, and is the transform of a signal no longer than the sum of the transit times. So a short row of
free taps, found by linear least squares, takes the place of the unknown state. Nothing is simulated forwards,
and so the plant may be unstable. Offsets in y and u fall on the zero frequency, which is left out.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg

from offline_design.identification.record import Piece
from offline_design.plant.response.magnus import Complex, Real

TAPS_A_CYCLE = 4  # at the highest frequency
GUARD_TAPS = 4  # on either side, so that a delay may fall between two
_RIDGE = 1e-11


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """Some of the `bins` of a piece's transforms. `weight`, like Y, multiplies each error."""

    piece: Piece
    bins: NDArray[np.intp]
    Y: Complex
    U: Complex
    weight: Real

    @classmethod
    def of(cls, piece: Piece) -> "Spectrum":
        """Every bin between zero and half the rate."""
        bins = np.arange(1, (len(piece.t) + 1) // 2)
        Y, U = (transform(values, bins) for values in (piece.y, piece.u))
        return cls(piece, bins, Y, U, np.ones(Y.shape))

    @cached_property
    def hz(self) -> Real:
        return self.bins / self.piece.duration

    @cached_property
    def s(self) -> Complex:
        return np.asarray(2j * np.pi * self.hz, complex)

    def chosen(self, rows: slice | NDArray[np.intp]) -> "Spectrum":
        return Spectrum(self.piece, self.bins[rows], self.Y[rows], self.U[rows], self.weight[rows])

    def up_to(self, hz: float) -> "Spectrum":
        return self.chosen(slice(max(int(np.searchsorted(self.hz, hz, side="right")), 1)))

    def thinned(self, most: int) -> "Spectrum":
        """At most so many bins: of each few neighbours, the one that is excited the most."""
        step = math.ceil(len(self.bins) / most)
        power = input_power(self.U)[: len(self.bins) // step * step].reshape(-1, step)
        return self.chosen(step * np.arange(len(power)) + power.argmax(axis=1))

    def weighted(self, weight: Real) -> "Spectrum":
        return replace(self, weight=np.broadcast_to(weight, self.Y.shape))

    def in_time(self, values: Complex) -> Real:
        """The signals that have these transforms in the bins, and nothing in the others."""
        count = len(self.piece.t)
        whole = np.zeros((count // 2 + 1, values.shape[1]), complex)
        whole[self.bins] = values
        return np.asarray(fft.irfft(whole, count, axis=0, norm="ortho"))


def transform(values: Real, bins: NDArray[np.intp]) -> Complex:
    """Scaled so that white noise has its variance in each bin."""
    return np.asarray(fft.rfft(values - values[0], axis=0, norm="ortho")[bins], complex)


def input_power(U: Complex) -> Real:
    """The sum of each input's share of its own energy, for each bin."""
    power = np.abs(U) ** 2
    return np.asarray((power / np.maximum(power.sum(axis=0), 1e-300)).sum(axis=1))


class Transients:
    """The signals `shape` N(s), for any N that lasts `span` seconds. `shape` has a column for each y.

    The taps lie on a grid that divides the piece, so their normal matrix is Toeplitz and each product an FFT.
    """

    def __init__(self, spectrum: Spectrum, shape: Complex, span: float, n_xi: int) -> None:
        self._bins, self._shape = spectrum.bins, shape
        self._size = size = fft.next_fast_len(TAPS_A_CYCLE * int(spectrum.bins[-1]), real=True)
        count = min(math.ceil(span / spectrum.piece.duration * size) + 2 * GUARD_TAPS + n_xi + 1, size)
        self._taps = (np.arange(count) - GUARD_TAPS) % size
        self.share = count / size  # of the piece's information that they use up
        self._factors = [
            linalg.cho_factor(linalg.toeplitz(lags) + _RIDGE * lags[0] * np.eye(count), check_finite=False)
            for lags in self._in_time(np.abs(shape) ** 2 + 0j)[:count].T
        ]

    def fitted(self, values: Complex) -> Complex:
        """The N, for each y, with which `shape` N is nearest to `values`."""
        taps, products = np.zeros((self._size, values.shape[1])), self._in_time(self._shape.conj() * values)
        for k, factor in enumerate(self._factors):
            taps[self._taps, k] = linalg.cho_solve(factor, products[self._taps, k], check_finite=False)
        return np.asarray(fft.rfft(taps, axis=0)[self._bins], complex)

    def removed(self, values: Complex) -> Complex:
        return values - self._shape * self.fitted(values)

    def _in_time(self, values: Complex) -> Real:
        whole = np.zeros((self._size // 2 + 1, values.shape[1]), complex)
        whole[self._bins] = values
        return np.asarray(fft.irfft(whole, self._size, axis=0))
