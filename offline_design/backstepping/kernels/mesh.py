"""Meshes of [0, 1] that never put a stencil across a break."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]

SAME_PLACE = 1e-8


def distinct(breaks: ArrayLike) -> Array:
    """The sorted breaks inside (0, 1), without those that only rounding tells apart."""
    z = np.sort(np.asarray(breaks, dtype=float))
    z = z[(z > SAME_PLACE) & (z < 1 - SAME_PLACE)]
    return z[np.diff(z, prepend=0.0) > SAME_PLACE]


@dataclass(frozen=True, eq=False)
class Mesh:
    """Evenly spaced nodes between breaks. A break has a node just to each side, for its two limits."""

    z: Array
    breaks: Array
    first: Indices  # of each piece's nodes, then their total number

    @classmethod
    def split_at(cls, breaks: ArrayLike, cells: int, gap: float = 2 * SAME_PLACE) -> Mesh:
        """About `cells` cells in all, and at least the three that a cubic needs in each piece."""
        inner = distinct(breaks)
        ends = np.concatenate([[0.0], inner, [1.0]])
        widths = np.diff(ends)
        inset = np.minimum(gap, widths / 4)
        low, high = ends[:-1] + inset, ends[1:] - inset
        low[0], high[-1] = 0.0, 1.0
        counts = np.maximum(3, np.ceil(widths * cells - 1e-6)).astype(np.intp) + 1
        z = np.concatenate([np.linspace(a, b, count) for a, b, count in zip(low, high, counts, strict=True)])
        return cls(z, inner, np.concatenate([[0], np.cumsum(counts)]))

    def mirrored(self) -> Mesh:
        """The mesh of 1 - z."""
        return Mesh(1 - self.z[::-1], 1 - self.breaks[::-1], self.first[-1] - self.first[::-1])

    def with_midpoints(self) -> Array:
        z = np.empty(2 * len(self.z) - 1)
        z[::2], z[1::2] = self.z, (self.z[:-1] + self.z[1:]) / 2
        return z

    def stencil(self, z: Array) -> tuple[Indices, Array]:
        """For each z, the first of four nodes around it in one piece, and its distance from that in cells."""
        piece = np.searchsorted(self.breaks, z, side="right")
        low, high = self.first[piece], self.first[piece + 1] - 1
        x = np.asarray(low + (z - self.z[low]) / (self.z[high] - self.z[low]) * (high - low), dtype=float)
        node: Indices = np.clip(x.astype(np.intp) - 1, low, high - 3)
        return node, x - node

    def interpolate(self, values: Array, z: Array) -> Array:
        """Piecewise cubic interpolation of values (nodes, ...) at z. At a break, the limit from the right."""
        node, x = self.stencil(z)
        x = x.reshape(-1, *[1] * (values.ndim - 1))
        result: Array = (x - 1) * (x - 2) / 6 * (x * values[node + 3] - (x - 3) * values[node])
        result += x * (x - 3) / 2 * ((x - 2) * values[node + 1] - (x - 1) * values[node + 2])
        return result


@dataclass(frozen=True, eq=False)
class MeshFunction:
    """A matrix function on [0, length], smooth between its breaks."""

    mesh: Mesh
    values: Array
    length: float

    def __call__(self, z: ArrayLike) -> Array:
        """The matrices at z, as (len(z), rows, columns)."""
        place = np.asarray(z, dtype=float).reshape(-1) / self.length
        if not np.all((place > -1e-6) & (place < 1 + 1e-6)):
            raise ValueError(f"z must lie between 0 and the plant's length, {self.length:g}")
        return self.mesh.interpolate(self.values, place)

    @property
    def breaks(self) -> Array:
        return self.mesh.breaks * self.length


def running_integral(values: Array, z: Array) -> Array:
    """The trapezoidal integral of values (len(z), ...) from z[0] to each z."""
    widths = np.diff(z).reshape(-1, *[1] * (values.ndim - 1))
    total = np.zeros_like(values)
    np.cumsum(widths * (values[:-1] + values[1:]) / 2, axis=0, out=total[1:])
    return total
