"""Complex arithmetic that the kernels of the frequency domain inline."""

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
