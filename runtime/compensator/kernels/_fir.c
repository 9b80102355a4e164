/* The FIR bank: see _fir.h. */
#include "runtime/compensator/kernels/_fir.h"

#include <string.h>

#define TILE (FIR_ROWS * FIR_BLOCK)

/* Both versions add taps[j][row] * past[tick - j] to sums[row][tick], for j below count. */
static void add_slice_portable(const double *taps, const double *past, ptrdiff_t count, double *sums)
{
    for (int row = 0; row < FIR_ROWS; row += 2) {
        double upper[FIR_BLOCK] = {0}, lower[FIR_BLOCK] = {0};
        for (ptrdiff_t j = 0; j < count; j++) {
#pragma GCC unroll 8
            for (int tick = 0; tick < FIR_BLOCK; tick++) {
                upper[tick] += taps[j * FIR_ROWS + row] * past[tick - j];
                lower[tick] += taps[j * FIR_ROWS + row + 1] * past[tick - j];
            }
        }
        for (int tick = 0; tick < FIR_BLOCK; tick++) {
            sums[row * FIR_BLOCK + tick] += upper[tick];
            sums[(row + 1) * FIR_BLOCK + tick] += lower[tick];
        }
    }
}

#if defined(__x86_64__)
#include <immintrin.h>

__attribute__((target("avx2,fma"))) static void add_slice_wide(const double *taps, const double *past,
                                                               ptrdiff_t count, double *sums)
{
    __m256d sum[2 * FIR_ROWS];
#pragma GCC unroll 8
    for (int i = 0; i < 2 * FIR_ROWS; i++)
        sum[i] = _mm256_loadu_pd(sums + 4 * i);
    for (ptrdiff_t j = 0; j < count; j++) {
        __m256d early = _mm256_loadu_pd(past - j), late = _mm256_loadu_pd(past - j + 4);
#pragma GCC unroll 4
        for (int row = 0; row < FIR_ROWS; row++) {
            __m256d tap = _mm256_broadcast_sd(taps + j * FIR_ROWS + row);
            sum[2 * row] = _mm256_fmadd_pd(tap, early, sum[2 * row]);
            sum[2 * row + 1] = _mm256_fmadd_pd(tap, late, sum[2 * row + 1]);
        }
    }
#pragma GCC unroll 8
    for (int i = 0; i < 2 * FIR_ROWS; i++)
        _mm256_storeu_pd(sums + 4 * i, sum[i]);
}
#else
#define add_slice_wide add_slice_portable
#endif

void fir_clear(fir_bank *bank)
{
    memset(bank->rings, 0, (size_t)(2 * bank->channels * bank->lags) * sizeof(double));
    memset(bank->sums, 0, (size_t)(2 * bank->groups * TILE) * sizeof(double));
    bank->newest = 0;
}

static void filter_group(const fir_bank *bank, ptrdiff_t group, double *outputs)
{
    ptrdiff_t phase = bank->newest % FIR_BLOCK;
    ptrdiff_t count = (bank->lags - FIR_HEAD) / FIR_BLOCK, first = FIR_HEAD + phase * count;
    double *due = bank->sums + 2 * group * TILE, *next = due + TILE;
    if (phase == 0) {
        memcpy(due, next, TILE * sizeof(double));
        memset(next, 0, TILE * sizeof(double));
    }
    for (int row = 0; row < FIR_ROWS; row++)
        outputs[row] = due[row * FIR_BLOCK + phase];
    for (ptrdiff_t channel = 0; channel < bank->channels; channel++) {
        const double *taps = bank->taps + (group * bank->channels + channel) * bank->lags * FIR_ROWS;
        const double *past = fir_past(bank, channel);
        double head[FIR_ROWS] = {0};
        for (int j = 0; j < FIR_HEAD; j++)
            for (int row = 0; row < FIR_ROWS; row++)
                head[row] += taps[j * FIR_ROWS + row] * past[-j];
        for (int row = 0; row < FIR_ROWS; row++)
            outputs[row] += head[row];
        /* The next block starts FIR_BLOCK - phase ticks after the tick whose outputs these are. */
        (bank->wide ? add_slice_wide : add_slice_portable)(taps + first * FIR_ROWS,
                                                           past + (FIR_BLOCK - phase - first), count, next);
    }
}

void fir_push(fir_bank *bank, const double *samples, double *outputs)
{
    bank->newest = bank->newest + 1 < bank->lags ? bank->newest + 1 : 0;
    for (ptrdiff_t channel = 0; channel < bank->channels; channel++) {
        double *slot = bank->rings + 2 * channel * bank->lags + bank->newest;
        slot[0] = slot[bank->lags] = samples[channel];
    }
    for (ptrdiff_t group = 0; group < bank->groups; group++)
        filter_group(bank, group, outputs + group * FIR_ROWS);
}
