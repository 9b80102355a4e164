/* A ring of fixed-size slots with one writer, who never waits and overwrites the oldest.
 * Any number of readers copy slots out, and then ask which of their copies are sound. */
#ifndef PDELOOP_RING_H
#define PDELOOP_RING_H

#include <stddef.h>
#include <stdint.h>

static inline uint64_t load_acquire(const uint64_t *word) { return __atomic_load_n(word, __ATOMIC_ACQUIRE); }

static inline void store_release(uint64_t *word, uint64_t value)
{
    __atomic_store_n(word, value, __ATOMIC_RELEASE);
}

typedef struct {
    char *slots;
    size_t slot_size;
    uint64_t capacity; /* a power of two */
    uint64_t written;  /* the writer's: slots published so far */
    char apart[64];    /* keeps the two counts off one cache line */
    uint64_t kept;     /* the recorder's: slots that it has no more need of */
} ring;

static inline void *ring_slot(const ring *r, uint64_t index)
{
    return r->slots + (index & (r->capacity - 1)) * r->slot_size;
}

/* Publishes ring_slot(r, r->written). The fence keeps the next slot's bytes behind the new count. */
static inline void ring_publish(ring *r)
{
    store_release(&r->written, r->written + 1);
    __atomic_thread_fence(__ATOMIC_RELEASE);
}

/* Call after copying: slots from this index on were not touched meanwhile. */
static inline uint64_t ring_oldest(const ring *r)
{
    __atomic_thread_fence(__ATOMIC_ACQUIRE);
    uint64_t in_progress = load_acquire(&r->written) + 1;
    return in_progress > r->capacity ? in_progress - r->capacity : 0;
}

/* Whether publishing one more slot could cost the recorder one. */
static inline int ring_full(const ring *r)
{
    uint64_t kept = load_acquire(&r->kept);
    return kept <= r->written && r->written - kept + 2 > r->capacity;
}

#endif
