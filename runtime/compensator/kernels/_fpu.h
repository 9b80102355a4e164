/* Flushing subnormal numbers to zero for the length of a kernel call: a decaying state must not slow the step. */
#ifndef PDELOOP_FPU_H
#define PDELOOP_FPU_H

#include <stdint.h>

#if defined(__x86_64__) && defined(__GNUC__)

static inline uint64_t fpu_read(void) {
    uint32_t mode;
    __asm__ volatile("stmxcsr %0" : "=m"(mode) : : "memory");
    return mode;
}
static inline void fpu_write(uint64_t mode) {
    uint32_t narrow = (uint32_t)mode;
    __asm__ volatile("ldmxcsr %0" : : "m"(narrow) : "memory");
}
#define FPU_FLUSH_BITS 0x8040u /* flush to zero, denormals are zero */

#elif defined(__aarch64__) && defined(__GNUC__)

static inline uint64_t fpu_read(void) {
    uint64_t mode;
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode) : : "memory");
    return mode;
}
static inline void fpu_write(uint64_t mode) { __asm__ volatile("msr fpcr, %0" : : "r"(mode) : "memory"); }
#define FPU_FLUSH_BITS (1u << 24)

#else

static inline uint64_t fpu_read(void) { return 0; }
static inline void fpu_write(uint64_t mode) { (void)mode; }
#define FPU_FLUSH_BITS 0u

#endif

/* Returns the caller's mode, for fpu_restore. Calls may nest, and the inner ones then write nothing. */
static inline uint64_t fpu_flush(void) {
    uint64_t mode = fpu_read();
    if ((mode & FPU_FLUSH_BITS) != FPU_FLUSH_BITS) fpu_write(mode | FPU_FLUSH_BITS);
    return mode;
}

static inline void fpu_restore(uint64_t mode) {
    if ((mode & FPU_FLUSH_BITS) != FPU_FLUSH_BITS) fpu_write(mode);
}

#endif
