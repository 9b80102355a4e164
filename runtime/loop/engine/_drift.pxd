from libc.stdint cimport int64_t


cdef enum:
    BLOCKS = 64
    FEWEST_BLOCKS = 3


cdef struct arrival_t:
    int64_t tick
    double time_ns


cdef class Drift:
    cdef double period_ns  # the board's, by this PC's clock
    cdef bint known
    cdef arrival_t grid  # when a tick would have come, to judge by the promptest recent samples
    cdef arrival_t promptest[BLOCKS]  # of each block of ticks, in a ring
    cdef int64_t block_ticks, block_end, blocks

    cdef int64_t lateness_ns(self, int64_t tick, int64_t time_ns) noexcept nogil
    cdef void follow(self, arrival_t arrival) noexcept nogil
    cdef double behind_ns(self, arrival_t arrival, arrival_t other) noexcept nogil
