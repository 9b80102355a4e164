# distutils: sources = runtime/realtime/_os.c
"""The loop's pacer with nothing at the other end, to time this PC."""

from libc.stdint cimport int64_t

from runtime.realtime._os cimport os_first_deadline, os_now_ns, os_pacer, os_pacer_init, os_pacer_wait
from runtime.compensator.kernels._stepper cimport MAX_CHANNELS, Stepper
from runtime.realtime._timing cimport Histogram, histogram_add


cdef class Metronome:
    """Wakes at absolute deadlines, and steps a compensator if it has one."""

    cdef readonly Histogram wakeup, compute
    cdef readonly int64_t ticks, missed
    cdef Stepper stepper
    cdef os_pacer pacer
    cdef double period_ns
    cdef int64_t start_ns

    def __init__(self, double rate_hz, int64_t spin_ns, Stepper stepper=None):
        self.wakeup, self.compute, self.stepper = Histogram(), Histogram(), stepper
        self.period_ns = 1e9 / rate_hz
        os_pacer_init(&self.pacer, <int64_t> self.period_ns, spin_ns)

    @property
    def spin_us(self):
        """The margin at which the pacer has arrived."""
        return self.pacer.margin_ns / 1e3

    def run_to(self, int64_t end):
        """Tick up to tick `end`. The grid goes on from one call to the next."""
        cdef int64_t deadline_ns, now_ns, skipped
        if not self.start_ns:
            self.start_ns = os_first_deadline(<int64_t> self.period_ns)
        with nogil:
            while self.ticks < end:
                deadline_ns = self.start_ns + <int64_t> (self.ticks * self.period_ns)
                now_ns = os_pacer_wait(&self.pacer, deadline_ns)
                histogram_add(&self.wakeup.data, now_ns - deadline_ns)
                if self.stepper is not None:
                    self.step()
                    histogram_add(&self.compute.data, os_now_ns() - now_ns)
                skipped = min(<int64_t> ((now_ns - deadline_ns) / self.period_ns), end - self.ticks - 1)
                self.missed += skipped
                self.ticks += 1 + skipped

    cdef void step(self) noexcept nogil:
        cdef double y[MAX_CHANNELS]
        cdef double u[MAX_CHANNELS]
        cdef double rest[MAX_CHANNELS]
        cdef int i
        for i in range(MAX_CHANNELS):
            y[i], rest[i] = (self.ticks + i) % 7 - 3, 0
        self.stepper.output(y, NULL, u)
        self.stepper.advance(y, NULL, rest, rest)
