# distutils: sources = runtime/realtime/_os.c
"""The three clocks: when a tick begins, and when it is given up."""

cimport cython
from libc.stdint cimport uint8_t
from libc.string cimport memcpy

from firmware_bridge.wire cimport _wire as wire
from runtime.loop.engine._channel cimport OUTBOX_SIZE, WINDOW, sample_t
from runtime.loop.engine._drift cimport Drift
from runtime.loop.engine._telemetry cimport (
    DONE, LINK_SILENT, MISSED, MISSED_IN_A_ROW, PLANT_SIDE_FAULT, SKIPPED, STOP, TOO_MANY_MISSED, WATCHDOG,
    Y_OUT_OF_RANGE, Stop,
)
from runtime.realtime._os cimport os_first_deadline, os_now_ns, os_pacer, os_pacer_init, os_pacer_wait
from runtime.realtime._timing cimport histogram_add

from firmware_bridge.wire.link import LOCKSTEP_SILENCE_S


cdef enum:
    MS = 1000000
    GLANCE_NS = 10 * MS  # the longest that the loop goes without a look at its mailbox
    REPEAT_NS = 50 * MS  # between repeats of a frame that had no answer
    CONFIRM_NS = 500 * MS  # the least time that the plant side has to confirm the last STOP
    BOOT_NS = 2000 * MS  # more than a bootloader takes


cdef int64_t lockstep_silence_ns = LOCKSTEP_SILENCE_S * 1e9


cdef class Clock:
    """What the three have in common."""

    def __init__(self, Mailbox mailbox, double rate_hz, double watchdog_s, double board_rate_hz):
        self.drift = Drift(rate_hz, board_rate_hz)
        self.mailbox, self.supervisor, self.telemetry = mailbox, mailbox.supervisor, mailbox.telemetry
        self.channel, self.reach = self.supervisor.channel, self.supervisor.commands.reach
        self.rate_hz, self.period_ns, self.watchdog_s = rate_hz, 1e9 / rate_hz, watchdog_s

    cdef void start(self, int64_t spin_ns) noexcept nogil:
        pass

    cdef bint wait_or_trip(self, wake_t* wake) noexcept nogil:
        """Wait until the next tick's sample has come or is given up. Returns False if the loop ends first.

        Meanwhile it serves the mailbox, and trips the loop if the link falls silent.
        """
        return False

    cdef int64_t next_tick(self) noexcept nogil:
        return self.supervisor.status.ticks

    cdef void wind_down(self) noexcept nogil:
        """After the last tick: leave the plant side safe, and correct the result by what it then says."""
        cdef wire.wire_host* host = &self.channel.host
        cdef Stop result = self.supervisor.result
        # Silence is how a reset begins, and only the board's next word can tell the two apart.
        cdef bint fell_silent = result in (LINK_SILENT, MISSED_IN_A_ROW, TOO_MANY_MISSED)
        if self.supervisor.timed:
            self.await_stop(BOOT_NS if fell_silent else CONFIRM_NS)
        else:
            self.await_stop(CONFIRM_NS if result == LINK_SILENT else lockstep_silence_ns)
        if fell_silent and self.channel.fault:
            result = self.channel.fault
        elif result == DONE and self.supervisor.status.reason >= Y_OUT_OF_RANGE:
            result = <Stop> self.supervisor.status.reason
        elif result < Y_OUT_OF_RANGE and self.supervisor.stopping and not wire.wire_host_tripped(host):
            result = self.channel.fault if self.channel.fault else LINK_SILENT
        elif result == DONE and self.supervisor.stopping and host.reason != wire.WIRE_STOPPED:
            # It went safe on its own during the last tick.
            result = WATCHDOG if host.reason == wire.WIRE_WATCHDOG else PLANT_SIDE_FAULT
            self.supervisor.status.detail = host.reason
        self.supervisor.result = result
        self.telemetry.publish_state(STOP, self.next_tick(), result, self.supervisor.status.detail)
        self.supervisor.publish_status()

    cdef void await_stop(self, int64_t patience_ns) noexcept nogil:
        """Repeat STOP until the plant side confirms it."""
        cdef wire.wire_host* host = &self.channel.host
        cdef int64_t repeat_ns = 0
        cdef int64_t give_up_ns = os_now_ns() + patience_ns
        while self.supervisor.stopping and not self.channel.fault and not wire.wire_host_tripped(host):
            if os_now_ns() >= repeat_ns:
                if repeat_ns > give_up_ns:
                    break
                self.supervisor.repeat_state()
                self.channel.flush()
                repeat_ns = os_now_ns() + REPEAT_NS
            self.channel.receive(repeat_ns)


@cython.final
cdef class LockstepClock(Clock):
    """Virtual time: a tick lasts as long as it takes, so no wall clock can change a result."""

    cdef bint wait_or_trip(self, wake_t* wake) noexcept nogil:
        while self.mailbox.serve_or_trip():
            if self.supervisor.status.state == wire.WIRE_IDLE or self.telemetry.recorder_lags():
                self.channel.receive(os_now_ns() + MS)
            elif self.exchange_or_trip():
                wake[0] = wake_t(0, -1, -1)
                return True
        return False

    cdef bint exchange_or_trip(self) noexcept nogil:
        """Send the last command with the next TICK, until the answer comes."""
        cdef uint8_t sent[OUTBOX_SIZE]
        cdef int64_t tick = self.next_tick()
        if self.supervisor.stopping:
            self.supervisor.repeat_state()
        self.channel.queue_tick(tick)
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
                    self.supervisor.trip_and_end(LINK_SILENT)
                if self.mailbox.told_to_stop() or self.supervisor.result:
                    return False
                memcpy(self.channel.outbox_end(), sent, size)
                self.channel.queued += size
                self.channel.flush()
                repeat_ns = os_now_ns() + REPEAT_NS


cdef struct tick_request_t:
    int64_t after  # the tick after the one that was asked for, so that zero means none
    int64_t sent_ns, wakeup_ns
    bint given_up


@cython.final
cdef class HostClock(Clock):
    """This PC's timer leads. Up to `reach` ticks are under way at once, for the sake of a slow link."""

    cdef os_pacer pacer
    cdef int64_t start_ns
    cdef int64_t asked  # the next tick to ask for
    cdef int64_t due  # the tick of the last deadline; it has yet to be asked for if it is not before `asked`
    cdef int64_t late_ns  # how late the loop woke for that deadline
    cdef int64_t awaited  # the oldest tick whose sample may yet come
    cdef int64_t unanswered  # requests in a row
    cdef tick_request_t requests[WINDOW]

    cdef void start(self, int64_t spin_ns) noexcept nogil:
        os_pacer_init(&self.pacer, <int64_t> self.period_ns, spin_ns)
        self.start_ns = os_first_deadline(<int64_t> self.period_ns)
        self.due = -1

    cdef bint wait_or_trip(self, wake_t* wake) noexcept nogil:
        cdef int64_t tick = self.next_tick()
        if tick and self.was_asked(tick - 1):
            self.time_stragglers()
        while True:
            # A deadline has come: give up the ticks that are out of time, then ask for the new one.
            if self.due >= self.asked:
                if self.has_expired(tick) and not self.supervisor.result and not self.mailbox.told_to_stop():
                    wake[0] = self.begin_or_trip(tick, True)
                    return True
                self.ask_for_due()
            if not self.mailbox.serve_or_trip():
                return False
            now_ns = os_now_ns()
            if tick < self.asked and (self.channel.newest >= tick or not self.was_asked(tick)):
                wake[0] = self.begin_or_trip(tick, now_ns >= self.deadline_ns(tick + self.reach))
                return True
            if not self.listen(tick, now_ns):
                self.sleep_to_deadline(tick)

    cdef inline int64_t deadline_ns(self, int64_t tick) noexcept nogil:
        return self.start_ns + <int64_t> (tick * self.period_ns)

    cdef inline bint was_asked(self, int64_t tick) noexcept nogil:
        return self.requests[tick % WINDOW].after == tick + 1

    cdef inline bint has_expired(self, int64_t tick) noexcept nogil:
        return tick < min(self.due - self.reach + 1, self.supervisor.end)

    cdef bint listen(self, int64_t tick, int64_t now_ns) noexcept nogil:
        """Wait a while for samples. Returns False when it is time to wait for the next deadline instead."""
        cdef int64_t until_ns = self.deadline_ns(self.asked)
        if tick == self.asked:
            until_ns -= GLANCE_NS + self.pacer.margin_ns
        elif tick + self.reach > self.asked:
            until_ns -= self.pacer.margin_ns
        if now_ns >= until_ns:
            return False
        self.channel.receive(min(until_ns, now_ns + GLANCE_NS))
        return True

    cdef void sleep_to_deadline(self, int64_t tick) noexcept nogil:
        """After an overrun, skip to the tick that is due instead of hurrying."""
        cdef int64_t deadline_ns = self.deadline_ns(self.asked)
        self.late_ns = os_pacer_wait(&self.pacer, deadline_ns) - deadline_ns
        self.due = self.asked + <int64_t> (self.late_ns / self.period_ns)
        if self.has_expired(tick):
            self.channel.drain()

    cdef void ask_for_due(self) noexcept nogil:
        self.asked = self.due + 1
        if self.due < self.supervisor.end and not self.supervisor.result:
            self.requests[self.due % WINDOW] = tick_request_t(self.due + 1, os_now_ns(), self.late_ns, False)
            self.channel.queue_tick(self.due)
            self.channel.flush()

    cdef wake_t begin_or_trip(self, int64_t tick, bint late) noexcept nogil:
        """Stop waiting for this tick's sample. Missed ticks cannot trip an idle loop, so silence does."""
        cdef sample_t* sample = self.channel.sample(tick)
        cdef tick_request_t* request = &self.requests[tick % WINDOW]
        if not self.was_asked(tick):
            return wake_t(MISSED | SKIPPED, -1, -1)
        request.given_up = not sample
        self.unanswered = 0 if sample else self.unanswered + 1
        if self.supervisor.status.state == wire.WIRE_IDLE:
            if self.unanswered > max(self.watchdog_s, 1) * self.rate_hz:
                self.supervisor.go_safe(LINK_SILENT, 0)
        round_trip_ns = sample.time_ns - request.sent_ns if sample else -1
        return wake_t(MISSED if late else 0, request.wakeup_ns, round_trip_ns)

    cdef void time_stragglers(self) noexcept nogil:
        """Count the samples that came after they were given up, or the histogram would hide its own tail."""
        cdef sample_t* sample
        cdef tick_request_t* request
        while self.awaited < min(self.next_tick(), self.channel.newest + 1):
            sample, request = self.channel.sample(self.awaited), &self.requests[self.awaited % WINDOW]
            if sample and self.was_asked(self.awaited) and request.given_up:
                if sample.time_ns >= request.sent_ns:
                    histogram_add(&self.telemetry.round_trip.data, sample.time_ns - request.sent_ns)
                    histogram_add(&self.telemetry.late_round_trip.data, sample.time_ns - request.sent_ns)
            self.awaited += 1


@cython.final
cdef class BoardClock(Clock):
    """The plant side's samples lead. The loop never runs ahead of them, so the two clocks cannot part."""

    cdef int64_t heard_ns, ask_ns

    cdef void start(self, int64_t spin_ns) noexcept nogil:
        self.heard_ns = os_now_ns()

    cdef bint wait_or_trip(self, wake_t* wake) noexcept nogil:
        while self.mailbox.serve_or_trip():
            if self.channel.newest >= self.next_tick():
                wake[0] = self.begin(self.next_tick())
                return True
            self.listen_or_trip()
        return False

    cdef void listen_or_trip(self) noexcept nogil:
        if self.channel.newest < 0 and os_now_ns() >= self.ask_ns:
            self.ask_ns = os_now_ns() + GLANCE_NS
            self.supervisor.repeat_state()
            self.channel.queue_tick(0)
            self.channel.flush()
        self.channel.receive(os_now_ns() + GLANCE_NS)
        cdef int64_t now_ns = os_now_ns()
        if now_ns - self.heard_ns > 2 * self.period_ns:
            self.channel.drain()
        if self.channel.newest >= self.next_tick():
            self.heard_ns = now_ns
        elif now_ns - self.heard_ns > self.watchdog_s * 1e9 + GLANCE_NS:
            if self.supervisor.status.state != wire.WIRE_SAFE:
                self.supervisor.go_safe(LINK_SILENT, 0)
            if now_ns - self.heard_ns > (self.supervisor.end - self.next_tick()) * self.period_ns:
                self.supervisor.trip_and_end(LINK_SILENT)
            self.supervisor.announce()

    cdef wake_t begin(self, int64_t tick) noexcept nogil:
        cdef sample_t* sample = self.channel.sample(tick)
        cdef int flags = MISSED | SKIPPED if tick + self.reach <= self.channel.newest else 0
        if not sample:
            return wake_t(flags, -1, -1)
        round_trip_ns = sample.round_trip_us * <int64_t> 1000 if sample.round_trip_us else -1
        return wake_t(flags, self.drift.lateness_ns(sample.tick, sample.time_ns), round_trip_ns)


CLOCKS = {"lockstep": LockstepClock, "host": HostClock, "board": BoardClock}
