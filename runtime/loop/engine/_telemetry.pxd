from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint64_t

from runtime.compensator.kernels._stepper cimport MAX_CHANNELS
from runtime.loop.engine._ring cimport Ring
from runtime.realtime._timing cimport Histogram


# Why the loop stopped or left the armed state. Logs store the names; new ones go at the end, because a
# plant side is told a fault as WIRE_FIRST_HOST_FAULT plus its number. pdl_codec.h names those codes.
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
    uint64_t request  # swap: how many requests had been served before it
    int32_t kind
    int32_t reason
    int64_t detail  # safe: the channel or the plant side's code; swap: the tick it was warmed from
    double values[MAX_CHANNELS]  # set point: the new one


cdef struct status_t:
    int64_t state, reason, detail, plant_state, plant_reason
    int64_t ticks, missed, lost, skipped, held, limited, longest_miss, trips
    int64_t frames, damaged, stale, unsent


cdef class Telemetry:
    cdef readonly Ring records, events, statuses
    cdef readonly Histogram wakeup, compute, round_trip
    cdef readonly Histogram late_round_trip  # those of round_trip that no record has

    cdef record_t* next_record(self) noexcept nogil
    cdef void publish_record(
        self, record_t* record, int64_t wakeup_ns, int64_t compute_ns, int64_t round_trip_ns
    ) noexcept nogil
    cdef void publish_status(self, const status_t* status) noexcept nogil
    cdef void publish_state(self, Event kind, int64_t tick, Stop reason, int64_t detail) noexcept nogil
    cdef void publish_set_point(self, int64_t tick, const double* r, bint scheduled) noexcept nogil
    cdef void publish_swap(self, int64_t tick, int64_t warmed_from, uint64_t request) noexcept nogil
    cdef event_t* next_event(self, Event kind, int64_t tick) noexcept nogil
    cdef bint recorder_lags(self) noexcept nogil
