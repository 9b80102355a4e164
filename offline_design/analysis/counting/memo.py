"""Remembering a function's values along vertical lines, so that many contours share one evaluation."""

from collections.abc import Callable

import numpy as np

from offline_design.plant.response.magnus import Complex, Real

Values = tuple[Complex, ...]

_MOST_POINTS = 1 << 19
_FEWEST_POINTS = 32


class Memo:
    """Wraps `function(s, *keys)`, which returns arrays with a row for each s."""

    def __init__(self, function: Callable[..., Values]) -> None:
        self._function = function
        self._lines: dict[tuple[float, ...], tuple[Real, Values]] = {}

    def __call__(self, s: Complex, *keys: int) -> Values:
        key = (float(s[0].real), *keys)
        if np.any(s.real != key[0]) or (key not in self._lines and len(s) < _FEWEST_POINTS):
            return self._function(s, *keys)
        if key in self._lines:
            omega, values = self._lines.pop(key)
            missing = omega[np.searchsorted(omega, s.imag).clip(max=len(omega) - 1)] != s.imag
            if missing.any():
                new = np.unique(s[missing])
                at = np.searchsorted(omega, new.imag)
                omega, added = np.insert(omega, at, new.imag), self._function(new, *keys)
                values = tuple(np.insert(a, at, b, axis=0) for a, b in zip(values, added, strict=True))
        else:
            new = np.unique(s)
            omega, values = new.imag, self._function(new, *keys)
        # The line used last goes to the end, and the oldest are dropped.
        while self._lines and len(omega) + sum(len(kept[0]) for kept in self._lines.values()) > _MOST_POINTS:
            del self._lines[next(iter(self._lines))]
        if len(omega) <= _MOST_POINTS:
            self._lines[key] = omega, values
        index = np.searchsorted(omega, s.imag)
        return tuple(value[index] for value in values)
