"""The independent model: segments joined by the boundary system, as characteristics.py sets them up."""

cimport cython
from libc.math cimport NAN, sqrt
from libc.string cimport memcpy, memset

from hil.emulator.models._models cimport PlantModel, chunks, chunks_apply, copied, dot
from hil.emulator.models._segment cimport SegmentModel
from hil.emulator.models.nonlinear._laws cimport Laws

import itertools

import numpy as np

from hil.emulator.models.chunks import Chunks


cdef struct Part:  # a segment, and where it lies
    void* segment
    int first_wave, line
    double start, span  # as shares of its line's length

cdef struct Line:
    int first_part, last_part
    int first_variable, n

cdef struct Tap:  # the term of one line's w in one output
    int output, line
    double at
    double* weights


@cython.final
cdef class WaveModel(PlantModel):
    """What a `Scheme` describes."""

    cdef int n, n_w, sub_steps, n_parts, n_lines, n_taps
    cdef Part* parts
    cdef Line* lines
    cdef Tap* taps
    cdef chunks boundary, drive, sensor, feedthrough
    cdef Laws laws, sensor_laws  # None where the plant is linear
    cdef double* sensed  # y, and the arguments of `sensor_laws`
    cdef double* ends  # (outflow over the next sub-step, xi)
    cdef double* last_outflow
    cdef double* inputs  # (u, d)
    cdef double* held  # u over the last sub-step
    cdef double* driven  # the effect of the inputs on (inflow, next xi), then that of the input before
    cdef double* scratch
    cdef double* xi0
    cdef double* on_xi  # (n_outputs, n_xi)
    cdef readonly object z

    def __init__(self, scheme, gauge=None):
        self.n_y, self.n_u = scheme.n_y, scheme.feedthrough.shape[1]
        self.n_xi, self.n_d = len(scheme.xi0), scheme.drive.shape[1] - self.n_u
        self.sub_steps, self.z = scheme.sub_steps, scheme.z
        self.lay_out(scheme)
        if scheme.boundary.shape[1] != self.n + self.n_xi:
            raise ValueError("the initial state does not fit the plant")
        self.boundary = self.pack(Chunks.from_dense(scheme.boundary))
        self.drive = self.pack(Chunks.from_dense(scheme.drive))
        self.sensor = self.pack(Chunks.from_dense(scheme.sensor))
        self.feedthrough = self.pack(Chunks.from_dense(scheme.feedthrough))
        self.laws, self.sensor_laws = self.own_laws(scheme.laws), self.own_laws(scheme.sensor_laws)
        self.sensed = self.allocate(np.zeros(len(scheme.sensor)))
        ends = np.zeros(len(scheme.boundary))
        self.ends, self.last_outflow = self.allocate(ends), self.allocate(ends)
        self.scratch, self.driven = self.allocate(ends), self.allocate([ends, ends])
        self.inputs = self.allocate(np.zeros(self.n_u + self.n_d))
        self.held, self.xi0 = self.allocate(np.zeros(self.n_u)), self.allocate(scheme.xi0)
        self.fit_gauge(gauge)
        if gauge:
            self.fit_taps(gauge)
        self.rewind()

    cdef Laws own_laws(self, scheme):
        cdef Laws laws = Laws(scheme) if scheme else None
        if laws is not None:
            laws.failure = &self.failure
        return laws

    cdef void lay_out(self, scheme) except *:
        cdef SegmentModel segment
        cdef int first
        self.parts = <Part*>self.reserve(len(scheme.segments), sizeof(Part))
        self.lines = <Line*>self.reserve(len(scheme.edges), sizeof(Line))
        for edges in scheme.edges:
            first = self.n_parts
            for start, end in itertools.pairwise(edges):
                segment = SegmentModel(scheme.segments[self.n_parts], self.n_xi)
                self.kept.append(segment)
                if segment.sources is not None:
                    segment.sources.failure = &self.failure
                self.parts[self.n_parts] = Part(<void*>segment, self.n, self.n_lines, start, end - start)
                self.n_parts += 1
                self.n += segment.n
            self.lines[self.n_lines] = Line(first, self.n_parts - 1, self.n_w, segment.n)
            self.n_lines += 1
            self.n_w += segment.n

    cdef void fit_taps(self, gauge) except *:
        cdef int output, line, first
        self.on_xi = self.allocate(gauge.xi)
        self.taps = <Tap*>self.reserve(self.n_outputs * self.n_lines, sizeof(Tap))
        for output in range(self.n_outputs):
            for line in range(self.n_lines):
                first = self.lines[line].first_variable
                weights = gauge.w[output, first:first + self.lines[line].n]
                if weights.any():
                    at = gauge.at[output, first]
                    self.taps[self.n_taps] = Tap(output, line, at, self.allocate(weights))
                    self.n_taps += 1

    cdef void output(self, double* y) noexcept nogil:
        cdef int i
        for i in range(self.n):
            self.scratch[i] = 0.5 * (self.last_outflow[i] + self.ends[i])
        memcpy(self.scratch + self.n, self.ends + self.n, self.n_xi * sizeof(double))
        chunks_apply(&self.sensor, self.scratch, 1, NULL, self.sensed)
        chunks_apply(&self.feedthrough, self.held, 1, self.sensed, self.sensed)
        if self.sensor_laws is not None and not self.failure.name:
            self.sensor_laws.enforce(self.sensed)
        for i in range(self.n_y):
            y[i] = NAN if self.failure.name else self.sensed[i]

    cdef void advance(self, const double* before, double share, const double* u,
                      const double* d) noexcept nogil:
        cdef int size = self.boundary.rows, early = <int>(share * self.sub_steps), step, i
        cdef double rest = share * self.sub_steps - early  # of the sub-step in which the input changes
        cdef double* earlier = self.driven + size
        memcpy(self.inputs + self.n_u, d, self.n_d * sizeof(double))
        memcpy(self.inputs, u, self.n_u * sizeof(double))
        chunks_apply(&self.drive, self.inputs, 1, NULL, self.driven)
        if share:
            memcpy(self.inputs, before, self.n_u * sizeof(double))
            chunks_apply(&self.drive, self.inputs, 1, NULL, earlier)
        for step in range(self.sub_steps):
            if self.failure.name:
                return
            if share and step == early:
                for i in range(size):
                    earlier[i] = self.driven[i] + rest * (earlier[i] - self.driven[i])
            if step == self.sub_steps - 1:
                memcpy(self.last_outflow, self.ends, self.n * sizeof(double))
            self.join_ends(earlier if share and step <= early else self.driven)
            self.carry_waves()
        for i in range(self.n_u):
            self.held[i] = u[i] + rest * (before[i] - u[i]) if early == self.sub_steps - 1 else u[i]

    cdef inline void join_ends(self, const double* driven) noexcept nogil:
        """The first half of a sub-step: the inflow over it goes into `scratch`, and xi moves to its end."""
        cdef int i
        chunks_apply(&self.boundary, self.ends, 1, driven, self.scratch)
        if self.laws is not None:
            self.laws.enforce(self.scratch)
        for i in range(self.n, self.n + self.n_xi):
            self.ends[i] = self.scratch[i]

    cdef inline void carry_waves(self) noexcept nogil:
        """The second half: each segment takes its inflow, and gives its outflow over the next sub-step."""
        cdef Part* part
        for part in self.parts[:self.n_parts]:
            (<SegmentModel>part.segment).step(
                self.scratch + part.first_wave, self.ends + self.n, self.ends + part.first_wave
            )

    cdef void sample(self, int line, double share, double* w) noexcept nogil:
        """A line's w at a share of its length."""
        cdef Part* part = self.parts + self.lines[line].first_part
        while part < self.parts + self.lines[line].last_part and share >= part[1].start:
            part += 1
        (<SegmentModel>part.segment).sample((share - part.start) / part.span, w)

    cdef double measure(self) noexcept nogil:
        cdef double energy = NAN if self.failure.name else 0
        cdef Part* part
        for part in self.parts[:self.n_parts]:
            energy += part.span * (<SegmentModel>part.segment).mean_square()
        return sqrt(energy + dot(self.ends + self.n, self.ends + self.n, self.n_xi))

    cdef void observe(self, const double* y, double* out) noexcept nogil:
        cdef const double* xi = self.ends + self.n
        cdef Tap* tap
        cdef int i
        memcpy(out, xi, self.n_recorded * sizeof(double))
        out += self.n_recorded
        for i in range(self.n_outputs):
            out[i] = dot(self.on_y + i * self.n_y, y, self.n_y)
            out[i] += dot(self.on_xi + i * self.n_xi, xi, self.n_xi)
        for tap in self.taps[:self.n_taps]:
            self.sample(tap.line, tap.at, self.scratch)
            out[tap.output] += dot(tap.weights, self.scratch, self.lines[tap.line].n)

    cdef void rewind(self) noexcept nogil:
        cdef Part* part
        cdef int size
        for part in self.parts[:self.n_parts]:
            size = (<SegmentModel>part.segment).points * self.lines[part.line].n * sizeof(double)
            memcpy((<SegmentModel>part.segment).grid, (<SegmentModel>part.segment).w0, size)
        memset(self.held, 0, self.n_u * sizeof(double))
        self.restart(self.xi0)

    cdef void take_over(self, PlantModel other) noexcept nogil:
        """w stays where it is along each line, also if the other model has its cuts elsewhere."""
        cdef Part* part
        cdef double* grid
        cdef int point, points
        for part in self.parts[:self.n_parts]:
            grid, points = (<SegmentModel>part.segment).grid, (<SegmentModel>part.segment).points
            for point in range(points):
                (<WaveModel>other).sample(part.line, part.start + part.span * point / (points - 1), grid)
                grid += self.lines[part.line].n
        memcpy(self.held, (<WaveModel>other).held, self.n_u * sizeof(double))
        self.restart((<WaveModel>other).ends + (<WaveModel>other).n)

    cdef void restart(self, const double* xi) noexcept nogil:
        """Start from `xi`, and from the profile in each segment's grid."""
        cdef Part* part
        self.failure.name = NULL
        if self.laws is not None:
            self.laws.restart()
        if self.sensor_laws is not None:
            self.sensor_laws.restart()
        memcpy(self.ends + self.n, xi, self.n_xi * sizeof(double))
        for part in self.parts[:self.n_parts]:
            (<SegmentModel>part.segment).restart(
                xi, self.last_outflow + part.first_wave, self.ends + part.first_wave
            )

    @property
    def shape(self):
        """Models of one shape can continue from each other's state."""
        sizes = [self.lines[line].n for line in range(self.n_lines)]
        return ("waves", self.n_y, self.n_u, self.n_d, self.n_xi, *sizes)

    def snapshot(self):
        """The profile w at the places `z`, and xi."""
        profile = np.empty((len(self.z), self.n_w))
        cdef double[:, ::1] w = profile
        cdef int line, point, last = len(self.z) - 1
        for line in range(self.n_lines):
            for point in range(last + 1):
                self.sample(line, <double>point / last, &w[point, self.lines[line].first_variable])
        return profile, copied(self.ends + self.n, self.n_xi)
