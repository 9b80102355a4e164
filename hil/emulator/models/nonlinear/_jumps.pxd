# A root that rests on the jump of a sign or a step, as the friction on a body that sticks does.
#
# Halving finds such a root in some forty values of the function. Once the jump is known, its operand says
# where it has moved to, and a value on each side proves that the root is still there.

from libc.math cimport fabs

from hil.emulator.models.nonlinear._bytecode cimport SIGN, STEP, Instruction
from hil.emulator.models.nonlinear._roots cimport Function, Root


cdef struct Jump:
    int operand  # its register
    double slope  # of the operand in the unknown; 0 if no jump is known


cdef inline double margin(const Root* root) noexcept nogil:
    """From a jump to either side of it: more than rounding, and less than the solver's tolerance."""
    return root.floor + 1e-7 * fabs(root.x)


cdef inline Jump jump_at(Function function, void* context, const Root* root, const Instruction* code,
                         int count, const double* registers) noexcept nogil:
    """The jump at a root, where `function` runs this `code` on these `registers`."""
    cdef double near = margin(root), far = 1e5 * near, side, operand
    cdef int k
    for k in range(count):
        if code[k].operation == SIGN or code[k].operation == STEP:
            function(context, root.x - near)
            side, operand = registers[code[k].result], registers[code[k].a]
            function(context, root.x + near)
            if registers[code[k].result] != side:
                function(context, root.x - near + far)
                return Jump(code[k].a, (registers[code[k].a] - operand) / far)
    return Jump(0, 0)


cdef inline bint rests_on(Function function, void* context, Root* root, const Jump* jump,
                          const double* registers) noexcept nogil:
    """Whether the root is on this jump. If so, the guess is moved there."""
    if jump.slope == 0:
        return False
    function(context, root.x)
    cdef Root there = Root(root.x - registers[jump.operand] / jump.slope, -1, root.floor)
    if function(context, there.x - margin(&there)) > 0 > function(context, there.x + margin(&there)):
        root[0] = there
        return True
    return False


cdef inline bint jumps_at(Function function, void* context, const Root* root, double rounding) noexcept nogil:
    """Whether a function jumps there. One that is only steep, as a square root, changes more further out."""
    cdef double near = margin(root), far = 100 * near
    cdef double inner = function(context, root.x + near) - function(context, root.x - near)
    cdef double outer = function(context, root.x + far) - function(context, root.x - far)
    return fabs(inner) > 0.5 * fabs(outer) + rounding
