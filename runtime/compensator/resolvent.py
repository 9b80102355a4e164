"""The transfer matrix of a state space at many points."""

from functools import cached_property, partial

import numpy as np

from runtime.compensator.impulse_sum import ImpulseSum
from runtime.compensator.realisation import Array, ComplexArray

_BLOCK = 32
_WORK_ENTRIES = 1 << 20
_LARGE, _MANY_POINTS = 200, 1500
_SLOW_POLES = 48


class Resolvent:
    """Evaluates C inv(zI - A) B by back substitution in a Schur form.

    An eigenvector basis would be quicker, but that of a transport equation is all but singular.
    For a large model at many points, all but the slowest poles are summed from their impulse response.
    """

    def __init__(self, A: Array, B: Array, C: Array) -> None:
        from scipy import linalg  # The runtime starts without SciPy.

        self._used = np.asarray(B.any(axis=0))
        self._B: Array | ComplexArray
        self._C: Array | ComplexArray
        if not len(A):
            self._T, self._B, self._C = A.astype(complex), B[:, self._used], C
        else:
            balanced, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
            T, Q = linalg.schur(balanced)
            self._real = T, Q.T @ (B[:, self._used] / scale[:, None]), (C * scale) @ Q
            self._T, U = linalg.rsf2csf(T, Q)
            self._B, self._C = U.conj().T @ (B[:, self._used] / scale[:, None]), (C * scale) @ U
        self.poles: ComplexArray = np.diag(self._T)

    def __call__(self, z: ComplexArray) -> ComplexArray:
        """The matrices at the points `z`, as (len z, outputs, inputs)."""
        result = np.zeros((len(z), len(self._C), len(self._used)), dtype=np.complex128)
        if not self._B.size:
            return result
        if len(self._T) > _LARGE and len(z) > _MANY_POINTS and self._split:
            slow, fast = self._split
            if (values := fast(z)) is not None:
                result[:, :, self._used] = slow(z) + values
                return result
        chunk = max(1, _WORK_ENTRIES // self._B.size)
        for k in range(0, len(z), chunk):
            result[k : k + chunk, :, self._used] = self._solve(z[k : k + chunk])
        return result

    @cached_property
    def _split(self) -> tuple["Resolvent", ImpulseSum] | None:
        """The slowest poles and the rest as two systems in parallel, unless parting them loses accuracy."""
        from scipy import linalg

        T, B, C = self._real
        sizes = np.sort(np.abs(self.poles))[::-1][:_SLOW_POLES]
        for fewest in _SLOW_POLES // 2, 0:
            last = fewest + int(np.argmin(np.diff(sizes[fewest : fewest + _SLOW_POLES // 2])))
            edge = sizes[last : last + 2].mean()
            try:
                S, Q, k = linalg.schur(T, sort=partial(_outside, edge))
            except np.linalg.LinAlgError:
                continue
            if not 0 < k < _SLOW_POLES:
                continue
            X, scale, failed = linalg.lapack.dtrsyl(S[:k, :k], S[k:, k:], -S[:k, k:], isgn=-1)
            if not failed and scale == 1 and np.abs(X).max() < 1e4:
                (B1, B2), (C1, C2) = np.split(Q.T @ B, [k]), np.split(C @ Q, [k], axis=1)
                return Resolvent(S[:k, :k], B1 - X @ B2, C1), ImpulseSum(S[k:, k:], B2, C1 @ X + C2, edge)
        return None

    def _solve(self, z: ComplexArray) -> ComplexArray:
        T, (n, inputs) = self._T, self._B.shape
        X, points = np.tile(self._B, len(z)).astype(complex), np.repeat(z, inputs)
        for end in range(n, 0, -_BLOCK):
            start = max(0, end - _BLOCK)
            X[start:end] += T[start:end, end:] @ X[end:]
            for i in range(end - 1, start - 1, -1):
                X[i] += T[i, i + 1 : end] @ X[i + 1 : end]
                X[i] /= points - T[i, i]
        return np.asarray(self._C @ X).reshape(-1, len(z), inputs).transpose(1, 0, 2)


def _outside(radius: float, real: float, imaginary: float) -> bool:
    return bool(np.hypot(real, imaginary) > radius)
