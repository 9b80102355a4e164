/* The controller role of pdl_fmu.c: the firmware's compensator and limiter, with the set point's ramp before
 * them and the latency after them. The inputs are y and the set points, and the outputs are u and r.
 *
 * A delay line is a filter in front of that compensator. With w = [y; applied u], the compensator then measures
 *
 *     [y;  the sum over j = 1..PDL_LAGS of taps[j - 1] w[k - j];  w[k - PDL_LAGS]] */
#define PDL_INSTANCES
#include "pdl_compensator.c"
#include "pdl_limiter.h"

enum { PARAMETERS = 0, INPUTS = PDL_SENSORS + PDL_N_R, OUTPUTS = PDL_N_U + PDL_N_R, FLAGS = PDL_SCHEDULED };
enum { CHANNELS = PDL_SENSORS + PDL_N_U };
enum { LONG_STEP = 1, CLAMPED = 2, IGNORED = 4 }; /* warnings, each of which is given once */

typedef struct {
    compensator law;
    double seen[PDL_N_Y];                 /* what the compensator measures */
    double past[PDL_LAGS * CHANNELS + 1]; /* a ring of w */
    double r[PDL_N_R + 1], commanded[PDL_N_U];
    double line[(PDL_LATENCY + 1) * PDL_N_U]; /* the u of the last tick, then the commands on their way */
    int follows_schedule, halted, warned;
} model;

static void model_start(model *self, const double *values, const int *flags) {
    (void)values;
    self->follows_schedule = PDL_SCHEDULED && flags[0];
    scheduled(0, self->r);
    copy(self->commanded, pdl_u_safe, PDL_N_U);
    for (int i = 0; i <= PDL_LATENCY; i++) copy(self->line + i * PDL_N_U, pdl_u_safe, PDL_N_U);
}

/* Takes in the w of `tick`, and filters for the next. Each row of pdl_taps is in time order, oldest first. */
static void remember(model *self, int64_t tick) {
#if PDL_LAGS
    enum { SIZE = PDL_LAGS * CHANNELS };
    double *newest = self->past + (uint64_t)tick % PDL_LAGS * CHANNELS;
    int oldest = (int)((uint64_t)(tick + 1) % PDL_LAGS) * CHANNELS;
    copy(newest, self->seen, PDL_SENSORS);
    copy(newest + PDL_SENSORS, self->line, PDL_N_U);
    for (int i = 0; i < CHANNELS; i++) {
        double older, newer;
        pdl_multiply(pdl_taps + i * SIZE, 1, SIZE - oldest, self->past + oldest, &older);
        pdl_multiply(pdl_taps + i * SIZE + SIZE - oldest, 1, oldest, self->past, &newer);
        self->seen[PDL_SENSORS + i] = older + newer;
    }
    copy(self->seen + PDL_SENSORS + CHANNELS, self->past + oldest, CHANNELS);
#else
    (void)self, (void)tick;
#endif
}

static void ramp(const model *self, const double *set_points, int64_t tick, double *r) {
    if (self->follows_schedule) {
        scheduled((double)tick / PDL_RATE_HZ, r);
        return;
    }
    for (int i = 0; i < PDL_N_R; i++)
        r[i] = pdl_limit(set_points[i], self->r[i], 0, 0, pdl_r_step[i], pdl_r_min[i], pdl_r_max[i]);
}

/* The reference and the command of `tick`, or the reason to trip. It changes no state. */
static report answer(const model *self, const double *inputs, int64_t tick, double *r, double *u) {
    double seen[PDL_N_Y];
    for (int i = 0; i < INPUTS; i++)
        if (!isfinite(inputs[i])) return make_report(fmi2Error, i, "is not finite");
    for (int i = 0; i < PDL_SENSORS; i++)
        if (inputs[i] < pdl_y_min[i] || inputs[i] > pdl_y_max[i])
            return make_report(fmi2Error, i, "is outside y_min to y_max, so the controller has tripped");
    copy(seen, self->seen, PDL_N_Y);
    copy(seen, inputs, PDL_SENSORS);
    ramp(self, inputs + PDL_SENSORS, tick, r);
    compensator_output(&self->law, seen, r, u);
    for (int i = 0; i < PDL_N_U; i++) {
        if (!isfinite(u[i])) return make_report(fmi2Error, INPUTS + i, "would not be finite");
        u[i] = pdl_limit(u[i], self->commanded[i], 0, 0, pdl_u_step[i], pdl_u_min[i], pdl_u_max[i]);
    }
    return make_report(fmi2OK, NOBODY, NULL);
}

static report run_tick(model *self, const double *inputs, int64_t tick) {
    double r[PDL_N_R + 1] = {0}, u[PDL_N_U];
    report outcome = answer(self, inputs, tick, r, u);
    if (outcome.status != fmi2OK) return outcome;
    copy(self->seen, inputs, PDL_SENSORS);
    copy(self->r, r, PDL_N_R);
    copy(self->commanded, u, PDL_N_U);
    copy(self->line, self->line + PDL_N_U, PDL_LATENCY * PDL_N_U);
    copy(self->line + PDL_LATENCY * PDL_N_U, u, PDL_N_U);
    compensator_advance(&self->law, self->seen, r, self->line, u);
    remember(self, tick);
    return outcome;
}

static int is_news(model *self, int warning) {
    int told = self->warned & warning;
    self->warned |= warning;
    return !told;
}

static report first_warning(model *self, const double *inputs, int64_t ticks) {
    for (int i = PDL_SENSORS; i < INPUTS; i++) {
        double within = pdl_clamp(inputs[i], pdl_r_min[i - PDL_SENSORS], pdl_r_max[i - PDL_SENSORS]);
        if (self->follows_schedule && inputs[i] != pdl_start_values[i] && is_news(self, IGNORED))
            return make_report(fmi2Warning, i, "has no effect while the parameter follow_schedule is true");
        if (!self->follows_schedule && inputs[i] != within && is_news(self, CLAMPED))
            return make_report(fmi2Warning, i, "is outside r_min to r_max, and is held to that range");
    }
    if (ticks > 1 && is_news(self, LONG_STEP))
        return make_report(fmi2Warning, NOBODY, "a step spans several ticks, which all see the same y");
    return make_report(fmi2OK, NOBODY, NULL);
}

static int64_t first_tick_from(double position) {
    int64_t below = (int64_t)position;
    return below + ((double)below < position);
}

/* A tick at the very end of a step belongs to the next step, which brings its y. */
static report model_run(model *self, const double *inputs, double from, double to) {
    int64_t first = first_tick_from(from), end = first_tick_from(to);
    for (int64_t tick = first; tick < end; tick++) {
        report outcome = run_tick(self, inputs, tick);
        if (outcome.status != fmi2OK) return outcome;
    }
    return first_warning(self, inputs, end - first);
}

/* u is what the actuator holds from `position` on. With no latency, that needs the y of this instant. */
static void model_outputs(const model *self, const double *inputs, double position, int fresh, double *outputs) {
    int64_t tick = first_tick_from(position);
    int on_tick = (double)tick == position, safe = self->halted;
    double r[PDL_N_R + 1] = {0};
    copy(outputs, self->line + (on_tick && PDL_LATENCY ? PDL_N_U : 0), PDL_N_U);
    copy(outputs + PDL_N_U, self->r, PDL_N_R);
    if (!PDL_LATENCY && on_tick && fresh && !safe) safe = answer(self, inputs, tick, r, outputs).status != fmi2OK;
    if (safe) copy(outputs, pdl_u_safe, PDL_N_U);
}

static void model_halt(model *self) { self->halted = 1; }
