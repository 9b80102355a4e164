# distutils: sources = runtime/realtime/_os.c
"""The compiled loop. From start to stop it is one call without the GIL, and `Engine.tick` is one tick."""

cimport cython
from libc.stdint cimport int64_t, uint8_t

from firmware_bridge.wire cimport _wire as wire
from runtime.loop.engine._channel cimport Channel, sample_t
from runtime.loop.engine._clocks cimport Clock, wake_t
from runtime.loop.engine._commands cimport Commands
from runtime.loop.engine._control_law cimport ControlLaw
from runtime.loop.engine._mailbox cimport Mailbox
from runtime.loop.engine._supervisor cimport Supervisor
from runtime.loop.engine._telemetry cimport (
    CLEARED, LIMITED, LOST, MISSED, SKIPPED, Telemetry, record_t, signals_of, signals_t
)
from runtime.realtime._os cimport os_now_ns

from runtime.log.layout import record_dtype
from runtime.loop.engine._clocks import CLOCKS


@cython.final
cdef class Engine:
    """The parts of a loop, and the tick that joins them. Other threads use `mailbox` and `telemetry`."""

    cdef Clock clock
    cdef Channel channel
    cdef ControlLaw law
    cdef Commands commands
    cdef Supervisor supervisor
    cdef readonly Mailbox mailbox
    cdef readonly Telemetry telemetry

    def __init__(
        self, compensator, limits, Channel channel, clock, ticks, bint stay, history, board_rate_hz=0.0,
        excitation=None,
    ):
        cdef bint timed = clock != "lockstep"
        self.channel = channel
        # A real clock ticks unarmed until the plant side confirms the ARM. Lockstep waits instead.
        self.law = ControlLaw(compensator, ticks_unarmed=stay or timed, excitation=excitation)
        self.commands = Commands(compensator, limits)
        self.telemetry = Telemetry(record_dtype(compensator.n_y, compensator.n_u, compensator.n_r), history)
        self.supervisor = Supervisor(
            channel, self.commands, self.law, self.telemetry, limits, ticks, timed, stay
        )
        self.mailbox = Mailbox(self.supervisor)
        self.clock = CLOCKS[clock](self.mailbox, compensator.rate_hz, limits.watchdog_s, board_rate_hz)

    @property
    def clock_drift(self):
        """How much faster the board's timer is than the design's rate, as a fraction; None if not known."""
        cdef double period_ns = self.clock.drift.period_ns
        return self.clock.period_ns / period_ns - 1 if self.clock.drift.known else None

    def run(self, int64_t spin_ns):
        """Tick until something ends the loop, leave the plant side safe, and return the `Stop`."""
        with nogil:
            self.clock.start(spin_ns)
            while self.tick():
                pass
            self.clock.wind_down()
        return self.supervisor.result

    cdef bint tick(self) noexcept nogil:
        """One whole tick. Returns False instead if the loop has ended."""
        # Wake: the sample has come, or its time is up.
        cdef wake_t wake
        if not self.clock.wait_or_trip(&wake):
            return False
        cdef bint timed = self.supervisor.timed
        cdef int64_t tick = self.supervisor.status.ticks
        cdef record_t* record = self.telemetry.next_record()
        cdef signals_t s = signals_of(record, self.commands.n_y, self.commands.n_u)
        record.tick, record.time_ns = tick, os_now_ns() if timed else 0

        # Read the plant side's state and y.
        self.supervisor.trip_if_plant_side_failed()
        cdef bint was_armed = self.supervisor.armed()
        cdef sample_t* sample = self.channel.sample(tick)
        cdef int flags = wake.flags | self.supervisor.confirm_arming(sample)
        if not self.channel.read_y(tick, s.y):
            sample = NULL
        cdef bint late = timed and (flags != 0 or not sample)
        flags |= self.check_sample_or_trip(sample, s.y)

        # Step: only the compensator's output, so that the command leaves early.
        self.law.ramp(self.supervisor.ticks_armed(), self.supervisor.driving())
        self.law.output(NULL if flags & LOST else s.y, s.demand)
        self.law.excite(tick, s.demand)

        # Limit the demand, which gives u.
        flags |= self.limit_or_trip(s.demand, flags, s.u)

        # Write u to the plant side.
        cdef int64_t write_ns = 0 if flags & SKIPPED else self.write_command(tick, s.u)
        self.commands.remember(tick, s.u, flags, self.supervisor.driving(), late)

        # Advance the compensator's state. After a trip, the input that the sample reports is out of date.
        cdef bint tripped = was_armed and self.supervisor.stopping
        self.commands.infer_applied(tick, NULL if tripped else sample, s.applied)
        record.flags = flags
        record.state = <uint8_t> wire.WIRE_IDLE if self.supervisor.arming else self.supervisor.status.state
        self.law.advance(record)
        self.supervisor.count_tick(flags)
        self.law.follow_schedule(self.supervisor.ticks_armed())

        # Record the tick for the log and for other threads.
        cdef int64_t compute_ns = os_now_ns() - record.time_ns - write_ns if timed else -1
        self.telemetry.publish_record(record, wake.wakeup_ns, compute_ns, wake.round_trip_ns)
        self.supervisor.publish_status()
        return True

    cdef int check_sample_or_trip(self, const sample_t* sample, const double* y) noexcept nogil:
        """Returns the flags that the sample adds to the tick's."""
        if not sample:
            return LOST | MISSED
        if self.supervisor.trip_if_y_not_finite(y):
            return LOST
        self.supervisor.trip_if_y_out_of_range(y)
        return self.commands.held_flags(sample)

    cdef int limit_or_trip(self, const double* demand, int flags, double* u) noexcept nogil:
        """Turn the demand into the command. Returns the flags that this adds to the tick's."""
        self.supervisor.trip_if_too_many_missed((flags & MISSED) != 0)
        cdef bint limited = self.commands.limit(demand, flags, u)
        cdef bint not_finite = self.supervisor.trip_if_u_not_finite(demand, u)
        if self.supervisor.driving() and not flags & SKIPPED:
            return LIMITED if limited else 0
        self.commands.repeat_last(u)
        return CLEARED if not_finite else 0

    cdef int64_t write_command(self, int64_t tick, const double* u) noexcept nogil:
        """Returns the time that the write took. In lockstep the command waits for the next TICK."""
        self.supervisor.repeat_state()
        if self.supervisor.armed():
            self.channel.queue_command(tick, self.commands.latency, u)
        if not self.supervisor.timed:
            return 0
        cdef int64_t start_ns = os_now_ns()
        self.channel.flush()
        return os_now_ns() - start_ns
