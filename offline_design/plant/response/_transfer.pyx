# distutils: define_macros = CYTHON_CCOMPLEX=0
"""Kernels of the frequency domain: an oscillatory Magnus integrator, small solves, and flow graphs.

Cython's own complex arithmetic is inlined, where C99's calls a library function that looks for infinities.
"""

cimport cython

import numpy as np

from libc.math cimport log

from offline_design.plant.response._complex cimport cplx, exponential, inverse, make, size, times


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
    """Carry `start` through every step, for each point s. magnus.py makes the tables."""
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


cdef enum:
    PIVOT, CHECKED_PIVOT, SCALE, ADD  # as in flow_graph.py


@cython.final
cdef class Elimination:
    """A fixed order of elimination, which flow_graph.py works out. Register r starts as weights[r] times
    values[sources[r]], and the last `n_results` registers end as the transfer matrix."""

    cdef const int[:, ::1] steps
    cdef const int[::1] sources
    cdef const double[::1] weights, floors
    cdef Py_ssize_t n_results

    def __init__(self, steps, sources, weights, floors, n_results):
        self.steps, self.sources, self.weights, self.floors = steps, sources, weights, floors
        self.n_results = n_results

    cdef inline bint run(self, const cplx* values, cplx* edge, cplx* product, double* scale) noexcept nogil:
        """The determinant is `product` exp(`scale`). Returns whether every pivot was large enough."""
        cdef Py_ssize_t k
        cdef const int* step
        cdef cplx pivot
        cdef bint sound = True
        for k in range(self.sources.shape[0]):
            edge[k] = times(self.weights[k], values[self.sources[k]])
        product[0], scale[0] = 1, 0
        for k in range(self.steps.shape[0]):
            step = &self.steps[k, 0]
            if step[0] == ADD:
                edge[step[1]] = edge[step[1]] + edge[step[2]] * edge[step[3]]
            elif step[0] == SCALE:
                edge[step[1]] = edge[step[1]] * edge[step[2]]
            else:
                pivot = values[step[2]] - edge[step[1]]
                if step[0] == CHECKED_PIVOT:
                    sound &= size(pivot) > 1e-5 * size(edge[step[1]]) + self.floors[step[3]]
                edge[step[1]], product[0] = inverse(pivot), product[0] * pivot
                if size(product[0]) > 1e60 or 0 < size(product[0]) < 1e-60:
                    scale[0] += log(size(product[0]))
                    product[0] = times(1 / size(product[0]), product[0])
        return sound

    def solve(self, const cplx[:, ::1] values):
        """For each row of `values`: a logarithm of the determinant, the results, and if they are sound."""
        cdef Py_ssize_t count = values.shape[0], first = self.sources.shape[0] - self.n_results, point, k
        arrays = np.empty(count, complex), np.empty(count), np.empty((count, self.n_results), complex)
        flags = np.empty(count, np.uint8)
        cdef cplx[::1] products = arrays[0], edge = np.empty(self.sources.shape[0], complex)
        cdef double[::1] scales = arrays[1]
        cdef cplx[:, ::1] results = arrays[2]
        cdef unsigned char[::1] sound = flags
        with nogil:
            for point in range(count):
                sound[point] = self.run(&values[point, 0], &edge[0], &products[point], &scales[point])
                for k in range(self.n_results):
                    results[point, k] = edge[first + k]
        return np.log(arrays[0]) + arrays[1], arrays[2], flags.view(bool)

    def fold(self, const cplx[::1] points, const double[::1] shifts, const double[::1] lags,
             const double[::1] delays, double blur):
        """Sum exp((blur s)^2 / 2 - delay s) / s times the results for the values [1, exp(-s lags)].

        s is point + j shift, and the shifts are evenly spaced. The sums are (delays, points, results).
        """
        cdef Py_ssize_t n = lags.shape[0], count = delays.shape[0], point, alias, i, k
        sums = np.zeros((count, points.shape[0], self.n_results), complex)
        if shifts.shape[0] == 0:
            return sums
        cdef const cplx[:, ::1] turns = np.exp(-1j * np.outer(shifts, lags))
        cdef const cplx[:, ::1] window = np.exp(-0.5 * (blur * np.asarray(shifts)[:, None]) ** 2
                                                - 1j * np.outer(shifts, delays))
        cdef double spacing = shifts[1] - shifts[0] if shifts.shape[0] > 1 else 0, scale
        cdef cplx[:, :, ::1] out = sums
        cdef cplx[::1] phase = np.empty(n, complex), values = np.ones(n + 1, complex)
        cdef cplx[::1] edge = np.empty(self.sources.shape[0], complex)
        cdef cplx* results = &edge[self.sources.shape[0] - self.n_results]
        cdef cplx s, weight, ratio, factor, share, product
        with nogil:
            for point in range(points.shape[0]):
                s = points[point]
                for i in range(n):
                    phase[i] = exponential(times(-lags[i], s))
                weight = exponential(s * make(0.5 * blur * blur * s.real,
                                              blur * blur * (0.5 * s.imag + shifts[0])))
                ratio = exponential(s * make(0, blur * blur * spacing))
                for alias in range(shifts.shape[0]):
                    factor = weight * inverse(make(s.real, s.imag + shifts[alias]))
                    weight = weight * ratio
                    for i in range(n):
                        values[i + 1] = phase[i] * turns[alias, i]
                    self.run(&values[0], &edge[0], &product, &scale)
                    for k in range(count):
                        share = factor * window[alias, k]
                        for i in range(self.n_results):
                            out[k, point, i] = out[k, point, i] + share * results[i]
                for k in range(count):
                    factor = exponential(times(-delays[k], s))
                    for i in range(self.n_results):
                        out[k, point, i] = out[k, point, i] * factor
        return sums
