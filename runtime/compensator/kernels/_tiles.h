/* The product of a vector with a matrix that is stored as its non-zero tiles. */
#ifndef PDELOOP_TILES_H
#define PDELOOP_TILES_H

#include <stdint.h>

/* A tile fills eight AVX2 accumulators, which is what two FMA units of latency four need. */
enum { TILE_ROWS = 8, TILE_COLUMNS = 4 };

typedef struct {
    int panels;             /* groups of TILE_ROWS rows */
    const int32_t *ends;    /* per panel: the index one past its last tile */
    const int32_t *columns; /* per tile: its first column */
    const double *values;   /* per tile: its entries column by column; aligned to 32 bytes */
} tiles_t;

/* Writes panels * TILE_ROWS entries of `out`, which must not overlap `in`. */
typedef void (*tiles_product_t)(const tiles_t *matrix, const double *in, double *out);

void tiles_portable(const tiles_t *matrix, const double *in, double *out);

/* The AVX2/FMA product, or NULL if this processor has none. */
tiles_product_t tiles_avx2(void);

#endif
