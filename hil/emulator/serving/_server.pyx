# distutils: sources = runtime/realtime/_os.c firmware_bridge/csrc/pdl_codec.c firmware_bridge/csrc/pdl_core.c
"""The emulator's loop: the firmware's own protocol core in front of a rig.

The plant's time is the tick number. The output for the next tick is always worked out in advance, so a
request is answered at once, and the model steps when the command has come and the link is quiet.
"""

cimport cython
from libc.errno cimport EAGAIN, EINTR, errno
from libc.math cimport INFINITY
from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memmove, memset
from posix.unistd cimport read, write

from firmware_bridge.wire cimport _wire as wire
from hil.emulator.faults._faults cimport (
    ARRIVED, DISCONNECTION, HANG_UP, TO_HOST, TO_PLANT, VANISHED, Arrival, Injector, handover_reach
)
from hil.emulator.models._rig cimport Rig
from runtime.realtime._os cimport (
    OS_HANGUP, OS_READY, OS_TIMEOUT, os_event, os_now_ns, os_sleep_until, os_wait_fd
)
from runtime.compensator.kernels._stepper cimport fpu_flush, fpu_restore

import numpy as np

from firmware_bridge.wire._wire import encode
from firmware_bridge.wire.messages import Message, Type
from firmware_bridge.wire.survey import SURVEY_WATCHDOG_TICKS
from hil.emulator.faults.port import PortFaults
from hil.emulator.serving.record import EmulatorRecord

include "_recording.pxi"
include "_port.pxi"

cdef enum:
    BUFFER = 4096
    LONGEST_WAIT_NS = 20_000_000  # how soon `stop` is noticed
    SHORTEST_NAP_NS = 500_000
    DEFAULT_SPIN_NS = 50_000  # awake before a tick or a request, as a board always is
    SHORTEST_AWAITED_TICK_NS = 500_000  # shorter ticks leave their time to the model

cdef enum Outcome:
    SERVING, STOPPED, SESSION_ENDED, PORT_LOST, UNPLUGGED

cdef uint32_t survey_watchdog_ticks = SURVEY_WATCHDOG_TICKS


@cython.final
cdef class Server:
    """Serves one host after another. One thread runs `serve`; any may call `stop`."""

    cdef Rig rig
    cdef Injector injector
    cdef Recording recording
    cdef wire.wire_core core
    cdef wire.wire_decoder decoder, delayed_decoder
    cdef int fd, request_bytes
    cdef bint own_terminal
    cdef readonly object port_faults
    cdef Batches to_host, to_plant
    cdef Bootloader bootloader
    cdef double timer_factor
    cdef bint surveyed  # the session only measures the link, so the plant takes no part in it
    cdef volatile int stop_asked
    cdef Outcome outcome
    cdef readonly int64_t sessions  # those that have ended, and had at least one tick
    cdef double rate_hz, period_ns
    cdef int64_t spin_ns, origin_ns, heard_ns, now_ns

    cdef Stamp present  # the tick that the plant is at
    cdef Stamp noted  # the last event
    cdef bint unstepped, sensed, timer, unreported, stale_rig
    cdef double measured[wire.WIRE_MAX_CHANNELS]
    cdef double applied[wire.WIRE_MAX_CHANNELS]
    cdef double[::1] observed
    cdef int64_t last_command
    cdef double sample_due
    cdef uint32_t commands_before, late_before, damaged_before

    cdef uint8_t inbox[BUFFER]
    cdef size_t inbox_size, inbox_offset
    cdef uint8_t outbox[BUFFER]  # the rest of a write that was cut short
    cdef size_t outbox_size
    cdef uint8_t answer[2 * wire.WIRE_MAX_FRAME]  # to the last request, which may be repeated
    cdef size_t answer_size

    def __init__(self, blueprint, int64_t spin_ns=-1):
        self.rig = Rig(blueprint)
        self.injector, self.recording = self.rig.injector, Recording(self.rig)
        self.observed = np.zeros(self.rig.n_recorded + self.rig.n_outputs + 1)
        self.rate_hz, self.period_ns = blueprint.rate_hz, 1e9 / blueprint.rate_hz
        self.spin_ns = <int64_t>min(DEFAULT_SPIN_NS if spin_ns < 0 else spin_ns, self.period_ns / 4)
        self.port_faults = faults = PortFaults.among(blueprint.faults, blueprint.rate_hz)
        self.to_host, self.to_plant = Batches(faults.to_host_batch_s), Batches(faults.to_plant_batch_s)
        self.bootloader = Bootloader(faults.boot_s, faults.boot_restarts)
        self.timer_factor = faults.timer_factor
        cdef wire.wire_config config = self.core.config
        config.converter_delay_us = min(round(faults.declared_delay_s * 1e6), 2**32 - 1)
        config.n_y, config.n_u = self.rig.n_y, self.rig.n_u
        config.kind = wire.WIRE_EMULATOR if blueprint.model == "independent" else wire.WIRE_MATCHED_EMULATOR
        config.identity, config.rate_hz = blueprint.identity, blueprint.rate_hz
        for i in range(self.rig.n_u):
            config.u_safe[i] = blueprint.limits.u_safe[i]
            config.u_min[i], config.u_max[i] = blueprint.limits.u_min[i], blueprint.limits.u_max[i]
        wire.wire_core_init(&self.core, &config)
        wire.wire_decoder_init(&self.decoder)
        wire.wire_decoder_init(&self.delayed_decoder)
        self.request_bytes = len(encode(Message(Type.TICK)))

    def serve(self, int fd, bint own_terminal):
        """Serve on `fd`, and return why that ended: "stopped", "session_ended", "port_lost" or "unplugged".

        On the master side of its `own_terminal`, a hang-up only means that no host has it open just now.
        """
        self.fd, self.own_terminal, self.outcome = fd, own_terminal, SERVING
        cdef uint64_t mode
        with nogil:
            mode = fpu_flush()
            self.heard_ns = os_now_ns()
            while self.outcome == SERVING:
                self.turn()
            fpu_restore(mode)
        return (None, "stopped", "session_ended", "port_lost", "unplugged")[self.outcome]

    def stop(self):
        """Make `serve` return soon, with the plant side safe."""
        self.stop_asked = True

    @property
    def armed(self):
        return self.core.state == wire.WIRE_ARMED

    @property
    def stopping(self):
        return bool(self.stop_asked)

    @property
    def tick(self):
        """The plant's tick, which is 0 between sessions."""
        return self.present.tick if self.unreported else 0

    def record(self):
        """The record so far. Call it while `serve` is not running."""
        return EmulatorRecord(
            rate_hz=self.rate_hz,
            commands=self.core.commands - self.commands_before,
            late_commands=self.core.late - self.late_before,
            damaged_frames=self.decoder.damaged + self.delayed_decoder.damaged - self.damaged_before,
            failure=self.rig.failure(self.rate_hz),
            **self.recording.contents(),
        )

    cdef void turn(self) noexcept nogil:
        cdef wire.wire_message message
        if self.stale_rig:
            self.rig.rewind()
            self.stale_rig = False
        if self.inbox_offset == self.inbox_size:
            self.listen()
        if self.bootloader.ends(self.now_ns):
            self.announce_reset()
        while self.outcome == SERVING and not self.stale_rig and wire.wire_decode(
            &self.decoder, self.inbox, self.inbox_size, &self.inbox_offset, &message
        ):
            self.receive(&message)
        if self.timer and self.ticks_since_origin() >= self.present.tick + 1:
            self.run_until(<int64_t>self.ticks_since_origin())
        if self.injector.on_link and not self.in_lockstep():
            self.release(self.ticks_since_origin())
        if self.stop_asked and self.outcome == SERVING:
            self.end_session(wire.WIRE_BOARD_FAULT, STOPPED)

    cdef inline bint in_lockstep(self) noexcept nogil:
        return self.core.terms.clock == wire.WIRE_LOCKSTEP

    cdef inline double ticks_since_origin(self) noexcept nogil:
        return (self.now_ns - self.origin_ns) / self.period_ns

    cdef inline uint32_t now_us(self) noexcept nogil:
        return <uint32_t>(self.now_ns // 1000)

    cdef double until_request_ns(self) noexcept nogil:
        """On the host's clock, a request is expected a tick after the last, give or take `spin_ns`."""
        cdef bint on_host_clock = self.core.open and self.core.terms.clock == wire.WIRE_HOST_CLOCK
        if not (on_host_clock and self.core.started) or self.period_ns < SHORTEST_AWAITED_TICK_NS:
            return INFINITY
        cdef double left_ns = self.present.time_ns + self.period_ns - self.now_ns
        return left_ns if left_ns > -self.spin_ns else INFINITY

    cdef int64_t next_deadline(self) noexcept nogil:
        cdef uint32_t watchdog_us = wire.wire_core_watch(&self.core, self.now_us())
        cdef double due = self.present.tick + 1 if self.timer else INFINITY
        cdef double wait_ns = min(watchdog_us * 1e3, LONGEST_WAIT_NS) if watchdog_us else LONGEST_WAIT_NS
        self.note_state()
        if self.injector.on_link and not self.in_lockstep():
            due = min(due, self.injector.next_due())
        wait_ns = min(wait_ns, (due - self.ticks_since_origin()) * self.period_ns - self.spin_ns)
        wait_ns = min(wait_ns, self.until_request_ns() - self.spin_ns)
        cdef int64_t port_ns = min(self.to_host.due_ns, self.to_plant.due_ns, self.bootloader.due_ns)
        return min(self.now_ns + <int64_t>max(wait_ns, 0.0), port_ns)

    cdef void listen(self) noexcept nogil:
        """Wait for bytes, or for the next thing that is due."""
        self.now_ns = os_now_ns()
        if self.outbox_size:
            self.flush()
        cdef os_event event = self.await_bytes()
        cdef ssize_t size = read(self.fd, self.inbox, BUFFER) if event in (OS_READY, OS_HANGUP) else 0
        self.now_ns = os_now_ns()
        if size > 0:
            self.heard_ns = self.now_ns
            if not self.bootloader.swallows(self.now_ns):
                self.inbox_offset, self.inbox_size = 0, size
        elif event == OS_HANGUP or size < 0 and errno != EAGAIN and errno != EINTR:
            self.hang_up()

    cdef os_event await_bytes(self) noexcept nogil:
        """Bytes that wait for their batch stay unread until it is due."""
        if self.to_plant.due_ns != NOT_DUE:
            os_sleep_until(self.next_deadline())
            return OS_TIMEOUT if self.to_plant.holds() else OS_READY
        cdef os_event event = os_wait_fd(self.fd, False, self.next_deadline())
        return OS_TIMEOUT if event == OS_READY and self.to_plant.holds() else event

    cdef void announce_reset(self) noexcept nogil:
        cdef uint8_t frame[wire.WIRE_MAX_FRAME]
        cdef wire.wire_message status
        wire.wire_core_status(&self.core, &status)
        status.session = 0
        self.send(frame, wire.wire_encode(&status, frame))

    cdef void hang_up(self) noexcept nogil:
        cdef int64_t nap_ns
        self.outbox_size, self.to_host.due_ns = 0, NOT_DUE
        self.bootloader.reset()
        if not self.own_terminal:
            self.end_session(wire.WIRE_HOST_LEFT, PORT_LOST)
        elif self.core.open:
            self.end_session(wire.WIRE_HOST_LEFT, SESSION_ENDED)
        else:  # nothing signals that the other side is opened again, so look less often the longer it is shut
            nap_ns = SHORTEST_NAP_NS + (self.now_ns - self.heard_ns) // 16
            os_sleep_until(self.now_ns + min(nap_ns, LONGEST_WAIT_NS))

    cdef void end_session(self, uint8_t reason, Outcome outcome) noexcept nogil:
        if self.core.state == wire.WIRE_ARMED:
            wire.wire_core_trip(&self.core, reason)
        self.note_state()
        self.core.open = False
        self.close_record(outcome)

    cdef void close_record(self, Outcome outcome) noexcept nogil:
        self.step()
        self.injector.rewind()
        if outcome == UNPLUGGED:
            self.bootloader.reset()
        if outcome != SESSION_ENDED or self.unreported:
            self.outcome = outcome
        self.sessions += self.unreported
        self.timer = self.unreported = False

    cdef void note_state(self) noexcept nogil:
        if self.core.state != self.noted.state or self.core.reason != self.noted.reason:
            self.noted = Stamp(os_now_ns(), self.present.tick, self.core.state, self.core.reason)
            self.recording.add_event(self.noted, self.core.applied)

    cdef bint is_cut(self) noexcept nogil:
        """On a real clock no request gets through a disconnection, so the time says when it ends."""
        if self.in_lockstep() or self.surveyed or not (self.core.started and self.core.open):
            return False
        cdef int64_t since = <int64_t>((self.now_ns - self.present.time_ns) / self.period_ns)
        return self.injector.suffers(DISCONNECTION, self.present.tick + since)

    cdef void receive(self, wire.wire_message* message) noexcept nogil:
        if not self.injector.on_link:
            self.obey(message)
        elif message.type == wire.WIRE_COMMAND and message.session == self.core.session and self.core.started:
            self.hold_back(message)
        elif not self.is_cut():
            self.obey(message)

    cdef void hold_back(self, wire.wire_message* command) noexcept nogil:
        cdef uint8_t frame[wire.WIRE_MAX_FRAME]
        cdef int64_t answered = self.present.tick + wire.wire_since(command.tick, self.core.tick)
        answered -= self.core.terms.latency
        if answered <= self.last_command or answered > self.present.tick or self.is_cut():
            return
        self.last_command = answered
        cdef double now = self.ticks_since_origin()
        if self.in_lockstep():  # the sample was not kept waiting, so its delay falls on the answer
            now = max(<double>answered, self.sample_due)
        self.injector.put(TO_PLANT, answered, now, frame, wire.wire_encode(command, frame))

    cdef void release(self, double now) noexcept nogil:
        """Pass on the frames whose time on the faulty link is over."""
        cdef uint8_t frame[wire.WIRE_MAX_FRAME]
        cdef wire.wire_message command
        cdef size_t size, offset
        while (size := self.injector.take(TO_HOST, now, frame)):
            self.send(frame, size)
        while (size := self.injector.take(TO_PLANT, now, frame)):
            offset = 0
            while wire.wire_decode(&self.delayed_decoder, frame, size, &offset, &command):
                self.obey(&command)

    cdef void obey(self, wire.wire_message* message) noexcept nogil:
        cdef uint8_t frame[wire.WIRE_MAX_FRAME]
        cdef wire.wire_message reply
        cdef unsigned todo = wire.wire_core_receive(&self.core, message, self.now_us(), &reply)
        self.note_state()
        if todo & wire.WIRE_DO_REPLY:
            self.send(frame, wire.wire_encode(&reply, frame))
        if todo & (wire.WIRE_DO_BEGIN | wire.WIRE_DO_END):
            self.close_record(SESSION_ENDED)
        if todo & wire.WIRE_DO_BEGIN:
            self.stale_rig, self.present.tick, self.last_command = True, -1, -1
            self.surveyed = False
        if message.type == wire.WIRE_QUERY and todo & wire.WIRE_DO_REPLY and not self.core.started:
            self.surveyed = self.core.terms.watchdog_ticks == survey_watchdog_ticks
        if todo & wire.WIRE_DO_TICKS:
            if not self.core.started:
                self.start()
            self.timer = todo & wire.WIRE_DO_TIMER
            self.run_until(self.present.tick + <uint32_t>(self.core.requested - self.core.tick))
        if todo & wire.WIRE_DO_REPEAT:
            self.send(self.answer, self.answer_size)
        if message.type == wire.WIRE_COMMAND and not self.in_lockstep():
            if self.core.terms.latency or message.tick == self.core.tick:
                self.step()

    cdef void start(self) noexcept nogil:
        cdef double factor = self.timer_factor if self.core.terms.clock == wire.WIRE_BOARD_CLOCK else 1
        self.origin_ns, self.period_ns = self.now_ns, 1e9 / (self.rate_hz * factor)
        if self.surveyed:
            return
        self.unreported = True
        self.injector.request_bytes = self.request_bytes * (self.core.terms.clock != wire.WIRE_BOARD_CLOCK)
        self.commands_before, self.late_before = self.core.commands, self.core.late
        self.damaged_before = self.decoder.damaged + self.delayed_decoder.damaged

    cdef void run_until(self, int64_t tick) noexcept nogil:
        """Step through every tick up to this one, as a real plant would, and send its sample."""
        if self.surveyed:
            self.send_blank_sample(tick)
            return
        while self.present.tick < tick:
            if self.stop_asked:
                return
            if self.injector.on_link and self.in_lockstep():
                self.release(self.present.tick + handover_reach(self.core.terms.latency))
            self.step()
            self.begin_tick()
            if self.injector.on_link and self.injector.suffers(HANG_UP, self.present.tick):
                self.end_session(wire.WIRE_HOST_LEFT, UNPLUGGED)
                return
        self.send_sample()
        if self.in_lockstep() and self.core.terms.latency:
            self.step()  # while the host works out its command

    cdef void send_blank_sample(self, int64_t tick) noexcept nogil:
        cdef float y[wire.WIRE_MAX_CHANNELS]
        cdef wire.wire_message sample
        memset(y, 0, sizeof(y))
        while self.present.tick < tick:
            wire.wire_core_tick(&self.core)
            self.present.tick += 1
        wire.wire_core_sample(&self.core, y, self.now_us(), &sample)
        self.answer_size = wire.wire_encode(&sample, self.answer)
        self.send(self.answer, self.answer_size)

    cdef void begin_tick(self) noexcept nogil:
        wire.wire_core_tick(&self.core)
        self.present = Stamp(self.now_ns, self.present.tick + 1, self.core.state, self.core.reason)
        self.note_state()
        self.sensed, self.unstepped = self.rig.sense(self.present.tick, self.measured), True
        if self.core.terms.latency:
            self.actuate()

    cdef void actuate(self) noexcept nogil:
        cdef int i
        for i in range(self.rig.n_u):
            self.applied[i] = self.core.applied[i]
        self.present.state, self.present.reason = self.core.state, self.core.reason
        self.rig.actuate(self.present.tick, self.applied)

    cdef void step(self) noexcept nogil:
        """Take the plant through the present tick, once."""
        cdef double y[wire.WIRE_MAX_CHANNELS]
        if not self.unstepped:
            return
        self.unstepped = False
        if not self.core.terms.latency:
            self.actuate()
        cdef double norm = self.rig.measure()
        memcpy(y, self.rig.y, sizeof(y))
        self.rig.observe(&self.observed[0])
        self.rig.advance(self.present.tick)
        self.recording.add(self.present, norm, y, self.applied, self.rig.delivered, &self.observed[0])

    cdef void send_sample(self) noexcept nogil:
        cdef float y[wire.WIRE_MAX_CHANNELS]
        cdef wire.wire_message sample
        cdef bint whole = self.sensed
        cdef Arrival arrival
        cdef int i
        for i in range(self.rig.n_y):
            y[i] = <float>self.measured[i]
        wire.wire_core_sample(&self.core, y, self.now_us(), &sample)
        for i in range(self.rig.n_u if self.injector.reports else 0):
            sample.values[self.rig.n_y + i] = <float>self.rig.reported[i]
        self.answer_size = wire.wire_encode(&sample, self.answer) if whole else 0
        self.sample_due = self.present.tick
        if whole and self.injector.on_link and self.in_lockstep():
            arrival = self.injector.carry_sample(
                self.present.tick, self.answer, self.answer_size, &self.sample_due
            )
            self.answer_size, whole = 0 if arrival == VANISHED else self.answer_size, arrival == ARRIVED
        elif whole and self.injector.on_link:
            self.injector.put(
                TO_HOST, self.present.tick, self.ticks_since_origin(), self.answer, self.answer_size
            )
            self.answer_size = 0
        if not whole and self.in_lockstep():
            sample.type, sample.count = wire.WIRE_GAP, 0
            self.answer_size += wire.wire_encode(&sample, self.answer + self.answer_size)
        self.send(self.answer, self.answer_size)

    cdef void send(self, const uint8_t* frame, size_t size) noexcept nogil:
        """Never blocks, and never leaves half a frame before the next. With no room, it drops this one."""
        if self.outbox_size + size <= BUFFER:
            memcpy(self.outbox + self.outbox_size, frame, size)
            self.outbox_size += size
        if self.outbox_size:
            self.flush()

    cdef void flush(self) noexcept nogil:
        if self.to_host.holds():
            return
        cdef ssize_t sent = write(self.fd, self.outbox, self.outbox_size)
        if sent > 0:
            self.outbox_size -= sent
            memmove(self.outbox, self.outbox + sent, self.outbox_size)
