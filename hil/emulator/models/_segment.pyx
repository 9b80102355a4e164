"""The waves of one segment of the independent model, which segment_scheme.py explains and sets up.

A block is the `cell_steps` sub-steps in which every cell moves on by one.
"""

from libc.string cimport memcpy, memmove, memset

from hil.emulator.models._models cimport chunks_apply, dot

import numpy as np

cdef enum:
    NORM_STRIDE = 16  # at most, between the points of the grid at which the norm is sampled
    NORM_INTERVALS = 32  # at least


cdef class SegmentModel(Owner):
    """What a `SegmentScheme` describes, in a plant with `n_xi` ODE states."""

    def __init__(self, scheme, int n_xi):
        self.n, self.points, self.n_cells = len(scheme.slots), len(scheme.remaining), scheme.cells.sum()
        if scheme.w0.shape != (self.points, self.n):
            raise ValueError("the initial state does not fit the plant")
        width = max(scheme.coupling.width, scheme.sources.gather.width if scheme.sources else 0)
        self.n_xi = min(max(width - self.n_cells, 0), n_xi)
        self.sources = Sources(scheme.sources) if scheme.sources else None
        self.cell_steps, self.coupling = scheme.cell_steps, self.pack(scheme.coupling)
        cells = np.zeros(self.n_cells + n_xi)
        self.free, self.variance = self.allocate(cells), self.allocate(cells)
        self.scattered, self.coming = self.allocate(cells), self.allocate(cells)
        self.shares, self.mixed = self.allocate(scheme.shares), scheme.mixed
        self.total, self.halfway = self.allocate(cells), self.allocate(cells)
        if scheme.growth is not None:
            self.growth = self.allocate(np.append(scheme.growth, np.ones(n_xi)))
        self.last_xi = self.allocate(np.zeros(n_xi))
        self.v, self.w = self.allocate(np.zeros(self.n)), self.allocate(np.zeros(self.n))
        self.grid, self.w0 = self.allocate(scheme.w0), self.allocate(scheme.w0)
        self.remaining = self.allocate(scheme.remaining)
        self.to_user, self.from_user = self.allocate(scheme.to_user), self.allocate(scheme.from_user)
        self.waves = <Wave*>self.allocate(np.zeros(self.n * (sizeof(Wave) // sizeof(double) + 1)))
        for i in range(self.n):
            self.waves[i].ring = self.allocate(np.zeros(scheme.slots[i]))
            self.waves[i].slots, self.waves[i].all_pass = scheme.slots[i], scheme.all_pass[i]
            self.waves[i].first, self.waves[i].cells = scheme.cells[:i].sum(), scheme.cells[i]

    cdef void step(self, const double* inflow, const double* xi, double* outflow) noexcept nogil:
        cdef int i
        for i in range(self.n):
            admit(&self.waves[i], inflow[i])
        self.phase += 1
        if self.phase == self.cell_steps:
            shift_cells(self)
            scatter(self, xi)
        find_outflow(self, outflow)

    cdef void sample(self, double share, double* w) noexcept nogil:
        cdef double place = min(max(share, 0.0), 1.0) * (self.points - 1)
        cdef int point = <int>place, i
        probe(self, point, w)
        if place > point:
            probe(self, point + 1, self.w)
            for i in range(self.n):
                w[i] += (place - point) * (self.w[i] - w[i])

    cdef double mean_square(self) noexcept nogil:
        if self.energy < 0:
            self.energy = sum_energy(self)
            if self.mixed and self.energy > 0:
                self.energy *= interference(self, self.energy)
        return self.energy

    cdef void restart(self, const double* xi, double* last_outflow, double* outflow) noexcept nogil:
        cdef int point, i, n = self.n
        for point in range(self.points):
            for i in range(n):
                self.v[i] = dot(self.from_user + (point * n + i) * n, self.grid + point * n, n)
            memcpy(self.grid + point * n, self.v, n * sizeof(double))
        for i in range(n):
            last_outflow[i] = fill_ring(self, &self.waves[i], self.remaining + i, self.grid + i)
            average_free(self, &self.waves[i], 0)
        memset(self.scattered, 0, self.n_cells * sizeof(double))
        memcpy(self.last_xi, xi, self.n_xi * sizeof(double))
        self.phase = 0
        if self.sources is not None:
            self.sources.restart()
        scatter(self, xi)
        for i in range(n):
            self.waves[i].slope *= 2  # it rose from zero in half a block
        find_outflow(self, outflow)
        for i in range(n):
            last_outflow[i] = 2 * last_outflow[i] - outflow[i]


cdef inline void admit(Wave* wave, double inflow) noexcept nogil:
    """Through the all-pass filter into the ring, in the place of the slot that has just left."""
    wave.last_stored = wave.last_inflow + wave.all_pass * (inflow - wave.last_stored)
    wave.last_inflow = inflow
    wave.ring[wave.head] = wave.last_stored
    wave.head = wave.head + 1 if wave.head + 1 < wave.slots else 0


cdef inline void find_outflow(SegmentModel segment, double* outflow) noexcept nogil:
    cdef double offset = (segment.phase + 0.5) / segment.cell_steps - 0.5
    cdef Wave* wave
    cdef int i
    for i in range(segment.n):
        wave = &segment.waves[i]
        outflow[i] = wave.ring[wave.head] + wave.leaving + offset * wave.slope


cdef void shift_cells(SegmentModel segment) noexcept nogil:
    cdef Wave* wave
    cdef int i
    memmove(segment.free, segment.free + 1, segment.n_cells * sizeof(double))
    memmove(segment.variance, segment.variance + 1, segment.n_cells * sizeof(double))
    memcpy(segment.scattered, segment.coming + 1, segment.n_cells * sizeof(double))
    for i in range(segment.n):
        wave = &segment.waves[i]
        segment.scattered[wave.first + wave.cells - 1] = 0
        average_free(segment, wave, max(wave.slots // segment.cell_steps - 1, 0))
    segment.phase = 0


cdef void average_free(SegmentModel segment, Wave* wave, int start) noexcept nogil:
    """The free wave over each cell from `start` on. What has yet to enter is like the last inflow."""
    cdef int cell, known, _k, slot = (wave.head + start * segment.cell_steps) % wave.slots
    cdef double origin, offset, total, squares
    for cell in range(start, wave.cells):
        known = min(max(wave.slots - cell * segment.cell_steps, 0), segment.cell_steps)
        origin = wave.ring[slot] if known == segment.cell_steps else wave.last_inflow
        total = squares = 0
        for _k in range(known):
            offset = wave.ring[slot] - origin
            total += offset
            squares += offset * offset
            slot = slot + 1 if slot + 1 < wave.slots else 0
        offset = total / segment.cell_steps
        segment.free[wave.first + cell] = origin + offset
        segment.variance[wave.first + cell] = max(squares / segment.cell_steps - offset * offset, 0.0)


cdef void scatter(SegmentModel segment, const double* xi) noexcept nogil:
    """What each cell gains in the block that begins, by the midpoint rule."""
    cdef int i, count = segment.n_cells
    cdef double* total = segment.total
    cdef double* guess = total  # of the state halfway
    cdef double* start = segment.scattered
    cdef Wave* wave
    for i in range(count):
        total[i] = segment.free[i] + segment.scattered[i]
    for i in range(segment.n_xi):
        total[count + i] = segment.halfway[count + i] = 1.5 * xi[i] - 0.5 * segment.last_xi[i]
        segment.last_xi[i] = xi[i]
    segment.energy = -1
    if segment.growth:
        guess = segment.coming
        for i in range(count + segment.n_xi):
            guess[i] = segment.growth[i] * total[i]
    chunks_apply(&segment.coupling, guess, 0.5, total, segment.halfway)
    if segment.sources is not None:
        segment.sources.add(segment.halfway, start, segment.coming)
        start = segment.coming
    chunks_apply(&segment.coupling, segment.halfway, 1, start, segment.coming)
    for i in range(segment.n):
        wave = &segment.waves[i]
        wave.slope = segment.coming[wave.first] - wave.leaving
        wave.leaving = segment.coming[wave.first]


cdef void probe(SegmentModel segment, int point, double* w) noexcept nogil:
    """w at a point of the grid. It leaves the waves there in `v`."""
    cdef double per_step = 1.0 / segment.cell_steps, elapsed = segment.phase * per_step
    cdef double remaining, place, part, near, far
    cdef int i, slot, after, cell
    cdef Wave* wave
    for i in range(segment.n):
        wave = &segment.waves[i]
        remaining = segment.remaining[point * segment.n + i]
        place = max(remaining - 0.5, 0.0)
        slot = min(<int>place, wave.slots - 2)
        part = min(place - slot, 1.0)
        slot += wave.head - (wave.slots if slot + wave.head >= wave.slots else 0)
        after = slot + 1 if slot + 1 < wave.slots else 0
        segment.v[i] = wave.ring[slot] + part * (wave.ring[after] - wave.ring[slot])

        place = max(remaining * per_step + elapsed - 0.5, 0.0)
        cell = min(<int>place, wave.cells - 2)
        part = place - cell
        cell += wave.first
        near = segment.scattered[cell] + elapsed * (segment.coming[cell] - segment.scattered[cell])
        far = segment.scattered[cell + 1] + elapsed * (segment.coming[cell + 1] - segment.scattered[cell + 1])
        segment.v[i] += near + part * (far - near)
    for i in range(segment.n):
        w[i] = dot(segment.to_user + (point * segment.n + i) * segment.n, segment.v, segment.n)


cdef double sum_energy(SegmentModel segment) noexcept nogil:
    """The mean of |w|^2 if each wave were alone, down to the last sub-step, at the start of the block."""
    cdef double coarse = 0, fine = 0
    cdef int i
    for i in range(segment.n_cells):
        coarse += segment.shares[i] * segment.total[i] * segment.total[i]
        fine += segment.shares[i] * segment.variance[i]
    return coarse + fine


cdef double interference(SegmentModel segment, double energy) noexcept nogil:
    """The factor by which the waves' overlap changes `energy`, estimated from point values."""
    cdef int stride = min(NORM_STRIDE, (segment.points - 1) // NORM_INTERVALS)
    cdef int k, i, j, n = segment.n, intervals = (segment.points - 1) // stride
    cdef double together = 0, apart = 0, weight, part
    for k in range(intervals + 1):
        probe(segment, k * stride, segment.w)
        weight = (1.0 if 0 < k < intervals else 0.5) / intervals
        together += weight * dot(segment.w, segment.w, n)
        for i in range(n):
            for j in range(n):
                part = segment.to_user[(k * stride * n + i) * n + j] * segment.v[j]
                apart += weight * part * part
    # What the points miss is narrow, and so overlaps nothing. The cube keeps the mere error of the
    # quadrature from swamping waves that all but cancel.
    part = max(1 - apart / energy, 0.0)
    cdef double missed = energy * part * part * part
    return (together + missed) / (apart + missed)


cdef double fill_ring(SegmentModel segment, Wave* wave, const double* remaining,
                      const double* values) noexcept nogil:
    """From the wave's `values` on the grid. Returns the one that is leaving."""
    cdef int last = (segment.points - 1) * segment.n, step = segment.n, at = 0, slot
    cdef double part
    if remaining[0] > remaining[last]:
        at, last, step = last, 0, -segment.n
    cdef double leaving = values[at]
    for slot in range(wave.slots):
        while at + step != last and remaining[at + step] < slot + 0.5:
            at += step
        part = (slot + 0.5 - remaining[at]) / (remaining[at + step] - remaining[at])
        wave.ring[slot] = values[at] + part * (values[at + step] - values[at])
    wave.head, wave.leaving = 0, 0
    wave.last_inflow, wave.last_stored = values[last], wave.ring[wave.slots - 1]
    return leaving
