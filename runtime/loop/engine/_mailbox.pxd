from libc.stdint cimport int64_t, uint64_t

from runtime.compensator.kernels._stepper cimport MAX_CHANNELS
from runtime.loop.engine._control_law cimport ControlLaw
from runtime.loop.engine._supervisor cimport Supervisor
from runtime.loop.engine._telemetry cimport Stop, Telemetry


cpdef enum RequestKind:
    ARM
    SET_REFERENCE
    FOLLOW_SCHEDULE
    SWAP_STEPPER


cdef class Mailbox:
    cdef Supervisor supervisor
    cdef ControlLaw law
    cdef Telemetry telemetry

    # Written by other threads.
    cdef uint64_t stop_request, disarms_asked
    cdef readonly uint64_t posted
    cdef RequestKind kind
    cdef double r[MAX_CHANNELS]
    cdef int64_t posted_ns
    cdef uint64_t disarms_at_posting
    cdef uint64_t warmed_from, warmed_to  # the loop moves `warmed_to` on while it serves a swap
    cdef readonly int signal_number
    cdef bint catching

    # Written by the loop.
    cdef uint64_t served, disarms_done
    cdef readonly bint refused  # the last request that was served

    cdef Stop told_to_stop(self) noexcept nogil
    cdef bint serve_or_trip(self) noexcept nogil
    cdef bint serve_request(self) noexcept nogil
    cdef bint serve_arm(self) noexcept nogil
    cdef bint serve_swap(self) noexcept nogil
