/* With e = y - C_y x, and q the commands that wait for their tick:
 *
 *     u  = C x + D_e e + D_r r + D_q q
 *     x += (A - I) x + B_e e + B_r r + B_u applied + B_c commanded
 *
 * If PDL_STARTS, the first y after a reset adds B_0 y to x before that tick's u; pdl_first holds
 * C B_0 and then B_0. Without a model to coast on, e and r are zero until the first y.
 *
 * At a high rate A is nearly I, and rounding A - I loses far less than rounding A. */
#include "pdl_compensator.h"

#include "pdl_matrices.h"

enum { E = PDL_N_X, R = E + PDL_N_Y, APPLIED = R + PDL_N_R, COMMANDED = APPLIED + PDL_N_U };
enum { WIDTH = COMMANDED + PDL_N_U, QUEUED = PDL_LATENCY * PDL_N_U };

typedef struct {
    pdl_real vector[WIDTH], change[PDL_N_X + 1], queue[QUEUED + PDL_N_U];
    pdl_real ahead[PDL_N_U + PDL_N_Y]; /* C x + D_q q, then C_y x */
    pdl_real stand_in[PDL_N_Y];        /* the e of a lost measurement */
    int lost_in_a_row, measured;
} compensator; /* all zero at rest */

static void copy(pdl_real *to, const pdl_real *from, int count) {
    for (int i = 0; i < count; i++) to[i] = from ? from[i] : 0;
}

/* If `y` is the first, adds these rows of pdl_first times y to `out`. */
static void add_first(const compensator *c, const pdl_real *y, int row, int rows, pdl_real *out) {
    if (!PDL_STARTS || c->measured || !y) return;
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < PDL_N_Y; j++) out[i] += PDL_LOAD(pdl_first + (row + i) * PDL_N_Y + j) * y[j];
}

static void gather(const compensator *c, const pdl_real *y, const pdl_real *r, pdl_real *e_and_r) {
    for (int i = 0; i < PDL_N_Y; i++) e_and_r[i] = y ? y[i] - c->ahead[PDL_N_U + i] : c->stand_in[i];
    copy(e_and_r + PDL_N_Y, y || c->measured || PDL_BRIDGED_TICKS ? r : 0, PDL_N_R);
}

static void compensator_output(const compensator *c, const pdl_real *y, const pdl_real *r, pdl_real *u) {
    pdl_real e_and_r[PDL_N_Y + PDL_N_R];
    gather(c, y, r, e_and_r);
    pdl_multiply(pdl_direct, PDL_N_U, PDL_N_Y + PDL_N_R, e_and_r, u);
    for (int i = 0; i < PDL_N_U; i++) u[i] += c->ahead[i];
    add_first(c, y, 0, PDL_N_U, u);
}

static void compensator_advance(compensator *c, const pdl_real *y, const pdl_real *r, const pdl_real *applied,
                                const pdl_real *commanded) {
    pdl_real from_queue[PDL_N_U];

    /* The innovation. The last one stands in for lost measurements, for a while. */
    gather(c, y, r, c->vector + E);
    add_first(c, y, PDL_N_U, PDL_N_X, c->vector);
    if (y) {
        copy(c->stand_in, c->vector + E, PDL_N_Y);
        c->lost_in_a_row = 0;
        c->measured = 1;
    } else if (c->lost_in_a_row < PDL_BRIDGED_TICKS && ++c->lost_in_a_row == PDL_BRIDGED_TICKS) {
        copy(c->stand_in, 0, PDL_N_Y);
    }

    /* The inputs, and the queue of commands moves up by one tick. */
    copy(c->queue + QUEUED, commanded, PDL_N_U);
    copy(c->vector + APPLIED, applied ? applied : c->queue, PDL_N_U);
    copy(c->vector + COMMANDED, commanded, PDL_N_U);
    copy(c->queue, c->queue + PDL_N_U, QUEUED);

    /* The new state, and all of the next output that does not depend on the next y. */
    pdl_multiply(pdl_change, PDL_N_X, WIDTH, c->vector, c->change);
    for (int i = 0; i < PDL_N_X; i++) c->vector[i] += c->change[i];
    pdl_multiply(pdl_output, PDL_N_U + PDL_N_Y, PDL_N_X, c->vector, c->ahead);
    pdl_multiply(pdl_queued, PDL_N_U, QUEUED, c->queue, from_queue);
    for (int i = 0; i < PDL_N_U; i++) c->ahead[i] += from_queue[i];
}

/* Each row of the schedule is a time and its values: straight between rows, level outside them. */
static void scheduled(pdl_real time_s, pdl_real *r) {
    const pdl_real *row = pdl_schedule, *last = pdl_schedule + (PDL_KNOTS - 1) * (PDL_N_R + 1);
    while (row != last && PDL_LOAD(row + PDL_N_R + 1) <= time_s) row += PDL_N_R + 1;
    const pdl_real *next = row == last ? row : row + PDL_N_R + 1;
    pdl_real start_s = PDL_LOAD(row), share = 0;
    if (next != row && time_s > start_s) share = (time_s - start_s) / (PDL_LOAD(next) - start_s);
    for (int i = 0; i < PDL_N_R; i++)
        r[i] = PDL_LOAD(row + 1 + i) + share * (PDL_LOAD(next + 1 + i) - PDL_LOAD(row + 1 + i));
}

/* A board has one compensator. An FMU defines PDL_INSTANCES, includes this file, and keeps one per instance. */
#ifndef PDL_INSTANCES
static compensator the_one;

void pdl_compensator_reset(void) {
    copy(the_one.vector, 0, WIDTH);
    copy(the_one.queue, 0, QUEUED + PDL_N_U);
    copy(the_one.ahead, 0, PDL_N_U + PDL_N_Y);
    copy(the_one.stand_in, 0, PDL_N_Y);
    the_one.lost_in_a_row = the_one.measured = 0;
}

void pdl_compensator_output(const pdl_real *y, const pdl_real *r, pdl_real *u) {
    compensator_output(&the_one, y, r, u);
}

void pdl_compensator_advance(const pdl_real *y, const pdl_real *r, const pdl_real *applied,
                             const pdl_real *commanded) {
    compensator_advance(&the_one, y, r, applied, commanded);
}

void pdl_compensator_reference(pdl_real time_s, pdl_real *r) { scheduled(time_s, r); }
#endif
