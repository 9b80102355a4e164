/* The operating system as the loop sees it. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include "runtime/realtime/_os.h"

#include <errno.h>
#include <poll.h>
#include <sys/mman.h>
#include <time.h>
#ifdef __linux__
#include <sys/prctl.h>
#endif

#define NS_PER_S 1000000000
#define LEAST_MARGIN_NS 20000
#define MOST_MARGIN_NS 500000
#define WINDOW_NS 50000000

static int64_t read_clock(clockid_t clock)
{
    struct timespec t;
    clock_gettime(clock, &t);
    return (int64_t)t.tv_sec * NS_PER_S + t.tv_nsec;
}

static struct timespec to_timespec(int64_t ns)
{
    struct timespec t = {0, 0};
    if (ns > 0) {
        t.tv_sec = (time_t)(ns / NS_PER_S);
        t.tv_nsec = (long)(ns % NS_PER_S);
    }
    return t;
}

static int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

int64_t os_now_ns(void) { return read_clock(CLOCK_MONOTONIC); }

int os_sleep_until(int64_t deadline_ns)
{
#ifdef __linux__
    struct timespec t = to_timespec(deadline_ns);
    return clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &t, NULL) == EINTR;
#else
    struct timespec t = to_timespec(deadline_ns - os_now_ns());
    return nanosleep(&t, NULL) != 0;
#endif
}

void os_pacer_init(os_pacer *pacer, int64_t period_ns, int64_t spin_ns)
{
    pacer->calibrate = spin_ns < 0;
    pacer->most_ns = least(pacer->calibrate ? MOST_MARGIN_NS : spin_ns, period_ns * 7 / 10);
    pacer->margin_ns = pacer->cap_ns = pacer->most_ns;
    pacer->window_ns = 0;
    pacer->window_cpu_ns = 0;
}

/* Linux stops a FIFO thread for 50 ms once it has used 95 % of a second, so spin less from 85 % on. */
static void keep_budget(os_pacer *pacer, int64_t now_ns)
{
    int64_t cpu_ns = read_clock(CLOCK_THREAD_CPUTIME_ID);
    int64_t busy_percent = (cpu_ns - pacer->window_cpu_ns) * 100 / (now_ns - pacer->window_ns);
    if (busy_percent > 85)
        pacer->cap_ns = pacer->cap_ns * 2 / 3;
    else if (busy_percent < 75)
        pacer->cap_ns = least(pacer->cap_ns + pacer->most_ns / 32 + 1, pacer->most_ns);
    pacer->margin_ns = pacer->calibrate ? least(pacer->margin_ns, pacer->cap_ns) : pacer->cap_ns;
    pacer->window_ns = now_ns;
    pacer->window_cpu_ns = cpu_ns;
}

/* Tracks a quantile: one step up undoes about 900 steps down, so one sleep in 900 ends too late. */
static void calibrate(os_pacer *pacer, int overslept)
{
    if (overslept)
        pacer->margin_ns = least(pacer->margin_ns + pacer->margin_ns / 4 + 1000, pacer->cap_ns);
    else if (pacer->margin_ns > LEAST_MARGIN_NS)
        pacer->margin_ns -= pacer->margin_ns / 4096;
}

int64_t os_pacer_wait(os_pacer *pacer, int64_t deadline_ns)
{
    int64_t now_ns = os_now_ns();
    if (now_ns - pacer->window_ns > WINDOW_NS)
        keep_budget(pacer, now_ns);
    int64_t wake_ns = deadline_ns - pacer->margin_ns;
    if (now_ns < wake_ns) {
        while (os_sleep_until(wake_ns)) {}
        now_ns = os_now_ns();
        if (pacer->calibrate)
            calibrate(pacer, now_ns > deadline_ns);
    }
    /* No PAUSE here: a hypervisor takes a run of them for a lock wait and gives the core away. */
    while (now_ns < deadline_ns)
        now_ns = os_now_ns();
    return now_ns;
}

/* Timer interrupts come 100 to 1000 times a second. */
enum { PHASES = 64, FASTEST_TIMER_NS = 1000000, SLOWEST_TIMER_NS = 10000000, INTERRUPT_NS = 2000 };

static int64_t quiet_phase(const int64_t *stolen_ns, int64_t fold_ns)
{
    int best = 0;
    double lowest = -1;
    for (int bin = 0; bin < PHASES; bin++) {
        double cost = 0;
        for (int other = 0; other < PHASES; other++) {
            int ahead = (other - bin + PHASES) % PHASES;
            double distance = 1 + (double)least(ahead, PHASES - ahead);
            cost += (double)stolen_ns[other] / (distance * distance);
        }
        if (lowest < 0 || cost < lowest) {
            lowest = cost;
            best = bin;
        }
    }
    return best * fold_ns / PHASES;
}

int64_t os_first_deadline(int64_t period_ns)
{
    int64_t stolen_ns[PHASES] = {0};
    int64_t fold_ns = least(period_ns, FASTEST_TIMER_NS);
    int64_t now_ns = os_now_ns();
    for (int64_t end_ns = now_ns + SLOWEST_TIMER_NS; now_ns < end_ns;) {
        int64_t before_ns = now_ns;
        now_ns = os_now_ns();
        if (now_ns - before_ns > INTERRUPT_NS && now_ns - before_ns < fold_ns)
            stolen_ns[(before_ns + now_ns) / 2 % fold_ns * PHASES / fold_ns] += now_ns - before_ns;
    }
    int64_t phase_ns = quiet_phase(stolen_ns, fold_ns);
    int64_t earliest_ns = os_now_ns() + MOST_MARGIN_NS;
    return earliest_ns + (phase_ns + fold_ns - earliest_ns % fold_ns) % fold_ns;
}

os_event os_wait_fd(int fd, int writable, int64_t deadline_ns)
{
    struct pollfd entry = {.fd = fd, .events = writable ? POLLOUT : POLLIN};
#ifdef __linux__
    struct timespec left = to_timespec(deadline_ns - os_now_ns());
    entry.events |= POLLRDHUP;
    int count = ppoll(&entry, 1, deadline_ns < 0 ? NULL : &left, NULL);
#else
    int64_t left_ms = least((deadline_ns - os_now_ns() + 999999) / 1000000, 1000000000);
    int count = poll(&entry, 1, deadline_ns < 0 ? -1 : left_ms < 0 ? 0 : (int)left_ms);
#endif
    if (count < 0)
        return errno == EINTR || errno == EAGAIN ? OS_INTERRUPTED : OS_HANGUP;
    if (count == 0)
        return OS_TIMEOUT;
    return entry.revents & ~(POLLIN | POLLOUT) ? OS_HANGUP : OS_READY;
}

/* Not MCL_FUTURE: under a finite limit it makes later allocations of other threads fail. */
int os_lock_memory(void) { return mlockall(MCL_CURRENT) ? errno : 0; }

int os_unlock_memory(void) { return munlockall() ? errno : 0; }

int os_set_timer_slack(int64_t slack_ns)
{
#ifdef __linux__
    return prctl(PR_SET_TIMERSLACK, (unsigned long)slack_ns, 0, 0, 0) ? errno : 0;
#else
    (void)slack_ns;
    return ENOSYS;
#endif
}

int64_t os_timer_slack_ns(void)
{
#ifdef __linux__
    return prctl(PR_GET_TIMERSLACK, 0, 0, 0, 0);
#else
    return -1;
#endif
}

void os_prefault_stack(void)
{
    volatile char stack[128 * 1024];
    for (unsigned i = 0; i < sizeof stack; i += 1024)
        stack[i] = 0;
}
