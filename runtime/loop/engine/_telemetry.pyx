# distutils: sources = runtime/realtime/_os.c
"""What the loop tells other threads: a record of each tick, events, its status and its timing."""

from libc.math cimport NAN
from libc.string cimport memcpy, memset

from runtime.loop.engine._ring cimport ring_full, ring_publish
from runtime.realtime._os cimport os_now_ns
from runtime.realtime._timing cimport histogram_add

import numpy as np

EVENTS_KEPT = 2000
STATUSES_KEPT = 60

EVENT = np.dtype(
    [
        ("tick", "u8"),
        ("time_ns", "i8"),
        ("request", "u8"),
        ("kind", "i4"),
        ("reason", "i4"),
        ("detail", "i8"),
        ("values", "f8", MAX_CHANNELS),
    ]
)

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


cdef inline float add_duration(Histogram histogram, int64_t ns) noexcept nogil:
    """Count a duration, and give it in microseconds. A negative one was not measured."""
    if ns < 0:
        return NAN
    histogram_add(&histogram.data, ns)
    return ns / 1e3


cdef class Telemetry:
    """The loop's thread alone publishes, and never waits. Any thread may read."""

    def __init__(self, record_dtype, history):
        self.records = Ring(record_dtype, history)
        self.events, self.statuses = Ring(EVENT, EVENTS_KEPT), Ring(STATUS, STATUSES_KEPT)
        self.wakeup, self.compute, self.round_trip = Histogram(), Histogram(), Histogram()
        self.late_round_trip = Histogram()

    cdef record_t* next_record(self) noexcept nogil:
        """The slot for a tick to fill in. Readers see it after `publish_record`."""
        return <record_t*> self.records.next_slot()

    cdef void publish_record(
        self, record_t* record, int64_t wakeup_ns, int64_t compute_ns, int64_t round_trip_ns
    ) noexcept nogil:
        record.wakeup_us = add_duration(self.wakeup, wakeup_ns)
        record.compute_us = add_duration(self.compute, compute_ns)
        record.round_trip_us = add_duration(self.round_trip, round_trip_ns)
        ring_publish(&self.records.data)

    cdef void publish_status(self, const status_t* status) noexcept nogil:
        memcpy(self.statuses.next_slot(), status, sizeof(status_t))
        ring_publish(&self.statuses.data)

    cdef void publish_state(self, Event kind, int64_t tick, Stop reason, int64_t detail) noexcept nogil:
        cdef event_t* event = self.next_event(kind, tick)
        event.reason, event.detail = reason, detail
        ring_publish(&self.events.data)

    cdef void publish_set_point(self, int64_t tick, const double* r, bint scheduled) noexcept nogil:
        cdef event_t* event = self.next_event(SET_POINT, tick)
        event.detail = scheduled
        memcpy(event.values, r, sizeof(event.values))
        ring_publish(&self.events.data)

    cdef void publish_swap(self, int64_t tick, int64_t warmed_from, uint64_t request) noexcept nogil:
        cdef event_t* event = self.next_event(SWAP, tick)
        event.detail, event.request = warmed_from, request
        ring_publish(&self.events.data)

    cdef event_t* next_event(self, Event kind, int64_t tick) noexcept nogil:
        cdef event_t* event = <event_t*> self.events.next_slot()
        memset(event, 0, sizeof(event_t))
        event.kind, event.tick, event.time_ns = kind, tick, os_now_ns()
        return event

    cdef bint recorder_lags(self) noexcept nogil:
        """Whether one more tick could overwrite something that is not yet in the log."""
        return ring_full(&self.records.data) or ring_full(&self.events.data)
