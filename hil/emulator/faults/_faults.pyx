"""The fault injector, which the emulator, the simulation and the host's side of a real link all use.

A random number is a hash of the fault's stream, the tick and the channel. It does not depend on what was
drawn before, so skipped ticks and repeated frames change nothing.
"""

from libc.math cimport INFINITY, M_PI, NAN, copysign, cos, fabs, isnan, log, rint, sin, sqrt
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

from runtime.loop.engine._hooks cimport FaultHook

cdef enum:
    QUEUE = 4096  # frames each way; a full queue drops the newest, as a full buffer does

cdef double TIE = 1e-9  # of a tick

KINDS = {
    "noise": NOISE, "bias": BIAS, "quantisation": QUANTISATION, "stuck": STUCK, "dropout": DROPOUT,
    "saturation": SATURATION, "lag": LAG, "dead_zone": DEAD_ZONE, "gain": GAIN, "failure": FAILURE,
    "dead_time": DEAD_TIME, "disturbance": DISTURBANCE, "loss": LOSS, "corruption": CORRUPTION,
    "delay": DELAY, "jitter": JITTER, "baud_limit": BAUD_LIMIT, "disconnection": DISCONNECTION,
    "hang_up": HANG_UP, "replug": HANG_UP, "batching": AT_THE_PORT, "clock_error": AT_THE_PORT,
    "bootloader": AT_THE_PORT, "second_reader": AT_THE_PORT,
}
DIRECTIONS = {"to_host": 1 << TO_HOST, "to_plant": 1 << TO_PLANT, "both": 1 << TO_HOST | 1 << TO_PLANT}


cdef inline uint64_t mix(uint64_t x) noexcept nogil:
    """One step of SplitMix64 (Steele, Lea and Flood), with Stafford's constants."""
    x += 0x9E3779B97F4A7C15ULL
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9ULL
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBULL
    return x ^ (x >> 31)


cdef inline double uniform(const Fault* fault, int64_t tick, int draw) noexcept nogil:
    """Strictly between 0 and 1."""
    return ((mix(mix(fault.stream ^ mix(tick)) + draw) >> 12) + 0.5) / 4503599627370496.0


cdef double gaussian(const Fault* fault, int64_t tick, int channel) noexcept nogil:
    cdef double radius = sqrt(-2 * log(uniform(fault, tick, 2 * channel)))
    return radius * cos(2 * M_PI * uniform(fault, tick, 2 * channel + 1))


cdef inline bint acts(const Fault* fault, int64_t tick) noexcept nogil:
    return fault.start <= tick < fault.end


cdef double distorted(const Fault* fault, Channel* channel, int64_t tick, double x) noexcept nogil:
    cdef double a = channel.a, error
    if fault.kind == NOISE:
        return x + a * gaussian(fault, tick, channel.index)
    if fault.kind == BIAS:
        return x + a
    if fault.kind == QUANTISATION:
        return a * rint(x / a)
    if fault.kind == SATURATION:
        return a if x < a else channel.b if x > channel.b else x
    if fault.kind == DEAD_ZONE:
        return 0 if fabs(x) <= a else x - copysign(a, x)
    if fault.kind == GAIN:
        return a * x
    if fault.kind == LAG:
        error = channel.memory - x
        channel.memory = x + a * error
        return x + channel.b * error
    return channel.memory if isnan(a) else a


cdef void distort(const Fault* fault, int64_t tick, double* signal) noexcept nogil:
    cdef Channel* channel
    cdef int i
    for i in range(fault.n_channels):
        channel = &fault.channels[i]
        if isnan(channel.memory) or not acts(fault, tick):
            channel.memory = signal[channel.index]
        if acts(fault, tick):
            signal[channel.index] = distorted(fault, channel, tick, signal[channel.index])


cdef void* zeroed(size_t count, size_t size) except NULL:
    cdef void* memory = calloc(count + 1, size)
    if memory == NULL:
        raise MemoryError
    return memory


cdef void fill(Fault* fault, planned) except *:
    fault.kind, fault.start, fault.end = KINDS[planned.kind], planned.start, planned.end
    fault.stream = mix(mix(planned.stream >> 64) ^ <uint64_t>(planned.stream & 0xFFFFFFFFFFFFFFFF))
    fault.amount, fault.reported = planned.amount, planned.reported
    fault.directions = DIRECTIONS[planned.direction]
    fault.channels = <Channel*>zeroed(len(planned.values), sizeof(Channel))
    for index, (a, b) in planned.values.items():
        fault.channels[fault.n_channels] = Channel(index, a, b, NAN)
        fault.n_channels += 1


cdef class Injector:
    """Applies a sequence of `PlannedFault`."""

    def __cinit__(self, planned):
        self.faults = <Fault*>zeroed(len(planned), sizeof(Fault))
        for fault in planned:
            self.count += 1
            fill(&self.faults[self.count - 1], fault)
            self.on_link |= KINDS[fault.kind] >= LOSS
            self.reports |= fault.reported
            if fault.kind == "dead_time":
                self.longest_dead_time += fault.amount
        if self.on_link:
            for direction in (TO_HOST, TO_PLANT):
                self.lines[direction].frames = <Frame*>zeroed(QUEUE, sizeof(Frame))
        self.rewind()

    def __dealloc__(self):
        for i in range(self.count):
            free(self.faults[i].channels)
        free(self.faults)
        free(self.lines[TO_HOST].frames)
        free(self.lines[TO_PLANT].frames)

    cdef void rewind(self) noexcept nogil:
        cdef int i, k
        for i in range(self.count):
            for k in range(self.faults[i].n_channels):
                self.faults[i].channels[k].memory = NAN
        for i in range(2):
            self.lines[i].count = 0
            self.lines[i].busy_until = self.lines[i].last_due = -INFINITY

    cdef bint sense(self, int64_t tick, double* y) noexcept nogil:
        cdef bint present = True
        cdef Fault* fault
        for fault in self.faults[:self.count]:
            if fault.kind < DROPOUT:
                distort(fault, tick, y)
            elif fault.kind == DROPOUT and acts(fault, tick) and uniform(fault, tick, 0) < fault.amount:
                present = False
        return present

    cdef void actuate(self, int64_t tick, bint reported, double* u) noexcept nogil:
        cdef Fault* fault
        for fault in self.faults[:self.count]:
            if SATURATION <= fault.kind <= FAILURE and fault.reported == reported:
                distort(fault, tick, u)

    cdef double dead_time(self, int64_t tick) noexcept nogil:
        cdef double ticks = 0
        cdef Fault* fault
        for fault in self.faults[:self.count]:
            if fault.kind == DEAD_TIME and acts(fault, tick):
                ticks += fault.amount
        return ticks

    cdef void disturb(self, int64_t tick, double* inputs) noexcept nogil:
        cdef double shape
        cdef Fault* fault
        cdef Channel* channel
        for fault in self.faults[:self.count]:
            if fault.kind != DISTURBANCE or not acts(fault, tick):
                continue
            shape = sin(fault.amount * (tick - fault.start + 0.5)) if fault.amount else 1
            for channel in fault.channels[:fault.n_channels]:
                inputs[channel.index] += shape * channel.a
                if channel.b:
                    inputs[channel.index] += channel.b * gaussian(fault, tick, channel.index)

    cdef bint suffers(self, Kind kind, int64_t tick) noexcept nogil:
        cdef Fault* fault
        for fault in self.faults[:self.count]:
            if fault.kind == kind and acts(fault, tick):
                return True
        return False

    cdef Fate carry(self, int direction, int64_t tick, double now, uint8_t* frame, int size) noexcept nogil:
        cdef Line* line = &self.lines[direction]
        cdef Fate fate = Fate(False, False, now)
        cdef double chance, per_byte = 0, delay = 0
        cdef int bit
        cdef Fault* fault
        for fault in self.faults[:self.count]:
            if fault.kind < LOSS or not acts(fault, tick) or not fault.directions >> direction & 1:
                continue
            chance = uniform(fault, tick, direction)
            if fault.kind == DELAY or fault.kind == JITTER:
                delay += fault.amount * (chance if fault.kind == JITTER else 1)
            elif fault.kind == BAUD_LIMIT:
                per_byte = max(per_byte, fault.amount)
            elif fault.kind != CORRUPTION:
                fate.lost |= chance < fault.amount
            elif chance < fault.amount and not fate.damaged:
                fate.damaged = True
                if frame:  # between the delimiters
                    bit = <int>(uniform(fault, tick, 2 + direction) * 8 * (size - 2))
                    frame[1 + bit // 8] ^= 1 << bit % 8
        if per_byte:
            size += self.request_bytes if direction == TO_PLANT else 0
            fate.due = line.busy_until = max(now, line.busy_until) + per_byte * size
        if not fate.lost:
            fate.due = line.last_due = max(fate.due + delay, line.last_due)
        return fate

    cdef Arrival carry_sample(self, int64_t tick, uint8_t* frame, int size, double* due) noexcept nogil:
        cdef Fate fate = self.carry(TO_HOST, tick, tick, frame, size)
        due[0] = tick if fate.lost or fate.damaged else fate.due
        return VANISHED if fate.lost else DAMAGED if fate.damaged else ARRIVED

    cdef void put(self, int direction, int64_t tick, double now, uint8_t* frame, int size) noexcept nogil:
        cdef Fate fate = self.carry(direction, tick, now, frame, size)
        if not fate.lost:
            self.enqueue(direction, fate.due, frame, size)

    cdef void enqueue(self, int direction, double due, const uint8_t* frame, int size) noexcept nogil:
        cdef Line* line = &self.lines[direction]
        if line.count == QUEUE:
            return
        cdef Frame* waiting = &line.frames[(line.head + line.count) % QUEUE]
        waiting.due, waiting.size = due, size
        memcpy(waiting.bytes, frame, size)
        line.count += 1

    cdef int take(self, int direction, double now, uint8_t* frame) noexcept nogil:
        cdef Line* line = &self.lines[direction]
        if line.count == 0 or line.frames[line.head].due > now + TIE:
            return 0
        cdef Frame* waiting = &line.frames[line.head]
        memcpy(frame, waiting.bytes, waiting.size)
        line.head, line.count = (line.head + 1) % QUEUE, line.count - 1
        return waiting.size

    cdef double next_due(self) noexcept nogil:
        cdef double due = INFINITY
        cdef Line* line
        for line in self.lines[:2]:
            if line.count:
                due = min(due, line.frames[line.head].due)
        return due


cdef class HostInjector(FaultHook):
    """Puts an injector into the loop. The loop calls it once a tick, so delays end on whole ticks."""

    cdef Injector injector
    cdef int sample_bytes
    cdef double reach, sample_due

    def __init__(self, Injector injector not None, int latency, int request_bytes, int sample_bytes):
        self.injector, self.sample_bytes = injector, sample_bytes
        self.injector.request_bytes = request_bytes
        self.reach = handover_reach(latency)

    cdef bint sample(self, uint64_t tick, double* y) noexcept nogil:
        return self.injector.sense(tick, y) and self.injector.carry_sample(
            tick, NULL, self.sample_bytes, &self.sample_due
        ) == ARRIVED

    cdef size_t command(self, uint64_t tick, uint8_t* frame, size_t size, size_t room) noexcept nogil:
        cdef size_t total = 0
        if not self.injector.on_link:
            return size
        self.injector.put(TO_PLANT, tick, max(<double>tick, self.sample_due), frame, size)
        while size and total + WIRE_MAX_FRAME <= room:
            size = self.injector.take(TO_PLANT, tick + self.reach, frame + total)
            total += size
        return total
