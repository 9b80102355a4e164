"""The lock-free ring of _ring.h, as an object that owns its memory."""

from libc.stdint cimport UINT64_MAX, uint8_t, uint64_t
from libc.string cimport memcpy

import numpy as np


cdef class Ring:
    """The newest records of one dtype, numbered from 0. The loop writes, and any thread may read."""

    def __init__(self, dtype, uint64_t least):
        self.data.capacity = 4
        while self.data.capacity <= least:
            self.data.capacity *= 2
        self.storage = np.empty(self.data.capacity, dtype)
        cdef uint8_t[::1] raw = self.storage.view(np.uint8)
        raw[:] = 0  # faults the pages in now, not in the loop
        self.data.slots = <char*> &raw[0]
        self.data.slot_size = self.storage.itemsize
        self.data.kept = UINT64_MAX

    cdef void* next_slot(self) noexcept nogil:
        return ring_slot(&self.data, self.data.written)

    @property
    def written(self):
        """How many records there have been."""
        return load_acquire(&self.data.written)

    def keep_from(self, index):
        """Ask a lockstep loop to wait rather than overwrite record `index`; None withdraws the request."""
        store_release(&self.data.kept, UINT64_MAX if index is None else index)

    def read(self, uint64_t start, uint64_t stop=UINT64_MAX):
        """The number of the first record, and a copy of those from `start` up to `stop` that still exist."""
        stop = min(stop, load_acquire(&self.data.written))
        start = min(max(start, ring_oldest(&self.data)), stop)
        copy = np.empty(stop - start, self.storage.dtype)
        cdef uint8_t[::1] raw = copy.view(np.uint8)
        cdef size_t size = self.data.slot_size
        cdef uint64_t index, first
        for index in range(start, stop):
            memcpy(&raw[(index - start) * size], ring_slot(&self.data, index), size)
        first = min(max(start, ring_oldest(&self.data)), stop)
        return first, copy[first - start:]
