from libc.stdint cimport uint8_t, uint64_t


cdef class FaultHook:
    cdef bint sample(self, uint64_t tick, double* y) noexcept nogil
    cdef size_t command(self, uint64_t tick, uint8_t* frame, size_t size, size_t room) noexcept nogil
