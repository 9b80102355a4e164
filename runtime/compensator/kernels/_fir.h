/* A bank of FIR filters over the recent past of several channels, at the same cost in every tick.
 *
 * A plain dot product reads every tap in every tick, and so waits on memory. Here only the first FIR_HEAD lags
 * are treated so. The older ones are known well ahead, so they are summed for FIR_BLOCK ticks at once, one slice
 * of them in each tick of the block before. */
#ifndef PDELOOP_FIR_H
#define PDELOOP_FIR_H

#include <stddef.h>

#define FIR_ROWS 4  /* outputs to a group */
#define FIR_BLOCK 8 /* ticks to a block */
#define FIR_HEAD (2 * FIR_BLOCK)

typedef struct {
    ptrdiff_t groups, channels;
    ptrdiff_t lags;     /* a multiple of FIR_BLOCK, and at least FIR_HEAD */
    ptrdiff_t newest;   /* where in a ring the last sample went */
    int wide;           /* use AVX2 and FMA */
    const double *taps; /* [groups][channels][lags][FIR_ROWS], from lag 1 */
    double *rings;      /* [channels][2][lags]: each sample is kept twice, so that the past never wraps */
    double *sums;       /* [groups][2][FIR_ROWS][FIR_BLOCK]: the older lags' share, in this block and the next */
} fir_bank;

/* Forget the past. */
void fir_clear(fir_bank *bank);

/* Take one sample of each channel, and give the groups * FIR_ROWS outputs of the next tick. */
void fir_push(fir_bank *bank, const double *samples, double *outputs);

/* The newest sample of a channel. The lags - 1 before it lie just below. */
static inline const double *fir_past(const fir_bank *bank, ptrdiff_t channel)
{
    return bank->rings + (2 * channel + 1) * bank->lags + bank->newest;
}

#endif
