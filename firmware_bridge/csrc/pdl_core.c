/* The plant side of the protocol. */
#include "pdl_core.h"

#include <float.h>
#include <string.h>

#define RATE_TOLERANCE 1e-6f

static int is_finite(float value) { return value >= -FLT_MAX && value <= FLT_MAX; }

static wire_slot *slot_of(wire_core *core, uint32_t tick) { return &core->queue[tick % WIRE_MAX_LATENCY]; }

void wire_core_init(wire_core *core, const wire_config *config) {
    memset(core, 0, sizeof *core);
    core->config = *config;
    core->tick = core->requested = WIRE_BEFORE_START;
    memcpy(core->applied, config->u_safe, sizeof core->applied);
}

void wire_core_trip(wire_core *core, uint8_t reason) {
    if (core->state == WIRE_SAFE) return;
    memcpy(core->applied, core->config.u_safe, sizeof core->applied);
    core->state = WIRE_SAFE;
    core->reason = reason;
    core->flags = 0;
    core->epoch++; /* so that an ARM still on its way cannot undo this */
}

uint32_t wire_core_watch(wire_core *core, uint32_t now_us) {
    if (core->state != WIRE_ARMED) return 0;
    int32_t left_us = wire_since(core->fed_us + core->terms.watchdog_us, now_us);
    if (left_us > 0) return (uint32_t)left_us;
    wire_core_trip(core, WIRE_WATCHDOG);
    return 0;
}

void wire_core_status(const wire_core *core, wire_message *status) {
    status->type = WIRE_STATUS;
    status->session = core->session;
    status->tick = core->tick;
    status->state = core->state;
    status->reason = core->reason;
    status->epoch = core->epoch;
    status->count = 0;
}

/* Returns why the terms are refused, having put this side's own value or limit in place of the host's. */
static uint8_t check_terms(const wire_config *config, wire_terms *terms) {
    uint32_t longest_us = config->max_watchdog_us ? config->max_watchdog_us : WIRE_LONGEST_WATCHDOG_US;
    int same_version = terms->version == WIRE_VERSION;
    int same_channels = terms->n_y == config->n_y && terms->n_u == config->n_u;
    float asked_hz = terms->rate_hz, own_hz = config->rate_hz;
    float most_hz = own_hz > 0 ? own_hz * (1 + RATE_TOLERANCE) : config->max_rate_hz;
    int rate_fits = asked_hz >= 1e-3f && asked_hz >= own_hz * (1 - RATE_TOLERANCE) &&
                    asked_hz <= (most_hz > 0 ? most_hz : FLT_MAX);

    /* The wrong kind of plant: answer with all of this side's values, which is how a host probes it. */
    terms->version = WIRE_VERSION;
    terms->n_y = config->n_y;
    terms->n_u = config->n_u;
    if (!same_version || !same_channels || !rate_fits) {
        terms->rate_hz = own_hz > 0 ? own_hz : config->max_rate_hz;
        terms->latency = WIRE_MAX_LATENCY;
        terms->watchdog_us = longest_us;
        return !same_version ? WIRE_BAD_VERSION : !same_channels ? WIRE_BAD_CHANNELS : WIRE_BAD_RATE;
    }

    /* The right kind, so only the session's own terms can be beyond it. */
    if (terms->latency > WIRE_MAX_LATENCY) {
        terms->latency = WIRE_MAX_LATENCY;
        return WIRE_BAD_LATENCY;
    }
    if (terms->clock > WIRE_BOARD_CLOCK || (terms->clock == WIRE_LOCKSTEP && config->kind == WIRE_RIG))
        return WIRE_BAD_CLOCK;
    if (!terms->watchdog_us || terms->watchdog_us > longest_us || (int32_t)terms->watchdog_ticks <= 0) {
        terms->watchdog_us = longest_us;
        return WIRE_BAD_WATCHDOG;
    }
    return WIRE_ACCEPTED;
}

static unsigned answer_hello(wire_core *core, const wire_message *hello, wire_message *welcome) {
    const wire_config *config = &core->config;
    size_t size = config->n_u * sizeof(float);

    /* Describe this side, whatever the answer will be. */
    wire_core_status(core, welcome);
    welcome->type = WIRE_WELCOME;
    welcome->session = hello->session;
    welcome->tick = hello->tick;
    welcome->kind = config->kind;
    welcome->identity = config->identity;
    welcome->count = (uint8_t)(3 * config->n_u);
    memcpy(welcome->values, config->u_safe, size);
    memcpy(welcome->values + config->n_u, config->u_min, size);
    memcpy(welcome->values + 2 * config->n_u, config->u_max, size);

    /* Refuse bad terms, and any new session while armed. A repeated HELLO changes nothing. */
    welcome->terms = hello->terms;
    welcome->refusal = check_terms(config, &welcome->terms);
    if (welcome->refusal) return WIRE_DO_REPLY;
    if (hello->session == core->session) {
        welcome->terms = core->terms;
        if (!core->open) welcome->refusal = WIRE_BUSY;
        return WIRE_DO_REPLY;
    }
    if (core->state == WIRE_ARMED || hello->session == core->former_session) {
        welcome->refusal = WIRE_BUSY;
        return WIRE_DO_REPLY;
    }

    /* Open the new session. */
    core->terms = welcome->terms;
    core->former_session = core->session; /* a straggling HELLO must not bring it back */
    core->session = hello->session;
    core->open = 1;
    core->started = 0;
    core->tick = core->requested = WIRE_BEFORE_START;
    core->period_us = (uint32_t)(1e6f / core->terms.rate_hz + 0.5f);
    core->round_trip_us = 0;
    return WIRE_DO_REPLY | WIRE_DO_BEGIN;
}

static void arm(wire_core *core, uint32_t now_us) {
    for (unsigned i = 0; i < WIRE_MAX_LATENCY; i++) core->queue[i].full = 0;
    core->state = WIRE_ARMED;
    core->reason = WIRE_NO_REASON;
    core->fed_us = now_us;
    /* The first command that counts answers the present sample. */
    core->held_tick = (core->started ? core->tick : 0) + core->terms.latency - 1;
}

static void hold(wire_core *core, uint32_t tick, const float *u) {
    core->held_tick = tick;
    core->flags = tick == core->tick ? WIRE_FRESH : 0;
    for (uint8_t i = 0; i < core->config.n_u; i++) {
        float low = core->config.u_min[i], high = core->config.u_max[i];
        if (u[i] < low || u[i] > high) core->flags |= WIRE_CLAMPED;
        core->applied[i] = u[i] < low ? low : u[i] > high ? high : u[i];
    }
}

static void time_round_trip(wire_core *core, uint32_t ticks_ago, uint32_t now_us) {
    uint32_t trip_us = now_us - core->sampled_us;
    /* Each factor is bounded first, so that the product cannot overflow. */
    if (ticks_ago && (ticks_ago > UINT16_MAX || core->period_us > UINT16_MAX))
        trip_us = WIRE_LONGEST_ROUND_TRIP;
    if (trip_us < WIRE_LONGEST_ROUND_TRIP) trip_us += ticks_ago * core->period_us;
    if (trip_us > WIRE_LONGEST_ROUND_TRIP) trip_us = WIRE_LONGEST_ROUND_TRIP;
    core->round_trip_us = (uint16_t)(trip_us ? trip_us : 1);
}

/* Returns whether the command was taken. */
static int accept_command_or_trip(wire_core *core, const wire_message *command, uint32_t now_us) {
    int32_t ahead = wire_since(command->tick, core->tick), latency = core->terms.latency;

    /* Drop a command that is out of turn, and trip on one that is not finite. */
    if (core->state != WIRE_ARMED || !core->started || command->count != core->config.n_u ||
        ahead > latency || wire_since(command->tick, core->held_tick) <= 0)
        return 0;
    for (uint8_t i = 0; i < command->count; i++) {
        if (is_finite(command->values[i])) continue;
        wire_core_trip(core, WIRE_BAD_COMMAND);
        return 0;
    }

    /* Apply it now, or queue it for its tick. */
    if (latency == 0) {
        hold(core, command->tick, command->values);
    } else {
        /* A late command waits for the next tick, so that the input reported for this one stays true. */
        wire_slot *slot = slot_of(core, ahead > 0 ? command->tick : core->tick + 1);
        if (slot->full && wire_since(command->tick, slot->tick) <= 0) return 0;
        slot->full = 1;
        slot->tick = command->tick;
        memcpy(slot->u, command->values, command->count * sizeof(float));
    }

    /* Feed the watchdog, and keep the statistics. */
    if (ahead < (latency ? 1 : 0)) core->late++;
    core->fed_us = now_us;
    time_round_trip(core, (uint32_t)latency - (uint32_t)ahead, now_us);
    return 1;
}

static unsigned request_tick(wire_core *core, uint32_t tick) {
    /* On the board's clock, the one TICK that counts starts the timer. */
    if (core->terms.clock == WIRE_BOARD_CLOCK) {
        if (core->started || core->requested != WIRE_BEFORE_START || tick != 0) return 0;
        core->requested = 0;
        return WIRE_DO_TICKS | WIRE_DO_TIMER;
    }

    /* Otherwise run up to a new tick, or repeat the sample of the present one. */
    if (wire_since(tick, core->requested) > 0) {
        core->requested = tick;
        return WIRE_DO_TICKS;
    }
    return core->started && tick == core->tick && tick == core->requested ? WIRE_DO_REPEAT : 0;
}

unsigned wire_core_receive(wire_core *core, const wire_message *message, uint32_t now_us,
                           wire_message *reply) {
    if (message->type & WIRE_FROM_PLANT_SIDE || message->session == WIRE_NO_SESSION) return 0;
    wire_core_watch(core, now_us); /* a command that comes after the deadline must not rescue the run */
    if (message->type == WIRE_HELLO) return answer_hello(core, message, reply);

    /* After a reset, tell a host that its session is gone. Otherwise heed the open session alone. */
    if (core->session == WIRE_NO_SESSION) {
        wire_core_status(core, reply);
        return WIRE_DO_REPLY;
    }
    if (message->session != core->session || !core->open) return 0;

    switch (message->type) {
    case WIRE_TICK: return request_tick(core, message->tick);
    case WIRE_COMMAND:
        if (accept_command_or_trip(core, message, now_us)) core->commands++;
        else core->rejected++;
        return 0;
    case WIRE_PING:
        *reply = *message;
        reply->type = WIRE_ECHO;
        return WIRE_DO_REPLY;
    case WIRE_QUERY:
        *reply = *message;
        reply->type = WIRE_TRAITS;
        reply->count = 1;
        reply->values[0] = (float)core->config.converter_delay_us;
        return WIRE_DO_REPLY;
    case WIRE_ARM:
        if (message->epoch == core->epoch && core->state != WIRE_ARMED) arm(core, now_us);
        break;
    case WIRE_STOP:
        if (message->epoch != core->epoch) break;
        if (core->state == WIRE_SAFE) core->epoch++; /* it may have overtaken its ARM */
        wire_core_trip(core, message->reason ? message->reason : WIRE_STOPPED);
        break;
    case WIRE_BYE:
        if (core->state == WIRE_ARMED) wire_core_trip(core, WIRE_HOST_LEFT);
        core->open = 0;
        return WIRE_DO_END;
    default: return 0;
    }
    wire_core_status(core, reply);
    return WIRE_DO_REPLY;
}

void wire_core_tick(wire_core *core) {
    core->tick++;
    core->started = 1;
    if (core->state != WIRE_ARMED) return;

    /* Take up the queued command. With no latency the sample reports the tick that has just ended. */
    uint32_t due = core->terms.latency ? core->tick : core->tick - 1;
    wire_slot *slot = slot_of(core, core->tick);
    if (slot->full && wire_since(slot->tick, core->held_tick) > 0) hold(core, slot->tick, slot->u);
    slot->full = 0;

    /* Without the command that is due, the input is stale, and in time the watchdog trips. */
    if (core->held_tick != due) core->flags &= (uint8_t)~WIRE_FRESH;
    if (wire_since(due, core->held_tick) >= (int32_t)core->terms.watchdog_ticks)
        wire_core_trip(core, WIRE_WATCHDOG);
}

void wire_core_sample(wire_core *core, const float *y, uint32_t now_us, wire_message *sample) {
    uint8_t n_y = core->config.n_y, n_u = core->config.n_u;
    wire_core_status(core, sample);
    sample->type = WIRE_SAMPLE;
    sample->flags = core->flags;
    sample->round_trip_us = core->terms.clock == WIRE_LOCKSTEP ? 0 : core->round_trip_us;
    sample->count = (uint8_t)(n_y + n_u);
    memcpy(sample->values, y, n_y * sizeof(float));
    memcpy(sample->values + n_y, core->applied, n_u * sizeof(float));
    core->round_trip_us = 0;
    core->sampled_us = now_us;
}
