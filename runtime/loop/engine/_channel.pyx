# distutils: sources = runtime/realtime/_os.c firmware_bridge/csrc/pdl_codec.c firmware_bridge/csrc/pdl_host.c
"""The loop's end of the port: frames out without blocking, and samples in, stored by their tick."""

from libc.errno cimport EAGAIN, EINTR, errno
from libc.math cimport NAN
from libc.stdint cimport uint32_t
from libc.string cimport memcpy, memmove
from posix.unistd cimport read, write

from firmware_bridge.wire cimport _wire as wire
from runtime.loop.engine._telemetry cimport BOARD_RESET, LINK_LOST
from runtime.realtime._os cimport OS_HANGUP, OS_READY, os_now_ns, os_wait_fd


cdef class Channel:
    """It never trips the loop itself: it sets `fault`, which the supervisor acts on."""

    def __init__(self, int fd, uint16_t session, uint8_t n_y, uint8_t n_u, uint8_t epoch, FaultHook hook):
        self.fd, self.hook = fd, hook
        self.newest = -1
        wire.wire_host_init(&self.host, session, n_y, n_u, epoch)
        wire.wire_decoder_init(&self.decoder)
        for i in range(WINDOW):
            self.samples[i].tick = -1

    cdef uint8_t* outbox_end(self) noexcept nogil:
        """Where the next frame goes. Between two flushes come one command and a few short frames."""
        return self.outbox + self.queued

    cdef void queue_tick(self, int64_t tick) noexcept nogil:
        self.queued += wire.wire_host_tick(&self.host, <uint32_t> tick, self.outbox_end())

    cdef void queue_arm(self) noexcept nogil:
        self.queued += wire.wire_host_arm(&self.host, self.outbox_end())

    cdef void queue_stop(self, uint8_t reason) noexcept nogil:
        self.queued += wire.wire_host_stop(&self.host, reason, self.outbox_end())

    cdef void queue_command(self, int64_t tick, int latency, const double* u) noexcept nogil:
        """The answer to the sample of `tick`, which the plant side is to hold from `latency` ticks later."""
        cdef uint8_t* frame = self.outbox_end()
        cdef size_t size = wire.wire_host_command(&self.host, <uint32_t> (tick + latency), u, frame)
        if self.hook is not None:
            size = min(self.hook.command(tick, frame, size, COMMAND_ROOM), <size_t> COMMAND_ROOM)
        self.queued += size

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
        """Wait for bytes until the deadline, and store what they hold. Returns whether any came."""
        cdef uint8_t data[READ_SIZE]
        event = os_wait_fd(self.fd, False, deadline_ns)
        if event != OS_READY and event != OS_HANGUP:
            return False
        cdef ssize_t size = read(self.fd, data, READ_SIZE)
        if size > 0:
            self.decode(data, size)
        elif event == OS_HANGUP or (size < 0 and errno != EAGAIN and errno != EINTR):
            self.fault = LINK_LOST
        elif size == 0 or errno == EAGAIN:
            self.empty_reads += 1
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
                self.store(&message, news == wire.WIRE_GOT_SAMPLE, now_ns)

    cdef void store(self, const wire.wire_message* message, bint measured, int64_t now_ns) noexcept nogil:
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

    cdef sample_t* sample(self, int64_t tick) noexcept nogil:
        """The sample of `tick`, or NULL."""
        cdef sample_t* sample = &self.samples[tick % WINDOW]
        return sample if sample.tick == tick and sample.measured else NULL

    cdef bint read_y(self, int64_t tick, double* y) noexcept nogil:
        """Fill in the measurement of `tick`, with NaN if there is none. Returns whether there is."""
        cdef const sample_t* sample = self.sample(tick)
        cdef int i
        if sample:
            for i in range(self.host.n_y):
                y[i] = sample.values[i]
            if self.hook is None or self.hook.sample(tick, y):
                return True
        for i in range(self.host.n_y):
            y[i] = NAN
        return False
