from libc.stdint cimport int64_t

from runtime.loop.engine._channel cimport Channel
from runtime.loop.engine._drift cimport Drift
from runtime.loop.engine._mailbox cimport Mailbox
from runtime.loop.engine._supervisor cimport Supervisor
from runtime.loop.engine._telemetry cimport Telemetry


# How a tick began. A time is negative if it was not measured.
cdef struct wake_t:
    int flags  # MISSED if the tick is late, and SKIPPED too if no command is to be sent
    int64_t wakeup_ns, round_trip_ns


cdef class Clock:
    cdef Mailbox mailbox
    cdef Supervisor supervisor
    cdef Channel channel
    cdef Telemetry telemetry
    cdef Drift drift  # only the board's clock feeds it
    cdef double rate_hz, period_ns, watchdog_s
    cdef int reach  # as Commands.reach

    cdef void start(self, int64_t spin_ns) noexcept nogil
    cdef bint wait_or_trip(self, wake_t* wake) noexcept nogil
    cdef int64_t next_tick(self) noexcept nogil
    cdef void wind_down(self) noexcept nogil
    cdef void await_stop(self, int64_t patience_ns) noexcept nogil
