/* Processor in the loop: the compensator runs here, and takes the host's part of the protocol.
 *
 * It arms by itself after a reset, so it arms a simulated plant only, and never a rig. */
#include <math.h>

#include "pdl_compensator.h"
#include "pdl_host.h"
#include "pdl_limiter.h"
#include "pdl_port.h"
#include "pdl_stream.h"
#include "pdl_timer.h"

#define REPEAT_US 100000u
#define SILENCE_US 5000000u

enum { PROBE_SESSION = 1, FIRST_REAL_SESSION };

static const float u_safe[PDL_N_U] = PDL_U_SAFE, u_min[PDL_N_U] = PDL_U_MIN, u_max[PDL_N_U] = PDL_U_MAX;
static const float u_step[PDL_N_U] = PDL_U_STEP, y_min[PDL_N_Y] = PDL_Y_MIN, y_max[PDL_N_Y] = PDL_Y_MAX;

static enum { PROBING, HANDSHAKE, RUNNING, STOPPED } phase;
static wire_host host;
static wire_message message;
static pdl_timer timer;
static uint32_t next_tick, requested, sent_us, heard_us;
static pdl_real commanded[PDL_N_U], unmissed[PDL_N_U];
static uint8_t frames[2 * WIRE_MAX_FRAME]; /* the last sent, in case they must go again */
static size_t frames_size;

static void send_frames(void) {
    pdl_stream_write(frames, frames_size);
    sent_us = pdl_micros();
}

static void send_hello(uint16_t session, uint8_t n_y) {
    message.type = WIRE_HELLO;
    message.session = host.session = session;
    message.tick = 0;
    message.terms = (wire_terms){
        WIRE_VERSION, n_y, PDL_N_U, PDL_CLOCK, PDL_LATENCY, PDL_RATE_HZ, PDL_WATCHDOG_TICKS, PDL_WATCHDOG_US};
    frames_size = wire_encode(&message, frames);
    send_frames();
}

/* A HELLO that is sure to be refused: the moment of its answer picks a session unlike the last one. */
static void probe(void) {
    phase = PROBING;
    send_hello(PROBE_SESSION, 0);
}

void pdl_start(void) {
    pdl_stream_init();
    probe();
}

void pdl_trip(uint8_t reason) {
    if (phase == RUNNING) {
        frames_size = wire_host_stop(&host, reason, frames);
        message.type = WIRE_BYE;
        message.session = host.session;
        frames_size += wire_encode(&message, frames + frames_size);
        send_frames();
    }
    phase = STOPPED;
}

static int shares_u_safe(void) {
    if (message.count != 3 * PDL_N_U) return 0;
    for (int i = 0; i < PDL_N_U; i++) {
        float off = message.values[i] - u_safe[i], allowed = 1e-6f * (u_safe[i] < 0 ? -u_safe[i] : u_safe[i]);
        if (!(off <= allowed && -off <= allowed)) return 0;
    }
    return 1;
}

static void on_welcome(void) {
    if (phase == PROBING) {
        /* The plant side is there: begin the real handshake. */
        phase = HANDSHAKE;
        send_hello((uint16_t)(FIRST_REAL_SESSION + pdl_micros() % (UINT16_MAX - PROBE_SESSION)), PDL_N_Y);
    } else if (message.refusal || message.terms.version != WIRE_VERSION || message.kind == WIRE_RIG) {
        /* Refused, or a real rig: keep asking, with a new session if this one cannot be had. */
        if (message.refusal == WIRE_BUSY) phase = PROBING;
    } else {
        /* Accepted: if both sides agree on u_safe, start from rest, arm, and ask for tick 0. */
        phase = RUNNING;
        wire_host_init(&host, host.session, PDL_N_Y, PDL_N_U, message.epoch);
        if (!shares_u_safe()) { /* one tick, unarmed, so that the plant side has a session to report */
            pdl_stream_write(frames, wire_host_tick(&host, 0, frames));
            pdl_trip(WIRE_BOARD_FAULT);
            return;
        }
        pdl_compensator_reset();
        for (int i = 0; i < PDL_N_U; i++) commanded[i] = unmissed[i] = u_safe[i];
        next_tick = requested = 0;
        frames_size = wire_host_arm(&host, frames);
        frames_size += wire_host_tick(&host, 0, frames + frames_size);
        send_frames();
        heard_us = sent_us;
        pdl_timer_start(&timer, PDL_RATE_HZ, sent_us);
    }
}

static void send_command(const pdl_real *y, const pdl_real *r, int missed) {
    pdl_real u[PDL_N_U];
    double to_send[PDL_N_U];

    /* Step and limit. */
    pdl_compensator_output(y, r, u);
    for (int i = 0; i < PDL_N_U; i++) {
        commanded[i] = pdl_limit(u[i], commanded[i], unmissed[i], missed, u_step[i], u_min[i], u_max[i]);
        if (!missed) unmissed[i] = commanded[i];
        to_send[i] = commanded[i];
    }

    /* Write: ARM until it is confirmed, the command, and in lockstep the request for the next sample. */
    frames_size = host.state == WIRE_ARMED ? 0 : wire_host_arm(&host, frames);
    frames_size += wire_host_command(&host, next_tick + PDL_LATENCY, to_send, frames + frames_size);
    if (PDL_CLOCK == WIRE_LOCKSTEP) frames_size += wire_host_tick(&host, next_tick + 1, frames + frames_size);
    send_frames();
}

/* `values` is NULL if the newest sample was lost. */
static void run_tick_or_trip(const float *values) {
    pdl_real y[PDL_N_Y], applied[PDL_N_U], r[PDL_N_R + 1];

    /* Read the sample, and trip on a bad measurement. */
    for (int i = 0; values && i < PDL_N_U; i++) applied[i] = values[PDL_N_Y + i];
    for (int i = 0; values && i < PDL_N_Y; i++) {
        y[i] = values[i];
        if (isfinite(values[i]) && values[i] >= y_min[i] && values[i] <= y_max[i]) continue;
        pdl_trip(isfinite(values[i]) ? WIRE_HOST_Y_OUT_OF_RANGE : WIRE_HOST_Y_NOT_FINITE);
        return;
    }

    /* Coast over the ticks whose samples never came. */
    for (;; next_tick++) {
        pdl_compensator_reference((pdl_real)next_tick / PDL_RATE_HZ, r);
        if (next_tick == host.tick) break;
        pdl_compensator_advance(0, r, 0, commanded);
    }

    /* Answer this tick, and only then do the long work of advancing the state. */
    int held = next_tick >= (PDL_LATENCY ? PDL_LATENCY : 1) && !(message.flags & WIRE_FRESH);
    send_command(values ? y : 0, r, !values || held);
    pdl_compensator_advance(values ? y : 0, r, values && PDL_LATENCY ? applied : 0, commanded);
    next_tick++;
}

static void on_message(void) {
    if (phase == PROBING || phase == HANDSHAKE) {
        if (message.type == WIRE_WELCOME && message.session == host.session) on_welcome();
        return;
    }
    if (phase == STOPPED) return;
    wire_news news = wire_host_accept(&host, &message);
    if (news == WIRE_GOT_RESET) {
        probe();
    } else if (wire_host_tripped(&host) || (PDL_TICKS && (uint32_t)(host.tick + 2) > PDL_TICKS)) {
        pdl_trip(WIRE_STOPPED);
    } else if (news == WIRE_GOT_SAMPLE || news == WIRE_GOT_GAP) {
        heard_us = pdl_micros();
        run_tick_or_trip(news == WIRE_GOT_SAMPLE ? message.values : 0);
    }
}

/* On the host clock this board's timer leads. Returns the time until the next tick. */
static uint32_t request_due_tick(uint32_t now_us) {
    uint8_t frame[16];
    if (!pdl_timer_left(&timer, now_us)) {
        for (; !pdl_timer_left(&timer, now_us); requested++) pdl_timer_advance(&timer);
        pdl_stream_write(frame, wire_host_tick(&host, requested, frame));
    }
    return pdl_timer_left(&timer, now_us);
}

void pdl_poll(void) {
    uint32_t sleep_us = REPEAT_US;
    if (pdl_stream_receive(&message)) on_message();
    uint32_t now_us = pdl_micros();
    if (phase == RUNNING && PDL_CLOCK == WIRE_HOST_CLOCK) sleep_us = request_due_tick(now_us);

    /* Start again after a long silence, and repeat the last frames after a short one. */
    if (phase == RUNNING && now_us - heard_us > SILENCE_US + 2 * timer.period_us) probe();
    else if (phase != STOPPED && now_us - sent_us > REPEAT_US) send_frames();
    pdl_stream_idle(sleep_us < REPEAT_US ? sleep_us : REPEAT_US);
}
