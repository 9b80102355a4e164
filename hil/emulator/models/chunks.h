/* A sparse matrix stored as runs of four neighbouring columns, so that its product needs no gather. */
#ifndef PDELOOP_CHUNKS_H
#define PDELOOP_CHUNKS_H

#include <stdint.h>

typedef struct {
    int rows;
    const int32_t *ends;    /* for each row, one past its last chunk */
    const int32_t *columns; /* for each chunk, its first column */
    const double *weights;  /* four for each chunk */
} chunks;

/* Two lanes suit SSE2 and NEON alike, and give the same bits on both. */
typedef double chunks_pair __attribute__((vector_size(16), aligned(8), may_alias));

/* out = base + scale * matrix * x. `base` may be NULL. x must be readable three past its last column. */
static inline void chunks_apply(const chunks *matrix, const double *x, double scale, const double *base,
                                double *out) {
    const chunks_pair *weight = (const chunks_pair *)matrix->weights;
    const int32_t *columns = matrix->columns;
    int32_t chunk = 0;
    for (int row = 0; row < matrix->rows; row++) {
        chunks_pair low = {0, 0}, high = {0, 0};
        for (const int32_t end = matrix->ends[row]; chunk < end; chunk++, weight += 2) {
            const chunks_pair *run = (const chunks_pair *)(x + columns[chunk]);
            low += weight[0] * run[0];
            high += weight[1] * run[1];
        }
        low += high;
        out[row] = (base ? base[row] : 0.0) + scale * (low[0] + low[1]);
    }
}

#endif
