from libc.stdint cimport int32_t, uint64_t


cdef extern from "runtime/compensator/kernels/_fpu.h" nogil:
    uint64_t fpu_flush()
    void fpu_restore(uint64_t mode)


cdef extern from "runtime/compensator/kernels/_tiles.h" nogil:
    ctypedef struct tiles_t:
        int panels
        const int32_t* ends
        const int32_t* columns
        const double* values

    ctypedef void (*tiles_product_t)(const tiles_t* matrix, const double* vector, double* out) noexcept nogil


cdef enum:
    MAX_CHANNELS = 16


# An observer keeps its last innovation over this many lost ticks in a row, and then trusts its model alone.
# Dropping it to zero at once would be a step into a high-gain observer at every gap.
cpdef enum:
    BRIDGED_TICKS = 128


cdef class Stepper:
    cdef readonly int n_y, n_u, n_r, latency

    # The command for this tick's y, in O(channels^2), changing nothing. y is NULL if it was lost;
    # r is NULL for a reference of zero.
    cdef void output(self, const double* y, const double* r, double* u) noexcept nogil
    # Ends the tick and prepares the next. `applied` is the input held over this tick, or NULL for the
    # queued command; `commanded` is u after the limits.
    cdef void advance(
        self, const double* y, const double* r, const double* applied, const double* commanded
    ) noexcept nogil
    # The y that the model expects at this tick; zero for a controller that has no model.
    cdef void expected(self, double* y) noexcept nogil
    cdef void clear(self) noexcept nogil


cdef class TiledMatrix:
    cdef tiles_t tiles
    cdef tiles_product_t product
    cdef object storage
    cdef readonly int padded_rows, padded_columns, entries
    cdef readonly str kernel

    # `vector` has padded_columns finite entries and `out` has padded_rows; they do not overlap.
    cdef void multiply(self, const double* vector, double* out) noexcept nogil


cdef class Schedule:
    cdef const double[::1] knots
    cdef const double[:, ::1] levels
    cdef readonly int n_r

    cdef void at(self, double t, double* r) noexcept nogil
