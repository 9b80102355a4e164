"""The hook through which faults can be injected on the host's side of a link."""


cdef class FaultHook:
    """Changes nothing. A compiled subclass is called on the loop's thread, in the order of the ticks."""

    cdef bint sample(self, uint64_t tick, double* y) noexcept nogil:
        """Edit the measurement of `tick`, or return False to lose its sample."""
        return True

    cdef size_t command(self, uint64_t tick, uint8_t* frame, size_t size, size_t room) noexcept nogil:
        """Edit the frame that answers `tick`, and return how many bytes to send, at most `room`.

        Returning 0 loses the command. To delay one, keep its bytes and return them from a later call.
        """
        return size
