from libc.stdint cimport int32_t, int64_t

from firmware_bridge.wire._wire cimport WIRE_MAX_CHANNELS
from hil.emulator.faults._faults cimport Injector


cdef extern from "hil/emulator/models/chunks.h" nogil:
    ctypedef struct chunks:
        int rows
        const int32_t* ends
        const int32_t* columns
        const double* weights

    void chunks_apply(const chunks* matrix, const double* x, double scale, const double* base, double* out)


cdef class PlantModel:
    # n_d counts the disturbances: those added to x2(0), then those added to xi'.
    cdef readonly int n_y, n_u, n_d, n_xi
    cdef readonly int n_recorded, n_outputs  # the states of xi, and the outputs, that `observe` gives
    cdef double* on_y  # (n_outputs, n_y)
    cdef list kept  # owns the memory behind every pointer

    cdef double* allocate(self, object values) except NULL
    cdef chunks pack(self, object matrix) except *
    cdef void fit_gauge(self, object gauge) except *
    cdef void rewind(self) noexcept nogil
    cdef void output(self, double* y) noexcept nogil
    # One tick: `before` is held for the first `share` of it, and `u` for the rest.
    cdef void advance(self, const double* before, double share, const double* u,
                      const double* d) noexcept nogil
    cdef double measure(self) noexcept nogil
    # The recorded states of xi, and then the gauge's outputs. `y` is the present output.
    cdef void observe(self, const double* y, double* out) noexcept nogil
    # Continue from the state of another model of the same shape.
    cdef void take_over(self, PlantModel other) noexcept nogil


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
