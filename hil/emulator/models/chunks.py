"""Packs a sparse matrix into the runs of four columns that chunks.h multiplies."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
WIDTH = 4


@dataclass(frozen=True)
class Chunks:
    """For each row the end of its chunks; for each chunk its first column and its four weights."""

    ends: NDArray[np.int32]
    columns: NDArray[np.int32]
    weights: Array

    @property
    def width(self) -> int:
        """One past the last column that has an entry."""
        columns = self.columns[:, None] + np.arange(WIDTH)
        return int(columns.ravel()[self.weights != 0].max(initial=-1)) + 1

    @classmethod
    def from_entries(
        cls, height: int, rows: Indices, bands: Indices, columns: Indices, values: Array
    ) -> "Chunks":
        """Repeated entries add up. The entries of a row that share a band should be neighbours."""
        kept = values != 0
        rows, bands, columns, values = rows[kept], bands[kept], columns[kept], values[kept]
        n_bands = int(bands.max(initial=0)) + 1
        run = rows * n_bands + bands
        first = np.full(height * n_bands, columns.max(initial=0))
        np.minimum.at(first, run, columns)
        offsets = columns - first[run]
        counts = np.zeros_like(first)
        np.maximum.at(counts, run, offsets // WIDTH + 1)
        ends = np.cumsum(counts)
        starts = ends - counts
        total = int(counts.sum())
        weights = np.bincount(starts[run] * WIDTH + offsets, values, WIDTH * total)
        chunk_columns = np.repeat(first - WIDTH * starts, counts) + WIDTH * np.arange(total)
        return cls(
            ends[n_bands - 1 :: n_bands].astype(np.int32),
            chunk_columns.astype(np.int32),
            weights.astype(float),
        )

    @classmethod
    def from_dense(cls, matrix: Array) -> "Chunks":
        """The same matrix, without the chunks that are all zero."""
        height, width = matrix.shape
        blocks = np.pad(matrix, ((0, 0), (0, -width % WIDTH))).reshape(height, -(-width // WIDTH), WIDTH)
        kept = blocks.any(axis=2)
        columns = WIDTH * np.nonzero(kept)[1]
        return cls(
            np.cumsum(kept.sum(axis=1)).astype(np.int32), columns.astype(np.int32), blocks[kept].ravel()
        )
