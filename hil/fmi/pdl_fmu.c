/* An FMI 2.0 co-simulation FMU around a model that moves in ticks. This is the only file to compile:
 *
 *     cc -O2 -shared -fPIC pdl_fmu.c
 *
 * The real variables are numbered from 0: the parameters, the inputs, then the outputs. The role's header
 * gives the type `model`, the counts PARAMETERS, INPUTS, OUTPUTS and FLAGS, and four functions:
 *
 *     model_start    takes up the parameters and the inputs during initialisation, as often as they change
 *     model_run      goes from one position to a later one, counted in ticks, with the inputs held
 *     model_outputs  gives the outputs at a position; `fresh` says that the inputs were set since the last step
 *     model_halt     takes up the safe state after a fault */
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "pdl_fmi2.h"
#include "pdl_fpu.h"
#include "pdl_settings.h"

/* What a step has to tell: a status, a variable or NOBODY, and the words that follow its name. */
typedef struct {
    fmi2Status status;
    int variable;
    const char *text;
} report;

enum { NOBODY = -1 };

static report make_report(fmi2Status status, int variable, const char *text) {
    report made = {status, variable, text};
    return made;
}

#if PDL_IS_PLANT
#include "pdl_fmu_plant.h"
#else
#include "pdl_fmu_controller.h"
#endif

#define MOST_TICKS 1e15  /* a double still counts them exactly */
#define ON_TICK 1e-6     /* of a tick: a time this near to a tick is on it */
#define WIDEST_SLACK 0.01 /* of a tick: the most that is put down to the rounding of the importer's clock */

enum { SETTABLE = PARAMETERS + INPUTS, REALS = SETTABLE + OUTPUTS };
enum { INSTANTIATED = 1, INITIALISING = 2, STEPPING = 4, TERMINATED = 8, FAILED = 16 };

/* All that changes. It holds no pointer, so a copy of it is an FMU state. */
typedef struct {
    char guid[sizeof PDL_GUID];
    int phase, fresh, flags[FLAGS + 1];
    double start_s, time_s, position, steps, values[SETTABLE];
    model model;
} state;

typedef struct {
    state now;
    void (*logger)(void *, const char *, fmi2Status, const char *, const char *, ...);
    void *environment;
    char name[];
} instance;

/* The importer puts a variable's name in the place of #r0#, so no name has to stand in this source. */
static fmi2Status tell(const instance *self, report what) {
    char variable[32] = "", message[400];
    if (what.status == fmi2OK || !self->logger) return what.status;
    if (what.variable != NOBODY) snprintf(variable, sizeof variable, "#r%d# ", what.variable);
    snprintf(message, sizeof message, "At %.9g s: %s%s.", self->now.time_s, variable, what.text);
    self->logger(self->environment, self->name, what.status,
                 what.status == fmi2Error ? "logStatusError" : "logStatusWarning", message);
    return what.status;
}

/* Refuses a call, and changes nothing. */
static fmi2Status refuse(const instance *self, const char *text) {
    return self ? tell(self, make_report(fmi2Error, NOBODY, text)) : fmi2Error;
}

static fmi2Status out_of_turn(const instance *self) {
    if (self && self->now.phase == FAILED) return refuse(self, "an error has stopped the FMU; reset it");
    return refuse(self, "this call is not allowed in the FMU's present mode");
}

static int is_in(const instance *self, int phases) { return self && self->now.phase & phases; }

/* Tells a report, and on an error stops until a reset. */
static fmi2Status act_on(instance *self, report what) {
    if (what.status == fmi2Error) {
        self->now.phase = FAILED;
        model_halt(&self->now.model);
    }
    return tell(self, what);
}

static report check_finite(const state *now, int count) {
    for (int i = 0; i < count; i++)
        if (!isfinite(now->values[i])) return make_report(fmi2Error, i, "is not finite");
    return make_report(fmi2OK, NOBODY, NULL);
}

static void rest(state *now) {
    memset(now, 0, sizeof *now);
    memcpy(now->guid, PDL_GUID, sizeof now->guid);
    memcpy(now->values, pdl_start_values, sizeof now->values);
    for (int i = 0; i < FLAGS; i++) now->flags[i] = 1;
    now->phase = INSTANTIATED;
    now->fresh = 1;
    model_start(&now->model, now->values, now->flags);
}

/* The ticks from the start to `time_s`. They come from the time itself, so no error adds up here. The slack
 * allows for an importer that adds up its steps. */
static double position_at(const state *now, double time_s) {
    double ticks = (time_s - now->start_s) * PDL_RATE_HZ, nearest = (double)(int64_t)(ticks + 0.5);
    double largest_s = fabs(time_s) > fabs(now->start_s) ? fabs(time_s) : fabs(now->start_s);
    double slack = ON_TICK + (now->steps + 4) * DBL_EPSILON * largest_s * PDL_RATE_HZ;
    if (fabs(ticks - nearest) <= (slack < WIDEST_SLACK ? slack : WIDEST_SLACK)) ticks = nearest;
    return ticks > now->position ? ticks : now->position;
}

/* The life of an instance. */

PDL_EXPORT const char *fmi2GetVersion(void) { return "2.0"; }

PDL_EXPORT const char *fmi2GetTypesPlatform(void) { return "default"; }

PDL_EXPORT fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                                         const fmi2CallbackFunctions *callbacks, int visible, int logging) {
    (void)resources, (void)visible, (void)logging;
    instance *self = name && callbacks ? calloc(1, sizeof *self + strlen(name) + 1) : NULL;
    if (!self) return NULL;
    memcpy(self->name, name, strlen(name));
    self->logger = callbacks->logger;
    self->environment = callbacks->componentEnvironment;
    rest(&self->now);
    if (type == fmi2CoSimulation && guid && !strcmp(guid, PDL_GUID)) return self;
    refuse(self, type == fmi2CoSimulation ? "the binary and modelDescription.xml are of different exports"
                                          : "this FMU is for co-simulation only");
    free(self);
    return NULL;
}

PDL_EXPORT void fmi2FreeInstance(fmi2Component c) { free(c); }

/* There is nothing to log but warnings and errors, which are always told. */
PDL_EXPORT fmi2Status fmi2SetDebugLogging(fmi2Component c, int on, size_t count, const fmi2String kinds[]) {
    (void)on, (void)count, (void)kinds;
    return c ? fmi2OK : fmi2Error;
}

PDL_EXPORT fmi2Status fmi2SetupExperiment(fmi2Component c, int has_tolerance, double tolerance, double start_s,
                                          int has_stop, double stop_s) {
    instance *self = c;
    (void)has_tolerance, (void)tolerance, (void)has_stop, (void)stop_s;
    if (!is_in(self, INSTANTIATED)) return out_of_turn(self);
    if (!isfinite(start_s)) return refuse(self, "the start time is not finite");
    self->now.start_s = self->now.time_s = start_s;
    return fmi2OK;
}

PDL_EXPORT fmi2Status fmi2EnterInitializationMode(fmi2Component c) {
    instance *self = c;
    if (!is_in(self, INSTANTIATED)) return out_of_turn(self);
    self->now.phase = INITIALISING;
    return fmi2OK;
}

PDL_EXPORT fmi2Status fmi2ExitInitializationMode(fmi2Component c) {
    instance *self = c;
    if (!is_in(self, INITIALISING)) return out_of_turn(self);
    self->now.phase = STEPPING;
    return act_on(self, check_finite(&self->now, PARAMETERS));
}

PDL_EXPORT fmi2Status fmi2DoStep(fmi2Component c, double time_s, double step_s, int never_back) {
    instance *self = c;
    (void)never_back;
    if (!is_in(self, STEPPING)) return out_of_turn(self);
    state *now = &self->now;
    if (!(fabs(time_s - now->time_s) * PDL_RATE_HZ <= WIDEST_SLACK))
        return act_on(self, make_report(fmi2Error, NOBODY, "a step must begin where the last one ended"));
    if (!(step_s >= 0 && (time_s + step_s - now->start_s) * PDL_RATE_HZ < MOST_TICKS))
        return act_on(self, make_report(fmi2Error, NOBODY, "the step is negative, not finite or too long"));
    report outcome = check_finite(now, SETTABLE);
    if (outcome.status != fmi2OK) return act_on(self, outcome);

    double end = position_at(now, time_s + step_s);
    uint64_t mode = fpu_flush();
    outcome = model_run(&now->model, now->values + PARAMETERS, now->position, end);
    fpu_restore(mode);
    fmi2Status status = act_on(self, outcome);
    if (status == fmi2Error) return status;
    now->fresh = now->fresh && end == now->position;
    now->position = end;
    now->time_s = time_s + step_s;
    now->steps++;
    return status;
}

PDL_EXPORT fmi2Status fmi2Terminate(fmi2Component c) {
    instance *self = c;
    if (!is_in(self, STEPPING | TERMINATED | FAILED)) return out_of_turn(self);
    if (self->now.phase == STEPPING) self->now.phase = TERMINATED;
    return fmi2OK;
}

PDL_EXPORT fmi2Status fmi2Reset(fmi2Component c) {
    if (!c) return fmi2Error;
    rest(&((instance *)c)->now);
    return fmi2OK;
}

/* The variables. */

static int are_below(const fmi2ValueReference references[], size_t count, fmi2ValueReference end) {
    for (size_t i = 0; i < count; i++)
        if (references[i] >= end) return 0;
    return 1;
}

static int is_starting(const instance *self) { return is_in(self, INSTANTIATED | INITIALISING); }

PDL_EXPORT fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference references[], size_t count,
                                  double values[]) {
    const instance *self = c;
    double outputs[OUTPUTS];
    if (!self || !are_below(references, count, REALS)) return refuse(self, "there is no such real variable");
    const state *now = &self->now;
    uint64_t mode = fpu_flush();
    model_outputs(&now->model, now->values + PARAMETERS, now->position, now->fresh, outputs);
    fpu_restore(mode);
    for (size_t i = 0; i < count; i++)
        values[i] = references[i] < SETTABLE ? now->values[references[i]] : outputs[references[i] - SETTABLE];
    return fmi2OK;
}

PDL_EXPORT fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference references[], size_t count,
                                  const double values[]) {
    instance *self = c;
    if (!is_in(self, INSTANTIATED | INITIALISING | STEPPING)) return out_of_turn(self);
    if (!are_below(references, count, SETTABLE)) return refuse(self, "only inputs and parameters can be set");
    if (!is_starting(self))
        for (size_t i = 0; i < count; i++)
            if ((int)references[i] < PARAMETERS) return refuse(self, "a parameter is fixed once the run starts");
    for (size_t i = 0; i < count; i++) self->now.values[references[i]] = values[i];
    if (count) self->now.fresh = 1;
    if (is_starting(self)) model_start(&self->now.model, self->now.values, self->now.flags);
    return fmi2OK;
}

PDL_EXPORT fmi2Status fmi2GetBoolean(fmi2Component c, const fmi2ValueReference references[], size_t count,
                                     int values[]) {
    const instance *self = c;
    if (!self || !are_below(references, count, FLAGS)) return refuse(self, "there is no such Boolean variable");
    for (size_t i = 0; i < count; i++) values[i] = self->now.flags[references[i]];
    return fmi2OK;
}

PDL_EXPORT fmi2Status fmi2SetBoolean(fmi2Component c, const fmi2ValueReference references[], size_t count,
                                     const int values[]) {
    instance *self = c;
    if (!self || !are_below(references, count, FLAGS)) return refuse(self, "there is no such Boolean variable");
    if (!count) return fmi2OK;
    if (!is_starting(self)) return refuse(self, "a parameter is fixed once the run starts");
    for (size_t i = 0; i < count; i++) self->now.flags[references[i]] = values[i] != 0;
    model_start(&self->now.model, self->now.values, self->now.flags);
    return fmi2OK;
}

#define NO_VARIABLES(function, type)                                                                     \
    PDL_EXPORT fmi2Status function(fmi2Component c, const fmi2ValueReference references[], size_t count, \
                                   type values[]) {                                                      \
        (void)references, (void)values;                                                                  \
        return c && !count ? fmi2OK : refuse(c, "there is no variable of this type");                    \
    }

NO_VARIABLES(fmi2GetInteger, int)
NO_VARIABLES(fmi2SetInteger, const int)
NO_VARIABLES(fmi2GetString, fmi2String)
NO_VARIABLES(fmi2SetString, const fmi2String)

/* Saving and restoring the state. */

static int is_state(const void *bytes) { return bytes && !memcmp(bytes, PDL_GUID, sizeof PDL_GUID); }

static fmi2Status keep(const instance *self, const void *bytes, fmi2FMUstate *kept) {
    if (!*kept && !(*kept = malloc(sizeof(state)))) return refuse(self, "there is no memory for a state");
    memcpy(*kept, bytes, sizeof(state));
    return fmi2OK;
}

PDL_EXPORT fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *kept) {
    return c && kept ? keep(c, &((instance *)c)->now, kept) : fmi2Error;
}

PDL_EXPORT fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate kept) {
    if (!c || !is_state(kept)) return refuse(c, "this is not a state of this FMU");
    memcpy(&((instance *)c)->now, kept, sizeof(state));
    return fmi2OK;
}

PDL_EXPORT fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *kept) {
    (void)c;
    if (!kept) return fmi2OK;
    free(*kept);
    *kept = NULL;
    return fmi2OK;
}

PDL_EXPORT fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate kept, size_t *size) {
    if (!is_state(kept)) return refuse(c, "this is not a state of this FMU");
    *size = sizeof(state);
    return fmi2OK;
}

PDL_EXPORT fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate kept, char bytes[], size_t size) {
    if (!is_state(kept)) return refuse(c, "this is not a state of this FMU");
    if (size < sizeof(state)) return refuse(c, "there is too little room for the state");
    memcpy(bytes, kept, sizeof(state));
    return fmi2OK;
}

PDL_EXPORT fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const char bytes[], size_t size,
                                              fmi2FMUstate *kept) {
    if (size != sizeof(state) || !is_state(bytes)) return refuse(c, "this is not a state of this FMU");
    *kept = NULL; /* importers pass it uninitialised */
    return keep(c, bytes, kept);
}

/* What modelDescription.xml does not offer. A step is never left pending or partly done. */

PDL_EXPORT fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference of[], size_t n_of,
                                                   const fmi2ValueReference by[], size_t n_by,
                                                   const double direction[], double values[]) {
    (void)of, (void)n_of, (void)by, (void)n_by, (void)direction, (void)values;
    return refuse(c, "this FMU has no derivatives");
}

PDL_EXPORT fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference references[],
                                                  size_t count, const int orders[], const double values[]) {
    (void)references, (void)count, (void)orders, (void)values;
    return refuse(c, "this FMU holds its inputs over a step");
}

PDL_EXPORT fmi2Status fmi2GetRealOutputDerivatives(fmi2Component c, const fmi2ValueReference references[],
                                                   size_t count, const int orders[], double values[]) {
    (void)references, (void)count, (void)orders, (void)values;
    return refuse(c, "this FMU has no derivatives");
}

PDL_EXPORT fmi2Status fmi2CancelStep(fmi2Component c) { return refuse(c, "no step is pending"); }

PDL_EXPORT fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, double *value) {
    if (!c || kind != fmi2LastSuccessfulTime) return fmi2Discard;
    *value = ((instance *)c)->now.time_s;
    return fmi2OK;
}

PDL_EXPORT fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, int *value) {
    if (!c || kind != fmi2Terminated) return fmi2Discard;
    *value = 0;
    return fmi2OK;
}

#define NO_STATUS(function, type)                                                              \
    PDL_EXPORT fmi2Status function(fmi2Component c, const fmi2StatusKind kind, type *value) { \
        (void)c, (void)kind, (void)value;                                                      \
        return fmi2Discard;                                                                    \
    }

NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetIntegerStatus, int)
NO_STATUS(fmi2GetStringStatus, fmi2String)
