from libc.stdint cimport int64_t, uint8_t, uint64_t

from firmware_bridge.wire._wire cimport WIRE_MAX_FRAME


cdef enum:
    TO_HOST
    TO_PLANT

cdef enum Kind:
    NOISE, BIAS, QUANTISATION, STUCK, DROPOUT
    SATURATION, LAG, DEAD_ZONE, GAIN, FAILURE, DEAD_TIME, DISTURBANCE
    AT_THE_PORT  # the emulator's server plays these itself
    LOSS, CORRUPTION, DELAY, JITTER, BAUD_LIMIT, DISCONNECTION, HANG_UP

cdef enum Arrival:
    ARRIVED, DAMAGED, VANISHED

cdef struct Channel:
    int index
    double a, b
    double memory  # NaN until the fault has seen the signal

cdef struct Fault:
    Kind kind
    int64_t start, end
    uint64_t stream
    double amount
    int directions  # a bit for each
    bint reported
    int n_channels
    Channel* channels

cdef struct Fate:
    bint lost, damaged
    double due

cdef struct Frame:
    double due
    int size
    uint8_t bytes[WIRE_MAX_FRAME]

cdef struct Line:
    Frame* frames
    int head, count
    double busy_until, last_due


cdef inline double handover_reach(int latency) noexcept nogil:
    # In virtual time, the commands due within this much of tick k reach the plant side during it. With no
    # latency they act at once, so the nearest tick is the fairest.
    return 1 if latency else 0.5


cdef class Injector:
    # Times are in ticks, from any origin. One thread owns an injector.
    cdef Fault* faults
    cdef int count
    cdef Line lines[2]
    cdef readonly bint on_link, reports
    cdef readonly double longest_dead_time
    cdef public int request_bytes  # what else travels to the plant side with each command

    cdef void rewind(self) noexcept nogil
    # Edits y. False if there is no sample.
    cdef bint sense(self, int64_t tick, double* y) noexcept nogil
    # Passes u through the actuator faults that are, or are not, reported.
    cdef void actuate(self, int64_t tick, bint reported, double* u) noexcept nogil
    cdef double dead_time(self, int64_t tick) noexcept nogil
    # Adds to (u, what is added to the far waves, what is added to xi').
    cdef void disturb(self, int64_t tick, double* inputs) noexcept nogil
    # Whether a DISCONNECTION or a HANG_UP acts.
    cdef bint suffers(self, Kind kind, int64_t tick) noexcept nogil
    # What the link does to a frame that sets out `now`. `frame` may be NULL.
    cdef Fate carry(self, int direction, int64_t tick, double now, uint8_t* frame, int size) noexcept nogil
    # For callers that cannot keep a sample waiting: its answer sets out at `due` instead.
    cdef Arrival carry_sample(self, int64_t tick, uint8_t* frame, int size, double* due) noexcept nogil
    # As `carry`, and the frame waits until `take` finds it due. `take` returns its size, or 0.
    cdef void put(self, int direction, int64_t tick, double now, uint8_t* frame, int size) noexcept nogil
    cdef void enqueue(self, int direction, double due, const uint8_t* frame, int size) noexcept nogil
    cdef int take(self, int direction, double now, uint8_t* frame) noexcept nogil
    cdef double next_due(self) noexcept nogil
