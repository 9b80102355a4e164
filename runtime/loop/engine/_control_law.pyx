"""The compensator that runs, its set point, and the compensator that waits to be swapped in."""

from libc.math cimport isinf
from libc.string cimport memcpy

from firmware_bridge.wire cimport _wire as wire
from runtime.compensator.kernels._limiter cimport pdl_clamp
from runtime.compensator.kernels._stepper cimport Stepper
from runtime.loop.engine._telemetry cimport CLEARED, LOST, signals_of, signals_t

from runtime.compensator.forgetting import has_observer, winds_up

# A ramp may be this much too fast, so that rounding does not hold back a schedule that is already ramped.
RAMP_SLACK = 1e-9


cdef class ControlLaw:
    """Nothing here trips the loop.

    Whether a compensator winds up takes its eigenvalues, which no tick can wait for. So it is found here,
    beforehand, and only if the loop `ticks_unarmed`, since the answer matters to no other tick.
    """

    def __init__(self, compensator, bint ticks_unarmed, excitation):
        cdef Stepper stepper = compensator.stepper
        self.owned, self.excitation = (stepper,), excitation
        cdef bint rests = ticks_unarmed and winds_up(compensator)
        self.running = stepper_ref_t(<PyObject*> stepper, rests, has_observer(compensator))
        self.n_r, self.rate_hz, self.schedule = stepper.n_r, compensator.rate_hz, compensator.ramped_schedule
        self.scheduled = self.schedule is not None
        self.follow_schedule(0)
        for i, rate in enumerate(compensator.set_point_limits.r_rate_max):
            self.r_start[i], self.r_step[i] = self.target[i], rate / self.rate_hz * (1 + RAMP_SLACK)

    cdef void output(self, const double* y, double* demand) noexcept nogil:
        """The demand for `y`, which is NULL if it was lost. This changes no state."""
        (<Stepper> self.running.stepper).output(y, self.r, demand)

    cdef void excite(self, int64_t tick, double* demand) noexcept nogil:
        """Add the test signal, if there is one. runtime.log.replay.feed does the same."""
        cdef int i
        if self.excitation is not None:
            for i in range(self.excitation.shape[1]):
                demand[i] += self.excitation[tick % self.excitation.shape[0], i]

    cdef void advance(self, record_t* record) noexcept nogil:
        """Note the set point in `record`, and advance the state from the record alone, as a replay will."""
        cdef int n_y = (<Stepper> self.running.stepper).n_y
        cdef int n_u = (<Stepper> self.running.stepper).n_u
        memcpy(signals_of(record, n_y, n_u).r, self.r, self.n_r * sizeof(double))
        self.feed(self.running, record)

    cdef void feed(self, stepper_ref_t fed, record_t* record) noexcept nogil:
        """Advance a compensator over a recorded tick. runtime.log.replay.feed does the same.

        Anti-windup is not shown the excitation, which it would take for a limit's doing and integrate.
        """
        cdef int i, n_u = (<Stepper> fed.stepper).n_u
        cdef signals_t s = signals_of(record, (<Stepper> fed.stepper).n_y, n_u)
        cdef bint armed = record.state == wire.WIRE_ARMED
        cdef double commanded[MAX_CHANNELS]
        if record.flags & CLEARED or (fed.rests and not armed):
            (<Stepper> fed.stepper).clear()
            return
        memcpy(commanded, s.u, n_u * sizeof(double))
        if self.excitation is not None and armed and not fed.observes:
            for i in range(n_u):
                commanded[i] -= self.excitation[record.tick % self.excitation.shape[0], i]
        (<Stepper> fed.stepper).advance(NULL if record.flags & LOST else s.y, s.r, s.applied, commanded)

    cdef void set_reference(self, const double* r, bint scheduled) noexcept nogil:
        self.scheduled = scheduled and self.schedule is not None
        memcpy(self.target, r, self.n_r * sizeof(double))

    cdef void follow_schedule(self, int64_t ticks_armed) noexcept nogil:
        """Its time counts from arming, so that a soft start is soft whenever it comes."""
        if self.scheduled:
            self.schedule.at(ticks_armed / self.rate_hz, self.target)

    cdef void ramp(self, int64_t ticks_armed, bint driving) noexcept nogil:
        """Find this tick's reference. A ramp waits at its start until the plant is driven, at each arming."""
        cdef int i
        for i in range(self.n_r):
            if not driving or not ticks_armed:
                self.r[i] = self.r_start[i]
            if driving or isinf(self.r_step[i]):
                self.r[i] = pdl_clamp(self.target[i], self.r[i] - self.r_step[i], self.r[i] + self.r_step[i])

    cdef prepare_swap(self, compensator):
        """On the thread that asks for the swap, while no other swap is under way. None means no swap."""
        cdef Stepper stepper = None if compensator is None else compensator.stepper
        cdef bint rests = compensator is not None and winds_up(compensator)
        cdef bint observes = compensator is not None and has_observer(compensator)
        self.owned = (<object> self.running.stepper, stepper)
        self.incoming = stepper_ref_t(<PyObject*> stepper, rests, observes)

    cdef void warm_incoming(self, record_t* record) noexcept nogil:
        self.feed(self.incoming, record)

    cdef void swap(self) noexcept nogil:
        self.running = self.incoming
