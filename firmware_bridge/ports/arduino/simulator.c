/* Runs the firmware on simavr's ATmega328P, no faster than real time: simulator FIRMWARE.elf [PORT]
 *
 * Pins 9 and 10 are wired back to A0 and A1 through an ideal filter. SIGUSR1 is the reset button.
 * With PDL_TRACE set it prints, against simulated microseconds, each delimiter on the UART, each change of
 * duty and each new depth of the stack. PDL_BOOTLOADER may name a .hex file, which then runs after each reset. */
#define _GNU_SOURCE
#include <signal.h>
#include <simavr/avr_adc.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>
#include <simavr/sim_hex.h>
#include <time.h>

#include "terminal.h"

enum { CYCLES_PER_US = 16, SLICE_US = 100, SUPPLY_MV = 5000 };
enum { PORTB = 0x25, TCCR1A = 0x80, OCR1A = 0x88, TIMSK0 = 0x6E, WDTCSR = 0x60, WDIE = 0x40, WDIF = 0x80 };

static avr_t *avr;
static int uart, uart_has_room = 1, tracing;
static volatile sig_atomic_t reset_pressed;

static void press_reset(int number) { reset_pressed = number; }

static avr_irq_t *uart_line(int line) { return avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), line); }

static void trace(const char *what, int value) {
    if (tracing) printf("%llu %s %d\n", (unsigned long long)avr->cycle / CYCLES_PER_US, what, value);
}

static void on_byte_sent(avr_irq_t *line, uint32_t value, void *unused) {
    uint8_t byte = (uint8_t)value;
    (void)line, (void)unused;
    if (write(uart, &byte, 1) == 1 && !byte) trace("sent", 0);
}

static void on_flow(avr_irq_t *line, uint32_t value, void *has_room) {
    (void)line, (void)value;
    uart_has_room = has_room != NULL;
}

static void feed_uart(void) {
    uint8_t byte;
    while (uart_has_room && read(uart, &byte, 1) == 1) {
        avr_raise_irq(uart_line(UART_IRQ_INPUT), byte);
        if (!byte) trace("received", 0);
    }
}

static void wire_back(int channel) {
    static int last[2] = {-1, -1};
    int modulated = avr->data[TCCR1A] & 0x80 >> 2 * channel, high = avr->data[PORTB] & 2 << channel;
    int duty = modulated ? avr->data[OCR1A + 2 * channel] : high ? 255 : 0;
    avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, channel), (uint32_t)(duty * SUPPLY_MV / 255));
    if (duty != last[channel]) trace(channel ? "pin10" : "pin9", duty);
    last[channel] = duty;
}

static void watch_stack(void) {
    static int deepest;
    int depth = avr->ramend - (avr->data[R_SPL] | avr->data[R_SPH] << 8);
    /* The pointer is written in two halves with interrupts off, and is unset until start-up runs. */
    if (depth > deepest && avr->sreg[S_I] && avr->data[TIMSK0] && avr->interrupt_state == 0)
        trace("stack", deepest = depth);
}

/* The chip resets if the watchdog's interrupt is not taken before its next time-out. simavr would only raise the
 * interrupt again, so one that has waited for a millisecond is turned off here. */
static void escalate_watchdog(void) {
    static int waited_us;
    waited_us = avr->data[WDTCSR] & WDIF ? waited_us + SLICE_US : 0;
    if (waited_us > 1000) avr->data[WDTCSR] &= ~WDIE;
}

/* Time lost to a stall of the PC is not made up, or the firmware would see the host fall silent. */
static void pace(void) {
    static int64_t due_us;
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    int64_t now_us = (int64_t)now.tv_sec * 1000000 + now.tv_nsec / 1000;
    due_us = due_us < now_us - 2000 ? now_us : due_us + SLICE_US;
    if (due_us - now_us > 300) usleep((useconds_t)(due_us - now_us));
}

static void make_uart_plain(void) {
    uint32_t flags = 0; /* no copy to the console, and no sleeping while the firmware polls */
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
}

static void load_bootloader(const char *path) {
    uint32_t size, start;
    uint8_t *code = read_ihex_file(path, &size, &start);
    if (!code || start + size > avr->flashend + 1) {
        fprintf(stderr, "%s: is not a bootloader for this chip\n", path);
        exit(2);
    }
    avr_loadcode(avr, code, size, start);
    avr->codeend = avr->flashend;
    avr->pc = avr->reset_pc = start;
}

int main(int count, char **arguments) {
    static elf_firmware_t firmware;
    if (count < 2 || elf_read_firmware(arguments[1], &firmware)) {
        fputs("usage: simulator FIRMWARE.elf [PORT]\n", stderr);
        return 2;
    }
    avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    firmware.frequency = CYCLES_PER_US * 1000000;
    firmware.vcc = firmware.avcc = firmware.aref = SUPPLY_MV;
    avr_load_firmware(avr, &firmware);
    if (getenv("PDL_BOOTLOADER")) load_bootloader(getenv("PDL_BOOTLOADER"));
    avr_irq_register_notify(uart_line(UART_IRQ_OUTPUT), on_byte_sent, NULL);
    avr_irq_register_notify(uart_line(UART_IRQ_OUT_XON), on_flow, avr);
    avr_irq_register_notify(uart_line(UART_IRQ_OUT_XOFF), on_flow, NULL);
    signal(SIGUSR1, press_reset);
    tracing = getenv("PDL_TRACE") != NULL;
    uart = terminal_open(count > 2 ? arguments[2] : NULL);

    for (;;) {
        if (reset_pressed) {
            reset_pressed = 0;
            avr_reset(avr);
        }
        for (avr_cycle_count_t end = avr->cycle + SLICE_US * CYCLES_PER_US; avr->cycle < end;) {
            if (avr->pc == avr->reset_pc) { /* by the button or by the watchdog */
                make_uart_plain();
                uart_has_room = 1;
            }
            int state = avr_run(avr);
            if (state == cpu_Done || state == cpu_Crashed) return 1;
            if (tracing) watch_stack();
        }
        escalate_watchdog();
        feed_uart();
        wire_back(0);
        wire_back(1);
        fflush(stdout);
        pace();
    }
}
