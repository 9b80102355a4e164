# C declarations of csrc/, whose headers explain them. A module that cimports them lists among its sources
# firmware_bridge/csrc/pdl_codec.c, and pdl_core.c (plant side) or pdl_host.c (controller side).
from libc.stdint cimport int32_t, uint8_t, uint16_t, uint32_t


cdef extern from "firmware_bridge/csrc/pdl_codec.h" nogil:
    enum:
        WIRE_VERSION
        WIRE_MAX_CHANNELS
        WIRE_MAX_VALUES
        WIRE_MAX_FRAME
    enum:
        WIRE_HELLO, WIRE_PING, WIRE_ARM, WIRE_STOP, WIRE_TICK, WIRE_COMMAND, WIRE_BYE, WIRE_QUERY
        WIRE_WELCOME, WIRE_ECHO, WIRE_STATUS, WIRE_SAMPLE, WIRE_GAP
    enum:
        WIRE_LOCKSTEP, WIRE_HOST_CLOCK, WIRE_BOARD_CLOCK
    enum:
        WIRE_IDLE, WIRE_ARMED, WIRE_SAFE
    enum:
        WIRE_FRESH, WIRE_CLAMPED
    enum:
        WIRE_RIG, WIRE_SIMULATING_BOARD, WIRE_EMULATOR, WIRE_MATCHED_EMULATOR
    enum:
        WIRE_NO_REASON, WIRE_STOPPED, WIRE_WATCHDOG, WIRE_BAD_COMMAND, WIRE_HOST_LEFT
        WIRE_BOARD_FAULT, WIRE_OVERRUN, WIRE_FIRST_HOST_FAULT

    ctypedef struct wire_terms:
        uint8_t version, n_y, n_u, clock
        uint16_t latency
        float rate_hz
        uint32_t watchdog_ticks, watchdog_us

    ctypedef struct wire_message:
        uint8_t type
        uint16_t session
        uint32_t tick
        uint8_t state, reason, epoch, flags
        uint16_t round_trip_us
        wire_terms terms
        uint8_t refusal, kind
        uint32_t identity
        uint8_t count
        float values[WIRE_MAX_VALUES]

    ctypedef struct wire_decoder:
        uint32_t frames, damaged

    size_t wire_encode(const wire_message* message, uint8_t* frame)
    void wire_decoder_init(wire_decoder* decoder)
    bint wire_decode(wire_decoder* decoder, const uint8_t* data, size_t size, size_t* offset,
                     wire_message* message)
    int32_t wire_since(uint32_t a, uint32_t b)


cdef extern from "firmware_bridge/csrc/pdl_core.h" nogil:
    enum:
        WIRE_MAX_LATENCY
    enum:
        WIRE_DO_REPLY, WIRE_DO_BEGIN, WIRE_DO_TICKS, WIRE_DO_REPEAT, WIRE_DO_TIMER, WIRE_DO_END

    ctypedef struct wire_config:
        uint8_t n_y, n_u, kind
        uint32_t identity
        float rate_hz, max_rate_hz
        uint32_t max_watchdog_us, converter_delay_us
        float u_safe[WIRE_MAX_CHANNELS]
        float u_min[WIRE_MAX_CHANNELS]
        float u_max[WIRE_MAX_CHANNELS]

    ctypedef struct wire_core:
        wire_config config
        wire_terms terms
        uint16_t session
        uint8_t open, started, state, reason, epoch, flags
        uint32_t tick, requested
        float applied[WIRE_MAX_CHANNELS]
        uint32_t commands, late, rejected

    void wire_core_init(wire_core* core, const wire_config* config)
    unsigned wire_core_receive(wire_core* core, const wire_message* message, uint32_t now_us,
                               wire_message* reply)
    void wire_core_tick(wire_core* core)
    void wire_core_sample(wire_core* core, const float* y, uint32_t now_us, wire_message* sample)
    void wire_core_status(const wire_core* core, wire_message* status)
    uint32_t wire_core_watch(wire_core* core, uint32_t now_us)
    void wire_core_trip(wire_core* core, uint8_t reason)


cdef extern from "firmware_bridge/csrc/pdl_host.h" nogil:
    ctypedef struct wire_host:
        uint16_t session
        uint8_t n_y, n_u, epoch, state, reason, armed_epoch
        uint32_t tick, stale

    ctypedef enum wire_news:
        WIRE_GOT_NOTHING, WIRE_GOT_SAMPLE, WIRE_GOT_GAP, WIRE_GOT_STATUS, WIRE_GOT_RESET

    void wire_host_init(wire_host* host, uint16_t session, uint8_t n_y, uint8_t n_u, uint8_t epoch)
    wire_news wire_host_accept(wire_host* host, const wire_message* message)
    bint wire_host_tripped(const wire_host* host)
    size_t wire_host_tick(const wire_host* host, uint32_t tick, uint8_t* frame)
    size_t wire_host_command(const wire_host* host, uint32_t tick, const double* u, uint8_t* frame)
    size_t wire_host_arm(wire_host* host, uint8_t* frame)
    size_t wire_host_stop(const wire_host* host, uint8_t reason, uint8_t* frame)
