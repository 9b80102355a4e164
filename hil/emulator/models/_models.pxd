from libc.stdint cimport int32_t


cdef extern from "hil/emulator/models/chunks.h" nogil:
    ctypedef struct chunks:
        int rows
        const int32_t* ends
        const int32_t* columns
        const double* weights

    void chunks_apply(const chunks* matrix, const double* x, double scale, const double* base, double* out)


cdef inline double dot(const double* a, const double* b, int size) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(size):
        total += a[i] * b[i]
    return total


cdef enum Cause:
    UNDEFINED, NO_SOLUTION, SHARED_JUMP

cdef struct Failure:  # of a nonlinear term
    const char* name  # NULL while there is none
    Cause cause


cdef inline void fail(Failure* failure, const char* name, Cause cause) noexcept nogil:
    if not failure.name:
        failure.name, failure.cause = name, cause


cdef object copied(const double* values, int size)


cdef class Owner:
    cdef list kept  # the memory behind every pointer

    cdef double* allocate(self, object values) except NULL
    cdef void* reserve(self, int count, int size) except NULL
    cdef const char* text(self, str text) except NULL
    cdef chunks pack(self, object matrix) except *


cdef class PlantModel(Owner):
    # n_d counts the disturbances: those added to the far waves, then those added to xi'.
    cdef readonly int n_y, n_u, n_d, n_xi
    cdef readonly int n_recorded, n_outputs  # the states of xi, and the outputs, that `observe` gives
    cdef double* on_y  # (n_outputs, n_y)
    cdef Failure failure  # after which the model stands still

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
