# The emulator's record, in memory of a fixed size. Included by _server.pyx.

cdef enum:
    # Odd, so that the multiples of any power of two fall on different rows: when the stride doubles,
    # the new ticks land on exactly the rows that are no longer wanted, and nothing has to move.
    ROWS = 65535
    EVENTS = 1024

cdef struct Stamp:
    int64_t time_ns, tick, state, reason


@cython.final
cdef class Recording:
    cdef int n_y, n_u, n_xi, n_observed
    cdef int64_t ticks, stride, n_events
    cdef double peak
    cdef int64_t[:, ::1] stamps, event_stamps
    cdef double[:, ::1] values, event_values  # norm, y, applied, delivered, xi, outputs

    def __init__(self, Rig rig):
        self.n_y, self.n_u, self.stride = rig.n_y, rig.n_u, 1
        self.n_xi, self.n_observed = rig.n_recorded, rig.n_recorded + rig.n_outputs
        # The extra row holds the latest tick.
        self.stamps = np.zeros((ROWS + 1, 4), np.int64)
        self.values = np.zeros((ROWS + 1, 1 + rig.n_y + 2 * rig.n_u + self.n_observed))
        self.event_stamps, self.event_values = np.zeros((EVENTS, 4), np.int64), np.zeros((EVENTS, rig.n_u))

    cdef void add(self, Stamp stamp, double norm, const double* y, const double* applied,
                  const double* delivered, const double* observed) noexcept nogil:
        if stamp.tick == 0:
            self.stride, self.peak = 1, 0
        if stamp.tick >= self.stride * ROWS:
            self.stride *= 2
        cdef int row = ROWS if stamp.tick % self.stride else stamp.tick % ROWS
        cdef double* values = &self.values[row, 0]
        memcpy(&self.stamps[row, 0], &stamp, sizeof(Stamp))
        values[0] = norm if norm == norm else INFINITY
        memcpy(values + 1, y, self.n_y * sizeof(double))
        memcpy(values + 1 + self.n_y, applied, self.n_u * sizeof(double))
        memcpy(values + 1 + self.n_y + self.n_u, delivered, self.n_u * sizeof(double))
        memcpy(values + 1 + self.n_y + 2 * self.n_u, observed, self.n_observed * sizeof(double))
        self.ticks, self.peak = stamp.tick + 1, max(self.peak, values[0])

    cdef void add_event(self, Stamp stamp, const float* applied) noexcept nogil:
        cdef int i, row = self.n_events % EVENTS
        memcpy(&self.event_stamps[row, 0], &stamp, sizeof(Stamp))
        for i in range(self.n_u):
            self.event_values[row, i] = applied[i]
        self.n_events += 1

    cdef dict contents(self):
        rows = np.arange(0, self.ticks, self.stride) % ROWS
        if self.ticks and (self.ticks - 1) % self.stride:
            rows = np.append(rows, ROWS)
        time_ns, tick, state, reason = np.asarray(self.stamps)[rows].T.copy()
        values = np.asarray(self.values)[rows]
        edges = np.cumsum([1, self.n_y, self.n_u, self.n_u, self.n_xi])
        norm, y, applied, delivered, xi, outputs = np.hsplit(values, edges)
        rows = np.arange(max(self.n_events - EVENTS, 0), self.n_events) % EVENTS
        kinds = [("time_ns", "i8"), ("tick", "i8"), ("state", "u1"), ("reason", "u1")]
        events = np.zeros(len(rows), [*kinds, ("applied", "f8", (self.n_u,))])
        for (name, _), column in zip(kinds, np.asarray(self.event_stamps)[rows].T):
            events[name] = column
        events["applied"] = np.asarray(self.event_values)[rows]
        return dict(
            ticks=self.ticks, stride=self.stride, peak=self.peak, tick=tick, time_ns=time_ns,
            state=state.astype(np.uint8), reason=reason.astype(np.uint8), y=y, applied=applied,
            delivered=delivered, xi=xi, outputs=outputs, norm=norm[:, 0], events=events,
        )
