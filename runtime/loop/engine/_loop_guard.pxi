# The limits of runtime.compensator.limits.Limits, as the loop applies them.
from libc.float cimport FLT_MAX
from libc.math cimport fabs, isfinite
from libc.stdint cimport INT64_MAX, int64_t

from runtime.compensator.kernels._stepper cimport MAX_CHANNELS


cdef int first_not_finite(const double* values, int count) noexcept nogil:
    cdef int i
    for i in range(count):
        if not isfinite(values[i]):
            return i
    return -1


cdef class Guard:
    cdef int n_y, n_u
    cdef double u_min[MAX_CHANNELS]
    cdef double u_max[MAX_CHANNELS]
    cdef double u_safe[MAX_CHANNELS]
    cdef double u_step[MAX_CHANNELS]
    cdef double y_min[MAX_CHANNELS]
    cdef double y_max[MAX_CHANNELS]
    cdef int64_t max_missed, max_in_a_row
    cdef int64_t missed, in_a_row  # since arming

    def __init__(self, limits, double rate_hz):
        self.n_y, self.n_u = len(limits.y_min), len(limits.u_min)
        for i in range(self.n_y):
            self.y_min[i], self.y_max[i] = limits.y_min[i], limits.y_max[i]
        for i in range(self.n_u):
            self.u_min[i], self.u_max[i], self.u_safe[i] = limits.u_min[i], limits.u_max[i], limits.u_safe[i]
            self.u_step[i] = limits.u_rate_max[i] / rate_hz
        self.max_missed = INT64_MAX if limits.max_missed is None else limits.max_missed
        self.max_in_a_row = limits.max_consecutive_missed

    cdef int y_outside(self, const double* y) noexcept nogil:
        """The first channel that is out of range, or -1."""
        cdef int i
        for i in range(self.n_y):
            if y[i] < self.y_min[i] or y[i] > self.y_max[i]:
                return i
        return -1

    cdef bint limit(
        self, const double* demand, const double* before, const double* anchor, double* u
    ) noexcept nogil:
        """Keep `demand` within a step of both commands, and in range. Returns whether that changed it."""
        cdef bint changed = False
        cdef int i
        for i in range(self.n_u):
            u[i] = min(max(demand[i], before[i] - self.u_step[i]), before[i] + self.u_step[i])
            u[i] = min(max(u[i], anchor[i] - self.u_step[i]), anchor[i] + self.u_step[i])
            u[i] = min(max(u[i], self.u_min[i]), self.u_max[i])
            changed |= u[i] != demand[i]
        return changed

    cdef int unfit(self, const double* demand, const double* u) noexcept nogil:
        """The first channel whose demand is not finite, or whose u would not be on the wire; or -1."""
        cdef int i
        for i in range(self.n_u):
            if not isfinite(demand[i]) or fabs(u[i]) > FLT_MAX:
                return i
        return -1

    cdef Stop count(self, bint missed) noexcept nogil:
        """Count an armed tick. Returns the limit that it broke, if any."""
        self.missed += missed
        self.in_a_row = self.in_a_row + 1 if missed else 0
        if self.in_a_row > self.max_in_a_row:
            return MISSED_IN_A_ROW
        return TOO_MANY_MISSED if self.missed > self.max_missed else NONE
