# Set points: the layer that tracks them over any stepper, and their schedule.
cimport cython
from libc.string cimport memcpy, memmove


@cython.final
cdef class TrackingStepper(Stepper):
    """Adds a `runtime.compensator.tracking.Tracking` to any stepper that has no reference of its own."""

    cdef readonly Stepper inner
    cdef const double[::1] N, S
    cdef double[::1] queue
    cdef double offset[MAX_CHANNELS]
    cdef double step

    def __cinit__(self, Stepper inner not None, tracking):
        self.inner, self.step = inner, tracking.step
        self.n_y, self.n_u, self.n_r, self.latency = inner.n_y, inner.n_u, tracking.n_r, inner.latency
        if max(self.n_y, self.n_u, self.n_r) > MAX_CHANNELS:
            raise ValueError("too many channels")
        self.N = flat(tracking.N, (self.n_u, self.n_r))
        self.S = flat(tracking.S, (self.n_r, 2 * self.n_y + self.n_u))
        self.queue = np.zeros((self.latency + 1) * self.n_u)

    cdef void output(self, const double* y, const double* r, double* u) noexcept nogil:
        cdef double target[MAX_CHANNELS]
        cdef int i
        cdef uint64_t mode = fpu_flush()
        self.inner.output(y, NULL, u)
        for i in range(self.n_r):
            target[i] = self.offset[i] + (r[i] if r != NULL else 0.0)
        add_product(u, &self.N[0], target, self.n_u, self.n_r)
        fpu_restore(mode)

    cdef void advance(
        self, const double* y, const double* r, const double* applied, const double* commanded
    ) noexcept nogil:
        cdef double seen[3 * MAX_CHANNELS]
        cdef double change[MAX_CHANNELS]
        cdef int i, n_y = self.n_y, n_u = self.n_u
        cdef double* queue = &self.queue[0]
        cdef uint64_t mode = fpu_flush()
        memcpy(queue + self.latency * n_u, commanded, n_u * sizeof(double))
        if y != NULL:
            self.inner.expected(seen)
            for i in range(n_y):
                seen[i], seen[n_y + i] = y[i] - seen[i], y[i]
            copy(seen + 2 * n_y, applied if applied != NULL else queue, n_u)
            for i in range(self.n_r):
                change[i] = -self.offset[i]
            add_product(change, &self.S[0], seen, self.n_r, 2 * n_y + n_u)
            for i in range(self.n_r):
                self.offset[i] += self.step * change[i]
        memmove(queue, queue + n_u, self.latency * n_u * sizeof(double))
        self.inner.advance(y, NULL, applied, commanded)
        fpu_restore(mode)

    cdef void expected(self, double* y) noexcept nogil:
        self.inner.expected(y)

    cdef void clear(self) noexcept nogil:
        cdef int i
        self.inner.clear()
        self.queue[:] = 0.0
        for i in range(MAX_CHANNELS):
            self.offset[i] = 0.0


@cython.final
cdef class Schedule:
    """A reference over time: straight between knots, level outside them. A repeated time makes a step."""

    def __cinit__(self, times, values):
        if np.iscomplexobj(times) or np.iscomplexobj(values):
            raise InputError("a schedule needs real numbers")
        times, values = np.array(times, dtype=float, ndmin=1), np.array(values, dtype=float, order="C")
        if times.ndim != 1 or values.ndim != 2 or not 0 < len(times) == len(values):
            raise InputError("a schedule needs at least one time, and one row of values for each")
        if not (np.isfinite(times).all() and np.isfinite(values).all()) or (np.diff(times) < 0).any():
            raise InputError("a schedule needs finite values, and times that never go back")
        self.knots, self.levels, self.n_r = times, values, values.shape[1]

    def __reduce__(self):
        return Schedule, (self.times, self.values)

    @property
    def times(self):
        return np.array(self.knots)

    @property
    def values(self):
        return np.array(self.levels)

    def __call__(self, t):
        """The reference at each time of `t`, as (len t, n_r)."""
        cdef const double[::1] when = np.array(t, dtype=float).ravel()
        cdef Py_ssize_t k
        result = np.zeros((when.shape[0], self.n_r))
        cdef double[:, ::1] rows = result
        for k in range(when.shape[0]):
            self.at(when[k], &rows[k, 0])
        return result

    cdef void at(self, double t, double* r) noexcept nogil:
        cdef Py_ssize_t low = 0, high = self.knots.shape[0], middle
        cdef double share
        cdef int i
        while high - low > 1:
            middle = (low + high) // 2
            if self.knots[middle] <= t:
                low = middle
            else:
                high = middle
        for i in range(self.n_r):
            r[i] = self.levels[low, i]
        if high < self.knots.shape[0] and t > self.knots[low]:
            share = (t - self.knots[low]) / (self.knots[high] - self.knots[low])
            for i in range(self.n_r):
                r[i] += share * (self.levels[high, i] - r[i])
