# Runs what bytecode.py assembles. An instruction's operands and result are places in an array of registers.

from libc cimport math
from libc.stdint cimport int32_t

cdef enum:  # in the order of SLOPES in offline_design/expressions/programs.py
    ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MIN, MAX, ABS, SIGN, STEP, SQRT, EXP, LOG, LOG10
    SIN, COS, TAN, ASIN, ACOS, ATAN, SINH, COSH, TANH

cdef struct Instruction:
    int32_t operation, a, b, result


cdef inline double operate(int operation, double a, double b) noexcept nogil:
    """Every operation hands a NaN on."""
    if operation == ADD:
        return a + b
    elif operation == SUBTRACT:
        return a - b
    elif operation == MULTIPLY:
        return a * b
    elif operation == DIVIDE:
        return a / b
    elif operation == POWER:
        return math.pow(a, b)
    elif operation == MIN:
        return a if a < b or a != a else b
    elif operation == MAX:
        return a if a > b or a != a else b
    elif operation == ABS:
        return math.fabs(a)
    elif operation == SIGN:
        return 1.0 if a > 0 else -1.0 if a < 0 else a
    elif operation == STEP:
        return 1.0 if a >= 0 else 0.0 if a < 0 else a
    elif operation == SQRT:
        return math.sqrt(a)
    elif operation == EXP:
        return math.exp(a)
    elif operation == LOG:
        return math.log(a)
    elif operation == LOG10:
        return math.log10(a)
    elif operation == SIN:
        return math.sin(a)
    elif operation == COS:
        return math.cos(a)
    elif operation == TAN:
        return math.tan(a)
    elif operation == ASIN:
        return math.asin(a)
    elif operation == ACOS:
        return math.acos(a)
    elif operation == ATAN:
        return math.atan(a)
    elif operation == SINH:
        return math.sinh(a)
    elif operation == COSH:
        return math.cosh(a)
    else:
        return math.tanh(a)


cdef inline void run(const Instruction* code, int count, double* registers) noexcept nogil:
    cdef int k
    for k in range(count):
        registers[code[k].result] = operate(code[k].operation, registers[code[k].a], registers[code[k].b])


cdef inline void run_along(const Instruction* code, int count, double* registers, int nodes) noexcept nogil:
    """As `run`, where each register holds a value for each of the `nodes`."""
    cdef const double* a
    cdef const double* b
    cdef double* result
    cdef int k, operation
    for k in range(count):
        a, b, result = registers + code[k].a, registers + code[k].b, registers + code[k].result
        operation = code[k].operation
        # With the operation spelt out, the compiler makes a vector loop of it.
        if operation == ADD:
            operate_along(ADD, a, b, result, nodes)
        elif operation == SUBTRACT:
            operate_along(SUBTRACT, a, b, result, nodes)
        elif operation == MULTIPLY:
            operate_along(MULTIPLY, a, b, result, nodes)
        elif operation == DIVIDE:
            operate_along(DIVIDE, a, b, result, nodes)
        elif operation == ABS:
            operate_along(ABS, a, b, result, nodes)
        else:
            operate_along(operation, a, b, result, nodes)


cdef inline void operate_along(int operation, const double* a, const double* b, double* result,
                               int nodes) noexcept nogil:
    cdef Py_ssize_t node
    for node in range(nodes):
        result[node] = operate(operation, a[node], b[node])
