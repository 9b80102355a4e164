"""The loop's commands: limiting the next one, and knowing which the plant side should hold at each tick."""

from libc.math cimport isfinite
from libc.string cimport memcpy

from firmware_bridge.wire cimport _wire as wire
from runtime.compensator.kernels._limiter cimport pdl_limit
from runtime.loop.engine._telemetry cimport HELD, MISSED


cdef class Commands:
    """Nothing here trips the loop."""

    def __init__(self, compensator, limits):
        self.n_y, self.n_u, self.latency = compensator.n_y, compensator.n_u, compensator.stepper.latency
        self.reach = max(self.latency, 1)
        for i in range(self.n_u):
            self.u_min[i], self.u_max[i], self.u_safe[i] = limits.u_min[i], limits.u_max[i], limits.u_safe[i]
            self.u_step[i] = limits.u_rate_max[i] / compensator.rate_hz
        self.plan_safe(0, WINDOW)

    cdef bint limit(self, const double* demand, int flags, double* u) noexcept nogil:
        """Apply the limits on rate and range. Returns whether they changed the demand."""
        cdef bint missed = flags & (MISSED | HELD)
        cdef bint changed = False
        cdef int i
        for i in range(self.n_u):
            u[i] = pdl_limit(
                demand[i], self.last[i], self.last_unmissed[i], missed,
                self.u_step[i], self.u_min[i], self.u_max[i],
            )
            changed |= u[i] != demand[i]
        return changed

    cdef void repeat_last(self, double* u) noexcept nogil:
        """The last command, which is u_safe unless the compensator drives the plant."""
        memcpy(u, self.last, self.n_u * sizeof(double))

    cdef void remember(self, int64_t tick, const double* u, int flags, bint driven, bint late) noexcept nogil:
        memcpy(self.last, u, self.n_u * sizeof(double))
        if not flags & (MISSED | HELD):
            memcpy(self.last_unmissed, u, self.n_u * sizeof(double))
        memcpy(self.plan[(tick + self.latency) % WINDOW].u, u, self.n_u * sizeof(double))
        self.plan[(tick + self.reach) % WINDOW].driven = driven
        self.plan[(tick + self.reach) % WINDOW].on_time = driven and not late

    cdef void plan_safe(self, int64_t first, int ticks) noexcept nogil:
        """Expect u_safe over these ticks, and start the next ramp from it."""
        cdef int64_t tick
        memcpy(self.last, self.u_safe, sizeof(self.u_safe))
        memcpy(self.last_unmissed, self.u_safe, sizeof(self.u_safe))
        for tick in range(first, first + ticks):
            memcpy(self.plan[tick % WINDOW].u, self.u_safe, sizeof(self.u_safe))
            self.plan[tick % WINDOW].driven = self.plan[tick % WINDOW].on_time = False

    cdef int held_flags(self, const sample_t* sample) noexcept nogil:
        """The tick's flags if the sample says that its command did not arrive in time, or else 0."""
        cdef plan_t* plan = &self.plan[sample.tick % WINDOW]
        if sample.flags & wire.WIRE_FRESH or not plan.driven:
            return 0
        # A tick that was already late is not blamed a second time for its command.
        return HELD | MISSED if plan.on_time else HELD

    cdef void infer_applied(self, int64_t tick, const sample_t* sample, double* applied) noexcept nogil:
        """The input over this tick: the plant side's report, else the plan.

        A report that is the plan in single precision confirms the plan, digits and all, so that an
        undisturbed loop gives the bits of Compensator.run.
        """
        cdef const double* planned = self.plan[tick % WINDOW].u
        cdef float reported
        cdef int i
        for i in range(self.n_u):
            applied[i] = planned[i]
            if sample and self.latency:
                reported = sample.values[self.n_y + i]
                if isfinite(reported) and reported != <float> planned[i]:
                    applied[i] = reported
