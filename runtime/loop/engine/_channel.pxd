from libc.stdint cimport int64_t, uint8_t, uint16_t

from firmware_bridge.wire cimport _wire as wire
from runtime.compensator.kernels._stepper cimport MAX_CHANNELS
from runtime.loop.engine._hooks cimport FaultHook
from runtime.loop.engine._telemetry cimport Stop


cdef enum:
    WINDOW = 2048  # ticks that can be under way: more than the longest latency
    READ_SIZE = 4096
    COMMAND_ROOM = 4 * 256
    OUTBOX_SIZE = 4096


cdef struct sample_t:
    int64_t tick
    int64_t time_ns
    uint16_t round_trip_us
    uint8_t flags
    uint8_t measured  # 0 for a GAP
    uint8_t armed  # taken after the latest ARM had arrived
    float values[2 * MAX_CHANNELS]


cdef class Channel:
    cdef int fd
    cdef FaultHook hook  # or None
    cdef Stop fault  # LINK_LOST or BOARD_RESET: the session is over
    cdef wire.wire_host host
    cdef wire.wire_decoder decoder
    cdef int64_t newest  # the tick of the newest sample
    cdef sample_t samples[WINDOW]
    cdef uint8_t outbox[OUTBOX_SIZE]
    cdef size_t queued
    cdef int64_t unsent  # writes that the port did not take whole
    cdef readonly int64_t empty_reads  # as Port.empty_reads

    cdef uint8_t* outbox_end(self) noexcept nogil
    cdef void queue_tick(self, int64_t tick) noexcept nogil
    cdef void queue_arm(self) noexcept nogil
    cdef void queue_stop(self, uint8_t reason) noexcept nogil
    cdef void queue_command(self, int64_t tick, int latency, const double* u) noexcept nogil
    cdef void flush(self) noexcept nogil

    cdef bint receive(self, int64_t deadline_ns) noexcept nogil
    cdef void drain(self) noexcept nogil
    cdef void decode(self, const uint8_t* data, size_t size) noexcept nogil
    cdef void store(self, const wire.wire_message* message, bint measured, int64_t now_ns) noexcept nogil
    cdef sample_t* sample(self, int64_t tick) noexcept nogil
    cdef bint read_y(self, int64_t tick, double* y) noexcept nogil
