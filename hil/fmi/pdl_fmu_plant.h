/* The plant role of pdl_fmu.c. With v = [u; disturbances], averaged over each tick:
 *
 *     x += (A - I) x + B v        [y; xi] = C x + D v
 *
 * The outputs change when a tick ends, and see the v of that tick. The parameters are the first xi. */
#include "pdl_matrices.h"

enum { PARAMETERS = PDL_N_XI, INPUTS = PDL_N_V, OUTPUTS = PDL_N_Y + PDL_N_XI, FLAGS = 0 };

typedef struct {
    double vector[PDL_N_X + INPUTS], change[PDL_N_X + 1]; /* the vector is x, then the mean of v so far */
    double outputs[OUTPUTS];
} model;

static void model_start(model *self, const double *values, const int *flags) {
    (void)flags;
    memcpy(self->vector, pdl_start_state, sizeof self->vector);
    for (int i = 0; i < PDL_N_X; i++)
        for (int j = 0; j < PARAMETERS; j++)
            self->vector[i] += pdl_from_xi[i * PARAMETERS + j] * (values[j] - pdl_start_values[j]);
    pdl_multiply(pdl_output, OUTPUTS, PDL_N_X + INPUTS, self->vector, self->outputs);
}

/* Returns whether the outputs are still finite. If not, they keep their last values. */
static int end_tick(model *self) {
    double outputs[OUTPUTS];
    pdl_multiply(pdl_change, PDL_N_X, PDL_N_X + INPUTS, self->vector, self->change);
    for (int i = 0; i < PDL_N_X; i++) self->vector[i] += self->change[i];
    pdl_multiply(pdl_output, OUTPUTS, PDL_N_X + INPUTS, self->vector, outputs);
    for (int i = 0; i < OUTPUTS; i++)
        if (!isfinite(outputs[i])) return 0;
    memcpy(self->outputs, outputs, sizeof outputs);
    return 1;
}

static report model_run(model *self, const double *inputs, double from, double to) {
    double *mean = self->vector + PDL_N_X;
    while (from < to) {
        double tick = (double)(int64_t)from, until = to < tick + 1 ? to : tick + 1;
        double share = (until - from) / (until - tick);
        for (int i = 0; i < INPUTS; i++)
            mean[i] = from == tick ? inputs[i] : mean[i] + share * (inputs[i] - mean[i]);
        if (until == tick + 1 && !end_tick(self))
            return make_report(fmi2Error, NOBODY, "the plant has grown beyond all numbers");
        from = until;
    }
    return make_report(fmi2OK, NOBODY, NULL);
}

static void model_outputs(const model *self, const double *inputs, double position, int fresh, double *outputs) {
    (void)inputs, (void)position, (void)fresh;
    memcpy(outputs, self->outputs, sizeof self->outputs);
}

static void model_halt(model *self) { (void)self; }
