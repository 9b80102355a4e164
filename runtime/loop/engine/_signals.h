/* Catches SIGINT, SIGTERM and SIGHUP for the loop, which so hears of them whoever holds the GIL. */
#ifndef PDELOOP_SIGNALS_H
#define PDELOOP_SIGNALS_H

#include <pthread.h>
#include <signal.h>
#include <stddef.h>

static const int stop_signals[3] = {SIGINT, SIGTERM, SIGHUP};
static struct sigaction earlier_actions[3];
static int catchers; /* under the GIL */
static int caught_signal;

static inline int signals_caught(void) { return __atomic_load_n(&caught_signal, __ATOMIC_RELAXED); }

static void note_signal(int number)
{
    if (!signals_caught())
        __atomic_store_n(&caught_signal, number, __ATOMIC_RELAXED);
}

static void restore_handlers(void)
{
    for (int i = 0; i < 3; i++)
        sigaction(stop_signals[i], &earlier_actions[i], NULL);
}

/* A forked child has no loop to hear its signals. */
static void release_in_child(void)
{
    if (catchers)
        restore_handlers();
    catchers = 0;
}

static void signals_catch(void)
{
    static int watching_forks;
    if (catchers++)
        return;
    if (!watching_forks)
        watching_forks = !pthread_atfork(NULL, NULL, release_in_child);
    caught_signal = 0;
    struct sigaction action = {.sa_handler = note_signal, .sa_flags = SA_RESTART};
    sigemptyset(&action.sa_mask);
    for (int i = 0; i < 3; i++) {
        sigaction(stop_signals[i], NULL, &earlier_actions[i]);
        /* nohup ignores SIGHUP so that the run outlives its terminal. */
        if (stop_signals[i] != SIGHUP || earlier_actions[i].sa_handler != SIG_IGN)
            sigaction(stop_signals[i], &action, NULL);
    }
}

static void signals_release(void)
{
    if (catchers && !--catchers)
        restore_handlers();
}

#endif
