cdef extern from "firmware_bridge/csrc/pdl_limiter.h" nogil:
    double pdl_clamp(double value, double low, double high)
    double pdl_limit(
        double demand, double last, double last_unmissed, bint missed, double step, double low, double high
    )
