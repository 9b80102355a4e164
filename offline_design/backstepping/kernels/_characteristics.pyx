"""The design's inner loops: integration along characteristics, cubic sampling and a Runge-Kutta march."""

import numpy as np

from libc.math cimport ceil, fabs, floor, fmax

# Grid cells kept beyond the edge z = 1, so that a cubic stencil fits even at the triangle's apex.
cdef enum:
    SPARE = 4

PAD = SPARE


cdef inline void cubic_weights(double x, double* w) noexcept nogil:
    """Lagrange weights at x for the nodes 0, 1, 2, 3."""
    w[0] = -(x - 1) * (x - 2) * (x - 3) / 6
    w[1] = x * (x - 2) * (x - 3) / 2
    w[2] = -x * (x - 1) * (x - 3) / 2
    w[3] = x * (x - 1) * (x - 2) / 6


cdef inline double cubic(const double* values, Py_ssize_t count, double x) noexcept nogil:
    cdef double w[4]
    cdef Py_ssize_t first = max(0, min(<Py_ssize_t>x - 1, count - 4))
    cubic_weights(x - first, w)
    values += first
    return w[0] * values[0] + w[1] * values[1] + w[2] * values[2] + w[3] * values[3]


cdef void resample(
    const double* values, Py_ssize_t count, double offset, double* out, Py_ssize_t wanted
) noexcept nogil:
    """out[m] = values at m + offset. Away from the ends one set of weights serves every point."""
    cdef double w[4]
    cdef Py_ssize_t m, back = <Py_ssize_t>floor(offset) - 1
    cdef Py_ssize_t begin = min(max(0, -back), wanted)
    cdef Py_ssize_t end = max(begin, min(wanted, count - 3 - back))
    cubic_weights(offset - back, w)
    for m in range(begin):
        out[m] = cubic(values, count, m + offset)
    for m in range(begin, end):
        out[m] = (
            w[0] * values[m + back] + w[1] * values[m + back + 1]
            + w[2] * values[m + back + 2] + w[3] * values[m + back + 3]
        )
    for m in range(end, wanted):
        out[m] = cubic(values, count, m + offset)


def sample(const double[:, ::1] field, const double[::1] reach, const double[:, ::1] columns):
    """Each level of a field at its own fractional columns."""
    result = np.empty((columns.shape[0], columns.shape[1]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t level, k
    with nogil:
        for level in range(columns.shape[0]):
            for k in range(columns.shape[1]):
                out[level, k] = cubic(
                    &field[level, 0], <Py_ssize_t>reach[level] + 1 + SPARE, columns[level, k]
                )
    return result


cdef double source_at(
    const double[:, :, ::1] fields, const double[:, ::1] coupling, const double[::1] reach,
    const double* start,
) noexcept nogil:
    """The source where a characteristic starts: cubic in the column, and across four levels."""
    cdef double w[4]
    cdef Py_ssize_t k, level, count, first = <Py_ssize_t>start[1]
    cdef double total = 0, column
    cubic_weights(start[2], w)
    for level in range(first, first + 4):
        count = <Py_ssize_t>reach[level] + 1 + SPARE
        column = min(start[3], count)
        for k in range(fields.shape[0]):
            if coupling[level, k] != 0:
                total += w[level - first] * coupling[level, k] * cubic(&fields[k, level, 0], count, column)
    return total


cdef double beside_corner(
    const double* values, Py_ssize_t low, Py_ssize_t high, Py_ssize_t corner, double x
) noexcept nogil:
    """values[low:high] at x, by a stencil that does not straddle the kink at `corner`."""
    if x >= corner and low < corner <= high - 4:
        low = corner
    elif x < corner and low + 3 <= corner < high:
        high = corner + 1
    return cubic(values + low, high - low, x - low)


def sweep(
    const double[:, :, ::1] fields,
    const double[:, ::1] coupling,
    const double[::1] zeta,
    const double[::1] reach,
    const double[::1] shift,
    const double[:, ::1] starts,
    const double[::1] inflow,
    Py_ssize_t corner,
    bint upward,
    bint from_diagonal,
    const double[:, ::1] known,
    double[:, ::1] field,
    double[::1] edge,
):
    """Sets field = known + inflow + the integral of sum_k coupling[k] fields[k] along each characteristic.

    Characteristic q crosses level l at column q - shift[l], and the edge z = 1 is at column reach[l].
    starts[q] is its first point: zeta, a level nearby, the distance from that in levels, and the column.
    Number `corner` leaves a corner of the triangle, and carries a kink.
    `edge` receives field - known on the edge. Returns the largest change and the largest value.
    """
    cdef Py_ssize_t levels = zeta.shape[0], labels = inflow.shape[0]
    cdef double[:, ::1] by_column = np.zeros((2, field.shape[1]))
    cdef double[:, ::1] by_label = np.zeros((6, labels))
    cdef Py_ssize_t[::1] age = np.zeros(labels, dtype=np.intp)
    cdef double* source = &by_column[0, 0]
    cdef double* result = &by_column[1, 0]
    cdef double* value = &by_label[0, 0]
    cdef double* now = &by_label[1, 0]
    cdef double* last = &by_label[2, 0]
    cdef double* older = &by_label[3, 0]
    cdef double* oldest = &by_label[4, 0]
    cdef double* first_run = &by_label[5, 0]
    cdef const double* other
    cdef Py_ssize_t turn, level, k, m, q, count, low, high
    cdef double step = 0, last_step, weight, run, new, kept, change = 0, size = 0
    cdef double kink = inflow[corner + 1] - source_at(fields, coupling, reach, &starts[corner, 0]) * (
        starts[corner + 1, 0] - 2 * starts[corner, 0] + starts[corner - 1, 0]
    )
    cdef bint even
    with nogil:
        for turn in range(levels):
            level = turn if upward else levels - 1 - turn
            count = <Py_ssize_t>reach[level] + 1 + SPARE
            low = <Py_ssize_t>ceil(shift[level] - 1e-9)
            high = <Py_ssize_t>(shift[level] + reach[level] + 1e-9) + 1 + SPARE
            last_step = step
            if turn:
                step = zeta[level] - zeta[level - 1 if upward else level + 1]
            even = fabs(step - last_step) < 1e-6 * fabs(step)

            for m in range(count):
                source[m] = 0
            for k in range(fields.shape[0]):
                weight = coupling[level, k]
                other = &fields[k, level, 0]
                if weight != 0:
                    for m in range(count):
                        source[m] += weight * other[m]
            now, last, older, oldest = oldest, now, last, older
            resample(source, count, low - shift[level], now + low, high - low)

            weight = step / 24
            for q in range(low, high):
                if age[q] > 2 and even:  # Adams-Moulton, fourth order
                    value[q] += weight * (9 * now[q] + 19 * last[q] - 5 * older[q] + oldest[q])
                elif age[q] == 2 and even:  # the curvature is now known, and mends the trapezoids so far
                    run = first_run[q] / step
                    new = (now[q] - 2 * last[q] + older[q]) * (4 + 2 * run * run * run)
                    value[q] += weight * (12 * (now[q] + last[q]) - new)
                    age[q] = 3
                    first_run[q] = 0
                elif age[q]:
                    value[q] += 12 * weight * (now[q] + last[q])
                    first_run[q] *= age[q] == 1
                    age[q] = 2
                else:  # the part of a step from the boundary, or backwards from it into the spare cells
                    first_run[q] = run = zeta[level] - starts[q, 0]
                    new = source_at(fields, coupling, reach, &starts[q, 0])
                    value[q] = inflow[q] + run * (now[q] + new) / 2
                    age[q] = run > -1e-12 if upward else run < 1e-12

            # Samples of a kink miss a twelfth of it in area, which the corner's node gives back.
            kept = value[corner]
            if low < corner < high - 1:
                value[corner] += kink / 12
            resample(value + low, high - low, shift[level] - low, result, count)
            value[corner] = kept
            if from_diagonal:
                result[0] = 0
            edge[level] = beside_corner(value, low, high, corner, shift[level] + reach[level])
            for m in range(count):
                new = known[level, m] + result[m]
                change = max(change, fabs(new - field[level, m]))
                size = max(size, fabs(new))
                field[level, m] = new
    return change, fmax(size, 1e-300)


cdef void slope(
    const double* left, const double* diagonal, const double* right, const double* x, double* out,
    Py_ssize_t moving, Py_ssize_t rows, Py_ssize_t columns,
) noexcept nogil:
    cdef Py_ssize_t i, j, k
    cdef double mixed, turned
    for i in range(moving):
        for j in range(columns):
            mixed = turned = 0
            for k in range(rows):
                mixed += left[i * rows + k] * x[k * columns + j]
            for k in range(columns):
                turned += x[i * columns + k] * right[k * columns + j]
            out[i * columns + j] = mixed + diagonal[i] * turned


def march(
    const double[::1] z,
    const double[:, :, ::1] left,
    const double[:, ::1] diagonal,
    const double[:, ::1] right,
    start,
):
    """Classical Runge-Kutta for X' = left(z) X + diag(diagonal(z)) X right.

    z holds the nodes with their midpoints between them. Rows of X beyond those of `left` stay constant.
    Returns the other rows at the nodes.
    """
    cdef double[:, ::1] state = np.array(start, dtype=float, order="C")
    cdef double[:, ::1] trial = np.array(state)
    cdef Py_ssize_t moving = left.shape[1], rows = state.shape[0], columns = state.shape[1]
    cdef Py_ssize_t steps = z.shape[0] // 2, size = moving * columns, step, stage, at, k
    path = np.empty((steps + 1, size))
    cdef double[:, ::1] out = path
    cdef double[::1] rate = np.empty(size)
    cdef double* x = &trial[0, 0]
    cdef double h
    path[0] = np.ravel(state)[:size]
    with nogil:
        for step in range(steps):
            h = z[2 * step + 2] - z[2 * step]
            for k in range(size):
                x[k] = out[step + 1, k] = out[step, k]
            for stage in range(4):
                at = 2 * step + (stage + 1) // 2
                slope(&left[at, 0, 0], &diagonal[at, 0], &right[0, 0], x, &rate[0], moving, rows, columns)
                for k in range(size):
                    out[step + 1, k] += (h / 3 if 0 < stage < 3 else h / 6) * rate[k]
                    x[k] = out[step, k] + (h if stage == 2 else h / 2) * rate[k]
    return path.reshape(steps + 1, moving, columns)
