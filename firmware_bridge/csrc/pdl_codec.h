/* The frames of the pdeloop wire protocol: messages to bytes and back. C99, no heap. */
#ifndef PDL_CODEC_H
#define PDL_CODEC_H

#include <stddef.h>
#include <stdint.h>

/* A firmware folder sizes the buffers here; an Arduino library cannot be given compiler flags. */
#ifdef __has_include
#if __has_include("pdl_sizes.h")
#include "pdl_sizes.h"
#endif
#endif

#ifdef __cplusplus
extern "C" {
#endif

#define WIRE_VERSION 1

#ifndef WIRE_MAX_CHANNELS
#define WIRE_MAX_CHANNELS 16 /* each way; 16 keeps every frame inside one COBS block */
#endif
#define WIRE_MAX_VALUES (3 * WIRE_MAX_CHANNELS)
#define WIRE_MAX_PACKET (38 + 4 * WIRE_MAX_VALUES) /* a WELCOME with its CRC */
#define WIRE_MAX_FRAME (WIRE_MAX_PACKET + 3)

/* The plant side's types have this bit set, so neither side can mistake its own echo for an answer. */
#define WIRE_FROM_PLANT_SIDE 0x80

enum {
    WIRE_HELLO = 0x01,
    WIRE_PING = 0x02,
    WIRE_ARM = 0x03,
    WIRE_STOP = 0x04,
    WIRE_TICK = 0x05,
    WIRE_COMMAND = 0x06,
    WIRE_BYE = 0x07,
    WIRE_QUERY = 0x08,
    WIRE_WELCOME = 0x81,
    WIRE_ECHO = 0x82,
    WIRE_STATUS = 0x83,
    WIRE_SAMPLE = 0x85,
    WIRE_GAP = 0x86,
    WIRE_TRAITS = 0x88
};

enum { WIRE_LOCKSTEP, WIRE_HOST_CLOCK, WIRE_BOARD_CLOCK };
enum { WIRE_IDLE, WIRE_ARMED, WIRE_SAFE };
enum { WIRE_FRESH = 1, WIRE_CLAMPED = 2 }; /* the flags of a sample */
enum { WIRE_RIG, WIRE_SIMULATING_BOARD, WIRE_EMULATOR, WIRE_MATCHED_EMULATOR };

/* Why the plant side is safe. */
enum {
    WIRE_NO_REASON,
    WIRE_STOPPED,
    WIRE_WATCHDOG,
    WIRE_BAD_COMMAND,
    WIRE_HOST_LEFT,
    WIRE_BOARD_FAULT,
    WIRE_OVERRUN,
    WIRE_FIRST_BOARD_FAULT = 64, /* the codes from here on are free for a board's own faults */
    WIRE_FIRST_HOST_FAULT = 128  /* and those from here on for a host's */
};

/* The faults that pdeloop gives in a STOP, whether its controller runs on the PC or on a board. */
enum {
    WIRE_HOST_Y_OUT_OF_RANGE = 135,
    WIRE_HOST_Y_NOT_FINITE,
    WIRE_HOST_U_NOT_FINITE,
    WIRE_HOST_TOO_MANY_MISSED,
    WIRE_HOST_MISSED_IN_A_ROW,
    WIRE_HOST_WATCHDOG,
    WIRE_HOST_PLANT_SIDE_FAULT,
    WIRE_HOST_BOARD_RESET,
    WIRE_HOST_LINK_LOST,
    WIRE_HOST_LINK_SILENT,
    WIRE_HOST_LOG_FAILED
};

#define WIRE_NO_SESSION 0               /* a plant side's, from reset until the first handshake */
#define WIRE_BEFORE_START 0xFFFFFFFFu   /* the tick before tick 0 */
#define WIRE_LONGEST_ROUND_TRIP 0xFFFFu /* round_trip_us saturates here; 0 means that none was measured */

/* Why a handshake was refused. */
enum {
    WIRE_ACCEPTED,
    WIRE_BAD_VERSION,
    WIRE_BAD_CHANNELS,
    WIRE_BAD_RATE,
    WIRE_BAD_LATENCY,
    WIRE_BAD_CLOCK,
    WIRE_BAD_WATCHDOG,
    WIRE_BUSY
};

typedef struct {
    uint8_t version, n_y, n_u, clock;
    uint16_t latency;
    float rate_hz;
    uint32_t watchdog_ticks, watchdog_us;
} wire_terms;

/* Any message. A field that the type does not carry is neither sent nor set by the decoder. */
typedef struct {
    uint8_t type;
    uint16_t session;
    uint32_t tick;
    uint8_t state, reason, epoch; /* SAMPLE, STATUS, WELCOME; ARM has the epoch, STOP the reason too */
    uint8_t flags;                /* SAMPLE */
    uint16_t round_trip_us;       /* SAMPLE */
    wire_terms terms;             /* HELLO, WELCOME */
    uint8_t refusal, kind;        /* WELCOME */
    uint32_t identity;            /* WELCOME */
    uint8_t count;
    float values[WIRE_MAX_VALUES]; /* COMMAND: u. SAMPLE: y, applied. WELCOME: u_safe, u_min, u_max. */
} wire_message;

typedef struct {
    uint32_t frames, damaged; /* whole messages, and runs of bytes thrown away */
    uint8_t size;
    uint8_t bytes[WIRE_MAX_PACKET + 1];
} wire_decoder;

uint32_t wire_crc32(const uint8_t *data, size_t size);

/* Writes a frame of at most WIRE_MAX_FRAME bytes and returns its size; 0 if the message is malformed. */
size_t wire_encode(const wire_message *message, uint8_t *frame);

void wire_decoder_init(wire_decoder *decoder);

/* Reads data[*offset .. size) up to the end of the next good frame. Returns 1 with the message, or 0 when the
 * bytes are used up. */
int wire_decode(wire_decoder *decoder, const uint8_t *data, size_t size, size_t *offset,
                wire_message *message);

/* How far `a` is after `b`, on a counter that wraps. */
static inline int32_t wire_since(uint32_t a, uint32_t b) { return (int32_t)(a - b); }

#ifdef __cplusplus
}
#endif
#endif
