# The three clocks: when a tick begins, and when it is given up.
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy

from firmware_bridge.wire cimport _wire as wire
from runtime.realtime._os cimport os_first_deadline, os_now_ns, os_pacer, os_pacer_init, os_pacer_wait
from runtime.loop.engine._ring cimport ring_full

from firmware_bridge.wire.link import LOCKSTEP_SILENCE_S


cdef enum:
    MS = 1000000
    GLANCE_NS = 10 * MS  # the longest that the loop goes without a look at its mailbox
    REPEAT_NS = 50 * MS  # between repeats of a frame that had no answer
    CONFIRM_NS = 500 * MS  # the least time that the plant side has to confirm the last STOP
    BOOT_NS = 2000 * MS  # more than a bootloader takes


cdef int64_t lockstep_silence_ns = LOCKSTEP_SILENCE_S * 1e9


cdef class Engine(Mailbox):
    """A loop, but for its clock."""

    cdef int64_t spin_ns

    def run(self, int64_t spin_ns):
        """Tick until something ends the loop, leave the plant side safe, and return the `Stop`."""
        self.spin_ns = spin_ns
        with nogil:
            self.tick_on()
            self.wind_down()
        return self.result

    cdef void tick_on(self) noexcept nogil:
        pass

    cdef void wind_down(self) noexcept nogil:
        cdef wire.wire_host* host = &self.channel.host
        # Silence is how a reset begins, and only the board's next word can tell the two apart.
        cdef bint fell_silent = self.result in (LINK_SILENT, MISSED_IN_A_ROW, TOO_MANY_MISSED)
        cdef int64_t repeat_ns = 0
        cdef int64_t give_up_ns = os_now_ns()
        if self.timed:
            give_up_ns += BOOT_NS if fell_silent else CONFIRM_NS
        else:
            give_up_ns += CONFIRM_NS if self.result == LINK_SILENT else lockstep_silence_ns
        while self.stopping and not self.channel.fault and not wire.wire_host_tripped(host):
            if os_now_ns() >= repeat_ns:
                if repeat_ns > give_up_ns:
                    break
                self.repeat_state()
                self.channel.flush()
                repeat_ns = os_now_ns() + REPEAT_NS
            self.channel.receive(repeat_ns)
        if fell_silent and self.channel.fault:
            self.result = self.channel.fault
        elif self.result == DONE and self.status.reason >= Y_OUT_OF_RANGE:
            self.result = <Stop> self.status.reason
        elif self.result < Y_OUT_OF_RANGE and self.stopping and not wire.wire_host_tripped(host):
            self.result = self.channel.fault if self.channel.fault else LINK_SILENT
        elif self.result == DONE and self.stopping and host.reason != wire.WIRE_STOPPED:
            # It went safe on its own during the last tick.
            self.result = WATCHDOG if host.reason == wire.WIRE_WATCHDOG else PLANT_SIDE_FAULT
            self.status.detail = host.reason
        self.emit(STOP, self.result, self.status.detail)
        self.publish_status()


cdef class LockstepEngine(Engine):
    """Virtual time: a tick lasts as long as it takes, so no wall clock can change a result."""

    cdef void tick_on(self) noexcept nogil:
        while self.running():
            if self.status.state == wire.WIRE_IDLE or self.recorder_lags():
                self.channel.receive(os_now_ns() + MS)
            elif self.exchange():
                self.settle(0, -1, -1)

    cdef bint recorder_lags(self) noexcept nogil:
        return ring_full(&self.records.data) or ring_full(&self.events.data)

    cdef bint exchange(self) noexcept nogil:
        """Send the last command with the next request, until the answer comes."""
        cdef uint8_t sent[OUTBOX_SIZE]
        cdef int64_t tick = self.status.ticks
        if self.stopping:
            self.repeat_state()
        self.channel.request(tick)
        cdef size_t size = self.channel.queued
        memcpy(sent, self.channel.outbox, size)
        self.channel.flush()
        cdef int64_t repeat_ns = os_now_ns() + REPEAT_NS
        cdef int64_t give_up_ns = repeat_ns + lockstep_silence_ns
        while True:
            self.channel.receive(repeat_ns)
            if self.channel.newest >= tick:
                return True
            if self.channel.fault:
                return False
            if os_now_ns() >= repeat_ns:
                if repeat_ns > give_up_ns:
                    self.end_with(LINK_SILENT)
                if self.told_to_stop() or self.result:
                    return False
                memcpy(self.channel.free(), sent, size)
                self.channel.queued += size
                self.channel.flush()
                repeat_ns = os_now_ns() + REPEAT_NS


cdef struct request_t:
    int64_t after  # the tick after the one that was asked for, so that zero means none
    int64_t sent_ns, wakeup_ns
    bint given_up


cdef class HostEngine(Engine):
    """This PC's timer leads. Up to `reach` ticks are under way at once, for the sake of a slow link."""

    cdef os_pacer pacer
    cdef int64_t start_ns
    cdef double period_ns
    cdef int64_t asked  # the next tick to ask for
    cdef int64_t awaited  # the oldest tick whose sample may yet come
    cdef int64_t unanswered  # requests in a row
    cdef request_t requests[WINDOW]

    cdef void tick_on(self) noexcept nogil:
        self.timed = True
        self.period_ns = 1e9 / self.rate_hz
        os_pacer_init(&self.pacer, <int64_t> self.period_ns, self.spin_ns)
        self.start_ns = os_first_deadline(<int64_t> self.period_ns)
        while self.running():
            if not self.listen():
                self.begin_tick()

    cdef inline int64_t deadline_ns(self, int64_t tick) noexcept nogil:
        return self.start_ns + <int64_t> (tick * self.period_ns)

    cdef inline bint was_asked(self, int64_t tick) noexcept nogil:
        return self.requests[tick % WINDOW].after == tick + 1

    cdef bint listen(self) noexcept nogil:
        """Answer or await a sample. Returns False when it is time to wait for the next deadline instead."""
        cdef int64_t tick = self.status.ticks
        cdef int64_t now_ns = os_now_ns()
        cdef int64_t until_ns = self.deadline_ns(self.asked)
        if tick < self.asked and (self.channel.newest >= tick or not self.was_asked(tick)):
            self.answer(now_ns >= self.deadline_ns(tick + self.reach))
            return True
        if tick == self.asked:
            until_ns -= GLANCE_NS + self.pacer.margin_ns
        elif tick + self.reach > self.asked:
            until_ns -= self.pacer.margin_ns
        if now_ns >= until_ns:
            return False
        self.channel.receive(min(until_ns, now_ns + GLANCE_NS))
        return True

    cdef void begin_tick(self) noexcept nogil:
        """Wake at the next deadline. After an overrun, skip to the tick that is due instead of hurrying."""
        cdef int64_t now_ns = os_pacer_wait(&self.pacer, self.deadline_ns(self.asked))
        cdef int64_t late_ns = now_ns - self.deadline_ns(self.asked)
        cdef int64_t due = self.asked + <int64_t> (late_ns / self.period_ns)
        cdef int64_t expired = min(due - self.reach + 1, self.end)
        if self.status.ticks < expired:
            self.channel.drain()
        while self.status.ticks < expired and not self.result and not self.told_to_stop():
            self.answer(True)
        self.asked = due + 1
        if due < self.end and not self.result:
            self.requests[due % WINDOW] = request_t(due + 1, os_now_ns(), late_ns, False)
            self.channel.request(due)
            self.channel.flush()

    cdef void answer(self, bint late) noexcept nogil:
        cdef int64_t tick = self.status.ticks
        cdef sample_t* sample = self.channel.sample(tick)
        cdef request_t* request = &self.requests[tick % WINDOW]
        if not self.was_asked(tick):
            self.settle(MISSED | SKIPPED, -1, -1)
            return
        request.given_up = not sample
        self.unanswered = 0 if sample else self.unanswered + 1
        if self.status.state == wire.WIRE_IDLE and self.unanswered > max(self.watchdog_s, 1) * self.rate_hz:
            self.go_safe(LINK_SILENT, 0)
        trip_ns = sample.time_ns - request.sent_ns if sample else -1
        self.settle(MISSED if late else 0, request.wakeup_ns, trip_ns)
        self.time_stragglers()

    cdef void time_stragglers(self) noexcept nogil:
        """Count the samples that came after they were given up, or the histogram would hide its own tail."""
        cdef sample_t* sample
        cdef request_t* request
        while self.awaited < min(self.status.ticks, self.channel.newest + 1):
            sample, request = self.channel.sample(self.awaited), &self.requests[self.awaited % WINDOW]
            if sample and self.was_asked(self.awaited) and request.given_up:
                tally(self.round_trip, sample.time_ns - request.sent_ns)
            self.awaited += 1


cdef class BoardEngine(Engine):
    """The plant side's samples lead. The loop never runs ahead of them, so the two clocks cannot part."""

    cdef double grid_ns  # when tick 0 would have come, to judge by the promptest recent samples
    cdef double period_ns
    cdef int64_t heard_ns

    cdef void tick_on(self) noexcept nogil:
        self.timed = True
        self.period_ns = 1e9 / self.rate_hz
        self.heard_ns = os_now_ns()
        while self.running():
            if self.channel.newest >= self.status.ticks:
                self.answer()
            else:
                self.listen()

    cdef void listen(self) noexcept nogil:
        if self.channel.newest < 0 and os_now_ns() >= self.grid_ns:
            self.grid_ns = os_now_ns() + GLANCE_NS
            self.repeat_state()
            self.channel.request(0)
            self.channel.flush()
        self.channel.receive(os_now_ns() + GLANCE_NS)
        cdef int64_t now_ns = os_now_ns()
        if now_ns - self.heard_ns > 2 * self.period_ns:
            self.channel.drain()
        if self.channel.newest >= self.status.ticks:
            self.heard_ns = now_ns
        elif now_ns - self.heard_ns > self.watchdog_s * 1e9 + GLANCE_NS:
            if self.status.state != wire.WIRE_SAFE:
                self.go_safe(LINK_SILENT, 0)
            if now_ns - self.heard_ns > (self.end - self.status.ticks) * self.period_ns:
                self.end_with(LINK_SILENT)
            self.announce()

    cdef void answer(self) noexcept nogil:
        cdef int64_t tick = self.status.ticks
        cdef sample_t* sample = self.channel.sample(tick)
        cdef int flags = MISSED | SKIPPED if tick + self.reach <= self.channel.newest else 0
        if sample:
            trip_ns = sample.round_trip_us * <int64_t> 1000 if sample.round_trip_us else -1
            self.settle(flags, self.lateness_ns(sample), trip_ns)
        else:
            self.settle(flags, -1, -1)

    cdef int64_t lateness_ns(self, const sample_t* sample) noexcept nogil:
        cdef double late_ns = sample.time_ns - (self.grid_ns + sample.tick * self.period_ns)
        if late_ns < 0 or not self.wakeup.data.count:
            self.grid_ns += late_ns
            return 0
        # Creeping forward lets the grid follow a board whose crystal is the slower.
        self.grid_ns += min(late_ns, self.period_ns) / 64
        return <int64_t> late_ns
