/* The controller's side of a session. */
#include "pdl_host.h"

void wire_host_init(wire_host *host, uint16_t session, uint8_t n_y, uint8_t n_u, uint8_t epoch) {
    *host = (wire_host){.session = session,
                        .n_y = n_y,
                        .n_u = n_u,
                        .epoch = epoch,
                        .armed_epoch = epoch,
                        .tick = WIRE_BEFORE_START};
}

/* Within an epoch the state only moves on to armed, so an overtaken report can be told from a new one. */
static void note_state(wire_host *host, const wire_message *message) {
    int8_t newer = (int8_t)(uint8_t)(message->epoch - host->epoch);
    if (newer < 0 || (newer == 0 && host->state == WIRE_ARMED)) return;
    host->epoch = message->epoch;
    host->state = message->state;
    host->reason = message->reason;
}

wire_news wire_host_accept(wire_host *host, const wire_message *message) {
    uint8_t type = message->type;
    if (type == WIRE_STATUS && message->session == WIRE_NO_SESSION) return WIRE_GOT_RESET;
    if (message->session == host->session) {
        int newer = wire_since(message->tick, host->tick) > 0;
        if (type == WIRE_SAMPLE && newer && message->count == host->n_y + host->n_u) {
            host->tick = message->tick;
            note_state(host, message);
            return WIRE_GOT_SAMPLE;
        }
        if (type == WIRE_GAP && newer) {
            host->tick = message->tick;
            return WIRE_GOT_GAP;
        }
        if (type == WIRE_STATUS) {
            note_state(host, message);
            return WIRE_GOT_STATUS;
        }
    }
    host->stale++;
    return WIRE_GOT_NOTHING;
}

static size_t emit(const wire_host *host, wire_message *message, uint8_t type, uint32_t tick,
                   uint8_t *frame) {
    message->type = type;
    message->session = host->session;
    message->tick = tick;
    message->epoch = host->epoch;
    return wire_encode(message, frame);
}

size_t wire_host_tick(const wire_host *host, uint32_t tick, uint8_t *frame) {
    wire_message message;
    return emit(host, &message, WIRE_TICK, tick, frame);
}

size_t wire_host_command(const wire_host *host, uint32_t tick, const double *u, uint8_t *frame) {
    wire_message message;
    message.count = host->n_u;
    for (uint8_t i = 0; i < host->n_u; i++) message.values[i] = (float)u[i];
    return emit(host, &message, WIRE_COMMAND, tick, frame);
}

size_t wire_host_arm(wire_host *host, uint8_t *frame) {
    wire_message message;
    host->armed_epoch = host->epoch;
    return emit(host, &message, WIRE_ARM, 0, frame);
}

size_t wire_host_stop(const wire_host *host, uint8_t reason, uint8_t *frame) {
    wire_message message;
    message.reason = reason;
    return emit(host, &message, WIRE_STOP, 0, frame);
}
