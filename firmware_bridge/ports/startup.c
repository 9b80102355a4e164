/* From reset to main on a Cortex-M with a floating-point unit. */
#include <stdint.h>
#include <string.h>

#include "cortex.h"

#define AIRCR (*(volatile uint32_t *)0xE000ED0Cu)
#define CPACR (*(volatile uint32_t *)0xE000ED88u)

extern char data_image[], data_start[], data_end[], bss_start[], bss_end[], stack_top[];

int main(void);
void on_reset(void);

void on_reset(void) {
    CPACR |= 0xFu << 20; /* the FPU, before any function that may use it */
    __asm volatile("dsb\n isb" ::: "memory");
    memcpy(data_start, data_image, (uintptr_t)data_end - (uintptr_t)data_start);
    memset(bss_start, 0, (uintptr_t)bss_end - (uintptr_t)bss_start);
    main();
}

/* A fault or an NMI resets the board, which applies the safe input and tells the host. */
static void on_fault(void) {
    AIRCR = 0x05FA0004u;
    for (;;) {
    }
}

void on_systick(void) __attribute__((weak, alias("on_fault")));

__attribute__((section(".vectors"), used)) static const struct {
    void *stack;
    void (*core[15])(void);
} vectors = {stack_top, {on_reset, on_fault, on_fault, on_fault, on_fault, on_fault, [14] = on_systick}};
