# The loop's end of the port: frames out without blocking, and samples in, filed by their tick.
from libc.errno cimport EAGAIN, EINTR, errno
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t
from libc.string cimport memcpy, memmove
from posix.unistd cimport read, write

from firmware_bridge.wire cimport _wire as wire
from runtime.realtime._os cimport OS_HANGUP, OS_READY, os_now_ns, os_wait_fd
from runtime.compensator.kernels._stepper cimport MAX_CHANNELS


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
    cdef Stop fault  # LINK_LOST or BOARD_RESET: the session is over
    cdef wire.wire_host host
    cdef wire.wire_decoder decoder
    cdef int64_t newest  # the tick of the newest sample
    cdef sample_t samples[WINDOW]
    cdef uint8_t outbox[OUTBOX_SIZE]
    cdef size_t queued
    cdef int64_t unsent  # writes that the port did not take whole

    def __init__(self, int fd, uint16_t session, uint8_t n_y, uint8_t n_u, uint8_t epoch):
        self.fd = fd
        self.newest = -1
        wire.wire_host_init(&self.host, session, n_y, n_u, epoch)
        wire.wire_decoder_init(&self.decoder)
        for i in range(WINDOW):
            self.samples[i].tick = -1

    cdef inline uint8_t* free(self) noexcept nogil:
        """Where the next frame goes. Between two flushes come one command and a few short frames."""
        return self.outbox + self.queued

    cdef void request(self, int64_t tick) noexcept nogil:
        self.queued += wire.wire_host_tick(&self.host, <uint32_t> tick, self.free())

    cdef void flush(self) noexcept nogil:
        """Write what is queued. What the port will not take is dropped, but for the rest of a begun frame."""
        if not self.queued:
            return
        cdef ssize_t written = write(self.fd, self.outbox, self.queued)
        if written == <ssize_t> self.queued:
            self.queued = 0
            return
        if written < 0 and errno != EAGAIN and errno != EINTR:
            self.fault = LINK_LOST
        cdef size_t begin = max(written, 0)
        cdef size_t end = begin
        while end + 1 < min(self.queued, begin + wire.WIRE_MAX_FRAME) and self.outbox[end]:
            end += 1
        self.queued = end + 1 - begin
        memmove(self.outbox, self.outbox + begin, self.queued)
        self.unsent += 1

    cdef bint receive(self, int64_t deadline_ns) noexcept nogil:
        """Wait for bytes until the deadline, and file what they hold. Returns whether any came."""
        cdef uint8_t data[READ_SIZE]
        event = os_wait_fd(self.fd, False, deadline_ns)
        if event != OS_READY and event != OS_HANGUP:
            return False
        cdef ssize_t size = read(self.fd, data, READ_SIZE)
        if size > 0:
            self.decode(data, size)
        elif event == OS_HANGUP or (size < 0 and errno != EAGAIN and errno != EINTR):
            self.fault = LINK_LOST
        return size > 0

    cdef void drain(self) noexcept nogil:
        """Take in what piled up during a stall, but no more than a flood could hold the loop with."""
        cdef int reads = 0
        while reads < 8 and self.receive(0):
            reads += 1

    cdef void decode(self, const uint8_t* data, size_t size) noexcept nogil:
        cdef wire.wire_message message
        cdef size_t offset = 0
        cdef int64_t now_ns = os_now_ns()
        while wire.wire_decode(&self.decoder, data, size, &offset, &message):
            news = wire.wire_host_accept(&self.host, &message)
            if news == wire.WIRE_GOT_RESET:
                self.fault = BOARD_RESET
            elif news == wire.WIRE_GOT_SAMPLE or news == wire.WIRE_GOT_GAP:
                self.file(&message, news == wire.WIRE_GOT_SAMPLE, now_ns)

    cdef void file(self, const wire.wire_message* message, bint measured, int64_t now_ns) noexcept nogil:
        # The wire's tick number wraps at 32 bits, and ours does not.
        self.newest += wire.wire_since(message.tick, <uint32_t> self.newest)
        cdef sample_t* sample = &self.samples[self.newest % WINDOW]
        sample.tick = self.newest
        sample.time_ns = now_ns
        sample.measured = measured
        if measured:
            sample.flags = message.flags
            sample.armed = message.state == wire.WIRE_ARMED and message.epoch == self.host.armed_epoch
            sample.round_trip_us = message.round_trip_us
            memcpy(sample.values, message.values, message.count * sizeof(float))

    cdef inline sample_t* sample(self, int64_t tick) noexcept nogil:
        """The sample of `tick`, or NULL."""
        cdef sample_t* sample = &self.samples[tick % WINDOW]
        return sample if sample.tick == tick and sample.measured else NULL
