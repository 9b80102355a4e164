from libc.stdint cimport int64_t, uint64_t


cdef extern from "runtime/realtime/_histogram.h" nogil:
    enum: HISTOGRAM_BUCKETS

    ctypedef struct histogram:
        uint64_t count
        int64_t max_ns
        uint64_t buckets[HISTOGRAM_BUCKETS]

    void histogram_add(histogram* h, int64_t ns)
    int64_t histogram_edge_ns(int bucket)


cdef class Histogram:
    cdef histogram data
