from hil.emulator.models._models cimport Failure, Owner, chunks
from hil.emulator.models.nonlinear._bytecode cimport Instruction
from hil.emulator.models.nonlinear._jumps cimport Jump
from hil.emulator.models.nonlinear._roots cimport Outcome, Root


cdef struct Law:
    int first, end  # among the arguments
    const Instruction* code
    int instructions, result
    double offset, size
    bint is_sensor
    Root root  # of its slack
    Outcome outcome
    Jump jump  # on which it last rested
    double earlier  # the slack before the last
    double start, step, weight  # in Newton's step: of its slack, and of its error
    const char* name

cdef struct Block:
    int first, end  # among the laws
    bint stiff


cdef class Laws(Owner):
    cdef int n_laws, n_blocks, n_arguments, n_driven, n_readings
    cdef Law* laws
    cdef Block* blocks
    cdef chunks effect
    cdef double* slacks
    cdef double* registers
    cdef double* rest
    cdef double* weights
    cdef double* on_arguments
    cdef double* system  # for Newton's step: each law's slopes in the slacks, and its error
    cdef Failure* failure
    # What is being solved.
    cdef Block* block
    cdef int law, other
    cdef const double* free
    cdef const double* on_free

    cdef void restart(self) noexcept nogil
    # `signals` holds what the slacks act on, and then the arguments, all with no slack. It mends the former.
    cdef void enforce(self, double* signals) noexcept nogil
