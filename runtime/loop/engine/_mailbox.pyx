# distutils: sources = runtime/realtime/_os.c
"""How other threads and signals reach a running loop. It looks between ticks, and never waits for them."""

from libc.signal cimport SIGINT, SIGTERM

from runtime.loop.engine._ring cimport load_acquire, ring_oldest, ring_slot, store_release
from runtime.loop.engine._supervisor cimport ARM_PATIENCE_NS
from runtime.loop.engine._telemetry cimport DISARMED, DONE, INTERRUPTED, TERMINAL_CLOSED, TERMINATED, record_t
from runtime.realtime._os cimport os_now_ns


cdef extern from "runtime/loop/engine/_signals.h" nogil:
    void signals_catch()
    void signals_release()
    int signals_caught()


cdef enum:
    CATCH_UP_TICKS = 4  # the most that an incoming compensator is fed between two ticks


cdef class Mailbox:
    """Requests pass one at a time. Stopping and disarming have words of their own, so they never queue."""

    def __init__(self, Supervisor supervisor):
        self.supervisor, self.law, self.telemetry = supervisor, supervisor.law, supervisor.telemetry

    # --- On other threads

    def stop(self, Stop reason):
        if not load_acquire(&self.stop_request):
            store_release(&self.stop_request, reason)

    def disarm(self):
        store_release(&self.disarms_asked, self.disarms_asked + 1)

    def post(self, RequestKind kind, r=(), compensator=None, uint64_t warmed_from=0, uint64_t warmed_to=0):
        """Hand over a request. One thread at a time may do so."""
        if self.busy:
            raise RuntimeError("the loop has not yet served the request before")
        for i, value in enumerate(r[:MAX_CHANNELS]):
            self.r[i] = value
        self.law.prepare_swap(compensator)
        self.kind = kind
        self.warmed_from, self.warmed_to = warmed_from, warmed_to
        self.disarms_at_posting, self.posted_ns = self.disarms_asked, os_now_ns()
        store_release(&self.posted, self.posted + 1)

    @property
    def busy(self):
        """Whether a request waits to be served."""
        return load_acquire(&self.served) != self.posted

    @property
    def disarming(self):
        return load_acquire(&self.disarms_done) != self.disarms_asked

    def catch_signals(self, bint wanted):
        """Take SIGINT, SIGTERM and SIGHUP as requests to stop, or give them back to their handlers."""
        if wanted and not self.catching:
            signals_catch()
        elif self.catching and not wanted:
            signals_release()
            self.signal_number = signals_caught()
        self.catching = wanted

    # --- On the loop's thread

    cdef Stop told_to_stop(self) noexcept nogil:
        cdef int number = signals_caught() if self.catching else 0
        if number:
            return INTERRUPTED if number == SIGINT else TERMINATED if number == SIGTERM else TERMINAL_CLOSED
        return <Stop> load_acquire(&self.stop_request)

    cdef bint serve_or_trip(self) noexcept nogil:
        """All that happens between two ticks. Returns whether the loop goes on."""
        cdef Stop reason = self.told_to_stop()
        cdef uint64_t disarms = load_acquire(&self.disarms_asked)
        cdef bint was_armed = self.supervisor.armed()
        self.supervisor.trip_if_plant_side_failed()
        if was_armed and not self.supervisor.armed():
            self.supervisor.publish_status()  # the next tick may be long in coming
        if reason or self.supervisor.status.ticks >= self.supervisor.end:
            self.supervisor.trip_and_end(reason if reason else DONE)
        self.supervisor.trip_if_arming_is_overdue()
        if disarms != self.disarms_done:
            self.supervisor.trip(DISARMED, 0)
            if not self.supervisor.stay:
                self.supervisor.trip_and_end(DISARMED)
            self.supervisor.announce()
            store_release(&self.disarms_done, disarms)
        if not self.supervisor.result and load_acquire(&self.posted) != self.served and self.serve_request():
            self.supervisor.announce()
            store_release(&self.served, self.served + 1)
        return not self.supervisor.result

    cdef bint serve_request(self) noexcept nogil:
        """Returns whether the request is finished with, as do the two methods below."""
        self.refused = False
        if self.kind == SWAP_STEPPER:
            return self.serve_swap()
        if self.kind == ARM:
            return self.serve_arm()
        cdef bint scheduled = self.kind == FOLLOW_SCHEDULE
        self.law.set_reference(self.r, scheduled)
        self.law.follow_schedule(self.supervisor.ticks_armed())
        self.telemetry.publish_set_point(self.supervisor.status.ticks, self.law.target, scheduled)
        return True

    cdef bint serve_arm(self) noexcept nogil:
        # A disarm that came after this request has the last word.
        self.refused = self.disarms_at_posting != load_acquire(&self.disarms_asked)
        if self.refused or self.supervisor.armed():
            return True
        if self.supervisor.stopping:
            self.refused = self.supervisor.timed and os_now_ns() - self.posted_ns > ARM_PATIENCE_NS
            return self.refused
        self.supervisor.arm()
        return True

    cdef bint serve_swap(self) noexcept nogil:
        """Feed the incoming compensator the ticks since it was warmed, and change over once it is level."""
        cdef uint64_t level = self.telemetry.records.data.written
        cdef uint64_t stop = min(level, self.warmed_to + CATCH_UP_TICKS) if self.supervisor.timed else level
        if self.warmed_to < ring_oldest(&self.telemetry.records.data):
            self.refused = True
            return True
        while self.warmed_to < stop:
            record = <record_t*> ring_slot(&self.telemetry.records.data, self.warmed_to)
            self.law.warm_incoming(record)
            self.warmed_to += 1
        if self.warmed_to < level:
            return False
        self.law.swap()
        self.telemetry.publish_swap(self.supervisor.status.ticks, self.warmed_from, self.served)
        return True
