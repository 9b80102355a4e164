/* A frame is 0x00, COBS(type, session, tick, fields, float32 values, CRC-32), 0x00; all little-endian. */
#include "pdl_codec.h"

#include <string.h>

enum { HEADER = 7, CRC = 4, OVERFLOWED = 255 };

#if defined(__AVR__) || defined(WIRE_SMALL_CRC)
static const uint32_t crc_table[16] = {0x00000000, 0x1DB71064, 0x3B6E20C8, 0x26D930AC, 0x76DC4190, 0x6B6B51F4,
                                       0x4DB26158, 0x5005713C, 0xEDB88320, 0xF00F9344, 0xD6D6A3E8, 0xCB61B38C,
                                       0x9B64C2B0, 0x86D3D2D4, 0xA00AE278, 0xBDBDF21C};

static uint32_t crc_byte(uint32_t crc, uint8_t byte) {
    crc ^= byte;
    crc = crc_table[crc & 15] ^ (crc >> 4);
    return crc_table[crc & 15] ^ (crc >> 4);
}
#else
/* A CRC is linear, so the table is every XOR of its entries for the eight single bits. */
#define T2(x) (x), (x) ^ 0x77073096u
#define T4(x) T2(x), T2((x) ^ 0xEE0E612Cu)
#define T8(x) T4(x), T4((x) ^ 0x076DC419u)
#define T16(x) T8(x), T8((x) ^ 0x0EDB8832u)
#define T32(x) T16(x), T16((x) ^ 0x1DB71064u)
#define T64(x) T32(x), T32((x) ^ 0x3B6E20C8u)
#define T128(x) T64(x), T64((x) ^ 0x76DC4190u)
static const uint32_t crc_table[256] = {T128(0u), T128(0xEDB88320u)};

static uint32_t crc_byte(uint32_t crc, uint8_t byte) { return crc_table[(crc ^ byte) & 255] ^ (crc >> 8); }
#endif

uint32_t wire_crc32(const uint8_t *data, size_t size) {
    uint32_t crc = 0xFFFFFFFFu;
    while (size--) crc = crc_byte(crc, *data++);
    return ~crc;
}

static void put16(uint8_t *at, uint16_t value) {
    at[0] = (uint8_t)value;
    at[1] = (uint8_t)(value >> 8);
}

static void put32(uint8_t *at, uint32_t value) {
    put16(at, (uint16_t)value);
    put16(at + 2, (uint16_t)(value >> 16));
}

static void put_float(uint8_t *at, float value) {
    uint32_t bits;
    memcpy(&bits, &value, 4);
    put32(at, bits);
}

static uint16_t get16(const uint8_t *at) { return (uint16_t)(at[0] | (uint16_t)at[1] << 8); }

static uint32_t get32(const uint8_t *at) { return get16(at) | (uint32_t)get16(at + 2) << 16; }

static float get_float(const uint8_t *at) {
    uint32_t bits = get32(at);
    float value;
    memcpy(&value, &bits, 4);
    return value;
}

/* The bytes between a type's header and its values; -1 for an unknown type. */
static int fields_size(uint8_t type) {
    switch (type) {
    case WIRE_TICK:
    case WIRE_COMMAND:
    case WIRE_GAP:
    case WIRE_PING:
    case WIRE_ECHO:
    case WIRE_QUERY:
    case WIRE_TRAITS:
    case WIRE_BYE: return 0;
    case WIRE_ARM: return 1;
    case WIRE_STOP: return 2;
    case WIRE_STATUS: return 3;
    case WIRE_SAMPLE: return 5;
    case WIRE_HELLO: return 18;
    case WIRE_WELCOME: return 27;
    default: return -1;
    }
}

static int has_values(uint8_t type) {
    return type == WIRE_SAMPLE || type == WIRE_COMMAND || type == WIRE_PING || type == WIRE_ECHO ||
           type == WIRE_WELCOME || type == WIRE_TRAITS;
}

static void put_terms(uint8_t *at, const wire_terms *terms) {
    at[0] = terms->version;
    at[1] = terms->n_y;
    at[2] = terms->n_u;
    at[3] = terms->clock;
    put16(at + 4, terms->latency);
    put_float(at + 6, terms->rate_hz);
    put32(at + 10, terms->watchdog_ticks);
    put32(at + 14, terms->watchdog_us);
}

static void get_terms(const uint8_t *at, wire_terms *terms) {
    terms->version = at[0];
    terms->n_y = at[1];
    terms->n_u = at[2];
    terms->clock = at[3];
    terms->latency = get16(at + 4);
    terms->rate_hz = get_float(at + 6);
    terms->watchdog_ticks = get32(at + 10);
    terms->watchdog_us = get32(at + 14);
}

static void put_status(uint8_t *at, const wire_message *message, uint8_t flags) {
    at[0] = message->epoch;
    at[1] = message->reason;
    at[2] = (uint8_t)((message->state & 15) | flags << 4);
}

static void get_status(const uint8_t *at, wire_message *message) {
    message->epoch = at[0];
    message->reason = at[1];
    message->state = at[2] & 15;
    message->flags = at[2] >> 4;
}

static void put_fields(uint8_t *at, const wire_message *message) {
    switch (message->type) {
    case WIRE_SAMPLE:
        put_status(at, message, message->flags);
        put16(at + 3, message->round_trip_us);
        break;
    case WIRE_STATUS: put_status(at, message, 0); break;
    case WIRE_ARM: at[0] = message->epoch; break;
    case WIRE_STOP:
        at[0] = message->epoch;
        at[1] = message->reason;
        break;
    case WIRE_HELLO: put_terms(at, &message->terms); break;
    case WIRE_WELCOME:
        put_terms(at, &message->terms);
        put_status(at + 18, message, 0);
        at[21] = message->refusal;
        at[22] = message->kind;
        put32(at + 23, message->identity);
        break;
    }
}

static void get_fields(const uint8_t *at, wire_message *message) {
    switch (message->type) {
    case WIRE_SAMPLE:
        get_status(at, message);
        message->round_trip_us = get16(at + 3);
        break;
    case WIRE_STATUS: get_status(at, message); break;
    case WIRE_ARM: message->epoch = at[0]; break;
    case WIRE_STOP:
        message->epoch = at[0];
        message->reason = at[1];
        break;
    case WIRE_HELLO: get_terms(at, &message->terms); break;
    case WIRE_WELCOME:
        get_terms(at, &message->terms);
        get_status(at + 18, message);
        message->refusal = at[21];
        message->kind = at[22];
        message->identity = get32(at + 23);
        break;
    }
}

size_t wire_encode(const wire_message *message, uint8_t *frame) {
    uint8_t *packet = frame + 2, *code = frame + 1, *at;
    int fields = fields_size(message->type);
    uint8_t count = has_values(message->type) ? message->count : 0;
    if (fields < 0 || count > WIRE_MAX_VALUES) return 0;

    /* The packet: header, fields, values and CRC. */
    packet[0] = message->type;
    put16(packet + 1, message->session);
    put32(packet + 3, message->tick);
    put_fields(packet + HEADER, message);
    at = packet + HEADER + fields;
    for (uint8_t i = 0; i < count; i++, at += 4) put_float(at, message->values[i]);
    put32(at, wire_crc32(packet, (size_t)(at - packet)));
    at += CRC;

    /* COBS in place: each zero becomes the distance to the next, and the last points at the delimiter. */
    frame[0] = *at = 0;
    for (uint8_t *scan = packet; scan <= at; scan++) {
        if (*scan) continue;
        *code = (uint8_t)(scan - code);
        code = scan;
    }
    return (size_t)(at + 1 - frame);
}

static int unstuff(uint8_t *bytes, size_t size) {
    size_t at = 0;
    while (at < size) {
        size_t step = bytes[at];
        bytes[at] = 0;
        at += step;
    }
    return at == size;
}

static int parse(const uint8_t *packet, size_t size, wire_message *message) {
    if (size < HEADER + CRC || wire_crc32(packet, size - CRC) != get32(packet + size - CRC)) return 0;
    int fields = fields_size(packet[0]), rest = (int)size - HEADER - CRC;
    message->type = packet[0];
    message->session = get16(packet + 1);
    message->tick = get32(packet + 3);
    message->count = 0;

    /* Every version's handshake opens with its number, so that a mismatch can be named. */
    if ((packet[0] == WIRE_HELLO || packet[0] == WIRE_WELCOME) && rest && packet[HEADER] != WIRE_VERSION) {
        static const uint8_t blank[27] = {0};
        get_fields(blank, message);
        message->terms.version = packet[HEADER];
        return 1;
    }

    /* What follows the fields must be whole values, and only in a type that has them. */
    rest -= fields;
    if (fields < 0 || rest < 0 || rest % 4 || rest > (has_values(packet[0]) ? 4 * WIRE_MAX_VALUES : 0))
        return 0;
    get_fields(packet + HEADER, message);
    message->count = (uint8_t)(rest / 4);
    for (uint8_t i = 0; i < message->count; i++)
        message->values[i] = get_float(packet + HEADER + fields + 4 * i);
    return 1;
}

void wire_decoder_init(wire_decoder *decoder) { memset(decoder, 0, sizeof *decoder); }

int wire_decode(wire_decoder *decoder, const uint8_t *data, size_t size, size_t *offset,
                wire_message *message) {
    size_t at = *offset;
    uint8_t held = decoder->size;
    int found = 0;
    while (at < size && !found) {
        uint8_t byte = data[at++];
        /* Gather bytes up to a zero, which ends a frame. One that is too long is damaged. */
        if (byte) {
            if (held < sizeof decoder->bytes) decoder->bytes[held++] = byte;
            else held = OVERFLOWED;
        } else if (held) {
            found = held != OVERFLOWED && unstuff(decoder->bytes, held) &&
                    parse(decoder->bytes + 1, held - 1u, message);
            if (found) decoder->frames++;
            else decoder->damaged++;
            held = 0;
        }
    }
    decoder->size = held;
    *offset = at;
    return found;
}
