# One tick, and the states idle, armed and safe. The clocks decide when; this file decides what.
from cpython.ref cimport PyObject
from libc.math cimport NAN, isfinite
from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from firmware_bridge.wire cimport _wire as wire
from runtime.loop.engine._hooks cimport Injector
from runtime.realtime._os cimport os_now_ns
from runtime.loop.engine._ring cimport ring_publish
from runtime.compensator.kernels._stepper cimport MAX_CHANNELS, Schedule, Stepper
from runtime.realtime._timing cimport Histogram, histogram_add

from runtime.log.layout import record_dtype
from runtime.compensator.forgetting import winds_up


cdef enum:
    HOST_FAULTS = 128  # where the host's own reasons begin on the wire
    EVENTS_KEPT = 2000


cdef struct plan_t:
    double u[MAX_CHANNELS]  # what the plant side should hold over that tick
    bint driven  # it was planned while the compensator drove the plant
    bint on_time  # its command left in time, so the plant side should call it fresh


cdef inline void feed(Stepper stepper, bint rests, record_t* record) noexcept nogil:
    """Advance a compensator over a recorded tick. One that `rests` would wind up while not armed."""
    cdef signals_t s = signals_of(record, stepper.n_y, stepper.n_u)
    if record.flags & CLEARED or (rests and record.state != wire.WIRE_ARMED):
        stepper.clear()
    else:
        stepper.advance(NULL if record.flags & LOST else s.y, s.r, s.applied, s.u)


cdef inline float tally(Histogram histogram, int64_t ns) noexcept nogil:
    """Count a duration, and give it in microseconds. A negative one was not measured."""
    if ns < 0:
        return NAN
    histogram_add(&histogram.data, ns)
    return ns / 1e3


cdef class Ticker:
    """The state of a running loop. Its thread alone writes it."""

    cdef readonly Ring records, events, statuses
    cdef readonly Histogram wakeup, compute, round_trip
    cdef Channel channel
    cdef Guard guard
    cdef Injector injector
    cdef Schedule schedule
    cdef PyObject* stepper  # borrowed from `steppers`, so that a swap counts no references
    cdef tuple steppers
    cdef bint rests  # see `feed`
    cdef uint64_t served  # orders so far

    cdef int n_y, n_u, n_r, latency
    cdef int reach  # ticks from a sample to the one that reports its command: the latency, or 1
    cdef double rate_hz, watchdog_s
    cdef int64_t end  # the number of ticks to run
    cdef bint stay  # go on ticking after a trip
    cdef bint timed  # the clock is real
    cdef bint scheduled  # no set point has replaced the schedule
    cdef bint arming  # the plant side has yet to confirm an ARM, and until then u is u_safe
    cdef int64_t armed_at, armed_ns  # the tick and the time of that ARM
    cdef int64_t safe_at  # the first tick after the last trip
    cdef bint stopping  # the plant side has yet to confirm a STOP
    cdef Stop result  # the loop ends once this is set
    cdef status_t status  # status.ticks is also the number of the next tick
    cdef int64_t missed_in_a_row
    cdef double r[MAX_CHANNELS]
    cdef double u[MAX_CHANNELS]  # the last command
    cdef double u_unmissed[MAX_CHANNELS]  # that of the last tick that was neither missed nor held
    cdef plan_t plan[WINDOW]

    def __init__(self, compensator, limits, Channel channel, Injector injector, ticks, bint stay, history):
        cdef Stepper stepper = compensator.stepper
        self.stepper, self.steppers = <PyObject*> stepper, (stepper,)
        self.n_y, self.n_u, self.n_r, self.latency = stepper.n_y, stepper.n_u, stepper.n_r, stepper.latency
        self.rests = winds_up(compensator)
        self.reach = max(self.latency, 1)
        self.rate_hz, self.watchdog_s = compensator.rate_hz, limits.watchdog_s
        self.channel, self.injector, self.guard = channel, injector, Guard(limits, self.rate_hz)
        self.schedule = compensator.schedule
        self.scheduled = self.schedule is not None
        self.end = INT64_MAX if ticks is None else ticks
        self.stay, self.safe_at = stay, -1
        self.records = Ring(record_dtype(self.n_y, self.n_u, self.n_r), history)
        self.events, self.statuses = Ring(EVENT, EVENTS_KEPT), Ring(STATUS, 60)
        self.wakeup, self.compute, self.round_trip = Histogram(), Histogram(), Histogram()
        self.plan_safe(WINDOW)
        self.follow_schedule()
        self.publish_status()

    # --- States

    cdef void arm(self) noexcept nogil:
        self.status.state, self.status.reason, self.status.detail = wire.WIRE_ARMED, NONE, 0
        self.guard.missed = self.guard.in_a_row = 0
        self.arming, self.armed_at, self.armed_ns = self.timed, self.status.ticks, os_now_ns()
        self.follow_schedule()
        self.channel.queued += wire.wire_host_arm(&self.channel.host, self.channel.free())
        self.emit(ARMED, NONE, 0)

    cdef void trip(self, Stop reason, int64_t detail=0) noexcept nogil:
        """Leave the armed state. The first reason is latched."""
        if self.status.state == wire.WIRE_ARMED:
            self.go_safe(reason, detail)

    cdef void go_safe(self, Stop reason, int64_t detail) noexcept nogil:
        self.status.state, self.status.reason, self.status.detail = wire.WIRE_SAFE, reason, detail
        self.status.trips += reason >= Y_OUT_OF_RANGE
        self.arming, self.stopping, self.safe_at = False, True, self.status.ticks
        self.plan_safe(self.reach + 1)
        self.emit(SAFE, reason, detail)
        if not self.stay and not self.result:
            self.result = reason

    cdef void end_with(self, Stop reason) noexcept nogil:
        self.trip(reason)
        if not self.result:
            self.result = reason

    cdef void heed_plant_side(self) noexcept nogil:
        cdef uint8_t code = self.channel.host.reason
        if self.channel.fault:
            self.end_with(self.channel.fault)
        elif wire.wire_host_tripped(&self.channel.host):
            self.trip(WATCHDOG if code == wire.WIRE_WATCHDOG else PLANT_SIDE_FAULT, code)
            self.stopping = False

    cdef void repeat_state(self) noexcept nogil:
        """Queue ARM or STOP again while the plant side has not confirmed it."""
        cdef wire.wire_host* host = &self.channel.host
        cdef int64_t reason = self.status.reason
        if wire.wire_host_tripped(host):
            return
        if self.stopping:
            reason = HOST_FAULTS + reason if reason >= Y_OUT_OF_RANGE else <int> wire.WIRE_STOPPED
            self.channel.queued += wire.wire_host_stop(host, <uint8_t> reason, self.channel.free())
        elif self.status.state == wire.WIRE_ARMED and host.state != wire.WIRE_ARMED:
            self.channel.queued += wire.wire_host_arm(host, self.channel.free())

    cdef void plan_safe(self, int ticks) noexcept nogil:
        cdef int64_t tick
        memcpy(self.u, self.guard.u_safe, sizeof(self.u))
        memcpy(self.u_unmissed, self.u, sizeof(self.u))
        for tick in range(self.status.ticks, self.status.ticks + ticks):
            memcpy(self.plan[tick % WINDOW].u, self.u, sizeof(self.u))
            self.plan[tick % WINDOW].driven = self.plan[tick % WINDOW].on_time = False

    # --- One tick

    cdef void settle(self, int flags, int64_t wakeup_ns, int64_t round_trip_ns) noexcept nogil:
        """Answer the next tick, from its sample if that has come, then advance and record.

        `flags` may say MISSED, and SKIPPED if no command is to be sent.
        """
        cdef int64_t start_ns = os_now_ns() if self.timed else 0
        cdef record_t* record = <record_t*> self.records.next_slot()
        cdef signals_t s = signals_of(record, self.n_y, self.n_u)
        cdef sample_t* sample = self.channel.sample(self.status.ticks)
        cdef int64_t write_ns = 0
        self.heed_plant_side()
        cdef bint was_armed = self.status.state == wire.WIRE_ARMED
        if self.arming:
            flags |= self.await_arming(sample)
        if not self.measure(sample, s.y):
            sample = NULL
        cdef bint late = self.timed and (flags != 0 or not sample)
        flags |= self.judge(sample, s.y)
        (<Stepper> self.stepper).output(NULL if flags & LOST else s.y, self.r, s.demand)
        flags |= self.decide(s.demand, s.u, flags)
        if not flags & SKIPPED:
            write_ns = self.send(s.u)

        self.remember(s.u, flags, late)
        self.infer_applied(NULL if was_armed and self.stopping else sample, s.applied)
        memcpy(s.r, self.r, self.n_r * sizeof(double))
        record.tick, record.flags = self.status.ticks, flags
        record.state = <uint8_t> wire.WIRE_IDLE if self.arming else self.status.state
        feed(<Stepper> self.stepper, self.rests, record)
        self.count(flags)
        self.follow_schedule()

        record.time_ns = start_ns
        record.compute_us = tally(self.compute, os_now_ns() - start_ns - write_ns if self.timed else -1)
        record.wakeup_us = tally(self.wakeup, wakeup_ns)
        record.round_trip_us = tally(self.round_trip, round_trip_ns)
        ring_publish(&self.records.data)
        self.publish_status()

    cdef int await_arming(self, const sample_t* sample) noexcept nogil:
        """The plant side drops the answers to samples from before it was armed. Returns the tick's flags."""
        if sample:
            self.arming = not sample.armed
        else:
            self.arming = self.channel.host.state != wire.WIRE_ARMED
        self.arming |= self.status.ticks == self.safe_at  # so that the log shows each return to u_safe
        return MISSED if self.arming and self.status.ticks > self.armed_at + 2 * self.reach else 0

    cdef inline bint driving(self) noexcept nogil:
        return self.status.state == wire.WIRE_ARMED and not self.arming

    cdef bint measure(self, const sample_t* sample, double* y) noexcept nogil:
        """Fill in y, with NaN if there is none. Returns whether there is."""
        cdef int i
        if sample:
            for i in range(self.n_y):
                y[i] = sample.values[i]
            if self.injector is None or self.injector.sample(self.status.ticks, y):
                return True
        for i in range(self.n_y):
            y[i] = NAN
        return False

    cdef int judge(self, const sample_t* sample, const double* y) noexcept nogil:
        """Trip on a bad measurement. Returns the flags that the sample earns."""
        if not sample:
            return LOST | MISSED
        cdef int channel = first_not_finite(y, self.n_y)
        if channel >= 0:
            self.trip(Y_NOT_FINITE, channel)
            return LOST
        channel = self.guard.y_outside(y)
        if channel >= 0:
            self.trip(Y_OUT_OF_RANGE, channel)
        cdef plan_t* plan = &self.plan[self.status.ticks % WINDOW]
        if sample.flags & wire.WIRE_FRESH or not plan.driven:
            return 0
        # A tick that was already late is not blamed a second time for its command.
        return HELD | MISSED if plan.on_time else HELD

    cdef int decide(self, const double* demand, double* u, int flags) noexcept nogil:
        """Turn the demand into the command, or trip. Returns the flags that this earns."""
        cdef int earned = 0
        if self.status.state == wire.WIRE_ARMED:
            broken = self.guard.count((flags & MISSED) != 0)
            if broken:
                self.trip(broken)
        # A ramp that went on while the actuator stood still would reach it as one jump.
        cdef const double* anchor = &self.u_unmissed[0] if flags & (MISSED | HELD) else &self.u[0]
        cdef bint limited = self.guard.limit(demand, self.u, anchor, u)
        cdef int channel = self.guard.unfit(demand, u)
        if channel >= 0:
            self.trip(U_NOT_FINITE, channel)
            earned = CLEARED
        if not self.driving() or flags & SKIPPED:
            memcpy(u, self.u, self.n_u * sizeof(double))
            return earned
        return LIMITED if limited else 0

    cdef int64_t send(self, const double* u) noexcept nogil:
        """Queue the command, and on a real clock write it. Returns the time that the write took."""
        cdef int64_t tick = self.status.ticks
        cdef uint8_t* frame
        cdef size_t size
        self.repeat_state()
        if self.status.state == wire.WIRE_ARMED:
            frame = self.channel.free()
            size = wire.wire_host_command(&self.channel.host, <uint32_t> (tick + self.latency), u, frame)
            if self.injector is not None:
                size = min(self.injector.command(tick, frame, size, COMMAND_ROOM), <size_t> COMMAND_ROOM)
            self.channel.queued += size
        if not self.timed:
            return 0
        cdef int64_t start_ns = os_now_ns()
        self.channel.flush()
        return os_now_ns() - start_ns

    cdef void remember(self, const double* u, int flags, bint late) noexcept nogil:
        cdef int64_t tick = self.status.ticks
        memcpy(self.u, u, self.n_u * sizeof(double))
        if not flags & (MISSED | HELD):
            memcpy(self.u_unmissed, u, self.n_u * sizeof(double))
        memcpy(self.plan[(tick + self.latency) % WINDOW].u, u, self.n_u * sizeof(double))
        self.plan[(tick + self.reach) % WINDOW].driven = self.driving()
        self.plan[(tick + self.reach) % WINDOW].on_time = self.driving() and not late

    cdef void infer_applied(self, const sample_t* sample, double* applied) noexcept nogil:
        """The input over this tick: the plant side's report, else the plan.

        A report that is the plan in single precision confirms the plan, digits and all, so that an
        undisturbed loop gives the bits of Compensator.run.
        """
        cdef const double* planned = self.plan[self.status.ticks % WINDOW].u
        cdef float reported
        cdef int i
        for i in range(self.n_u):
            applied[i] = planned[i]
            if sample and self.latency:
                reported = sample.values[self.n_y + i]
                if isfinite(reported) and reported != <float> planned[i]:
                    applied[i] = reported

    cdef void follow_schedule(self) noexcept nogil:
        """Its time counts from arming, so that a soft start is soft whenever it comes."""
        cdef int64_t ticks
        if self.scheduled:
            ticks = self.status.ticks - self.armed_at if self.status.state == wire.WIRE_ARMED else 0
            self.schedule.at(ticks / self.rate_hz, self.r)

    # --- Telling other threads

    cdef void count(self, int flags) noexcept nogil:
        self.status.ticks += 1
        self.status.missed += (flags & MISSED) != 0
        self.status.lost += (flags & LOST) != 0
        self.status.skipped += (flags & SKIPPED) != 0
        self.status.held += (flags & HELD) != 0
        self.status.limited += (flags & LIMITED) != 0
        self.missed_in_a_row = self.missed_in_a_row + 1 if flags & MISSED else 0
        self.status.longest_miss = max(self.status.longest_miss, self.missed_in_a_row)

    cdef void publish_status(self) noexcept nogil:
        self.status.plant_state, self.status.plant_reason = self.channel.host.state, self.channel.host.reason
        self.status.frames, self.status.damaged = self.channel.decoder.frames, self.channel.decoder.damaged
        self.status.stale, self.status.unsent = self.channel.host.stale, self.channel.unsent
        (<status_t*> self.statuses.next_slot())[0] = self.status
        ring_publish(&self.statuses.data)

    cdef void emit(self, Event kind, Stop reason, int64_t detail) noexcept nogil:
        cdef event_t* event = <event_t*> self.events.next_slot()
        event.tick, event.time_ns, event.order = self.status.ticks, os_now_ns(), self.served
        event.kind, event.reason, event.detail = kind, reason, detail
        memcpy(event.values, self.r, sizeof(self.r))
        ring_publish(&self.events.data)
