"""Descent by BFGS, for a function that is infinite beyond a wall. SciPy's line searches do not back off."""

from collections.abc import Callable

import numpy as np

from offline_design.plant.response.magnus import Real

Function = Callable[[Real], tuple[float, Real]]

_WINDOW = 15  # steps, over which the progress is judged


def descend(function: Function, x: Real, steps: int, tolerance: float) -> tuple[float, Real]:
    """The least value found, and where. It stops once some steps in a row have gained under `tolerance`."""
    value, slope = function(x)
    inverse, history = np.eye(len(x)) * 0.3 / max(float(np.linalg.norm(slope)), 1.0), [value]
    for step in range(steps if np.isfinite(value) else 0):
        direction = -inverse @ slope
        found = _line_search(function, x, value, float(slope @ direction), direction)
        if found is None:
            break
        length, value, new_slope = found
        move, change = length * direction, new_slope - slope
        x, slope = x + move, new_slope
        if (curvature := move @ change) > 0:
            if step == 0:
                inverse = np.eye(len(x)) * curvature / (change @ change)
            image = inverse @ change / curvature
            inverse += np.outer((1 + change @ image) / curvature * move - image, move) - np.outer(move, image)
        history.append(value)
        if len(history) > _WINDOW and history[-_WINDOW] - value < tolerance:
            break
    return value, x


def _line_search(
    function: Function, x: Real, value: float, rate: float, direction: Real
) -> tuple[float, float, Real] | None:
    """A step that meets the weak Wolfe conditions, or else the last that lowered the value."""
    low, high, length, best = 0.0, np.inf, 1.0, None
    for _ in range(16 if rate < 0 else 0):
        tried, slope = function(x + length * direction)
        if not tried < value + 1e-4 * length * rate:
            high = length
        else:
            best = length, tried, slope
            if slope @ direction > 0.8 * rate:
                break
            low = length
        length = 3 * low if high == np.inf else (low + high) / 2 if low else high / 3
    return best
