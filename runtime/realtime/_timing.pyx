# distutils: sources = runtime/realtime/_os.c
"""Histograms of durations, and the real-time settings that Python's `os` module lacks."""

from runtime.realtime cimport _os

import os


cdef class Histogram:
    """Durations, kept in fixed memory to within 1.6 %. Compiled code adds with `histogram_add`."""

    @property
    def count(self):
        return self.data.count

    def add(self, int64_t ns):
        """Count one duration."""
        histogram_add(&self.data, ns)

    def buckets(self):
        """(from_us, to_us, count) for each bucket that holds something."""
        return [
            (histogram_edge_ns(i) / 1e3, histogram_edge_ns(i + 1) / 1e3, self.data.buckets[i])
            for i in range(HISTOGRAM_BUCKETS)
            if self.data.buckets[i]
        ]

    def quantile_us(self, double fraction):
        """A duration that this fraction of the counts do not exceed. It errs on the long side."""
        cdef uint64_t seen = 0
        cdef int i
        for i in range(HISTOGRAM_BUCKETS - 1):
            seen += self.data.buckets[i]
            if seen and seen >= fraction * self.data.count:
                return min(histogram_edge_ns(i + 1) - 1, self.data.max_ns) / 1e3
        return self.data.max_ns / 1e3

    def summary(self):
        """p50, p99, p999 and max, in microseconds."""
        return {
            "p50": self.quantile_us(0.5),
            "p99": self.quantile_us(0.99),
            "p999": self.quantile_us(0.999),
            "max": self.data.max_ns / 1e3,
        }


cdef check(int code):
    if code:
        raise OSError(code, os.strerror(code))


def lock_memory():
    """Fault in and lock all that the process has mapped."""
    check(_os.os_lock_memory())


def unlock_memory():
    check(_os.os_unlock_memory())


def prefault_stack():
    _os.os_prefault_stack()


def timer_slack_ns():
    return _os.os_timer_slack_ns()


def set_timer_slack(int64_t slack_ns):
    check(_os.os_set_timer_slack(slack_ns))
