# What the loop tells other threads: a record of each tick, events, and its status.
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint64_t

from runtime.compensator.kernels._stepper cimport MAX_CHANNELS

import numpy as np


# Why the loop stopped or left the armed state. Logs store the names; new ones go at the end, because a
# plant side is told a fault as 128 plus its number.
cpdef enum Stop:
    NONE
    DONE
    STOPPED
    DISARMED
    INTERRUPTED
    TERMINATED
    TERMINAL_CLOSED
    Y_OUT_OF_RANGE
    Y_NOT_FINITE
    U_NOT_FINITE
    TOO_MANY_MISSED
    MISSED_IN_A_ROW
    WATCHDOG
    PLANT_SIDE_FAULT
    BOARD_RESET
    LINK_LOST
    LINK_SILENT
    LOG_FAILED


cpdef enum Event:
    ARMED
    SAFE
    SET_POINT
    SWAP
    STOP


# As runtime.log.layout.Flag.
cdef enum:
    LOST = 1
    MISSED = 2
    LIMITED = 4
    SKIPPED = 8
    HELD = 16
    CLEARED = 32


# As runtime.log.layout.record_dtype: y, demand, u, applied and the reference follow, as doubles.
cdef struct record_t:
    uint64_t tick
    int64_t time_ns
    float wakeup_us
    float compute_us
    float round_trip_us
    uint16_t flags
    uint8_t state
    uint8_t spare


cdef struct signals_t:
    double* y
    double* demand
    double* u
    double* applied
    double* r


cdef inline signals_t signals_of(record_t* record, int n_y, int n_u) noexcept nogil:
    cdef double* y = <double*> (record + 1)
    return signals_t(y, y + n_y, y + n_y + n_u, y + n_y + 2 * n_u, y + n_y + 3 * n_u)


cdef struct event_t:
    uint64_t tick  # the first that it bears on
    int64_t time_ns
    uint64_t order  # how many orders had been served
    int32_t kind
    int32_t reason
    int64_t detail  # safe: the channel or the plant side's code; swap: the tick it was warmed from
    double values[MAX_CHANNELS]


EVENT = np.dtype(
    [
        ("tick", "u8"),
        ("time_ns", "i8"),
        ("order", "u8"),
        ("kind", "i4"),
        ("reason", "i4"),
        ("detail", "i8"),
        ("values", "f8", MAX_CHANNELS),
    ]
)


cdef struct status_t:
    int64_t state, reason, detail, plant_state, plant_reason
    int64_t ticks, missed, lost, skipped, held, limited, longest_miss, trips
    int64_t frames, damaged, stale, unsent


STATUS = np.dtype(
    [
        (name, "i8")
        for name in (
            *("state", "reason", "detail", "plant_state", "plant_reason"),
            *("ticks", "missed", "lost", "skipped", "held", "limited", "longest_miss", "trips"),
            *("frames", "damaged", "stale", "unsent"),
        )
    ]
)

assert EVENT.itemsize == sizeof(event_t) and STATUS.itemsize == sizeof(status_t)
