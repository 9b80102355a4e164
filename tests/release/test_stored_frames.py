"""Recorded frames still mean the same. The codec has no public name, so this imports its module."""

import json

import pytest

from firmware_bridge.wire._wire import Decoder, encode
from tests.release.offered import STORED


@pytest.mark.parametrize("direction", ["to_plant", "to_host"])
@pytest.mark.parametrize("path", sorted(STORED.glob("v*/frames.json")), ids=lambda path: path.parent.name)
def test_recorded_frames_decode_and_encode_as_they_did(path, direction):
    frames, decoder = json.loads(path.read_text())[direction], Decoder()
    messages = decoder.feed(b"".join(bytes.fromhex(frame["bytes"]) for frame in frames))
    assert decoder.damaged == 0
    for message, frame in zip(messages, frames, strict=True):
        found = json.loads(json.dumps(message, default=vars))
        assert {name: found[name] for name in frame["message"]} == frame["message"]
        assert encode(message).hex() == frame["bytes"]
