/* The operating system as the loop sees it: a clock, a pacer, and waiting on a descriptor.
 * Nothing here allocates or locks. What is Linux-only has a plainer fallback for other POSIX systems. */
#ifndef PDELOOP_OS_H
#define PDELOOP_OS_H

#include <stdint.h>

/* CLOCK_MONOTONIC, the clock of Python's time.monotonic_ns. */
int64_t os_now_ns(void);

/* Sleep to an absolute time. Returns 0, or 1 if a signal cut the sleep short. */
int os_sleep_until(int64_t deadline_ns);

/* Sleeps until shortly before a deadline and spins the rest. One thread owns it. */
typedef struct {
    int64_t margin_ns;     /* how long before the deadline the sleep ends */
    int64_t cap_ns;        /* the largest margin that the real-time budget allows just now */
    int64_t most_ns;       /* the largest margin that the period allows, or the one that was asked for */
    int64_t window_ns;     /* when the current window of CPU accounting began */
    int64_t window_cpu_ns; /* the thread's CPU time then */
    int calibrate;
} os_pacer;

/* A negative spin_ns lets the pacer calibrate its margin; 0 never spins. */
void os_pacer_init(os_pacer *pacer, int64_t period_ns, int64_t spin_ns);

/* A time soon, clear of the timer interrupts that 10 ms of spinning finds. A grid that began on one would
 * meet it again and again. */
int64_t os_first_deadline(int64_t period_ns);

/* Returns the time of waking, never before the deadline. A signal does not end the wait. */
int64_t os_pacer_wait(os_pacer *pacer, int64_t deadline_ns);

typedef enum { OS_READY, OS_TIMEOUT, OS_HANGUP, OS_INTERRUPTED } os_event;

/* Block until fd can be read (or written), or until the deadline; a negative one waits for ever.
 * A port that has hung up reports OS_HANGUP even if it also polls as readable, as a dead tty always does. */
os_event os_wait_fd(int fd, int writable, int64_t deadline_ns);

/* These return 0 or an errno value. */
int os_lock_memory(void);
int os_unlock_memory(void);
int os_set_timer_slack(int64_t slack_ns);

/* The calling thread's timer slack, or -1 where there is no such thing. */
int64_t os_timer_slack_ns(void);

/* Touch the stack below the caller, so that the loop meets no page fault there. */
void os_prefault_stack(void);

#endif
