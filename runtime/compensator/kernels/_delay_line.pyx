# distutils: sources = runtime/compensator/kernels/_fir.c
# cython: initializedcheck=False
"""The stepper of the delay-line realisation. Its equations are at the top of delay_line.py."""

cimport cython
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memmove, memset

from runtime.compensator.kernels._stepper cimport BRIDGED_TICKS, MAX_CHANNELS, Stepper, fpu_flush, fpu_restore

import numpy as np

from runtime.compensator.kernels._stepper import aligned_zeros, kernel_name


cdef extern from "runtime/compensator/kernels/_fir.h" nogil:
    enum:
        FIR_ROWS
        FIR_BLOCK
        FIR_HEAD

    ctypedef struct fir_bank:
        ptrdiff_t groups, channels, lags, newest
        int wide
        const double* taps
        double* rings
        double* sums

    void fir_clear(fir_bank* bank)
    void fir_push(fir_bank* bank, const double* samples, double* outputs)
    const double* fir_past(const fir_bank* bank, ptrdiff_t channel)


cdef inline void add_product(
    double* out, const double[:, ::1] matrix, const double* vector
) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double total
    for i in range(matrix.shape[0]):
        total = out[i]
        for j in range(matrix.shape[1]):
            total += matrix[i, j] * vector[j]
        out[i] = total


@cython.final
cdef class DelayLineStepper(Stepper):
    """Steps a `runtime.compensator.delay_line.DelayLine`, which has checked the shapes of its arrays."""

    cdef readonly str kernel
    cdef fir_bank bank
    cdef const double[:, ::1] D, D_q, A, B, C
    cdef double[::1] taps, rings, sums, queue, modes
    cdef double ready[2 * MAX_CHANNELS]  # u but for its share of this tick's y, then the expected y
    cdef double innovation[MAX_CHANNELS]  # the last y less the expected one
    cdef Py_ssize_t lags, n_modes, lost

    def __cinit__(self, form):
        self.n_y, self.n_u, self.n_r, self.latency = form.n_y, form.n_u, 0, form.latency
        self.D, self.D_q, self.A, self.B, self.C = form.D, form.D_q, form.A, form.B, form.C
        self.lags, self.n_modes = len(form.taps), len(form.A)
        self.queue = np.zeros((self.latency + 1) * self.n_u)
        self.modes = np.zeros(2 * self.n_modes + 1)  # the state, then room for the next

        channels = self.n_y + self.n_u
        groups = (channels + FIR_ROWS - 1) // FIR_ROWS
        lags = max(FIR_HEAD, (self.lags + FIR_BLOCK - 1) // FIR_BLOCK * FIR_BLOCK)
        padded = np.pad(form.taps, [(0, lags - self.lags), (0, groups * FIR_ROWS - channels), (0, 0)])
        packed = aligned_zeros(padded.size)
        packed[:] = padded.reshape(lags, groups, FIR_ROWS, channels).transpose(1, 3, 0, 2).ravel()
        self.taps = packed
        self.rings = aligned_zeros(2 * channels * lags)
        self.sums = aligned_zeros(2 * groups * FIR_ROWS * FIR_BLOCK)
        self.kernel = kernel_name()
        self.bank = fir_bank(
            groups, channels, lags, 0, self.kernel == "avx2", &self.taps[0], &self.rings[0], &self.sums[0]
        )

    @property
    def past(self):
        """A copy of the remembered [y; applied], newest first, as (lags, n_y + n_u)."""
        rings = np.asarray(self.rings).reshape(self.bank.channels, -1)
        end = self.bank.lags + self.bank.newest
        return rings[:, end:end - self.lags:-1].T.copy()

    @property
    def state(self):
        """A copy of the ODE's state."""
        return np.array(self.modes)[:self.n_modes]

    cdef inline void sample(self, const double* y, double* taken) noexcept nogil:
        """y, or what stands in for it."""
        cdef int i
        for i in range(self.n_y):
            taken[i] = y[i] if y != NULL else self.ready[self.n_u + i] + self.innovation[i]

    cdef void output(self, const double* y, const double* r, double* u) noexcept nogil:
        cdef double taken[MAX_CHANNELS]
        cdef uint64_t mode = fpu_flush()
        self.sample(y, taken)
        memcpy(u, self.ready, self.n_u * sizeof(double))
        add_product(u, self.D, taken)
        fpu_restore(mode)

    cdef void advance(
        self, const double* y, const double* r, const double* applied, const double* commanded
    ) noexcept nogil:
        cdef double samples[2 * MAX_CHANNELS]
        cdef double* queue = &self.queue[0]
        cdef int i, n_y = self.n_y, n_u = self.n_u
        cdef uint64_t mode = fpu_flush()
        memcpy(queue + self.latency * n_u, commanded, n_u * sizeof(double))
        self.sample(y, samples)
        self.lost = min(self.lost + 1, <Py_ssize_t> BRIDGED_TICKS) if y == NULL else 0
        for i in range(n_y):
            self.innovation[i] = samples[i] - self.ready[n_u + i] if self.lost < BRIDGED_TICKS else 0.0
        memcpy(samples + n_y, applied if applied != NULL else queue, n_u * sizeof(double))
        memmove(queue, queue + n_u, self.latency * n_u * sizeof(double))
        self.absorb_oldest()
        fir_push(&self.bank, samples, self.ready)
        add_product(self.ready, self.C, &self.modes[0])
        add_product(self.ready, self.D_q, queue)
        fpu_restore(mode)

    cdef void absorb_oldest(self) noexcept nogil:
        """Steps the ODE, driven by the samples that are about to leave the taps."""
        cdef double oldest[2 * MAX_CHANNELS]
        cdef double* state = &self.modes[0]
        cdef double* following = state + self.n_modes
        cdef Py_ssize_t channel
        for channel in range(self.bank.channels):
            oldest[channel] = fir_past(&self.bank, channel)[1 - self.lags]
        memset(following, 0, self.n_modes * sizeof(double))
        add_product(following, self.A, state)
        add_product(following, self.B, oldest)
        memcpy(state, following, self.n_modes * sizeof(double))

    cdef void expected(self, double* y) noexcept nogil:
        memcpy(y, self.ready + self.n_u, self.n_y * sizeof(double))

    cdef void clear(self) noexcept nogil:
        fir_clear(&self.bank)
        memset(self.ready, 0, sizeof(self.ready))
        memset(self.innovation, 0, sizeof(self.innovation))
        self.lost = 0
        self.queue[:] = 0.0
        self.modes[:] = 0.0
