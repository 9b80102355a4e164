"""A rig and a compensator in one loop, in virtual time and double precision, with no port between them."""

cimport cython
from libc.float cimport FLT_MAX
from libc.math cimport INFINITY, NAN, fabs, isfinite
from libc.stdint cimport INT64_MAX, int64_t, uint8_t
from libc.string cimport memcpy, memset

from hil.emulator.faults._faults cimport ARRIVED, HANG_UP, TO_PLANT, Fate, Injector, handover_reach
from hil.emulator.models._rig cimport Rig
from runtime.compensator.kernels._limiter cimport pdl_limit
from runtime.compensator.kernels._stepper cimport MAX_CHANNELS, Schedule, Stepper, fpu_flush, fpu_restore

import numpy as np

from firmware_bridge.wire.link import make_terms
from runtime.compensator.forgetting import has_observer

cdef enum:
    KEPT = 8192  # commands: more than the longest latency and a full queue of the link together

cdef double OVERFLOWING = 1e150


@cython.final
cdef class VirtualLoop:
    """Every `stride`-th tick and the last get a row of `table`.

    Its columns are tick, norm, y, measured, u, delivered, r, missed, xi and outputs.
    It notes the first trip that a lockstep run would have, and ends there if `trips` is set.
    """

    cdef Rig rig
    cdef Injector injector
    cdef Stepper stepper
    cdef Schedule schedule
    cdef readonly int64_t tick, rows, lost, late, limited, y_outside_at, missed, tripped_at
    cdef readonly double peak
    cdef readonly bint diverged
    cdef public bint trips
    cdef public const double[:, ::1] excitation  # one period of what is added to the demand, or None
    cdef const char* reason
    cdef int64_t in_a_row, max_missed, max_in_a_row, watchdog_ticks
    cdef int64_t overdue  # ticks since the command that the plant side holds was due
    cdef bint starved  # the plant side's watchdog has fired, which the loop learns from the next sample
    cdef bint u_unfit, observes
    cdef double u_safe[MAX_CHANNELS]
    cdef int64_t stride, held
    cdef int n_y, n_u, n_r, latency, sample_bytes, command_bytes
    cdef double rate_hz, ceiling, first_norm
    cdef double[:, ::1] table, limits, y_range, commands
    cdef int64_t[::1] arrivals  # the command, if any, that takes over at each tick
    cdef double applied[MAX_CHANNELS]
    cdef double u[MAX_CHANNELS]
    cdef double u_unmissed[MAX_CHANNELS]  # the command of the last tick that was not missed

    def __init__(self, Rig rig not None, compensator, limits, frame_sizes, table, stride, ceiling):
        self.rig, self.injector, self.excitation = rig, rig.injector, None
        self.table, self.stride, self.ceiling = table, stride, ceiling
        self.n_y, self.n_u, self.y_outside_at, self.held = rig.n_y, rig.n_u, -1, -1
        self.injector.request_bytes, self.sample_bytes, self.command_bytes = frame_sizes
        self.y_range = np.array([limits.y_min, limits.y_max])
        self.tripped_at, self.max_in_a_row = -1, limits.max_consecutive_missed
        self.max_missed = INT64_MAX if limits.max_missed is None else limits.max_missed
        if compensator:
            self.stepper, self.schedule = compensator.stepper, compensator.ramped_schedule
            self.n_r, self.latency, self.rate_hz = self.stepper.n_r, self.stepper.latency, compensator.rate_hz
            self.observes = has_observer(compensator)
            self.limits = np.array([limits.u_min, limits.u_max, np.divide(limits.u_rate_max, self.rate_hz)])
            terms = make_terms(self.n_y, self.n_u, self.rate_hz, self.latency, "lockstep", limits.watchdog_s)
            self.watchdog_ticks = terms.watchdog_ticks
        if table.shape[1] != 3 + 2 * (rig.n_y + rig.n_u) + self.n_r + rig.n_recorded + rig.n_outputs:
            raise ValueError("the table has the wrong number of columns")
        self.commands, self.arrivals = np.zeros((KEPT, self.n_u)), np.full(KEPT, -1, np.int64)
        for i in range(self.n_u):
            self.applied[i] = self.u[i] = self.u_unmissed[i] = self.u_safe[i] = limits.u_safe[i]

    @property
    def trip_reason(self):
        return self.reason.decode() if self.reason else None

    @property
    def ended(self):
        return self.is_over()

    cdef inline bint is_over(self) noexcept nogil:
        return self.diverged or self.trips and self.tripped_at >= 0

    def run_until(self, int64_t end):
        """Run the ticks before `end`, unless the plant diverges or the loop trips first."""
        if (end - 1) // self.stride + 2 > self.table.shape[0]:
            raise ValueError("the table is too short")
        with nogil:
            mode = fpu_flush()
            while self.tick < end and not self.is_over():
                self.run_tick(self.next_row())
                self.tick += 1
            fpu_restore(mode)

    def wind_down(self):
        """A run that ends in silence still learns of the watchdog when it stops the plant side."""
        if self.starved:
            self.trip("watchdog")

    cdef double* next_row(self) noexcept nogil:
        self.rows = (self.tick + self.stride - 1) // self.stride + 1
        return &self.table[self.rows - 1, 0]

    cdef void run_tick(self, double* row) noexcept nogil:
        cdef double* measured = row + 2 + self.n_y
        cdef double* u = measured + self.n_y
        cdef double due = self.tick
        cdef int i
        row[0], row[1] = self.tick, self.watch_norm()
        memcpy(row + 2, self.rig.y, self.n_y * sizeof(double))
        self.rig.observe(u + 2 * self.n_u + self.n_r + 1)
        cdef bint present = self.rig.sense(self.tick, measured)
        if present and self.injector.on_link:
            present = self.injector.carry_sample(self.tick, NULL, self.sample_bytes, &due) == ARRIVED
        self.lost += not present
        for i in range(self.n_y):
            if not present:
                measured[i] = NAN
            elif self.y_outside_at < 0 and not self.y_range[0, i] <= measured[i] <= self.y_range[1, i]:
                self.y_outside_at = self.tick
        if self.stepper is None:
            self.rig.actuate(self.tick, self.applied)
        else:
            self.control(measured if present else NULL, u + 2 * self.n_u, due)
            u[2 * self.n_u + self.n_r] = self.watch_trips(measured if present else NULL)
        self.rig.advance(self.tick)
        memcpy(u, self.u, self.n_u * sizeof(double))
        memcpy(u + self.n_u, self.rig.delivered, self.n_u * sizeof(double))

    cdef double watch_norm(self) noexcept nogil:
        cdef double norm = self.rig.measure()
        norm = norm if norm == norm else INFINITY
        if self.tick == 0:
            self.first_norm = norm
        self.peak = max(self.peak, norm)
        self.diverged = norm > OVERFLOWING or self.first_norm > 0 and norm > self.ceiling * self.first_norm
        return norm

    cdef bint watch_trips(self, const double* y) noexcept nogil:
        """Look for trips in the order in which the loop does. Returns whether the tick is missed."""
        cdef bint missed = y == NULL or self.overdue > 0
        cdef int i
        self.missed += missed
        self.in_a_row = self.in_a_row + 1 if missed else 0
        if self.injector.on_link and self.injector.suffers(HANG_UP, self.tick):
            self.trip("link_lost")
        if self.starved and y:
            self.trip("watchdog")
        for i in range(self.n_y if y else 0):
            if not fabs(y[i]) <= FLT_MAX:
                self.trip("y_not_finite")
        if self.y_outside_at >= 0:
            self.trip("y_out_of_range")
        if self.in_a_row > self.max_in_a_row:
            self.trip("missed_in_a_row")
        if self.missed > self.max_missed:
            self.trip("too_many_missed")
        if self.u_unfit:
            self.trip("u_not_finite")
        return missed

    cdef inline void trip(self, const char* reason) noexcept nogil:
        if self.tripped_at < 0:
            self.tripped_at, self.reason = self.tick, reason

    cdef void control(self, const double* y, double* r, double now) noexcept nogil:
        cdef double demand[MAX_CHANNELS]
        cdef bint limited = False
        cdef int i
        if self.schedule is None:
            memset(r, 0, self.n_r * sizeof(double))
        else:
            self.schedule.at(self.tick / self.rate_hz, r)
        self.stepper.output(y, r, demand)
        if self.excitation is not None:
            for i in range(self.n_u):
                demand[i] += self.excitation[self.tick % self.excitation.shape[0], i]
        if self.latency:
            self.take_due()
        # With no latency, a sample reports the tick before.
        self.overdue = self.tick - max(self.latency, 1) - self.held
        cdef bint missed = y == NULL or self.overdue > 0
        for i in range(self.n_u):
            self.u[i] = pdl_limit(
                demand[i], self.u[i], self.u_unmissed[i], missed,
                self.limits[2, i], self.limits[0, i], self.limits[1, i],
            )
            if not missed:
                self.u_unmissed[i] = self.u[i]
            limited |= self.u[i] != demand[i]
            self.u_unfit |= not isfinite(demand[i]) or fabs(self.u[i]) > FLT_MAX
        self.limited += limited
        self.send(now)
        self.take_due()
        self.starved |= self.overdue >= self.watchdog_ticks
        if self.starved and self.trips:
            memcpy(self.applied, self.u_safe, sizeof(self.applied))
        self.rig.actuate(self.tick, self.applied)
        # Like the loop, take the plant side's report if there is one, and else trust the plan.
        cdef double* known = self.rig.reported
        if (y == NULL or not self.latency) and self.tick >= self.latency:
            known = &self.commands[(self.tick - self.latency) % KEPT, 0]
        self.advance_law(y, r, known)

    cdef void advance_law(self, const double* y, const double* r, const double* applied) noexcept nogil:
        """As in the loop, anti-windup is not shown the excitation."""
        cdef double commanded[MAX_CHANNELS]
        cdef int i
        memcpy(commanded, self.u, self.n_u * sizeof(double))
        if self.excitation is not None and not self.observes:
            for i in range(self.n_u):
                commanded[i] -= self.excitation[self.tick % self.excitation.shape[0], i]
        self.stepper.advance(y, r, applied, commanded)

    cdef void take_due(self) noexcept nogil:
        if self.arrivals[self.tick % KEPT] > self.held:
            self.held = self.arrivals[self.tick % KEPT]
            memcpy(self.applied, &self.commands[self.held % KEPT, 0], self.n_u * sizeof(double))

    cdef void send(self, double now) noexcept nogil:
        """A frame here holds only the number of the tick that it answers."""
        cdef int64_t answered = self.tick
        cdef int64_t earliest = self.tick + min(self.latency, 1)
        memcpy(&self.commands[self.tick % KEPT, 0], self.u, self.n_u * sizeof(double))
        if not self.injector.on_link:
            self.arrivals[(self.tick + self.latency) % KEPT] = self.tick
            return
        cdef Fate fate = self.injector.carry(TO_PLANT, self.tick, now, NULL, self.command_bytes)
        if not fate.lost and not fate.damaged:
            self.injector.enqueue(TO_PLANT, fate.due, <uint8_t*>&answered, sizeof(int64_t))
        while self.injector.take(TO_PLANT, self.tick + handover_reach(self.latency), <uint8_t*>&answered):
            self.late += answered + self.latency < earliest
            if answered > self.tick - KEPT:
                self.arrivals[max(answered + self.latency, earliest) % KEPT] = answered
