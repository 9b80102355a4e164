# distutils: define_macros = CYTHON_CCOMPLEX=0
"""The work that objective.py does at each frequency.

The controller is K = D + sum of residue_k / (q - pole_k). The first points have a plant, the others do not.
"""

import numpy as np

from offline_design.plant.response._complex cimport cplx, inverse


cdef inline void multiply(
    cplx* out, const cplx* a, const cplx* b, Py_ssize_t rows, Py_ssize_t inner, Py_ssize_t columns
) noexcept nogil:
    cdef Py_ssize_t i, j, k
    cdef cplx total
    if rows * inner * columns == 1:
        out[0] = a[0] * b[0]
        return
    for i in range(rows):
        for j in range(columns):
            total = 0
            for k in range(inner):
                total = total + a[i * inner + k] * b[k * columns + j]
            out[i * columns + j] = total


def controller_response(const cplx[::1] q, const cplx[::1] poles, const cplx[:, ::1] residues,
                        const double[::1] D):
    """K at each q as a flat row, its characteristic polynomial, and each 1 / (q - pole)."""
    cdef Py_ssize_t point, k, i, size = D.shape[0]
    results = (np.empty((q.shape[0], size), complex), np.empty(q.shape[0], complex),
               np.empty((q.shape[0], poles.shape[0]), complex))
    cdef cplx[:, ::1] K = results[0], resolvents = results[2]
    cdef cplx[::1] polynomial = results[1]
    cdef cplx gap, product, resolvent
    with nogil:
        for point in range(q.shape[0]):
            product = 1
            for i in range(size):
                K[point, i] = D[i]
            for k in range(poles.shape[0]):
                gap = q[point] - poles[k]
                product = product * gap
                resolvent = inverse(gap)
                resolvents[point, k] = resolvent
                for i in range(size):
                    K[point, i] = K[point, i] + resolvent * residues[k, i]
            polynomial[point] = product
    return results


def density(const cplx[:, :, ::1] U, const cplx[:, :, ::1] Ruu, const cplx[:, :, ::1] Syy,
            const cplx[:, :, ::1] Ruy, const double[::1] R0):
    """The density of samples.py, and G = Ruu U Syy + Ruy, half of its slope."""
    cdef Py_ssize_t point, i, n_u = U.shape[1], n_y = U.shape[2]
    results = np.empty(R0.shape[0]), np.empty((R0.shape[0], n_u, n_y), complex)
    cdef double[::1] out = results[0]
    cdef cplx[:, :, ::1] slopes = results[1]
    cdef cplx[::1] work = np.empty(n_u * n_y, complex)
    cdef cplx* G
    cdef cplx both, u
    cdef double total
    with nogil:
        for point in range(R0.shape[0]):
            G, total = &slopes[point, 0, 0], R0[point]
            multiply(&work[0], &Ruu[point, 0, 0], &U[point, 0, 0], n_u, n_u, n_y)
            multiply(G, &work[0], &Syy[point, 0, 0], n_u, n_y, n_y)
            for i in range(n_u * n_y):
                G[i] = G[i] + (&Ruy[point, 0, 0])[i]
                both, u = G[i] + (&Ruy[point, 0, 0])[i], (&U[point, 0, 0])[i]
                total += u.real * both.real + u.imag * both.imag
            out[point] = max(total, 1e-300)
    return results


def products(const cplx[:, :, ::1] left, const cplx[:, :, ::1] right):
    """The products of two stacks of small matrices."""
    cdef Py_ssize_t point, rows = left.shape[1], inner = left.shape[2], columns = right.shape[2]
    result = np.empty((left.shape[0], rows, columns), complex)
    cdef cplx[:, :, ::1] out = result
    with nogil:
        for point in range(left.shape[0]):
            multiply(&out[point, 0, 0], &left[point, 0, 0], &right[point, 0, 0], rows, inner, columns)
    return result
