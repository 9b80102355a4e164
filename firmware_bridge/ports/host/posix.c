/* The port to a PC, for tests under sanitizers. SIGUSR1 is its reset button. */
#define _GNU_SOURCE
#include <poll.h>
#include <setjmp.h>
#include <signal.h>
#include <sys/time.h>
#include <time.h>

#include "pdl_port.h"
#include "terminal.h"

static int uart;
static volatile sig_atomic_t reset_pressed;
static sigjmp_buf reset;

static void press_reset(int number) { reset_pressed = number; }

static void on_watchdog(int number) { siglongjmp(reset, number); }

/* It counts processor time, so an endless loop resets the firmware and a stall of the PC does not. */
static void feed_watchdog(void) {
    static const struct itimerval patience = {.it_value = {.tv_usec = 250000}};
    setitimer(ITIMER_PROF, &patience, NULL);
}

size_t pdl_uart_read(uint8_t *bytes, size_t size) {
    ssize_t count = read(uart, bytes, size);
    return count > 0 ? (size_t)count : 0;
}

size_t pdl_uart_write(const uint8_t *bytes, size_t size) {
    ssize_t count = write(uart, bytes, size);
    return count > 0 ? (size_t)count : 0;
}

uint32_t pdl_micros(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint32_t)((uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000);
}

void pdl_idle(uint32_t at_most_us) {
    struct pollfd watched = {uart, POLLIN, 0};
    struct timespec wait = {at_most_us / 1000000, at_most_us % 1000000 * 1000};
    if (at_most_us && ppoll(&watched, 1, &wait, NULL) > 0 && watched.revents & POLLHUP) exit(0);
}

int main(int count, char **arguments) {
    signal(SIGUSR1, press_reset);
    signal(SIGPROF, on_watchdog);
    uart = terminal_open(count > 1 ? arguments[1] : NULL);
    (void)sigsetjmp(reset, 1);
    reset_pressed = 1;
    for (;;) {
        feed_watchdog();
        if (reset_pressed) {
            reset_pressed = 0;
            pdl_start();
        }
        pdl_poll();
    }
}
