"""Follows the board's timer by this PC's clock, so that a steady drift does not count as lateness."""

cimport cython

BLOCK_S = 0.25


@cython.final
cdef class Drift:
    """A sample can be late but never early, so the promptest of each block of ticks shows the board's timer.

    The period is the slope from the oldest such sample to the newest. `measured_hz` is the rate that was
    found before the start, or 0; it stands until there are enough blocks.
    """

    def __init__(self, double rate_hz, double measured_hz):
        self.period_ns, self.known = 1e9 / (measured_hz or rate_hz), measured_hz != 0
        self.block_ticks = max(round(BLOCK_S * rate_hz), 4)
        self.grid.tick = -1

    def take(self, int64_t tick, int64_t time_ns):
        """For tests: the lateness of one more sample in ns, and the rate after it."""
        return self.lateness_ns(tick, time_ns), 1e9 / self.period_ns

    cdef int64_t lateness_ns(self, int64_t tick, int64_t time_ns) noexcept nogil:
        cdef arrival_t arrival = arrival_t(tick, time_ns)
        cdef double late_ns = max(self.behind_ns(arrival, self.grid), 0.0) if self.grid.tick >= 0 else 0
        # Creeping forward lets the grid follow a link that has become slower.
        self.grid = arrival_t(tick, time_ns - late_ns + min(late_ns, self.period_ns) / 64)
        if tick:  # sample 0 answers a TICK, and is prompter than those of the timer
            self.follow(arrival)
        return <int64_t> late_ns

    cdef void follow(self, arrival_t arrival) noexcept nogil:
        cdef arrival_t* newest = &self.promptest[(self.blocks + BLOCKS - 1) % BLOCKS]
        cdef arrival_t* oldest = &self.promptest[max(self.blocks - BLOCKS, 0) % BLOCKS]
        if arrival.tick < self.block_end:
            if self.behind_ns(arrival, newest[0]) < 0:
                newest[0] = arrival
            return
        if self.blocks >= FEWEST_BLOCKS and newest.time_ns > oldest.time_ns:
            self.period_ns = (newest.time_ns - oldest.time_ns) / (newest.tick - oldest.tick)
            self.known = True
        self.promptest[self.blocks % BLOCKS] = arrival
        self.blocks, self.block_end = self.blocks + 1, arrival.tick + self.block_ticks

    cdef double behind_ns(self, arrival_t arrival, arrival_t other) noexcept nogil:
        return arrival.time_ns - other.time_ns - (arrival.tick - other.tick) * self.period_ns
