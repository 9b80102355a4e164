"""Solves the nonlinear equations of the boundary system, which law_scheme.py explains and sets up."""

cimport cython
from libc.math cimport fabs, isfinite

from hil.emulator.models._models cimport NO_SOLUTION, SHARED_JUMP, UNDEFINED, chunks_apply, fail
from hil.emulator.models.nonlinear._bytecode cimport run
from hil.emulator.models.nonlinear._roots cimport (
    AS_GUESSED, FOUND, NOT_FINITE, ON_JUMP, Root, find_root, is_stiff, tolerance
)

import numpy as np

from hil.emulator.models.chunks import Chunks

cdef enum:
    MOST_SWEEPS = 200  # over the laws of a block, each solved with the others held


@cython.final
cdef class Laws(Owner):
    """What a `LawScheme` describes. Its owner sets `failure`."""

    def __init__(self, scheme):
        cdef Law* law
        self.n_readings, self.n_arguments, self.n_laws = scheme.on_arguments.shape
        self.n_blocks, self.n_driven = len(scheme.blocks), len(scheme.effect)
        self.effect = self.pack(Chunks.from_dense(scheme.effect))
        self.registers, self.rest = self.allocate(scheme.registers), self.allocate(scheme.registers)
        self.weights, self.on_arguments = self.allocate(scheme.weights), self.allocate(scheme.on_arguments)
        self.slacks = self.allocate(np.zeros(self.n_laws))
        self.system = self.allocate(np.zeros((self.n_laws, self.n_laws + 1)))
        self.blocks = <Block*>self.reserve(self.n_blocks, sizeof(Block))
        for k, block in enumerate(scheme.blocks):
            self.blocks[k] = Block(block.start, block.stop, False)
        cdef Instruction* code = <Instruction*>self.allocate(scheme.code)
        self.laws = <Law*>self.reserve(self.n_laws, sizeof(Law))
        for k, entry in enumerate(scheme.laws):
            law = &self.laws[k]
            law.first, law.end, law.result = entry.arguments.start, entry.arguments.stop, entry.result
            law.code, law.instructions = code + <int>entry.instructions.start, len(entry.instructions)
            law.size, law.jumps, law.name = entry.size, entry.jumps, self.text(entry.name)
            run(law.code, law.instructions, self.registers)
            law.offset = self.registers[law.result] - entry.residual  # so that rest stays rest, to the bit

    cdef void restart(self) noexcept nogil:
        cdef int k
        for k in range(self.n_laws):
            self.slacks[k] = self.laws[k].earlier = 0
            self.laws[k].root.slope = -1
        for k in range(self.n_blocks):
            self.blocks[k].stiff = False

    cdef void enforce(self, double* signals) noexcept nogil:
        cdef bint was_stiff
        cdef Block* block
        cdef int k
        for k in range(self.n_laws):
            self.slacks[k], self.laws[k].earlier = 2 * self.slacks[k] - self.laws[k].earlier, self.slacks[k]
        for block in self.blocks[:self.n_blocks]:
            was_stiff = block.stiff
            solve(self, block, signals + self.n_driven)
            if block.stiff and not was_stiff:
                solve(self, block, signals + self.n_driven)
        if not self.failure.name:
            chunks_apply(&self.effect, self.slacks, 1, signals, signals)


cdef inline double error(Laws laws, int number) noexcept nogil:
    """By how much a law of the present block fails, with the slacks as they are."""
    cdef Law* law = &laws.laws[number]
    cdef double deviation
    cdef int argument, k
    for argument in range(law.first, law.end):
        deviation = laws.free[argument]
        for k in range(laws.block.first, laws.block.end):
            deviation += laws.on_free[argument * laws.n_laws + k] * laws.slacks[k]
        laws.registers[argument] = laws.rest[argument] + deviation
    run(law.code, law.instructions, laws.registers)
    return laws.registers[law.result] - law.offset


cdef double error_at(void* laws, double slack) noexcept nogil:
    (<Laws>laws).slacks[(<Laws>laws).law] = slack
    return error(<Laws>laws, (<Laws>laws).law)


cdef inline void solve(Laws laws, Block* block, const double* arguments) noexcept nogil:
    """In the reading of xi that suits the block's stiffness, which it then judges anew."""
    cdef int start = block.stiff * laws.n_arguments, sweep, k, outcome, unsettled = -1
    laws.block, laws.free, laws.on_free = block, arguments + start, laws.on_arguments + start * laws.n_laws
    block.stiff = False
    for sweep in range(MOST_SWEEPS):
        if sweep > 1:
            newton_steps(laws)
        unsettled = -1
        for k in range(block.first, block.end):
            unsettled = unsettled if settle(laws, k) else k
            block.stiff |= laws.n_readings > 1 and is_stiff(&laws.laws[k].root, laws.laws[k].outcome)
        if block.end - block.first == 1 or unsettled < 0:
            break
    for k in range(block.first, block.end):
        if (outcome := laws.laws[k].outcome) >= NOT_FINITE:
            fail(laws.failure, laws.laws[k].name, UNDEFINED if outcome == NOT_FINITE else NO_SOLUTION)
    if block.end - block.first > 1:
        check_jumps(laws)
        if unsettled >= 0:
            fail(laws.failure, laws.laws[unsettled].name, NO_SOLUTION)


cdef inline bint settle(Laws laws, int number) noexcept nogil:
    """Solve one law for its own slack. Returns whether that was already right."""
    cdef Law* law = &laws.laws[number]
    cdef double guess = laws.slacks[number], size = 0
    cdef int argument
    for argument in range(law.first, law.end):
        size += laws.weights[argument] * fabs(laws.free[argument])
    laws.law, law.root.x, law.root.floor = number, guess, 1e-14 * law.size + 1e-10 * size
    law.outcome = find_root(error_at, <void*>laws, &law.root)
    laws.slacks[number] = law.root.x if law.outcome < NOT_FINITE else guess
    if law.outcome == ON_JUMP:
        return fabs(law.root.x - guess) <= tolerance(&law.root)
    return law.outcome == AS_GUESSED


cdef void check_jumps(Laws laws) noexcept nogil:
    """Two laws that rest on one jump could each take another value from it, and so make up a force."""
    cdef uint64_t taken = 0
    cdef Law* law
    for law in laws.laws[laws.block.first:laws.block.end]:
        if law.outcome == ON_JUMP:
            if taken & law.jumps:
                fail(laws.failure, law.name, SHARED_JUMP)
            taken |= law.jumps


cdef void newton_steps(Laws laws) noexcept nogil:
    """For laws that are tied too closely to be solved in turn, as two sides of a clutch are.

    A whole step meets what is linear in them. The next keeps that, and is as long as the rest needs.
    """
    cdef Root length = Root(1, -1, 1e-9)
    if not find_direction(laws):
        return
    if not isfinite(error_along(<void*>laws, 1)):
        error_along(<void*>laws, 0)
    if find_direction(laws):
        error_along(<void*>laws, length.x if find_root(error_along, <void*>laws, &length) < NOT_FINITE else 0)


cdef bint find_direction(Laws laws) noexcept nogil:
    """Newton's step for the present block, by differences. Returns whether there is one."""
    cdef int first = laws.block.first, n = laws.block.end - first, i, j
    cdef double* slacks = laws.slacks + first
    cdef double* system = laws.system
    cdef double change, total = 0
    for i in range(n):
        if laws.laws[first + i].outcome > FOUND:
            return False
        system[i * (n + 1) + n] = error(laws, first + i)
    for j in range(n):
        laws.laws[first + j].start = slacks[j]
        change = 1e-9 * fabs(slacks[j]) + 10 * laws.laws[first + j].root.floor
        slacks[j] += change
        for i in range(n):
            system[i * (n + 1) + j] = (error(laws, first + i) - system[i * (n + 1) + n]) / change
        slacks[j] = laws.laws[first + j].start
        change = tolerance(&laws.laws[first + j].root)
        laws.laws[first + j].weight = system[j * (n + 1) + n] / (change * change)
        total += laws.laws[first + j].weight * system[j * (n + 1) + n]
    eliminate(system, n)
    change = 0
    for j in range(n):
        laws.laws[first + j].weight /= total
        laws.laws[first + j].step = -system[j * (n + 1) + n] / system[j * (n + 1) + j]
        change += laws.laws[first + j].step
    return isfinite(change) and total > 0


cdef double error_along(void* laws, double length) noexcept nogil:
    """Go this share of Newton's step, and give the share of the errors that is left."""
    cdef Law* law = (<Laws>laws).laws
    cdef double left = 0
    cdef int k
    for k in range((<Laws>laws).block.first, (<Laws>laws).block.end):
        (<Laws>laws).slacks[k] = law[k].start + length * law[k].step
    for k in range((<Laws>laws).block.first, (<Laws>laws).block.end):
        left += law[k].weight * error(<Laws>laws, k)
    return left


cdef void eliminate(double* system, int n) noexcept nogil:
    """Make n rows of n + 1 diagonal. Each law depends on its own slack, so the pivots are in place."""
    cdef double factor
    cdef int i, j, k
    for k in range(n):
        for i in range(n):
            factor = system[i * (n + 1) + k] / system[k * (n + 1) + k]
            for j in range(n + 1 if i != k else 0):
                system[i * (n + 1) + j] -= factor * system[k * (n + 1) + j]
