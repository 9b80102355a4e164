"""Systems of Volterra equations of the second kind with a convolution kernel: r + r * D = f."""

import numpy as np

from offline_design.backstepping.kernels.mesh import Array


def solve_volterra(D_means: Array, f: Array, step: float) -> Array:
    """The row vector r at even nodes, from f (nodes, k) and the means of D (nodes - 1, k, k) between them.

    f must be continuous; D may jump. The trapezoidal rule makes the equations a product of power series,
    which is inverted in O(nodes log nodes).
    """
    cells = step * D_means
    series = cells / 2
    series[1:] += cells[:-1] / 2
    series[0] += np.eye(f.shape[1])
    rest = f[1:] - f[0] - f[0] @ np.cumsum(cells, axis=0)
    r = np.tile(f[0], (len(f), 1))
    r[1:] += _product(rest[:, None], _inverse(series), len(rest))[:, 0]
    return r


def _product(a: Array, b: Array, terms: int) -> Array:
    size = 1 << (len(a) + len(b) - 2).bit_length()
    return np.fft.irfft(np.fft.rfft(a, size, axis=0) @ np.fft.rfft(b, size, axis=0), size, axis=0)[:terms]


def _inverse(series: Array) -> Array:
    """Newton's iteration, which doubles the number of right terms each time."""
    inverse = np.linalg.inv(series[:1])
    while (done := len(inverse)) < len(series):
        terms = min(2 * done, len(series))
        excess = _product(series[:terms], inverse, terms)[done:]
        inverse = np.concatenate([inverse, -_product(inverse, excess, terms - done)])
    return inverse
