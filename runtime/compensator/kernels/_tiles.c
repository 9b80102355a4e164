#include "runtime/compensator/kernels/_tiles.h"

#include <stddef.h>
#include <string.h>

enum { TILE_SIZE = TILE_ROWS * TILE_COLUMNS };

/* Two doubles: one NEON or SSE2 register, and plain scalars where there is neither. */
typedef double pair_t __attribute__((vector_size(16), may_alias));

void tiles_portable(const tiles_t *matrix, const double *in, double *out) {
    const pair_t *v = (const pair_t *)matrix->values;
    int32_t tile = 0;
    for (int panel = 0; panel < matrix->panels; panel++, out += TILE_ROWS) {
        pair_t a = {0, 0}, b = a, c = a, d = a;
        for (int32_t end = matrix->ends[panel]; tile < end; tile++, v += TILE_SIZE / 2) {
            const double *x = in + matrix->columns[tile];
            pair_t x0 = {x[0], x[0]}, x1 = {x[1], x[1]}, x2 = {x[2], x[2]}, x3 = {x[3], x[3]};
            a += (v[0] * x0 + v[4] * x1) + (v[8] * x2 + v[12] * x3);
            b += (v[1] * x0 + v[5] * x1) + (v[9] * x2 + v[13] * x3);
            c += (v[2] * x0 + v[6] * x1) + (v[10] * x2 + v[14] * x3);
            d += (v[3] * x0 + v[7] * x1) + (v[11] * x2 + v[15] * x3);
        }
        pair_t sums[] = {a, b, c, d};
        memcpy(out, sums, sizeof sums);
    }
}

#if defined(__x86_64__)
#include <immintrin.h>

#define ADD_COLUMN(j, upper, lower)                                                \
    do {                                                                           \
        __m256d factor = _mm256_broadcast_sd(x + (j));                             \
        upper = _mm256_fmadd_pd(_mm256_load_pd(v + 8 * (j)), factor, upper);       \
        lower = _mm256_fmadd_pd(_mm256_load_pd(v + 8 * (j) + 4), factor, lower);   \
    } while (0)

__attribute__((target("avx2,fma"))) static void product_avx2(const tiles_t *matrix, const double *in,
                                                             double *out) {
    const double *v = matrix->values;
    const int32_t *columns = matrix->columns, *ends = matrix->ends;
    int32_t tile = 0;
    for (int panel = 0, panels = matrix->panels; panel < panels; panel++, out += TILE_ROWS) {
        __m256d u0 = _mm256_setzero_pd(), u1 = u0, u2 = u0, u3 = u0, l0 = u0, l1 = u0, l2 = u0, l3 = u0;
        for (int32_t end = ends[panel]; tile < end; tile++, v += TILE_SIZE) {
            const double *x = in + columns[tile];
            ADD_COLUMN(0, u0, l0);
            ADD_COLUMN(1, u1, l1);
            ADD_COLUMN(2, u2, l2);
            ADD_COLUMN(3, u3, l3);
        }
        _mm256_storeu_pd(out, _mm256_add_pd(_mm256_add_pd(u0, u1), _mm256_add_pd(u2, u3)));
        _mm256_storeu_pd(out + 4, _mm256_add_pd(_mm256_add_pd(l0, l1), _mm256_add_pd(l2, l3)));
    }
}

tiles_product_t tiles_avx2(void) {
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") ? product_avx2 : NULL;
}

#else

tiles_product_t tiles_avx2(void) { return NULL; }

#endif
