# distutils: sources = firmware_bridge/csrc/pdl_codec.c
"""The C codec, for Python: handshakes, checks and tests. The loop and the emulator call the C directly."""

from libc.string cimport memset

from firmware_bridge.wire.messages import Message, Terms, Type


def encode(message):
    """The frame of a `Message`, delimiters included."""
    cdef wire_message out
    cdef uint8_t frame[WIRE_MAX_FRAME]
    if len(message.values) > WIRE_MAX_VALUES:
        raise ValueError(f"a message holds at most {WIRE_MAX_VALUES} values, not {len(message.values)}")
    out.type, out.session, out.tick = message.type, message.session, message.tick & 0xFFFFFFFF
    out.state, out.reason, out.epoch, out.flags = message.state, message.reason, message.epoch, message.flags
    out.refusal, out.kind, out.identity = message.refusal, message.kind, message.identity
    out.round_trip_us = message.round_trip_us
    out.terms = vars(message.terms or Terms())
    out.count = len(message.values)
    for i, value in enumerate(message.values):
        out.values[i] = value
    cdef size_t size = wire_encode(&out, frame)
    if not size:
        raise ValueError(f"{message.type} is not a type of message")
    return frame[:size]


cdef object as_python(const wire_message* found):
    cdef dict terms = found.terms
    values = [found.values[i] for i in range(found.count)]
    return Message(
        Type(found.type), found.session, found.tick, tuple(values),
        found.state, found.reason, found.epoch, found.flags, found.round_trip_us,
        Terms(**terms) if found.type in (WIRE_HELLO, WIRE_WELCOME) else None,
        found.refusal, found.kind, found.identity,
    )


cdef class Decoder:
    """Finds the messages in a stream of bytes, however it is cut up."""

    cdef wire_decoder decoder

    def __cinit__(self):
        wire_decoder_init(&self.decoder)

    @property
    def damaged(self):
        """How many runs of bytes were not a good frame."""
        return self.decoder.damaged

    def feed(self, bytes data not None):
        """The messages that `data` completes."""
        cdef wire_message found
        cdef size_t offset = 0
        messages = []
        while True:
            memset(&found, 0, sizeof(found))
            if not wire_decode(&self.decoder, data, len(data), &offset, &found):
                return messages
            messages.append(as_python(&found))
