# Many ticks in one call, for Compensator.run.
from libc.math cimport isfinite


cdef const double* rows_of(const double[:, ::1] array, Py_ssize_t ticks, int width) except? NULL:
    if array is None:
        return NULL
    if array.shape[0] != ticks or array.shape[1] != width:
        raise ValueError(f"expected an array of shape ({ticks}, {width})")
    return &array[0, 0]


cdef inline const double* row(const double* rows, Py_ssize_t k, int width) noexcept nogil:
    if rows == NULL:
        return NULL
    return rows + k * width


def run_ticks(
    Stepper stepper not None,
    const double[:, ::1] Y not None,
    const double[:, ::1] reference,
    const unsigned char[::1] lost,
    const double[:, ::1] applied,
    const double[:, ::1] commanded,
    const double[:, ::1] bounds,
):
    """The commands for the rows of `Y`; see `Compensator.run`. `bounds` is the rows u_min and u_max."""
    cdef Py_ssize_t k, ticks = Y.shape[0]
    cdef int i, n_y = stepper.n_y, n_u = stepper.n_u, n_r = stepper.n_r
    cdef const double* ys = rows_of(Y, ticks, n_y)
    cdef const double* rs = rows_of(reference, ticks, n_r)
    cdef const double* inputs = rows_of(applied, ticks, n_u)
    cdef const double* commands = rows_of(commanded, ticks, n_u)
    cdef const double* limits = rows_of(bounds, 2, n_u)
    cdef const double* y
    cdef const double* r
    cdef const double* held
    cdef const double* sent
    cdef double* u
    cdef bint masked = lost is not None
    if masked and lost.shape[0] != ticks:
        raise ValueError(f"expected a mask of length {ticks}")
    result = np.empty((ticks, n_u))
    cdef double[:, ::1] U = result
    cdef uint64_t mode
    with nogil:
        mode = fpu_flush()
        for k in range(ticks):
            y, r, held = row(ys, k, n_y), row(rs, k, n_r), row(inputs, k, n_u)
            if masked and lost[k]:
                y = NULL
            for i in range(n_y):
                if y != NULL and not isfinite(y[i]):
                    y = NULL
            for i in range(n_u):
                if held != NULL and not isfinite(held[i]):
                    held = NULL
            u = &U[k, 0]
            stepper.output(y, r, u)
            if limits != NULL and commands == NULL:
                for i in range(n_u):
                    u[i] = limits[i] if u[i] < limits[i] else u[i]
                    u[i] = limits[n_u + i] if u[i] > limits[n_u + i] else u[i]
            sent = row(commands, k, n_u)
            if sent == NULL:
                sent = u
            stepper.advance(y, r, held, sent)
        fpu_restore(mode)
    return result
