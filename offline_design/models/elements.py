"""Piecewise Legendre polynomials on 0 <= z <= length, with a mesh of its own for each component."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import sparse

from offline_design.plant.segment import Segment
from offline_design.plant.structure import Structure
from runtime.compensator.realisation import Array

TERMS = 4  # Cubic elements.


@dataclass(frozen=True)
class Elements:
    """The elements of one component. Its basis is orthonormal in the mean over z."""

    edges: Array
    terms: NDArray[np.intp]  # Polynomials on each element: the degree plus one.

    @property
    def size(self) -> int:
        return int(self.terms.sum())

    def basis(self, z: Array, *, from_left: bool = False, slope: bool = False) -> sparse.csr_array:
        """The basis, or its slope, at `z`, as (len z, size). On an edge it is the right-hand value."""
        element = np.searchsorted(self.edges, z, side="left" if from_left else "right") - 1
        element = np.clip(element, 0, len(self.terms) - 1)
        width = np.diff(self.edges)[element, None]
        local = 2 * (z - self.edges[element]) / width[:, 0] - 1
        degrees = np.arange(self.terms.max())
        series = np.diag(np.sqrt(2 * degrees + 1))
        values = legendre.legval(local, legendre.legder(series) if slope else series).T
        values = values * np.sqrt(self.edges[-1] / width) * (2 / width if slope else 1)
        point, degree = np.nonzero(degrees < self.terms[element, None])
        column = (np.cumsum(self.terms) - self.terms)[element[point]] + degree
        return sparse.csr_array((values[point, degree], (point, column)), shape=(len(z), self.size))


def meshes(plant: Structure, size: int) -> list[Elements]:
    """A mesh for each wave, with `size` coefficients in all: two each, and the rest by transit time."""
    least = np.array([2 * segment.n for segment in plant.segments])
    delays = np.cumsum([segment.transit_times.sum() for segment in plant.segments])
    counts = least + np.diff(np.round((size - least.sum()) * delays / delays[-1]), prepend=0).astype(int)
    return [
        mesh for pair in zip(plant.segments, counts.tolist(), strict=True) for mesh in _segment_meshes(*pair)
    ]


def _segment_meshes(segment: Segment, size: int) -> list[Elements]:
    """A wave takes the same time through each of its elements."""
    z = np.linspace(0, segment.length, 1025)
    slowness = 1 / np.abs(segment.speeds((z[1:] + z[:-1]) / 2))
    travel = np.vstack([np.zeros(segment.n), np.cumsum(slowness, axis=0)])
    result = []
    for i, count in enumerate(_shares(segment.transit_times, size)):
        elements = max(1, count // TERMS)
        edges = np.interp(np.linspace(0, travel[-1, i], elements + 1), travel[:, i], z)
        terms = count // elements + (np.arange(elements) < count % elements)
        result.append(Elements(_snapped(edges, segment.breaks), terms))
    return result


def quadrature(length: float, cuts: Iterable[Array], points: int = 8) -> tuple[Array, Array]:
    """Gauss nodes and weights for the mean over z of a function that is smooth between the `cuts`."""
    edges = np.unique(np.concatenate([np.linspace(0, length, 17), *cuts]))
    edges = edges[np.diff(edges, prepend=-length) > 1e-13 * length]
    nodes, weights = legendre.leggauss(points)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel() / length


def _shares(transit_times: Array, size: int) -> list[int]:
    """Equal shares, and the rest to the slowest waves.

    Shares in proportion to the transit times are worse: coupled waves on unlike meshes breed false modes.
    """
    share, rest = divmod(size, len(transit_times))
    rank = np.argsort(np.argsort(-transit_times, kind="stable"))
    return [share + int(place < rest) for place in rank]


def _snapped(edges: Array, breaks: Array) -> Array:
    """`edges`, each moved onto a break that is near, where the solution has a kink."""
    moved = edges.copy()
    if len(breaks):
        for k, (before, after) in enumerate(pairwise(np.diff(edges)), start=1):
            nearest = breaks[np.argmin(np.abs(breaks - edges[k]))]
            if -0.4 * before < nearest - edges[k] < 0.4 * after:
                moved[k] = nearest
    return moved
