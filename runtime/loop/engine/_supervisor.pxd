from libc.stdint cimport int64_t

from runtime.compensator.kernels._stepper cimport MAX_CHANNELS
from runtime.loop.engine._channel cimport Channel, sample_t
from runtime.loop.engine._commands cimport Commands
from runtime.loop.engine._control_law cimport ControlLaw
from runtime.loop.engine._telemetry cimport Stop, Telemetry, status_t


cdef enum:
    ARM_PATIENCE_NS = 1000000000  # an ARM that waited longer would startle whoever is at the rig


cdef class Supervisor:
    cdef Channel channel
    cdef Commands commands
    cdef ControlLaw law
    cdef Telemetry telemetry

    cdef bint timed  # the clock is real
    cdef bint stay  # go on ticking after a trip
    cdef int64_t end  # the number of ticks to run
    cdef double y_min[MAX_CHANNELS]
    cdef double y_max[MAX_CHANNELS]
    cdef int64_t max_missed, max_in_a_row

    cdef status_t status  # status.ticks is also the number of the next tick
    cdef Stop result  # the loop ends once this is set
    cdef bint arming  # the plant side has yet to confirm an ARM, and until then u is u_safe
    cdef bint stopping  # the plant side has yet to confirm a STOP
    cdef int64_t armed_at, armed_ns  # the tick and the time of the last ARM
    cdef int64_t safe_at  # the first tick after the last trip
    cdef int64_t missed_armed, missed_in_a_row_armed  # since arming, for the limits
    cdef int64_t missed_in_a_row  # in any state, for the status

    cdef bint armed(self) noexcept nogil
    cdef bint driving(self) noexcept nogil
    cdef int64_t ticks_armed(self) noexcept nogil
    cdef void arm(self) noexcept nogil
    cdef int confirm_arming(self, const sample_t* sample) noexcept nogil
    cdef void trip(self, Stop reason, int64_t detail) noexcept nogil
    cdef void go_safe(self, Stop reason, int64_t detail) noexcept nogil
    cdef void trip_and_end(self, Stop reason) noexcept nogil

    cdef void trip_if_plant_side_failed(self) noexcept nogil
    cdef void trip_if_arming_is_overdue(self) noexcept nogil
    cdef bint trip_if_y_not_finite(self, const double* y) noexcept nogil
    cdef void trip_if_y_out_of_range(self, const double* y) noexcept nogil
    cdef void trip_if_too_many_missed(self, bint missed) noexcept nogil
    cdef bint trip_if_u_not_finite(self, const double* demand, const double* u) noexcept nogil

    cdef void repeat_state(self) noexcept nogil
    cdef void announce(self) noexcept nogil
    cdef void count_tick(self, int flags) noexcept nogil
    cdef void publish_status(self) noexcept nogil
