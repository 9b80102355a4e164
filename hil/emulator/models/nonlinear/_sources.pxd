from hil.emulator.models._models cimport Failure, Owner, chunks
from hil.emulator.models.nonlinear._bytecode cimport Instruction
from hil.emulator.models.nonlinear._jumps cimport Jump


cdef struct Source:
    double* rate  # at each node: what it adds to the rate of its variable, beyond the linear part
    double* result
    double* offset
    double floor
    Jump jump  # on which it last rested, at any node
    const char* name


cdef class Sources(Owner):
    cdef int n_sources, n_arguments, nodes, instructions
    cdef double duration
    cdef Source* sources
    cdef chunks gather, spread
    cdef Instruction* code
    cdef int* drivers
    cdef double* registers
    cdef double* rest
    cdef double* state  # each argument at each node, halfway through the block but for these sources
    cdef double* rates
    cdef double* doubt  # at each node: above zero if its rates must be solved for
    cdef Failure* failure
    cdef int source, node  # that are being solved for
    cdef int other  # that is being checked

    cdef void restart(self) noexcept nogil
    # `end` becomes `start` plus each cell's gain in the block; the cells `halfway` through it get half.
    cdef void add(self, double* halfway, const double* start, double* end) noexcept nogil
