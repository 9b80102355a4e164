"""The limiter of firmware_bridge/csrc/pdl_limiter.h, for many ticks at once."""

import numpy as np


def limit(demand, last, last_unmissed, missed, step, low, high):
    """`pdl_limit` on each tick and channel.

    The first three arrays have a row for each tick, `missed` has an entry for each tick, and the limits
    have one for each channel.
    """
    result = np.array(demand, float)
    cdef double[:, :] u = result
    cdef const double[:, :] before = np.broadcast_to(last, result.shape)
    cdef const double[:, :] unmissed = np.broadcast_to(last_unmissed, result.shape)
    cdef const unsigned char[:] is_missed = np.broadcast_to(missed, len(result)).astype(np.uint8)
    cdef const double[:, :] limits = np.broadcast_to(np.array([step, low, high], float), (3, u.shape[1]))
    cdef Py_ssize_t k, i
    for k in range(u.shape[0]):
        for i in range(u.shape[1]):
            u[k, i] = pdl_limit(
                u[k, i], before[k, i], unmissed[k, i], is_missed[k], limits[0, i], limits[1, i], limits[2, i]
            )
    return result
