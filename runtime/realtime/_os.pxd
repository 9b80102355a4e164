# C declarations of _os.h. A module that cimports them lists runtime/realtime/_os.c among its sources.
from libc.stdint cimport int64_t


cdef extern from "runtime/realtime/_os.h" nogil:
    ctypedef struct os_pacer:
        int64_t margin_ns

    ctypedef enum os_event:
        OS_READY
        OS_TIMEOUT
        OS_HANGUP
        OS_INTERRUPTED

    int64_t os_now_ns()
    int os_sleep_until(int64_t deadline_ns)
    void os_pacer_init(os_pacer* pacer, int64_t period_ns, int64_t spin_ns)
    int64_t os_first_deadline(int64_t period_ns)
    int64_t os_pacer_wait(os_pacer* pacer, int64_t deadline_ns)
    os_event os_wait_fd(int fd, int writable, int64_t deadline_ns)
    int os_lock_memory()
    int os_unlock_memory()
    int os_set_timer_slack(int64_t slack_ns)
    int64_t os_timer_slack_ns()
    void os_prefault_stack()
