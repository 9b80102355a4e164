# The root of a function that falls on the whole, but may be steep, flat, undefined in places, or jump.

from libc.math cimport INFINITY, fabs, isfinite

ctypedef double (*Function)(void* context, double x) noexcept nogil

# The last two are failures.
cdef enum Outcome:
    AS_GUESSED, FOUND, ON_JUMP, NOT_FINITE, NO_ROOT

cdef struct Root:
    double x, slope  # the guess and the last known slope, and then the same at the root
    double floor  # a value of the function that is no more than rounding


cdef inline double tolerance(const Root* root) noexcept nogil:
    return root.floor + 1e-6 * fabs(root.x) * min(-root.slope, 1.0)


cdef inline bint is_stiff(const Root* root, Outcome outcome) noexcept nogil:
    """Whether the midpoint rule would ring. A term that does not depend on its own effect has slope -1."""
    return outcome == ON_JUMP or root.slope < -2


cdef inline Outcome find_root(Function function, void* context, Root* root) noexcept nogil:
    """A good guess costs one value of the function, and is still corrected by it."""
    cdef double value = function(context, root.x)
    if fabs(value) <= tolerance(root):
        root.x -= value / root.slope
        return AS_GUESSED
    if not isfinite(value):
        value = find_finite(function, context, root)
    return search(function, context, root, value) if isfinite(value) else NOT_FINITE


cdef inline double find_finite(Function function, void* context, Root* root) noexcept nogil:
    """Move the guess to where the function is defined, by ever longer steps to either side."""
    cdef double guess = root.x, step = max(1e-3 * fabs(guess), root.floor, 1e-30), value = INFINITY
    cdef int _attempt
    for _attempt in range(200):
        root.x, step = guess + step, -1.5 * step
        value = function(context, root.x)
        if isfinite(value):
            break
    return value


cdef inline Outcome search(Function function, void* context, Root* root, double value) noexcept nogil:
    """Secant steps, and halving where those leave the bracket or gain too little."""
    cdef double low = -INFINITY, high = INFINITY, x, other, slope
    cdef bint slow = False, undefined = False
    cdef int _attempt
    for _attempt in range(300):
        low, high = (root.x, high) if value > 0 else (low, root.x)
        if high - low <= 1e-13 * fabs(root.x) + 1e-3 * root.floor:
            break
        x = root.x - value / root.slope
        if isfinite(high - low) and (slow or not low < x < high):
            x = 0.5 * (low + high)
        other = function(context, x)
        if not isfinite(other):
            root.slope, undefined = 4 * root.slope, True
            continue
        slope, slow = (other - value) / (x - root.x), fabs(other) > 0.5 * fabs(value)
        root.slope = slope if slope < 0 else 0.25 * root.slope
        root.x, value = x, other
        if fabs(value) <= tolerance(root):
            root.x -= value / root.slope
            return FOUND
    root.slope = -1
    if high - low <= 1e-6 * fabs(root.x) + root.floor + 1e-30:
        return ON_JUMP
    return NOT_FINITE if undefined else NO_ROOT
