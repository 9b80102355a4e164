/* Durations in a histogram of fixed size: exact below 128 ns, within 1.6 % above, up to 18 minutes. */
#ifndef PDELOOP_HISTOGRAM_H
#define PDELOOP_HISTOGRAM_H

#include <stdint.h>

#define HISTOGRAM_STEPS 64 /* buckets to a doubling */
#define HISTOGRAM_BUCKETS (35 * HISTOGRAM_STEPS)

/* One thread adds. Others may read at any time, and then see counts that are a tick apart. */
typedef struct {
    uint64_t count;
    int64_t max_ns;
    uint64_t buckets[HISTOGRAM_BUCKETS];
} histogram;

static inline void histogram_add(histogram *h, int64_t ns)
{
    uint64_t value = ns < 0 ? 0 : (uint64_t)ns;
    int shift = 57 - __builtin_clzll(value | HISTOGRAM_STEPS);
    uint64_t bucket = (uint64_t)shift * HISTOGRAM_STEPS + (value >> shift);
    h->buckets[bucket < HISTOGRAM_BUCKETS ? bucket : HISTOGRAM_BUCKETS - 1]++;
    h->count++;
    if (ns > h->max_ns)
        h->max_ns = ns;
}

/* The least duration that falls into a bucket. */
static inline int64_t histogram_edge_ns(int bucket)
{
    int shift = bucket < HISTOGRAM_STEPS ? 0 : bucket / HISTOGRAM_STEPS - 1;
    return (int64_t)(bucket - shift * HISTOGRAM_STEPS) << shift;
}

#endif
