# distutils: sources = runtime/realtime/_os.c
"""The states idle, armed and safe, and the checks that trip the loop from armed to safe."""

from libc.float cimport FLT_MAX
from libc.math cimport fabs, isfinite
from libc.stdint cimport INT64_MAX, uint8_t

from firmware_bridge.wire cimport _wire as wire
from runtime.loop.engine._telemetry cimport (
    ARMED, HELD, LIMITED, LINK_SILENT, LOST, MISSED, MISSED_IN_A_ROW, NONE, PLANT_SIDE_FAULT, SAFE, SKIPPED,
    TOO_MANY_MISSED, U_NOT_FINITE, WATCHDOG, Y_NOT_FINITE, Y_OUT_OF_RANGE,
)
from runtime.realtime._os cimport os_now_ns


cdef class Supervisor:
    """The loop's thread alone changes it. Only `go_safe` and the methods named `trip...` can trip it."""

    def __init__(self, channel, commands, law, telemetry, limits, ticks, bint timed, bint stay):
        self.channel, self.commands, self.law, self.telemetry = channel, commands, law, telemetry
        self.timed, self.stay, self.safe_at = timed, stay, -1
        self.end = INT64_MAX if ticks is None else ticks
        for i in range(self.commands.n_y):
            self.y_min[i], self.y_max[i] = limits.y_min[i], limits.y_max[i]
        self.max_missed = INT64_MAX if limits.max_missed is None else limits.max_missed
        self.max_in_a_row = limits.max_consecutive_missed
        self.publish_status()

    # --- States

    cdef bint armed(self) noexcept nogil:
        return self.status.state == wire.WIRE_ARMED

    cdef bint driving(self) noexcept nogil:
        """Whether both sides are armed, so that u comes from the compensator."""
        return self.armed() and not self.arming

    cdef int64_t ticks_armed(self) noexcept nogil:
        return self.status.ticks - self.armed_at if self.armed() else 0

    cdef void arm(self) noexcept nogil:
        self.status.state, self.status.reason, self.status.detail = wire.WIRE_ARMED, NONE, 0
        self.missed_armed = self.missed_in_a_row_armed = 0
        self.arming, self.armed_at, self.armed_ns = self.timed, self.status.ticks, os_now_ns()
        self.law.follow_schedule(0)
        self.channel.queue_arm()
        self.telemetry.publish_state(ARMED, self.status.ticks, NONE, 0)

    cdef int confirm_arming(self, const sample_t* sample) noexcept nogil:
        """The plant side drops the answers to samples from before it was armed. Returns the tick's flags."""
        if not self.arming:
            return 0
        if sample:
            self.arming = not sample.armed
        else:
            self.arming = self.channel.host.state != wire.WIRE_ARMED
        self.arming |= self.status.ticks == self.safe_at  # so that the log shows each return to u_safe
        return MISSED if self.arming and self.status.ticks > self.armed_at + 2 * self.commands.reach else 0

    cdef void trip(self, Stop reason, int64_t detail) noexcept nogil:
        """Leave the armed state. The first reason is latched."""
        if self.armed():
            self.go_safe(reason, detail)

    cdef void go_safe(self, Stop reason, int64_t detail) noexcept nogil:
        self.status.state, self.status.reason, self.status.detail = wire.WIRE_SAFE, reason, detail
        self.status.trips += reason >= Y_OUT_OF_RANGE
        self.arming, self.stopping, self.safe_at = False, True, self.status.ticks
        self.commands.plan_safe(self.status.ticks, self.commands.reach + 1)
        self.telemetry.publish_state(SAFE, self.status.ticks, reason, detail)
        if not self.stay and not self.result:
            self.result = reason

    cdef void trip_and_end(self, Stop reason) noexcept nogil:
        self.trip(reason, 0)
        if not self.result:
            self.result = reason

    # --- Checks

    cdef void trip_if_plant_side_failed(self) noexcept nogil:
        cdef uint8_t code = self.channel.host.reason
        if self.channel.fault:
            self.trip_and_end(self.channel.fault)
        elif wire.wire_host_tripped(&self.channel.host):
            self.trip(WATCHDOG if code == wire.WIRE_WATCHDOG else PLANT_SIDE_FAULT, code)
            self.stopping = False

    cdef void trip_if_arming_is_overdue(self) noexcept nogil:
        if self.arming and self.channel.host.state != wire.WIRE_ARMED:
            if os_now_ns() - self.armed_ns > ARM_PATIENCE_NS:
                self.trip(LINK_SILENT, 0)
                self.announce()

    cdef bint trip_if_y_not_finite(self, const double* y) noexcept nogil:
        """Returns whether it is not finite, in any state."""
        cdef int i
        for i in range(self.commands.n_y):
            if not isfinite(y[i]):
                self.trip(Y_NOT_FINITE, i)
                return True
        return False

    cdef void trip_if_y_out_of_range(self, const double* y) noexcept nogil:
        cdef int i
        for i in range(self.commands.n_y):
            if y[i] < self.y_min[i] or y[i] > self.y_max[i]:
                self.trip(Y_OUT_OF_RANGE, i)
                return

    cdef void trip_if_too_many_missed(self, bint missed) noexcept nogil:
        """Call it once a tick, since it also counts."""
        if not self.armed():
            return
        self.missed_armed += missed
        self.missed_in_a_row_armed = self.missed_in_a_row_armed + 1 if missed else 0
        if self.missed_in_a_row_armed > self.max_in_a_row:
            self.trip(MISSED_IN_A_ROW, 0)
        elif self.missed_armed > self.max_missed:
            self.trip(TOO_MANY_MISSED, 0)

    cdef bint trip_if_u_not_finite(self, const double* demand, const double* u) noexcept nogil:
        """Returns whether the demand is not finite, or u is too large for the wire, in any state."""
        cdef int i
        for i in range(self.commands.n_u):
            if not isfinite(demand[i]) or fabs(u[i]) > FLT_MAX:
                self.trip(U_NOT_FINITE, i)
                return True
        return False

    # --- Telling the plant side and other threads

    cdef void repeat_state(self) noexcept nogil:
        """Queue ARM or STOP again while the plant side has not confirmed it."""
        if wire.wire_host_tripped(&self.channel.host):
            return
        if self.stopping and self.status.reason >= Y_OUT_OF_RANGE:
            self.channel.queue_stop(<uint8_t> (wire.WIRE_FIRST_HOST_FAULT + self.status.reason))
        elif self.stopping:
            self.channel.queue_stop(wire.WIRE_STOPPED)
        elif self.armed() and self.channel.host.state != wire.WIRE_ARMED:
            self.channel.queue_arm()

    cdef void announce(self) noexcept nogil:
        """Tell both sides of a change of state now, since the next tick may be long in coming."""
        if self.timed:
            if self.stopping:
                self.repeat_state()
            self.channel.flush()
        self.publish_status()

    cdef void count_tick(self, int flags) noexcept nogil:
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
        self.telemetry.publish_status(&self.status)
