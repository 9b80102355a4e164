"""The response of a large state space at many points, as the sum of its impulse response."""

import numpy as np

from runtime.compensator.fir_response import fir_response
from runtime.compensator.realisation import Array, ComplexArray

_STRIDE = 256
_MOST_TAP_ENTRIES = 1 << 22


class ImpulseSum:
    """C inv(zI - A) B outside `radius`, the largest of its poles. A point then costs next to nothing."""

    def __init__(self, A: Array, B: Array, C: Array, radius: float) -> None:
        self._B, self._radius, self._shape = B, radius, (_STRIDE, len(C), B.shape[1])
        self._rows, self._power = C, A  # In the end: C A^j for each j below the stride, and A to the stride.
        while len(self._rows) < _STRIDE * len(C):
            self._rows = np.vstack([self._rows, self._rows @ self._power])
            self._power = self._power @ self._power

    def __call__(self, z: ComplexArray) -> ComplexArray | None:
        """The matrices at `z`, or None if the sum would take too long to converge."""
        least, most = float(np.abs(z).min()), _MOST_TAP_ENTRIES // int(np.prod(self._shape))
        if not 0.5 < least < 2 or self._radius > least * np.exp(-40 / (most * _STRIDE)):
            return None
        weights = least ** -np.arange(_STRIDE)[:, None, None]
        X, peak = self._B, np.zeros(self._shape[2])
        taps: list[Array] = []
        for _ in range(most):
            taps.append((self._rows @ X).reshape(self._shape) * weights)
            X, peak = self._power @ X / least**_STRIDE, np.maximum(peak, np.abs(X).max(axis=0))
            if (np.abs(X).max(axis=0) <= 1e-16 * peak).all():
                return fir_response(np.concatenate(taps), z / least) / z[:, None, None]
        return None
