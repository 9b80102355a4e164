/* The plant side of the protocol: session, states, command queue, clamp, watchdog and latch.
 *
 * It does no input or output and reads no clock, so the firmware and the emulator run this same code.
 * Times are microseconds on any counter that wraps at 2^32. */
#ifndef PDL_CORE_H
#define PDL_CORE_H

#include "pdl_codec.h"

#ifdef __cplusplus
extern "C" {
#endif

#ifndef WIRE_MAX_LATENCY
#define WIRE_MAX_LATENCY 1024 /* ticks; a power of two, since it is the length of the queue */
#endif
#define WIRE_LONGEST_WATCHDOG_US 2000000000u

typedef struct {
    uint8_t n_y, n_u;
    uint8_t kind;             /* WIRE_RIG refuses lockstep: real time cannot be paused */
    uint32_t identity;        /* names the plant, or 0 */
    float rate_hz;            /* the one rate accepted, or 0 for any up to max_rate_hz */
    float max_rate_hz;        /* 0: no limit */
    uint32_t max_watchdog_us; /* the longest watchdog that a host may ask for; 0: no limit */
    float u_safe[WIRE_MAX_CHANNELS], u_min[WIRE_MAX_CHANNELS], u_max[WIRE_MAX_CHANNELS];
    uint32_t converter_delay_us; /* what sensors, converters, PWM and filters add to the loop; 0: none */
} wire_config;

typedef struct {
    uint8_t full;
    uint32_t tick;
    float u[WIRE_MAX_CHANNELS];
} wire_slot;

typedef struct {
    wire_config config;
    wire_terms terms; /* of the session */
    uint16_t session; /* 0 from reset until the first handshake */
    uint8_t open, started, state, reason, epoch, flags;
    uint32_t tick;                    /* the present one; 0xFFFFFFFF before tick 0 */
    uint32_t requested;               /* the newest tick that the host asked for */
    float applied[WIRE_MAX_CHANNELS]; /* what the actuator must hold now */
    uint32_t commands, late, rejected;

    uint32_t held_tick, fed_us, sampled_us, period_us;
    uint16_t round_trip_us, former_session;
    wire_slot queue[WIRE_MAX_LATENCY];
} wire_core;

/* What the caller of wire_core_receive must do, as bits. `applied` may have changed after any call. */
enum {
    WIRE_DO_REPLY = 1,  /* send the reply */
    WIRE_DO_BEGIN = 2,  /* a session began: stop the timer, and put a simulated plant at its start */
    WIRE_DO_TICKS = 4,  /* while (tick != requested) wire_core_tick(), then sample; see also DO_TIMER */
    WIRE_DO_REPEAT = 8, /* send the last sample again */
    WIRE_DO_TIMER = 16, /* board clock: tick 0 is now, and the timer makes the later ones */
    WIRE_DO_END = 32    /* the session ended: stop the timer */
};

void wire_core_init(wire_core *core, const wire_config *config);
unsigned wire_core_receive(wire_core *core, const wire_message *message, uint32_t now_us,
                           wire_message *reply);

/* Begins the next tick. A simulated plant first advances under `applied`, unless `started` is still 0. */
void wire_core_tick(wire_core *core);

void wire_core_sample(wire_core *core, const float *y, uint32_t now_us, wire_message *sample);

/* The present state as a STATUS. Sent once at power-up, it tells a running host of the reset. */
void wire_core_status(const wire_core *core, wire_message *status);

/* Runs the watchdog. Returns the microseconds until it must run again, or 0 if the core is not armed. */
uint32_t wire_core_watch(wire_core *core, uint32_t now_us);

/* Applies u_safe and latches `reason`, unless an earlier one is latched. */
void wire_core_trip(wire_core *core, uint8_t reason);

#ifdef __cplusplus
}
#endif
#endif
