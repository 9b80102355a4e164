# The independent model, which characteristics.py explains and sets up. Included by _models.pyx.

cdef enum:
    NORM_STRIDE = 16


cdef struct Wave:
    double* ring  # the free wave; the slot at `head` leaves next
    int slots, head
    double all_pass, last_inflow, last_stored
    int first, cells  # its place in the arrays of cells
    double leaving, slope  # the scattered wave that leaves in this block: its mean, and change per block


@cython.final
cdef class WaveModel(PlantModel):
    """The independent model. A block is the `cell_steps` sub-steps in which every cell moves on by one."""

    cdef int n, points, sub_steps, cell_steps, phase, n_cells
    cdef bint mixed
    cdef double energy  # the mean of |w|^2, or negative if this block has not needed it yet
    cdef Wave* waves
    cdef chunks coupling, boundary, drive, sensor
    # One value for each cell. `scattered` is at the start of the block, and `coming` at its end.
    cdef double* free
    cdef double* variance  # of the free wave within the cell
    cdef double* shares
    cdef double* scattered
    cdef double* coming
    cdef double* total  # followed by xi
    cdef double* halfway  # the same
    cdef double* last_xi  # at the start of the block
    cdef double* ends  # (outflow over the next sub-step, xi)
    cdef double* last_ends
    cdef double* inputs  # (u, d)
    cdef double* driven  # their effect on (inflow, next xi), then that of the input before
    cdef double* scratch
    cdef double* grid  # (points, n)
    cdef double* w0
    cdef double* xi0
    cdef double* remaining
    cdef double* to_user
    cdef double* from_user
    cdef double* on_xi  # (n_outputs, n_xi)
    cdef int n_taps
    cdef double* taps  # for each point of the grid that an output needs: the output, the point, weights on w
    cdef readonly object z

    def __init__(self, scheme, gauge=None):
        self.n, self.points, self.n_cells = len(scheme.slots), len(scheme.z), scheme.cells.sum()
        self.n_y, self.n_u, self.n_xi = len(scheme.sensor), len(scheme.sensor), len(scheme.boundary) - self.n
        self.n_d = scheme.drive.shape[1] - self.n_u
        if scheme.w0.shape != (self.points, self.n) or scheme.xi0.shape != (self.n_xi,):
            raise ValueError("the initial state does not fit the plant")
        self.sub_steps, self.cell_steps, self.z = scheme.sub_steps, scheme.cell_steps, scheme.z
        self.coupling = self.pack(scheme.coupling)
        self.boundary = self.pack(Chunks.from_dense(scheme.boundary))
        self.drive = self.pack(Chunks.from_dense(scheme.drive))
        self.sensor = self.pack(Chunks.from_dense(scheme.sensor))
        cells, ends = np.zeros(self.n_cells + self.n_xi), np.zeros(self.n + self.n_xi)
        self.free, self.variance = self.allocate(cells), self.allocate(cells)
        self.scattered, self.coming = self.allocate(cells), self.allocate(cells)
        self.shares, self.mixed = self.allocate(scheme.shares), scheme.mixed
        self.total, self.halfway = self.allocate(cells), self.allocate(cells)
        self.ends, self.last_ends = self.allocate(ends), self.allocate(ends)
        self.scratch = self.allocate(ends)
        self.last_xi, self.driven = self.allocate(scheme.xi0), self.allocate([ends, ends])
        self.inputs = self.allocate(np.zeros(self.n_u + self.n_d))
        self.grid, self.remaining = self.allocate(scheme.w0), self.allocate(scheme.remaining)
        self.w0, self.xi0 = self.allocate(scheme.w0), self.allocate(scheme.xi0)
        self.to_user, self.from_user = self.allocate(scheme.to_user), self.allocate(scheme.from_user)
        self.waves = <Wave*>self.allocate(np.zeros(self.n * (sizeof(Wave) // sizeof(double) + 1)))
        for i in range(self.n):
            self.waves[i].ring = self.allocate(np.zeros(scheme.slots[i]))
            self.waves[i].slots, self.waves[i].all_pass = scheme.slots[i], scheme.all_pass[i]
            self.waves[i].first, self.waves[i].cells = scheme.cells[:i].sum(), scheme.cells[i]
        self.fit_gauge(gauge)
        if gauge:
            weights = gauge.on_grid(scheme.z)
            needed = weights.any(axis=2)
            self.on_xi, self.n_taps = self.allocate(gauge.xi), needed.sum()
            self.taps = self.allocate(np.hstack([np.argwhere(needed), weights[needed]]))
        self.rewind()

    cdef void rewind(self) noexcept nogil:
        memcpy(self.grid, self.w0, self.points * self.n * sizeof(double))
        memcpy(self.last_xi, self.xi0, self.n_xi * sizeof(double))
        self.restart()

    cdef void output(self, double* y) noexcept nogil:
        cdef int i
        for i in range(self.n):
            self.scratch[i] = 0.5 * (self.last_ends[i] + self.ends[i])
        memcpy(self.scratch + self.n, self.ends + self.n, self.n_xi * sizeof(double))
        chunks_apply(&self.sensor, self.scratch, 1, NULL, y)

    cdef void advance(self, const double* before, double share, const double* u,
                      const double* d) noexcept nogil:
        cdef int size = self.n + self.n_xi, early = <int>(share * self.sub_steps), step, i
        cdef double rest = share * self.sub_steps - early
        cdef double* earlier = self.driven + size
        memcpy(self.inputs + self.n_u, d, self.n_d * sizeof(double))
        memcpy(self.inputs, u, self.n_u * sizeof(double))
        chunks_apply(&self.drive, self.inputs, 1, NULL, self.driven)
        if share:
            memcpy(self.inputs, before, self.n_u * sizeof(double))
            chunks_apply(&self.drive, self.inputs, 1, NULL, earlier)
        for step in range(self.sub_steps):
            if share and step == early:
                for i in range(size):
                    earlier[i] = self.driven[i] + rest * (earlier[i] - self.driven[i])
            self.sub_step(earlier if share and step <= early else self.driven)

    cdef void sub_step(self, const double* driven) noexcept nogil:
        cdef Wave* wave
        cdef int i
        chunks_apply(&self.boundary, self.ends, 1, driven, self.scratch)
        for i in range(self.n):
            wave = &self.waves[i]
            wave.last_stored = wave.last_inflow + wave.all_pass * (self.scratch[i] - wave.last_stored)
            wave.last_inflow = self.scratch[i]
            wave.ring[wave.head] = wave.last_stored
            wave.head = wave.head + 1 if wave.head + 1 < wave.slots else 0
            self.last_ends[i] = self.ends[i]
        for i in range(self.n, self.n + self.n_xi):
            self.ends[i] = self.scratch[i]
        self.phase += 1
        if self.phase == self.cell_steps:
            self.shift_cells()
            self.scatter()
        self.find_outflow()

    cdef void find_outflow(self) noexcept nogil:
        cdef double offset = (self.phase + 0.5) / self.cell_steps - 0.5
        cdef Wave* wave
        cdef int i
        for i in range(self.n):
            wave = &self.waves[i]
            self.ends[i] = wave.ring[wave.head] + wave.leaving + offset * wave.slope

    cdef void shift_cells(self) noexcept nogil:
        cdef Wave* wave
        cdef int i
        memmove(self.free, self.free + 1, self.n_cells * sizeof(double))
        memmove(self.variance, self.variance + 1, self.n_cells * sizeof(double))
        memcpy(self.scattered, self.coming + 1, self.n_cells * sizeof(double))
        for i in range(self.n):
            wave = &self.waves[i]
            self.scattered[wave.first + wave.cells - 1] = 0
            self.average_free(wave, max(wave.slots // self.cell_steps - 1, 0))
        self.phase = 0

    cdef void average_free(self, Wave* wave, int start) noexcept nogil:
        """The free wave over each cell from `start` on. What has yet to enter is like the last inflow."""
        cdef int cell, known, _k, slot = (wave.head + start * self.cell_steps) % wave.slots
        cdef double origin, offset, total, squares
        for cell in range(start, wave.cells):
            known = min(max(wave.slots - cell * self.cell_steps, 0), self.cell_steps)
            origin = wave.ring[slot] if known == self.cell_steps else wave.last_inflow
            total = squares = 0
            for _k in range(known):
                offset = wave.ring[slot] - origin
                total += offset
                squares += offset * offset
                slot = slot + 1 if slot + 1 < wave.slots else 0
            offset = total / self.cell_steps
            self.free[wave.first + cell] = origin + offset
            self.variance[wave.first + cell] = max(squares / self.cell_steps - offset * offset, 0.0)

    cdef void scatter(self) noexcept nogil:
        """What each cell gains in the block that begins, by the midpoint rule."""
        cdef int i, count = self.n_cells
        cdef double xi
        cdef double* total = self.total
        cdef Wave* wave
        for i in range(count):
            total[i] = self.free[i] + self.scattered[i]
        for i in range(self.n_xi):
            xi = self.ends[self.n + i]
            total[count + i] = self.halfway[count + i] = 1.5 * xi - 0.5 * self.last_xi[i]
            self.last_xi[i] = xi
        self.energy = -1
        chunks_apply(&self.coupling, total, 0.5, total, self.halfway)
        chunks_apply(&self.coupling, self.halfway, 1, self.scattered, self.coming)
        for i in range(self.n):
            wave = &self.waves[i]
            wave.slope = self.coming[wave.first] - wave.leaving
            wave.leaving = self.coming[wave.first]

    cdef void probe(self, int point, double* w) noexcept nogil:
        """w at a point of the grid. It leaves v in `scratch`."""
        cdef double per_step = 1.0 / self.cell_steps, elapsed = self.phase * per_step
        cdef double remaining, place, part, near, far
        cdef int i, slot, after, cell
        cdef Wave* wave
        for i in range(self.n):
            wave = &self.waves[i]
            remaining = self.remaining[point * self.n + i]
            place = max(remaining - 0.5, 0.0)
            slot = min(<int>place, wave.slots - 2)
            part = min(place - slot, 1.0)
            slot += wave.head - (wave.slots if slot + wave.head >= wave.slots else 0)
            after = slot + 1 if slot + 1 < wave.slots else 0
            self.scratch[i] = wave.ring[slot] + part * (wave.ring[after] - wave.ring[slot])

            place = max(remaining * per_step + elapsed - 0.5, 0.0)
            cell = min(<int>place, wave.cells - 2)
            part = place - cell
            cell += wave.first
            near = self.scattered[cell] + elapsed * (self.coming[cell] - self.scattered[cell])
            far = self.scattered[cell + 1] + elapsed * (self.coming[cell + 1] - self.scattered[cell + 1])
            self.scratch[i] += near + part * (far - near)
        for i in range(self.n):
            w[i] = dot(self.to_user + (point * self.n + i) * self.n, self.scratch, self.n)

    cdef double measure(self) noexcept nogil:
        if self.energy < 0:
            self.energy = self.sum_energy()
            if self.mixed and self.energy > 0:
                self.energy *= self.interference(self.energy)
        return sqrt(self.energy + dot(self.ends + self.n, self.ends + self.n, self.n_xi))

    cdef void observe(self, const double* y, double* out) noexcept nogil:
        cdef const double* xi = self.ends + self.n
        cdef const double* tap
        cdef int i
        memcpy(out, xi, self.n_recorded * sizeof(double))
        out += self.n_recorded
        for i in range(self.n_outputs):
            out[i] = dot(self.on_y + i * self.n_y, y, self.n_y)
            out[i] += dot(self.on_xi + i * self.n_xi, xi, self.n_xi)
        for i in range(self.n_taps):
            tap = self.taps + i * (2 + self.n)
            self.probe(<int>tap[1], self.grid)
            out[<int>tap[0]] += dot(tap + 2, self.grid, self.n)

    cdef double sum_energy(self) noexcept nogil:
        """The mean of |w|^2 if each wave were alone, down to the last sub-step, at the start of the block."""
        cdef double coarse = 0, fine = 0
        cdef int i
        for i in range(self.n_cells):
            coarse += self.shares[i] * self.total[i] * self.total[i]
            fine += self.shares[i] * self.variance[i]
        return coarse + fine

    cdef double interference(self, double energy) noexcept nogil:
        """The factor by which the waves' overlap changes `energy`, estimated from point values."""
        cdef int k, i, j, n = self.n, intervals = (self.points - 1) // NORM_STRIDE
        cdef double together = 0, apart = 0, weight, part
        for k in range(intervals + 1):
            self.probe(k * NORM_STRIDE, self.grid)
            weight = (1.0 if 0 < k < intervals else 0.5) / intervals
            together += weight * dot(self.grid, self.grid, n)
            for i in range(n):
                for j in range(n):
                    part = self.to_user[(k * NORM_STRIDE * n + i) * n + j] * self.scratch[j]
                    apart += weight * part * part
        # What the points miss is narrow, and so overlaps nothing. The cube keeps the mere error of the
        # quadrature from swamping waves that all but cancel.
        part = max(1 - apart / energy, 0.0)
        cdef double missed = energy * part * part * part
        return (together + missed) / (apart + missed)

    cdef void take_over(self, PlantModel other) noexcept nogil:
        cdef int point
        for point in range(self.points):
            (<WaveModel>other).probe(point, self.grid + point * self.n)
        memcpy(self.last_xi, (<WaveModel>other).ends + self.n, self.n_xi * sizeof(double))
        self.restart()

    cdef void restart(self) noexcept nogil:
        """Start from the profile w in `grid` and the xi in `last_xi`."""
        cdef int point, i, n = self.n
        for point in range(self.points):
            for i in range(n):
                self.scratch[i] = dot(self.from_user + (point * n + i) * n, self.grid + point * n, n)
            memcpy(self.grid + point * n, self.scratch, n * sizeof(double))
        for i in range(n):
            self.fill_ring(&self.waves[i], self.remaining + i, self.grid + i)
            self.average_free(&self.waves[i], 0)
        memset(self.scattered, 0, self.n_cells * sizeof(double))
        memcpy(self.ends + n, self.last_xi, self.n_xi * sizeof(double))
        self.phase = 0
        self.scatter()
        for i in range(n):
            self.waves[i].slope *= 2  # it rose from zero in half a block
        self.find_outflow()
        for i in range(n):
            self.last_ends[i] = 2 * self.last_ends[i] - self.ends[i]

    cdef void fill_ring(self, Wave* wave, const double* remaining, const double* values) noexcept nogil:
        cdef int last = (self.points - 1) * self.n, step = self.n, at = 0, slot
        cdef double part
        if remaining[0] > remaining[last]:
            at, last, step = last, 0, -self.n
        self.last_ends[wave - self.waves] = values[at]
        for slot in range(wave.slots):
            while at + step != last and remaining[at + step] < slot + 0.5:
                at += step
            part = (slot + 0.5 - remaining[at]) / (remaining[at + step] - remaining[at])
            wave.ring[slot] = values[at] + part * (values[at + step] - values[at])
        wave.head, wave.leaving = 0, 0
        wave.last_inflow, wave.last_stored = values[last], wave.ring[wave.slots - 1]

    @property
    def shape(self):
        """Models of one shape can continue from each other's state."""
        return "waves", self.n_y, self.n_u, self.n_d, self.n, self.points

    def snapshot(self):
        """The profile w on the grid `z`, and xi."""
        profile = np.empty((self.points, self.n))
        cdef double[:, ::1] w = profile
        cdef int point
        for point in range(self.points):
            self.probe(point, &w[point, 0])
        return profile, copied(self.ends + self.n, self.n_xi)
