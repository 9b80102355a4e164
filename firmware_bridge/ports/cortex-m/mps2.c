/* The port to Arm's MPS2 board with the AN500 image (Cortex-M7): UART 0, two timers and the watchdog. */
#include "cortex.h"
#include "pdl_port.h"
#include "pdl_settings.h"

typedef struct {
    volatile uint32_t data, state, control, interrupts, divider;
} uart_registers;

typedef struct {
    volatile uint32_t control, value, reload, interrupts;
} timer_registers;

typedef struct {
    volatile uint32_t load, value, control, feed;
} watchdog_registers;

#define UART ((uart_registers *)0x40004000u)
#define COUNTER ((timer_registers *)0x40000000u)
#define ALARM ((timer_registers *)0x40001000u)
#define WATCHDOG ((watchdog_registers *)0x40008000u)
#define WATCHDOG_LOCK (*(volatile uint32_t *)0x40008C00u)
#define CYCLES_PER_US 25u
#define WATCHDOG_US 250000u

enum { IRQ_UART_RECEIVED = 0, IRQ_UART_SENT = 1, IRQ_ALARM = 9 };
enum { UART_SENDING = 1, UART_RECEIVED = 2, UART_ON_WITH_INTERRUPTS = 15 };
enum { TIMER_ON = 1, TIMER_INTERRUPT = 8 };
enum { WATCHDOG_NMI = 1, WATCHDOG_RESET = 2, WATCHDOG_KEY = 0x1ACCE551 };

static ring received, to_send;

static void on_uart_received(void) {
    UART->interrupts = UART_RECEIVED;
    while (UART->state & UART_RECEIVED) ring_put(&received, (uint8_t)UART->data);
}

static void on_uart_sent(void) {
    UART->interrupts = UART_SENDING;
    while (!ring_is_empty(&to_send) && !(UART->state & UART_SENDING)) UART->data = ring_take(&to_send);
}

static void on_alarm(void) {
    ALARM->control = 0;
    ALARM->interrupts = 1;
}

DEVICE_VECTORS = {
    [IRQ_UART_RECEIVED] = on_uart_received, [IRQ_UART_SENT] = on_uart_sent, [IRQ_ALARM] = on_alarm};

size_t pdl_uart_read(uint8_t *bytes, size_t size) { return ring_read(&received, bytes, size); }

size_t pdl_uart_write(const uint8_t *bytes, size_t size) {
    size_t count = ring_write(&to_send, bytes, size);
    mask_interrupts();
    on_uart_sent();
    unmask_interrupts();
    return count;
}

/* The counter runs down and wraps every 171 s; the main loop looks far more often. */
uint32_t pdl_micros(void) {
    static uint32_t counted_cycles, micros;
    uint32_t passed_us = (~COUNTER->value - counted_cycles) / CYCLES_PER_US;
    counted_cycles += passed_us * CYCLES_PER_US;
    return micros += passed_us;
}

void pdl_idle(uint32_t at_most_us) {
    if (!at_most_us) return;
    mask_interrupts(); /* a byte that comes between the test and the sleep still ends the sleep */
    if (ring_is_empty(&received)) {
        /* An alarm that is set to ring sooner can stay. */
        if (!ALARM->control || ALARM->value > at_most_us * CYCLES_PER_US) {
            ALARM->value = at_most_us * CYCLES_PER_US;
            ALARM->control = TIMER_ON | TIMER_INTERRUPT;
        }
        sleep_until_interrupt();
    }
    unmask_interrupts();
}

/* Unfed, it raises the NMI, whose handler resets the board. Should that fail, it resets the board itself. */
static void start_watchdog(void) {
    WATCHDOG_LOCK = WATCHDOG_KEY;
    WATCHDOG->load = WATCHDOG_US * CYCLES_PER_US;
    WATCHDOG->control = WATCHDOG_NMI | WATCHDOG_RESET;
    WATCHDOG_LOCK = 0;
}

static void feed_watchdog(void) {
    WATCHDOG_LOCK = WATCHDOG_KEY;
    WATCHDOG->feed = 1;
    WATCHDOG_LOCK = 0;
}

int main(void) {
    uint32_t divider = (CYCLES_PER_US * 1000000u + PDL_BAUD / 2) / PDL_BAUD;
    start_watchdog();
    ALARM->reload = COUNTER->reload = COUNTER->value = 0xFFFFFFFFu;
    COUNTER->control = TIMER_ON;
    UART->divider = divider < 16 ? 16 : divider;
    UART->control = UART_ON_WITH_INTERRUPTS;
    (void)UART->data; /* QEMU delivers nothing before the first read */
    enable_interrupt(IRQ_UART_RECEIVED);
    enable_interrupt(IRQ_UART_SENT);
    enable_interrupt(IRQ_ALARM);
    pdl_start();
    for (;;) {
        feed_watchdog();
        pdl_poll();
    }
}
