"""The host's end of the wire protocol: messages, the serial port and the handshake."""
