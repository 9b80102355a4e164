"""The response of a long FIR filter at many points."""

import math

import numpy as np

from runtime.compensator.realisation import Array, ComplexArray

_WORK_ENTRIES = 1 << 20
_FEW_POINTS = 1500  # about where a few FFTs become cheaper than a product for each point
_TERMS = 14  # of a series in at most pi / 4, which leaves 4e-13


def fir_response(taps: Array, z: ComplexArray) -> ComplexArray:
    """The sum over j of taps[j] z^-j, as (len z, *taps.shape[1:])."""
    columns, radius = taps.reshape(len(taps), -1), np.abs(z)
    if len(z) > _FEW_POINTS and np.ptp(radius) <= 4e-15 * radius[0]:
        values = _on_circle(columns * radius.mean() ** -np.arange(len(taps))[:, None], np.angle(z))
    else:
        values = _anywhere(columns, z)
    return values.reshape(len(z), *taps.shape[1:])


def _anywhere(columns: Array, z: ComplexArray) -> ComplexArray:
    """Splits j into a multiple of about its root and a rest, so that the work is one matrix product."""
    width = math.isqrt(len(columns)) + 1
    table = np.pad(columns, [(0, width**2 - len(columns)), (0, 0)]).reshape(width, -1)
    values = np.empty((len(z), columns.shape[1]), complex)
    chunk = max(1, _WORK_ENTRIES // table.shape[1])
    for k in range(0, len(z), chunk):
        exponents = -np.log(z[k : k + chunk, None]) * np.arange(width)
        coarse = np.exp(exponents * width)
        sums = (coarse.real @ table + 1j * (coarse.imag @ table)).reshape(len(coarse), width, -1)
        values[k : k + chunk] = (np.exp(exponents)[:, None] @ sums)[:, 0]
    return values


def _on_circle(columns: Array, angles: Array) -> ComplexArray:
    """A Taylor series about the nearest point of an FFT."""
    size = 1 << (2 * len(columns) - 1).bit_length()
    place = angles * size / (2 * np.pi)
    nearest = np.rint(place)
    offset, index = -2j * np.pi * (place - nearest)[:, None], nearest.astype(int) % size
    middle = len(columns) / 2 / size
    lever = np.arange(len(columns))[:, None] / size - middle
    values = np.zeros((len(angles), columns.shape[1]), complex)
    for term in reversed(range(_TERMS)):
        values *= offset / (term + 1)
        values += np.fft.fft(columns * lever**term, size, axis=0)[index]
    return np.asarray(values * np.exp(offset * middle))
