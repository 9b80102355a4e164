"""Sets up the nonlinear sources of one segment: what they add to the cells, beyond their part in A and C1.

The remainder is worked out once a block, with a node at each cell of the slowest wave. The state there is
interpolated from the cells, and the gain is shared out among them with the same weights.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hil.emulator.models.chunks import Array, Chunks, Indices
from hil.emulator.models.nonlinear.bytecode import Assembler
from hil.emulator.models.paths import Paths, interpolate

if TYPE_CHECKING:
    from offline_design.plant.nonlinear.linearisation import LineRemainder
    from offline_design.plant.segment import Segment


@dataclass(frozen=True)
class SourceScheme:
    """All that the compiled `Sources` needs. The first registers are the arguments, at rest."""

    names: tuple[str, ...]  # of each source
    duration: float  # of a block
    gather: Chunks  # (cells, xi) -> each argument's deviation at each node
    spread: Chunks  # each source at each node -> what each cell gains in a block
    code: Array
    registers: Array
    results: tuple[int, ...]  # the register of each source
    drivers: tuple[int, ...]  # for each argument, the source that adds to its rate, or -1
    residual: Array  # (source, node) at the operating point
    sizes: Array  # of each source's terms there


def source_scheme(
    line: "LineRemainder", start: float, segment: "Segment", paths: Paths, cells: Indices, duration: float
) -> SourceScheme:
    """For the `segment` that begins at `start` along its `line`."""
    position = paths.remaining / duration
    slowest = position[:, cells.argmax()]
    order = np.argsort(slowest)
    cuts = np.interp(np.arange(cells.max() + 1) - 0.5, slowest[order], paths.z[order])
    edges = np.unique(np.concatenate([cuts, segment.breaks]))
    nodes = (edges[1:] + edges[:-1]) / 2
    z_user = segment.user_view(nodes)[0]
    to_user = segment.user_view(z_user)[1] @ interpolate(nodes, paths.z, paths.scaling)
    dwell = duration * np.abs(np.diff(interpolate(edges, paths.z, position), axis=0))
    z, rows = start + z_user, line.rows
    read, assembler, results = _assembled(line, z)
    neighbours = _Neighbours(interpolate(nodes, paths.z, position), cells)
    sizes = line.sources.tangent(z, line.rest(z))[2] + np.abs(line.slopes(z) * line.rest(z)[:, None]).sum(
        axis=2
    )
    return SourceScheme(
        names=tuple(f"plant.{line.sources.names.get(row, 'source')}" for row in rows),
        duration=duration,
        gather=neighbours.gather(to_user, read),
        spread=neighbours.spread(dwell[:, :, None] * np.linalg.inv(to_user)[:, :, rows]),
        code=assembler.code,
        registers=assembler.registers,
        results=results,
        drivers=tuple(rows.index(k) if k in rows else -1 for k in read),
        residual=interpolate(z, *line.residual)[:, rows].T,
        sizes=sizes.max(axis=0)[rows],
    )


def _assembled(line: "LineRemainder", z: Array) -> tuple[list[int], Assembler, tuple[int, ...]]:
    """The places in [w; xi] that are read, and the code of each source less its linear part."""
    programs, slopes, rest = line.sources.programs, line.slopes(z), line.rest(z)
    sloped = {row: np.flatnonzero(slopes[:, row].any(axis=0)).tolist() for row in line.rows}
    read = sorted({k for row in sloped for k in (*sloped[row], *getattr(programs.get(row), "inputs", ()))})
    assembler, results = Assembler(z), []
    places = {k: assembler.register(rest[:, k]) for k in read}
    for row, columns in sloped.items():
        own = programs.get(row)
        result = assembler.program(own, [places[k] for k in own.inputs]) if own else assembler.register(0)
        for k in columns:
            linear = assembler.step("*", assembler.register(slopes[:, row, k]), places[k])
            result = assembler.step("-", result, linear)
        results.append(result)
    return read, assembler, tuple(results)


class _Neighbours:
    """For each node and wave, the two cells that are on either side of it halfway through a block."""

    def __init__(self, position: Array, cells: Indices) -> None:
        below = np.minimum(position.astype(np.intp), cells - 2)
        self.n_cells, (self.nodes, self.n) = int(cells.sum()), position.shape
        self.cells = (below + np.cumsum(cells) - cells)[:, :, None] + np.arange(2)
        self.weights = np.stack([below + 1 - position, position - below], axis=2)

    def gather(self, to_user: Array, read: list[int]) -> Chunks:
        """Of the places `read` in [w; xi]."""
        node, wave, _ = np.indices(self.cells.shape)
        entries: list[tuple[Any, ...]] = [(np.empty(0, np.intp),) * 3 + (np.empty(0),)]
        own: tuple[Any, ...]
        for argument, k in enumerate(read):
            if k < self.n:
                own = node, wave, self.cells, self.weights * to_user[:, k, :, None]
            else:
                own = np.arange(self.nodes), 0, self.n_cells + k - self.n, 1.0
            rows, *rest = (part.ravel() for part in np.broadcast_arrays(*own))
            entries.append((argument * self.nodes + rows, *rest))
        return Chunks.from_entries(len(read) * self.nodes, *map(np.concatenate, zip(*entries, strict=True)))

    def spread(self, gains: Array) -> Chunks:
        """Of the `gains` (node, wave, source)."""
        values = self.weights[:, :, :, None] * gains[:, :, None, :]
        node, wave, side, source = (index.ravel() for index in np.indices(values.shape))
        columns = source * self.nodes + node
        return Chunks.from_entries(
            self.n_cells, self.cells[node, wave, side], source, columns, values.ravel()
        )
