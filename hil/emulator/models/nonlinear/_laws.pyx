"""Solves the nonlinear equations of the boundary system, which law_scheme.py explains and sets up."""

cimport cython
from libc.math cimport fabs, isfinite

from hil.emulator.models._models cimport NO_SOLUTION, SHARED_JUMP, UNDEFINED, chunks_apply, fail
from hil.emulator.models.nonlinear._bytecode cimport run
from hil.emulator.models.nonlinear._jumps cimport jump_at, jumps_at, margin, rests_on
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
            law.size, law.is_sensor, law.name = entry.size, entry.is_sensor, self.text(entry.name)
            run(law.code, law.instructions, self.registers)
            law.offset = self.registers[law.result] - entry.residual  # so that rest stays rest, to the bit

    cdef void restart(self) noexcept nogil:
        cdef int k
        for k in range(self.n_laws):
            self.slacks[k] = self.laws[k].earlier = 0
            self.laws[k].root.slope, self.laws[k].outcome = -1, FOUND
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
    if law.outcome != ON_JUMP or not rests_on(error_at, <void*>laws, &law.root, &law.jump, laws.registers):
        law.outcome = find_root(error_at, <void*>laws, &law.root)
        if law.outcome == ON_JUMP:
            law.jump = jump_at(error_at, <void*>laws, &law.root, law.code, law.instructions, laws.registers)
    laws.slacks[number] = law.root.x if law.outcome < NOT_FINITE else guess
    if law.outcome == ON_JUMP:
        return fabs(law.root.x - guess) <= tolerance(&law.root)
    return law.outcome == AS_GUESSED


cdef void check_jumps(Laws laws) noexcept nogil:
    """A law that rests on a jump takes some value from within it, which no other law could know."""
    cdef int k, other
    for k in range(laws.block.first, laws.block.end):
        if laws.laws[k].outcome == ON_JUMP:
            for other in range(laws.block.first, laws.block.end):
                if other != k and not laws.laws[other].is_sensor and shares_jump(laws, k, other):
                    fail(laws.failure, laws.laws[other].name, SHARED_JUMP)


cdef bint shares_jump(Laws laws, int number, int other) noexcept nogil:
    """Whether the `other` law jumps where this one rests, and still does if its own slack is moved.

    If it then no longer does, it has only been resting on a jump of its own.
    """
    cdef Root root = laws.laws[number].root
    cdef double slack = laws.slacks[number], others = laws.slacks[other]
    cdef double rounding = tolerance(&laws.laws[other].root)
    laws.law, laws.other = number, other
    cdef bint shared = jumps_at(other_error_at, <void*>laws, &root, rounding)
    if shared:
        laws.slacks[other] += 1e4 * margin(&laws.laws[other].root)
        shared = (
            rests_on(error_at, <void*>laws, &root, &laws.laws[number].jump, laws.registers)
            or find_root(error_at, <void*>laws, &root) == ON_JUMP
        ) and jumps_at(other_error_at, <void*>laws, &root, rounding)
    laws.slacks[number], laws.slacks[other] = slack, others
    return shared


cdef double other_error_at(void* laws, double slack) noexcept nogil:
    (<Laws>laws).slacks[(<Laws>laws).law] = slack
    return error(<Laws>laws, (<Laws>laws).other)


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


cdef inline bint is_resting(const Law* law) noexcept nogil:
    return law.outcome == ON_JUMP and law.jump.slope != 0


cdef inline double smooth_error(Laws laws, int number) noexcept nogil:
    """A law's error, or if it rests on a jump, how far its slack is from that."""
    cdef Law* law = &laws.laws[number]
    cdef double value = error(laws, number)
    return -laws.registers[law.jump.operand] / law.jump.slope if is_resting(law) else value


cdef bint find_direction(Laws laws) noexcept nogil:
    """Newton's step for the present block, by differences. Returns whether there is one."""
    cdef int first = laws.block.first, n = laws.block.end - first, i, j
    cdef double* slacks = laws.slacks + first
    cdef double* system = laws.system
    cdef double change, total = 0
    for i in range(n):
        if laws.laws[first + i].outcome > FOUND and not is_resting(&laws.laws[first + i]):
            return False
        system[i * (n + 1) + n] = smooth_error(laws, first + i)
    for j in range(n):
        laws.laws[first + j].start = slacks[j]
        change = 1e-9 * fabs(slacks[j]) + 10 * laws.laws[first + j].root.floor
        slacks[j] += change
        for i in range(n):
            system[i * (n + 1) + j] = (smooth_error(laws, first + i) - system[i * (n + 1) + n]) / change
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
        left += law[k].weight * smooth_error(<Laws>laws, k)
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
