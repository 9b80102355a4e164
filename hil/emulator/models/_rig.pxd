from libc.stdint cimport int64_t

from firmware_bridge.wire._wire cimport WIRE_MAX_CHANNELS
from hil.emulator.faults._faults cimport Injector


cdef class Rig:
    # A tick is sense, actuate, advance.
    cdef readonly Injector injector
    cdef readonly int n_y, n_u, n_recorded, n_outputs
    cdef double y[WIRE_MAX_CHANNELS]  # true
    cdef double reported[WIRE_MAX_CHANNELS]
    cdef double delivered[WIRE_MAX_CHANNELS]
    cdef tuple models
    cdef void** stages
    cdef int64_t* starts
    cdef int stage, depth
    cdef int64_t sound_ticks  # that the plant has begun with no term failed
    cdef void* current
    cdef double* history
    cdef double* inputs
    cdef double* u_safe

    cdef void rewind(self) noexcept nogil
    cdef bint sense(self, int64_t tick, double* y) noexcept nogil
    cdef void actuate(self, int64_t tick, const double* applied) noexcept nogil
    cdef void advance(self, int64_t tick) noexcept nogil
    cdef double measure(self) noexcept nogil
    cdef void observe(self, double* out) noexcept nogil
