from cpython.ref cimport PyObject
from libc.stdint cimport int64_t

from runtime.compensator.kernels._stepper cimport MAX_CHANNELS, Schedule
from runtime.loop.engine._telemetry cimport record_t


# A compensator's stepper is borrowed from `ControlLaw.owned`, so that a swap counts no references.
cdef struct stepper_ref_t:
    PyObject* stepper
    bint rests  # it would wind up while the loop is not armed, so it is kept at rest then
    bint observes  # it has a model, which must be told of the excitation


cdef class ControlLaw:
    cdef stepper_ref_t running, incoming
    cdef tuple owned
    cdef Schedule schedule  # or None
    cdef bint scheduled  # no set point has replaced the schedule
    cdef int n_r
    cdef double rate_hz
    cdef double target[MAX_CHANNELS]  # the set point that was given, or the schedule's
    cdef double r[MAX_CHANNELS]  # the reference of this tick, on its ramp to `target`
    cdef double r_start[MAX_CHANNELS]
    cdef double r_step[MAX_CHANNELS]  # the most that it moves in a tick
    cdef const double[:, ::1] excitation  # one period, or None

    cdef void output(self, const double* y, double* demand) noexcept nogil
    cdef void excite(self, int64_t tick, double* demand) noexcept nogil
    cdef void advance(self, record_t* record) noexcept nogil
    cdef void feed(self, stepper_ref_t fed, record_t* record) noexcept nogil
    cdef void set_reference(self, const double* r, bint scheduled) noexcept nogil
    cdef void follow_schedule(self, int64_t ticks_armed) noexcept nogil
    cdef void ramp(self, int64_t ticks_armed, bint driving) noexcept nogil

    cdef prepare_swap(self, compensator)
    cdef void warm_incoming(self, record_t* record) noexcept nogil
    cdef void swap(self) noexcept nogil
