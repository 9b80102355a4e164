from libc.stdint cimport int64_t

from runtime.compensator.kernels._stepper cimport MAX_CHANNELS
from runtime.loop.engine._channel cimport WINDOW, sample_t


cdef struct plan_t:
    double u[MAX_CHANNELS]  # what the plant side should hold over that tick
    bint driven  # it was planned while the compensator drove the plant
    bint on_time  # its command left in time, so the plant side should call it fresh


cdef class Commands:
    cdef int n_y, n_u, latency
    cdef int reach  # ticks from a sample to the one that reports its command: the latency, or 1
    cdef double u_min[MAX_CHANNELS]
    cdef double u_max[MAX_CHANNELS]
    cdef double u_safe[MAX_CHANNELS]
    cdef double u_step[MAX_CHANNELS]
    cdef double last[MAX_CHANNELS]
    cdef double last_unmissed[MAX_CHANNELS]  # that of the last tick that was neither missed nor held
    cdef plan_t plan[WINDOW]

    cdef bint limit(self, const double* demand, int flags, double* u) noexcept nogil
    cdef void repeat_last(self, double* u) noexcept nogil
    cdef void remember(self, int64_t tick, const double* u, int flags, bint driven, bint late) noexcept nogil
    cdef void plan_safe(self, int64_t first, int ticks) noexcept nogil
    cdef int held_flags(self, const sample_t* sample) noexcept nogil
    cdef void infer_applied(self, int64_t tick, const sample_t* sample, double* applied) noexcept nogil
