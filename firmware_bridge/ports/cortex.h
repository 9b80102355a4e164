/* What the bare-metal ports share: masking interrupts, the table of handlers, and the UART's queues. */
#ifndef CORTEX_H
#define CORTEX_H

#include <stddef.h>
#include <stdint.h>

#define NVIC_ENABLE ((volatile uint32_t *)0xE000E100u)

/* The port's handlers by interrupt number. They follow those of the core, which are in startup.c. */
#define DEVICE_VECTORS __attribute__((section(".device_vectors"), used)) static void (*const vectors[])(void)

/* A port that starts the core's own timer defines this. */
void on_systick(void);

static inline void enable_interrupt(unsigned number) { NVIC_ENABLE[number / 32] = 1u << number % 32; }

static inline void mask_interrupts(void) { __asm volatile("cpsid i" ::: "memory"); }

static inline void unmask_interrupts(void) { __asm volatile("cpsie i" ::: "memory"); }

/* An interrupt ends the sleep even while it is masked. */
static inline void sleep_until_interrupt(void) { __asm volatile("dsb\n wfi" ::: "memory"); }

enum { RING_SIZE = 512 };

/* One side writes `in` and the other `out`, so neither needs a lock. */
typedef struct {
    volatile uint32_t in, out;
    volatile uint8_t bytes[RING_SIZE];
} ring;

static inline int ring_is_empty(const ring *queue) { return queue->in == queue->out; }

static inline int ring_put(ring *queue, uint8_t byte) {
    if (queue->in - queue->out == RING_SIZE) return 0;
    queue->bytes[queue->in % RING_SIZE] = byte;
    queue->in++;
    return 1;
}

static inline uint8_t ring_take(ring *queue) {
    uint8_t byte = queue->bytes[queue->out % RING_SIZE];
    queue->out++;
    return byte;
}

static inline size_t ring_read(ring *queue, uint8_t *bytes, size_t size) {
    size_t count = 0;
    while (count < size && !ring_is_empty(queue)) bytes[count++] = ring_take(queue);
    return count;
}

static inline size_t ring_write(ring *queue, const uint8_t *bytes, size_t size) {
    size_t count = 0;
    while (count < size && ring_put(queue, bytes[count])) count++;
    return count;
}

#endif
