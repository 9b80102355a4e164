# A matrix packed in tiles, and the state-space stepper that multiplies by it.
cimport cython


@cython.final
cdef class TiledMatrix:
    """A matrix packed for fast products with a vector. Tiles that are all zero cost nothing."""

    def __cinit__(self, matrix):
        rows, columns = np.shape(matrix)
        panels = max(1, (rows + TILE_ROWS - 1) // TILE_ROWS)
        groups = max(1, (columns + TILE_COLUMNS - 1) // TILE_COLUMNS)
        self.padded_rows, self.padded_columns = panels * TILE_ROWS, groups * TILE_COLUMNS
        padded = np.zeros((self.padded_rows, self.padded_columns))
        padded[:rows, :columns] = matrix
        grid = padded.reshape(panels, TILE_ROWS, groups, TILE_COLUMNS).transpose(0, 2, 3, 1)
        kept = grid.any(axis=(2, 3))
        kept[0, 0] = True  # So that no array below is empty.
        self.entries = kept.sum() * TILE_ROWS * TILE_COLUMNS
        packed = aligned_zeros(self.entries)
        packed[:] = grid[kept].ravel()
        cdef const double[::1] values = packed
        cdef const int32_t[::1] ends = np.cumsum(kept.sum(axis=1)).astype(np.int32)
        cdef const int32_t[::1] starts = (np.nonzero(kept)[1] * TILE_COLUMNS).astype(np.int32)
        self.storage = (values, ends, starts)
        self.tiles = tiles_t(panels, &ends[0], &starts[0], &values[0])
        self.kernel = kernel_name()
        self.product = tiles_avx2() if self.kernel == "avx2" else tiles_portable

    cdef void multiply(self, const double* vector, double* out) noexcept nogil:
        self.product(&self.tiles, vector, out)


@cython.final
cdef class StateSpaceStepper(Stepper):
    """Steps a `runtime.compensator.state_space.StateSpace` with one tiled product a tick.

    The product takes [free u, expected y | x | e, applied, commanded, r] to the first two parts for the
    next tick. With the dense output rows on top, a triangular A leaves the whole matrix triangular.
    """

    cdef readonly TiledMatrix matrix
    cdef const double[::1] D_e, D_r, D_q, B_0, D_0
    cdef double[::1] buffers, queue
    cdef double* now
    cdef double* then
    cdef double held[MAX_CHANNELS]  # the e that stands in for a lost one
    cdef int n, head, lost
    cdef bint coasts
    cdef bint starts  # there is a B_0
    cdef bint measured  # a y has come since rest

    def __cinit__(self, form):
        self.n_y, self.n_u, self.n_r, self.latency = form.n_y, form.n_u, form.n_r, form.latency
        self.n, self.head, self.coasts = form.n_states, self.n_u + self.n_y, form.coasts
        if not (0 < self.n_y <= MAX_CHANNELS and 0 < self.n_u <= MAX_CHANNELS and self.n_r <= MAX_CHANNELS):
            raise ValueError("too many or too few channels")
        self.D_e = flat(form.D_e, (self.n_u, self.n_y))
        self.D_r = flat(form.D_r, (self.n_u, self.n_r))
        self.D_q = flat(form.D_q, (self.n_u, self.latency * self.n_u))
        self.starts = len(form.B_0) > 0
        if self.starts:
            self.B_0 = flat(form.B_0, (self.n, self.n_y))
            self.D_0 = flat(np.einsum("ij,jk->ik", form.C, form.B_0), (self.n_u, self.n_y))
        update = np.hstack([np.zeros((self.n, self.head)), form.A, form.B_e, form.B_u, form.B_c, form.B_r])
        # einsum sums in a fixed order, which BLAS does not: a replay must give the same bits.
        outputs = np.einsum("ij,jk->ik", np.vstack([form.C, form.C_y]), update)
        self.matrix = TiledMatrix(np.vstack([outputs, update]))
        width = self.head + self.n + self.n_y + 2 * self.n_u + self.n_r
        stride = (max(width, self.matrix.padded_rows, self.matrix.padded_columns) + 7) // 8 * 8
        self.buffers = aligned_zeros(2 * stride)
        self.queue = np.zeros((self.latency + 1) * self.n_u)
        self.now, self.then = &self.buffers[0], &self.buffers[<Py_ssize_t>stride]

    @property
    def state(self):
        """A copy of x."""
        return np.array([self.now[self.head + i] for i in range(self.n)])

    cdef inline void innovation(self, const double* y, double* e) noexcept nogil:
        cdef int i
        for i in range(self.n_y):
            e[i] = y[i] - self.now[self.n_u + i] if y != NULL else self.held[i]

    cdef inline bint blind(self, const double* y) noexcept nogil:
        """Whether there is neither a y, nor an earlier one, nor a model, to hold r against."""
        return y == NULL and not self.measured and not self.coasts

    cdef void output(self, const double* y, const double* r, double* u) noexcept nogil:
        cdef double e[MAX_CHANNELS]
        cdef uint64_t mode = fpu_flush()
        self.innovation(y, e)
        copy(u, self.now, self.n_u)
        add_product(u, &self.D_e[0], e, self.n_u, self.n_y)
        if self.starts and not self.measured and y != NULL:
            add_product(u, &self.D_0[0], y, self.n_u, self.n_y)
        if r != NULL and self.n_r and not self.blind(y):
            add_product(u, &self.D_r[0], r, self.n_u, self.n_r)
        fpu_restore(mode)

    cdef void advance(
        self, const double* y, const double* r, const double* applied, const double* commanded
    ) noexcept nogil:
        cdef int i, n_u = self.n_u, queued = self.latency * self.n_u
        cdef double* queue = &self.queue[0]
        cdef double* e = self.now + self.head + self.n
        cdef double* inputs = e + self.n_y
        cdef uint64_t mode = fpu_flush()
        if self.blind(y):
            r = NULL
        if not self.measured and y != NULL:
            self.measured = True
            if self.starts:
                add_product(self.now + self.head, &self.B_0[0], y, self.n, self.n_y)
        self.innovation(y, e)
        self.lost = min(self.lost + 1, <int> BRIDGED_TICKS) if y == NULL else 0
        for i in range(self.n_y):
            self.held[i] = 0.0 if self.coasts and self.lost == BRIDGED_TICKS else e[i]
        copy(queue + queued, commanded, n_u)
        copy(inputs, applied if applied != NULL else queue, n_u)
        copy(inputs + n_u, commanded, n_u)
        for i in range(self.n_r):
            inputs[2 * n_u + i] = r[i] if r != NULL else 0.0
        copy(queue, queue + n_u, queued)
        self.matrix.multiply(self.now, self.then)
        self.now, self.then = self.then, self.now
        add_product(self.now, &self.D_q[0], queue, n_u, queued)
        fpu_restore(mode)

    cdef void expected(self, double* y) noexcept nogil:
        copy(y, self.now + self.n_u, self.n_y)

    cdef void clear(self) noexcept nogil:
        cdef int i
        self.lost, self.measured = 0, False
        self.buffers[:] = 0.0
        self.queue[:] = 0.0
        for i in range(MAX_CHANNELS):
            self.held[i] = 0.0
