from libc.stdint cimport uint64_t


cdef extern from "runtime/loop/engine/_ring.h" nogil:
    ctypedef struct ring:
        char* slots
        size_t slot_size
        uint64_t capacity
        uint64_t written
        uint64_t kept

    uint64_t load_acquire(const uint64_t* word)
    void store_release(uint64_t* word, uint64_t value)
    void* ring_slot(const ring* r, uint64_t index)
    void ring_publish(ring* r)
    uint64_t ring_oldest(const ring* r)
    bint ring_full(const ring* r)


cdef class Ring:
    cdef ring data
    cdef object storage

    cdef void* next_slot(self) noexcept nogil
