# What lies between a host and a board's firmware: USB's batches, and the bootloader.

cdef int64_t NOT_DUE = INT64_MAX


@cython.final
cdef class Batches:
    """One direction of a link that passes its bytes on every `seconds`, or at once if that is 0."""

    cdef int64_t period_ns, due_ns

    def __init__(self, double seconds):
        self.period_ns, self.due_ns = round(seconds * 1e9), NOT_DUE

    cdef bint holds(self) noexcept nogil:
        """Asked while bytes are waiting: whether they must wait on, until `due_ns`."""
        if not self.period_ns:
            return False
        cdef int64_t now_ns = os_now_ns()
        if self.due_ns == NOT_DUE:
            self.due_ns = (now_ns // self.period_ns + 1) * self.period_ns
        elif now_ns >= self.due_ns:
            self.due_ns = NOT_DUE
        return self.due_ns != NOT_DUE


@cython.final
cdef class Bootloader:
    """A terminal does not show its being opened, so the time counts from a host's first byte."""

    cdef int64_t lasts_ns, due_ns
    cdef bint restarts, runs

    def __init__(self, double seconds, bint restarts):
        self.lasts_ns, self.restarts = round(seconds * 1e9), restarts
        self.reset()

    cdef void reset(self) noexcept nogil:
        self.runs, self.due_ns = self.lasts_ns > 0, NOT_DUE

    cdef bint swallows(self, int64_t now_ns) noexcept nogil:
        """Bytes have come. Returns whether the firmware misses them."""
        if self.runs and (self.restarts or self.due_ns == NOT_DUE):
            self.due_ns = now_ns + self.lasts_ns
        return self.runs

    cdef bint ends(self, int64_t now_ns) noexcept nogil:
        """True once, when the firmware starts."""
        if now_ns < self.due_ns:
            return False
        self.runs, self.due_ns = False, NOT_DUE
        return True
