# How other threads and signals reach a running loop. It looks between ticks, and never waits for them.
from cpython.ref cimport PyObject
from libc.signal cimport SIGINT, SIGTERM
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from firmware_bridge.wire cimport _wire as wire
from runtime.realtime._os cimport os_now_ns
from runtime.loop.engine._ring cimport load_acquire, ring_oldest, ring_slot, store_release
from runtime.compensator.kernels._stepper cimport MAX_CHANNELS, Stepper

from runtime.compensator.forgetting import winds_up


cdef extern from "runtime/loop/engine/_signals.h" nogil:
    void signals_catch()
    void signals_release()
    int signals_caught()


cpdef enum Order:
    ARM
    SET_REFERENCE
    FOLLOW_SCHEDULE
    SWAP_STEPPER


cdef enum:
    CATCH_UP_TICKS = 4  # the most that an incoming compensator is fed between two ticks
    ARM_PATIENCE_NS = 1000000000  # an ARM that waited longer would surprise whoever is at the rig


cdef class Mailbox(Ticker):
    """Orders pass one at a time. Stopping and disarming have words of their own, so they never queue."""

    cdef uint64_t stop_request, disarms_asked  # written by other threads
    cdef readonly uint64_t posted  # likewise
    cdef uint64_t disarms_done  # written by the loop
    cdef Order order
    cdef double order_r[MAX_CHANNELS]
    cdef PyObject* incoming
    cdef bint incoming_rests
    cdef int64_t posted_ns
    cdef uint64_t warmed_from, warmed_to
    cdef uint64_t disarms_at_posting
    cdef readonly bint refused  # the last order that was served
    cdef readonly int signal_number
    cdef bint catching

    def stop(self, Stop reason):
        if not load_acquire(&self.stop_request):
            store_release(&self.stop_request, reason)

    def disarm(self):
        store_release(&self.disarms_asked, self.disarms_asked + 1)

    def post(self, Order order, r=(), compensator=None, uint64_t warmed_from=0, uint64_t warmed_to=0):
        """Hand over an order. One thread at a time may do so."""
        if self.busy:
            raise RuntimeError("the loop has not yet served the order before")
        for i, value in enumerate(r[:MAX_CHANNELS]):
            self.order_r[i] = value
        cdef Stepper stepper = None if compensator is None else compensator.stepper
        self.incoming_rests = compensator is not None and winds_up(compensator)
        self.steppers = (<object> self.stepper, stepper)
        self.order, self.incoming = order, <PyObject*> stepper
        self.warmed_from, self.warmed_to = warmed_from, warmed_to
        self.disarms_at_posting, self.posted_ns = self.disarms_asked, os_now_ns()
        store_release(&self.posted, self.posted + 1)

    @property
    def busy(self):
        """Whether an order waits to be served."""
        return load_acquire(&self.served) != self.posted

    @property
    def disarming(self):
        return load_acquire(&self.disarms_done) != self.disarms_asked

    def catch_signals(self, bint wanted):
        """Take SIGINT, SIGTERM and SIGHUP as orders to stop, or give them back to their handlers."""
        if wanted and not self.catching:
            signals_catch()
        elif self.catching and not wanted:
            signals_release()
            self.signal_number = signals_caught()
        self.catching = wanted

    cdef Stop told_to_stop(self) noexcept nogil:
        cdef int number = signals_caught() if self.catching else 0
        if number:
            return INTERRUPTED if number == SIGINT else TERMINATED if number == SIGTERM else TERMINAL_CLOSED
        return <Stop> load_acquire(&self.stop_request)

    cdef bint running(self) noexcept nogil:
        """Serve the mailbox, and say whether the loop goes on."""
        cdef Stop reason = self.told_to_stop()
        cdef uint64_t disarms = load_acquire(&self.disarms_asked)
        self.heed_plant_side()
        if reason or self.status.ticks >= self.end:
            self.end_with(reason if reason else DONE)
        if self.arming and self.channel.host.state != wire.WIRE_ARMED:
            if os_now_ns() - self.armed_ns > ARM_PATIENCE_NS:
                self.trip(LINK_SILENT)
                self.announce()
        if disarms != self.disarms_done:
            self.trip(DISARMED)
            if not self.stay:
                self.end_with(DISARMED)
            self.announce()
            store_release(&self.disarms_done, disarms)
        if not self.result and load_acquire(&self.posted) != self.served and self.serve():
            self.announce()
            store_release(&self.served, self.served + 1)
        return not self.result

    cdef void announce(self) noexcept nogil:
        """Tell both sides of a change of state now, since the next tick may be long in coming."""
        if self.timed:
            if self.stopping:
                self.repeat_state()
            self.channel.flush()
        self.publish_status()

    cdef bint serve(self) noexcept nogil:
        """Returns whether the order is finished with."""
        self.refused = False
        if self.order == SWAP_STEPPER:
            return self.catch_up()
        if self.order == ARM:
            # A disarm that came after this order has the last word.
            self.refused = self.disarms_at_posting != load_acquire(&self.disarms_asked)
            if not self.refused and self.status.state != wire.WIRE_ARMED:
                if self.stopping:
                    self.refused = self.timed and os_now_ns() - self.posted_ns > ARM_PATIENCE_NS
                    return self.refused
                self.arm()
            return True
        self.scheduled = self.order == FOLLOW_SCHEDULE and self.schedule is not None
        memcpy(self.r, self.order_r, self.n_r * sizeof(double))
        self.follow_schedule()
        self.emit(SET_POINT, NONE, self.order == FOLLOW_SCHEDULE)
        return True

    cdef bint catch_up(self) noexcept nogil:
        """Feed the incoming compensator the ticks since it was warmed, and change over once it is level."""
        cdef uint64_t level = self.records.data.written
        cdef uint64_t stop = min(level, self.warmed_to + CATCH_UP_TICKS) if self.timed else level
        if self.warmed_to < ring_oldest(&self.records.data):
            self.refused = True
            return True
        while self.warmed_to < stop:
            record = <record_t*> ring_slot(&self.records.data, self.warmed_to)
            feed(<Stepper> self.incoming, self.incoming_rests, record)
            self.warmed_to += 1
        if self.warmed_to < level:
            return False
        self.stepper, self.rests = self.incoming, self.incoming_rests
        self.emit(SWAP, NONE, self.warmed_from)
        return True
