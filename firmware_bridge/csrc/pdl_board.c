/* The plant side's main loop: joins the core to the UART, the timer and the plant. */
#include <string.h>

#include "pdl_plant.h"
#include "pdl_port.h"
#include "pdl_settings.h"
#include "pdl_stream.h"
#include "pdl_timer.h"

#define LONGEST_SLEEP_US 50000u
#define SHORT_BACKLOG 64u

static wire_core core;
static wire_message incoming, outgoing, sample;
static pdl_timer timer;
static uint8_t timer_runs;
static float held[PDL_N_U], really_held[PDL_N_U];

static void hold(void) {
    memcpy(held, core.applied, sizeof held);
    pdl_plant_hold(held, really_held);
}

static void follow_core(void) {
    if (memcmp(held, core.applied, sizeof held)) hold();
}

void pdl_start(void) {
    wire_config config = {
        .n_y = PDL_N_Y,
        .n_u = PDL_N_U,
        .identity = PDL_IDENTITY,
        .rate_hz = PDL_RATE_HZ,
        .max_watchdog_us = PDL_MAX_WATCHDOG_US,
        .converter_delay_us = PDL_CONVERTER_DELAY_US,
        .u_safe = PDL_U_SAFE,
        .u_min = PDL_U_MIN,
        .u_max = PDL_U_MAX,
    };
    pdl_plant_init(&config);
    wire_core_init(&core, &config);
    hold();
    timer_runs = 0;
    pdl_stream_init();
    wire_core_status(&core, &outgoing);
    pdl_stream_send(&outgoing);
}

void pdl_trip(uint8_t reason) {
    wire_core_trip(&core, reason);
    follow_core();
}

static void serve(void) {
    uint32_t now_us = pdl_micros();
    unsigned todo = wire_core_receive(&core, &incoming, now_us, &outgoing);
    follow_core();
    if (todo & (WIRE_DO_BEGIN | WIRE_DO_END)) timer_runs = 0;
    if (todo & WIRE_DO_END) core.requested = core.tick;
    if (todo & WIRE_DO_BEGIN) pdl_plant_begin();
    if (todo & WIRE_DO_REPLY) pdl_stream_send(&outgoing);
    if (todo & WIRE_DO_REPEAT) pdl_stream_send(&sample);
    if (todo & WIRE_DO_TIMER) {
        pdl_timer_start(&timer, core.terms.rate_hz, now_us);
        timer_runs = 1;
    }
}

/* Counts the ticks that have come due. A board too slow for the rate says so, and gives up the lost time. */
static void run_timer_or_trip(uint32_t now_us) {
    while (!pdl_timer_left(&timer, now_us)) {
        pdl_timer_advance(&timer);
        if (++core.requested - core.tick <= core.terms.watchdog_ticks) continue;
        if (core.state == WIRE_ARMED) pdl_trip(WIRE_OVERRUN);
        core.requested = core.tick + 1;
        pdl_timer_start(&timer, core.terms.rate_hz, now_us);
    }
}

/* Ticks that were skipped pass through the plant unseen; only the newest is sampled. */
static void tick(void) {
    float y[PDL_N_Y];
    if (core.started) pdl_plant_advance(core.applied);
    wire_core_tick(&core);
    if (core.tick != core.requested) return;
    follow_core();
    uint32_t now_us = pdl_micros();
    pdl_plant_read(y);
    wire_core_sample(&core, y, now_us, &sample);
    memcpy(sample.values + PDL_N_Y, really_held, sizeof really_held);
    pdl_stream_send(&sample);
}

void pdl_poll(void) {
    uint32_t backlog = core.requested - core.tick, sleep_us = LONGEST_SLEEP_US;

    /* Take a message, unless a few ticks wait to be run first. Then run one tick that is due. */
    if ((!backlog || backlog > SHORT_BACKLOG) && pdl_stream_receive(&incoming)) serve();
    if (timer_runs) run_timer_or_trip(pdl_micros());
    if (core.tick != core.requested) tick();

    /* Check the watchdog a little early, so that the actuators have changed by the time that it is up. */
    uint32_t now_us = pdl_micros(),
             watchdog_us = wire_core_watch(&core, now_us + core.terms.watchdog_us / 64);
    if (core.state != WIRE_ARMED) follow_core();

    /* Sleep until the watchdog or the next tick needs attention, or a byte comes. */
    if (watchdog_us && watchdog_us < sleep_us) sleep_us = watchdog_us;
    if (timer_runs && pdl_timer_left(&timer, now_us) < sleep_us) sleep_us = pdl_timer_left(&timer, now_us);
    pdl_stream_idle(core.tick != core.requested ? 0 : sleep_us);
}
