# distutils: extra_compile_args = -O3 -fno-trapping-math
"""The nonlinear sources of one segment, which source_scheme.py explains and sets up.

The midpoint rule needs the sources' own effect over half a block. As a rule that of the last block will do.
Where a source has changed much, as at a front or where it is stiff, the backward Euler rule is solved.
"""

cimport cython
from libc.math cimport fabs
from libc.string cimport memset

from hil.emulator.models._models cimport NO_SOLUTION, SHARED_JUMP, UNDEFINED, chunks_apply, fail
from hil.emulator.models.nonlinear._bytecode cimport run, run_along
from hil.emulator.models.nonlinear._jumps cimport Jump, jump_at, jumps_at, rests_on
from hil.emulator.models.nonlinear._roots cimport NOT_FINITE, ON_JUMP, Outcome, Root, find_root, tolerance

import numpy as np

cdef enum:
    MOST_SWEEPS = 200  # over the sources at a node, each solved with the others held
    STRIDE = 4  # between the nodes among which the largest rate is sought

cdef double MUCH = 0.05  # a change of rate, over the largest rate along the segment


@cython.final
cdef class Sources(Owner):
    """What a `SourceScheme` describes. Its owner sets `failure`."""

    def __init__(self, scheme):
        cdef Source* source
        cdef int k, node
        self.n_sources, self.nodes = scheme.residual.shape
        self.n_arguments, self.duration = len(scheme.drivers), scheme.duration
        self.gather, self.spread = self.pack(scheme.gather), self.pack(scheme.spread)
        self.code = <Instruction*>self.allocate(scheme.code)
        self.instructions = scheme.code.nbytes // sizeof(Instruction)
        self.registers = self.allocate(scheme.registers)
        arguments = scheme.registers[:self.gather.rows]
        self.rest, self.state = self.allocate(arguments), self.allocate(arguments)
        self.rates, self.doubt = self.allocate(scheme.residual), self.allocate(np.zeros(self.nodes))
        self.drivers = <int*>self.reserve(self.n_arguments, sizeof(int))
        for k in range(self.n_arguments):
            self.drivers[k] = scheme.drivers[k]
        run_along(self.code, self.instructions, self.registers, self.nodes)
        self.sources = <Source*>self.reserve(self.n_sources, sizeof(Source))
        for k in range(self.n_sources):
            source = &self.sources[k]
            source.rate, source.result = self.rates + k * self.nodes, self.registers + <int>scheme.results[k]
            source.floor, source.name = 1e-13 * scheme.sizes[k], self.text(scheme.names[k])
            source.offset = self.allocate(-scheme.residual[k])
            for node in range(self.nodes):  # so that rest stays rest, to the bit
                source.offset[node] += source.result[node]

    cdef void restart(self) noexcept nogil:
        cdef int k
        memset(self.rates, 0, self.n_sources * self.nodes * sizeof(double))
        for k in range(self.n_sources):
            self.sources[k].jump.slope = 0

    cdef void add(self, double* halfway, const double* start, double* end) noexcept nogil:
        cdef Py_ssize_t k
        chunks_apply(&self.gather, halfway, 1, self.rest, self.state)
        for k in range(self.n_arguments):
            predict(self, k)
        run_along(self.code, self.instructions, self.registers, self.nodes)
        for k in range(self.n_sources):
            renew(&self.sources[k], self.doubt, self.nodes)
        for k in range(self.nodes):
            if self.doubt[k] != 0:
                self.node, self.doubt[k] = k, 0
                if not self.failure.name:
                    solve(self)
        if self.failure.name:
            self.restart()
        chunks_apply(&self.spread, self.rates, 1, start, end)
        for k in range(self.spread.rows):
            halfway[k] += 0.5 * (end[k] - start[k])


cdef inline void predict(Sources sources, int argument) noexcept nogil:
    cdef int driver = sources.drivers[argument]
    cdef double reach = sources.duration / 2 if driver >= 0 else 0
    cdef const double* rate = sources.sources[max(driver, 0)].rate
    cdef const double* state = sources.state + argument * sources.nodes
    cdef double* values = sources.registers + argument * sources.nodes
    cdef Py_ssize_t node
    for node in range(sources.nodes):
        values[node] = state[node] + reach * rate[node]


cdef inline void renew(Source* source, double* doubt, int nodes) noexcept nogil:
    """Take the new rates, and mark the nodes at which they have changed much or are not finite."""
    cdef double* rates = source.rate
    cdef const double* result = source.result
    cdef const double* offset = source.offset
    cdef double rate, before, marked, limit = 0
    cdef Py_ssize_t node
    for node in range((nodes + STRIDE - 1) // STRIDE):
        limit = max(limit, fabs(rates[STRIDE * node]))
    limit = MUCH * limit + source.floor
    for node in range(nodes):
        rate, before, marked = result[node] - offset[node], rates[node], doubt[node]
        doubt[node] = marked if fabs(rate - before) <= limit else 1.0
        rates[node] = rate if fabs(rate - before) <= limit else before


cdef double excess(void* context, double rate) noexcept nogil:
    """The present source at the present node, after a block at this `rate`, less that rate."""
    cdef Source* sources = (<Sources>context).sources
    cdef Source* source = sources + (<Sources>context).source
    cdef int node = (<Sources>context).node, argument, driver, place
    source.rate[node] = rate
    for argument in range((<Sources>context).n_arguments):
        driver, place = (<Sources>context).drivers[argument], argument * (<Sources>context).nodes + node
        (<Sources>context).registers[place] = (<Sources>context).state[place] + (
            (<Sources>context).duration * sources[driver].rate[node] if driver >= 0 else 0
        )
    run((<Sources>context).code, (<Sources>context).instructions, (<Sources>context).registers + node)
    return source.result[node] - source.offset[node] - rate


cdef void solve(Sources sources) noexcept nogil:
    """Find the rates at the present node."""
    cdef int _sweep, k, unsettled = 0
    cdef double guess
    cdef Source* source
    cdef Outcome outcome
    cdef Root root
    for _sweep in range(MOST_SWEEPS):
        unsettled = -1
        for k in range(sources.n_sources):
            sources.source, source = k, &sources.sources[k]
            guess = source.rate[sources.node]
            root = Root(guess, -1, source.floor)
            outcome = find_rate(sources, &root)
            if outcome >= NOT_FINITE:
                fail(sources.failure, source.name, UNDEFINED if outcome == NOT_FINITE else NO_SOLUTION)
                return
            if outcome == ON_JUMP:
                check_jump(sources, &root)
            source.rate[sources.node] = root.x
            unsettled = unsettled if fabs(root.x - guess) <= 10 * tolerance(&root) else k
        if sources.n_sources == 1 or unsettled < 0:
            return
    fail(sources.failure, sources.sources[unsettled].name, NO_SOLUTION)


cdef inline Outcome find_rate(Sources sources, Root* root) noexcept nogil:
    """Of the present source at the present node."""
    cdef Jump* jump = &sources.sources[sources.source].jump
    cdef const double* registers = sources.registers + sources.node
    if rests_on(excess, <void*>sources, root, jump, registers):
        return ON_JUMP
    cdef Outcome outcome = find_root(excess, <void*>sources, root)
    if outcome == ON_JUMP:
        jump[0] = jump_at(excess, <void*>sources, root, sources.code, sources.instructions, registers)
    return outcome


cdef void check_jump(Sources sources, const Root* root) noexcept nogil:
    """A source that rests on a jump takes some value from within it, which no other source could know."""
    cdef int k
    for k in range(sources.n_sources):
        sources.other = k
        if k != sources.source and jumps_at(other_source, <void*>sources, root, sources.sources[k].floor):
            fail(sources.failure, sources.sources[k].name, SHARED_JUMP)


cdef double other_source(void* context, double rate) noexcept nogil:
    excess(context, rate)
    return (<Sources>context).sources[(<Sources>context).other].result[(<Sources>context).node]
