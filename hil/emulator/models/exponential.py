"""The matrix exponential. Importing SciPy's would double the emulator's start-up time."""

import math

import numpy as np

from hil.emulator.models.chunks import Array


def exponential(matrices: Array) -> Array:
    """Of each matrix in a stack, by scaling and squaring."""
    size = float(np.abs(matrices).sum(axis=-1).max(initial=0))
    squarings = max(0, math.ceil(math.log2(max(size, 1e-300) * 64)))
    identity = np.eye(matrices.shape[-1])
    excess = np.zeros_like(matrices)  # exp - I, which keeps its small entries through the squarings
    for order in range(7, 0, -1):
        excess = matrices @ (identity + excess) / (order * 2.0**squarings)
    for _ in range(squarings):
        excess = 2 * excess + excess @ excess
    return identity + excess
