# distutils: define_macros = CYTHON_CCOMPLEX=0
"""Kernels of the frequency domain: an oscillatory Magnus integrator, small solves and the sum over aliases.

Cython's own complex arithmetic is inlined, where C99's calls a library function that looks for infinities.
"""

import numpy as np

from libc.math cimport cos, exp, fabs, sin

ctypedef double complex cplx


cdef inline cplx make(double re, double im) noexcept nogil:
    cdef cplx value = 0
    value.real = re
    value.imag = im
    return value


cdef inline cplx times(double factor, cplx a) noexcept nogil:
    return make(factor * a.real, factor * a.imag)


cdef inline double size(cplx a) noexcept nogil:
    return fabs(a.real) + fabs(a.imag)


cdef inline cplx inverse(cplx a) noexcept nogil:
    cdef double scale = 1 / (a.real * a.real + a.imag * a.imag)
    return make(a.real * scale, -a.imag * scale)


cdef inline cplx exponential(cplx a) noexcept nogil:
    return times(exp(a.real), make(cos(a.imag), sin(a.imag)))


cdef struct Pair:
    # With d the phase that two components gain on each other in a step, and t from -1/2 to 1/2:
    cplx d
    cplx reciprocal  # 1/d
    cplx cosh        # cosh(d/2)
    cplx mean        # integral of exp(d t)
    cplx moment      # integral of 12 t exp(d t)


cdef inline void fill_pair(Pair* pair, cplx d, cplx up, cplx down) noexcept nogil:
    cdef cplx square
    pair.d = d
    pair.cosh = times(0.5, up + down)
    pair.reciprocal = inverse(d) if size(d) > 1e-3 else make(0, 0)
    if size(d) < 0.05:
        square = d * d
        pair.mean = 1 + times(1. / 24, square) + times(1. / 1920, square * square)
        pair.moment = d + times(1. / 40, d * square)
    else:
        pair.mean = (up - down) * pair.reciprocal
        pair.moment = times(12, (pair.cosh - pair.mean) * pair.reciprocal)


cdef inline cplx commutator(const Pair* a, const Pair* b, const Pair* both) noexcept nogil:
    """Half the integral over t1 > t2 of exp(a t1 + b t2) - exp(b t1 + a t2)."""
    cdef double size_a = size(a.d), size_b = size(b.d)
    if size_a <= 2e-3 and size_b <= 2e-3:
        return times(1. / 12, a.d - b.d)
    if size_b >= size_a:
        return (both.mean - b.cosh * a.mean) * b.reciprocal
    return (a.cosh * b.mean - both.mean) * a.reciprocal


def sweep(const cplx[::1] points, const double[:, ::1] delays, const unsigned char[::1] fresh,
          const double[:, ::1] growth, const double[:, :, ::1] mean, const double[:, :, ::1] moment,
          const int[:, ::1] paths, const double[:, :, ::1] path_weights, const double[:, ::1] start):
    """Carry `start` through every step, for each point s. `offline_design.models.magnus` makes the tables."""
    cdef Py_ssize_t n = delays.shape[1], rows = mean.shape[1], columns = start.shape[1]
    cdef Py_ssize_t count = paths.shape[0], point, step, i, j, k, c, order
    result = np.empty((points.shape[0], n, columns), complex)
    cdef cplx[:, :, ::1] out = result
    cdef cplx[::1] work = np.zeros(6 * n * n + 2 * n + 2 * count + 2 * n * columns, complex)
    cdef Pair* pairs = <Pair*> &work[0]
    cdef cplx* omega = &work[5 * n * n]
    cdef cplx* half = omega + n * n
    cdef cplx* back = half + n
    cdef cplx* second = back + n
    cdef cplx* term = second + 2 * count
    cdef cplx* following = term + n * columns
    cdef cplx* x
    cdef cplx s, total
    with nogil:
        for point in range(points.shape[0]):
            s = points[point]
            x = &out[point, 0, 0]
            for i in range(n):
                for c in range(columns):
                    x[i * columns + c] = start[i, c]
            for step in range(delays.shape[0]):
                if fresh[step]:
                    for i in range(n):
                        half[i] = exponential(times(0.5 * delays[step, i], s))
                        back[i] = inverse(half[i])
                    for i in range(rows):
                        for j in range(n):
                            fill_pair(&pairs[i * n + j], times(delays[step, j] - delays[step, i], s),
                                      half[j] * back[i], half[i] * back[j])
                    for c in range(count):
                        i, k, j = paths[c, 0], paths[c, 1], paths[c, 2]
                        second[2 * c] = commutator(&pairs[i * n + k], &pairs[k * n + j], &pairs[i * n + j])
                        second[2 * c + 1] = pairs[i * n + k].mean * pairs[k * n + j].mean
                for i in range(rows):
                    for j in range(n):
                        omega[i * n + j] = (times(mean[step, i, j], pairs[i * n + j].mean)
                                            + times(moment[step, i, j], pairs[i * n + j].moment))
                for c in range(count):
                    i = paths[c, 0] * n + paths[c, 2]
                    omega[i] = (omega[i] + times(path_weights[step, c, 0], second[2 * c])
                                + times(path_weights[step, c, 1], second[2 * c + 1]))
                for i in range(n):
                    total = times(growth[step, i], half[i])
                    for c in range(i * columns, (i + 1) * columns):
                        x[c] = x[c] * total
                        term[c] = x[c]
                for order in range(1, 5):
                    for i in range(rows):
                        for c in range(columns):
                            total = 0
                            for j in range(n if order == 1 else rows):
                                total = total + omega[i * n + j] * term[j * columns + c]
                            following[i * columns + c] = total
                    for c in range(rows * columns):
                        term[c] = times(1. / order, following[c])
                        x[c] = x[c] + term[c]
                for i in range(rows):
                    total = times(growth[step, i], half[i])
                    for c in range(i * columns, (i + 1) * columns):
                        x[c] = x[c] * total
    return result


cdef inline cplx eliminate(cplx* a, cplx* b, Py_ssize_t n, Py_ssize_t columns) noexcept nogil:
    """Overwrite b with inv(a) b, spoil a, and return its determinant."""
    cdef Py_ssize_t i, j, k, best
    cdef cplx determinant = 1, factor
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if size(a[i * n + k]) > size(a[best * n + k]):
                best = i
        if best != k:
            determinant = -determinant
            for j in range(k, n):
                a[k * n + j], a[best * n + j] = a[best * n + j], a[k * n + j]
            for j in range(columns):
                b[k * columns + j], b[best * columns + j] = b[best * columns + j], b[k * columns + j]
        determinant = determinant * a[k * n + k]
        factor = inverse(a[k * n + k]) if size(a[k * n + k]) > 0 else make(0, 0)
        for j in range(k + 1, n):
            a[k * n + j] = a[k * n + j] * factor
        for j in range(columns):
            b[k * columns + j] = b[k * columns + j] * factor
        for i in range(n):
            if i != k:
                factor = a[i * n + k]
                for j in range(k + 1, n):
                    a[i * n + j] = a[i * n + j] - factor * a[k * n + j]
                for j in range(columns):
                    b[i * columns + j] = b[i * columns + j] - factor * b[k * columns + j]
    return determinant


def solve(matrices, right):
    """The determinants of a stack of small matrices, and inv(matrices) @ right. A singular one gives 0."""
    solution = np.array(np.broadcast_to(right, (*matrices.shape[:2], right.shape[right.ndim - 1])),
                        complex, order="C")
    determinants = np.ones(len(matrices), complex)
    cdef cplx[:, :, ::1] a = np.array(matrices, complex, order="C"), b = solution
    cdef cplx[::1] out = determinants
    cdef Py_ssize_t point
    if a.shape[1] != a.shape[2]:
        raise ValueError("the matrices must be square")
    with nogil:
        for point in range(a.shape[0]):
            out[point] = eliminate(&a[point, 0, 0], &b[point, 0, 0], a.shape[1], b.shape[2])
    return determinants, solution


def fold(const cplx[::1] points, const double[::1] shifts, const double[::1] down, const double[::1] up,
         const double[:, ::1] near, const double[:, ::1] far, const double[::1] delays, double blur):
    """Sum exp((blur s)^2 / 2 - delay s) / s * inv(inv(D1) - far D2 near) over s = point + j shift.

    D1 and D2 are the diagonal matrices exp(-s down) and exp(-s up). The shifts are evenly spaced.
    The result is (delays, points, p, p).
    """
    cdef Py_ssize_t p = down.shape[0], m = up.shape[0], count = delays.shape[0], point, alias, i, j, k
    result = np.zeros((count, points.shape[0], p, p), complex)
    if shifts.shape[0] == 0:
        return result
    lags = np.concatenate([np.negative(down), up])
    cdef const double[::1] lag = lags
    cdef const cplx[:, ::1] turns = np.exp(-1j * np.outer(shifts, lags))
    cdef const cplx[:, ::1] window = np.exp(-0.5 * (blur * np.asarray(shifts)[:, None]) ** 2
                                            - 1j * np.outer(shifts, delays))
    cdef double spacing = shifts[1] - shifts[0] if shifts.shape[0] > 1 else 0
    cdef cplx[:, :, :, ::1] out = result
    cdef cplx[::1] work = np.zeros(2 * p * p + p + m, complex)
    cdef cplx* a = &work[0]
    cdef cplx* b = a + p * p
    cdef cplx* phase = b + p * p
    cdef cplx* total
    cdef cplx s, weight, ratio, factor
    with nogil:
        for point in range(points.shape[0]):
            s = points[point]
            for i in range(p + m):
                phase[i] = exponential(times(-lag[i], s))
            weight = exponential(s * make(0.5 * blur * blur * s.real,
                                          blur * blur * (0.5 * s.imag + shifts[0])))
            ratio = exponential(s * make(0, blur * blur * spacing))
            for alias in range(shifts.shape[0]):
                factor = weight * inverse(make(s.real, s.imag + shifts[alias]))
                weight = weight * ratio
                for i in range(p * p):
                    a[i] = 0
                    b[i] = 0
                for i in range(p):
                    a[i * p + i] = phase[i] * turns[alias, i]
                    b[i * p + i] = factor
                for k in range(m):
                    factor = phase[p + k] * turns[alias, p + k]
                    for i in range(p):
                        for j in range(p):
                            a[i * p + j] = a[i * p + j] - times(far[i, k] * near[k, j], factor)
                eliminate(a, b, p, p)
                for k in range(count):
                    total = &out[k, point, 0, 0]
                    for i in range(p * p):
                        total[i] = total[i] + window[alias, k] * b[i]
            for k in range(count):
                total, factor = &out[k, point, 0, 0], exponential(times(-delays[k], s))
                for i in range(p * p):
                    total[i] = total[i] * factor
    return result
