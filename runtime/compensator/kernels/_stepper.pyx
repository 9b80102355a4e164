# distutils: sources = runtime/compensator/kernels/_tiles.c
# cython: initializedcheck=False
"""The interface between a compensator and the loop, and its state-space and set-point implementations."""

import os

import numpy as np

from runtime.errors import InputError


cdef extern from "runtime/compensator/kernels/_tiles.h" nogil:
    enum:
        TILE_ROWS
        TILE_COLUMNS
    void tiles_portable(const tiles_t* matrix, const double* vector, double* out)
    tiles_product_t tiles_avx2()


def kernel_name():
    """The kernel that a new stepper takes: "avx2", or "portable" if the CPU or PDELOOP_KERNEL says so."""
    wanted = os.environ.get("PDELOOP_KERNEL") or "auto"
    if wanted not in ("auto", "portable"):
        raise InputError(f"PDELOOP_KERNEL={wanted}: is not a kernel; set it to portable or auto")
    return "avx2" if wanted == "auto" and tiles_avx2() != NULL else "portable"


def aligned_zeros(size):
    """A vector of zeros that starts on a cache line."""
    raw = np.zeros(size + 8)
    return raw[(-raw.ctypes.data % 64) // 8:][:size]


cdef inline void copy(double* target, const double* source, int count) noexcept nogil:
    cdef int i
    for i in range(count):
        target[i] = source[i]


cdef inline void add_product(
    double* out, const double* matrix, const double* vector, int rows, int columns
) noexcept nogil:
    cdef int i, j
    cdef double total
    for i in range(rows):
        total = out[i]
        for j in range(columns):
            total += matrix[i * columns + j] * vector[j]
        out[i] = total


cdef const double[::1] flat(matrix, shape):
    """The entries of `matrix`, checked against the shape that a kernel will assume, and never empty."""
    if np.shape(matrix) != shape:
        raise ValueError(f"a matrix has shape {np.shape(matrix)}, not {shape}")
    return np.append(np.asarray(matrix, dtype=float), 0.0)


cdef class Stepper:
    """One realisation of a compensator, with its state. The methods are described in _stepper.pxd."""

    cdef void output(self, const double* y, const double* r, double* u) noexcept nogil:
        pass

    cdef void advance(
        self, const double* y, const double* r, const double* applied, const double* commanded
    ) noexcept nogil:
        pass

    cdef void expected(self, double* y) noexcept nogil:
        pass

    cdef void clear(self) noexcept nogil:
        pass

    def reset(self):
        """Return to rest."""
        self.clear()


include "_stepper_state_space.pxi"
include "_stepper_reference.pxi"
include "_stepper_run.pxi"
