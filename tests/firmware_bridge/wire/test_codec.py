"""The C codec against a Python twin and the protocol page, under abuse, and under a fuzzer."""

import json
import re
import struct
import subprocess
import zlib
from dataclasses import astuple
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import firmware_bridge
from firmware_bridge.wire._wire import Decoder, encode
from firmware_bridge.wire.messages import Message, Terms, Type
from tests.support.packages import need

HERE = Path(__file__).parents[1]
CSRC = Path(firmware_bridge.__file__).parent / "csrc"


def stuffed(packet):
    runs = (packet + struct.pack("<I", zlib.crc32(packet))).split(b"\0")
    return b"\0" + b"".join(bytes([len(run) + 1]) + run for run in runs) + b"\0"


def twin(m):
    terms = struct.pack("<4BHfII", *astuple(m.terms)) if m.terms else b""
    status = bytes([m.epoch, m.reason, m.state | m.flags << 4])
    fields = {
        Type.HELLO: terms,
        Type.ARM: status[:1],
        Type.STOP: status[:2],
        Type.WELCOME: terms + status + struct.pack("<BBI", m.refusal, m.kind, m.identity),
        Type.STATUS: status,
        Type.SAMPLE: status + struct.pack("<H", m.round_trip_us),
    }.get(m.type, b"")
    values = struct.pack(f"<{len(m.values)}f", *m.values)
    return stuffed(struct.pack("<BHI", m.type, m.session, m.tick) + fields + values)


def bits(count):
    return st.integers(0, 2**count - 1)


def of_type(*types, **fields):
    return st.builds(Message, st.sampled_from(types), bits(16), bits(32), **fields)


floats = st.floats(width=32, allow_nan=False)
values = st.lists(floats, max_size=48).map(tuple)
terms = st.builds(Terms, st.just(1), bits(8), bits(8), bits(8), bits(16), floats, bits(32), bits(32))
status = {"epoch": bits(8), "reason": bits(8), "state": bits(2)}
messages = st.one_of(
    of_type(Type.TICK, Type.GAP, Type.BYE, Type.QUERY),
    of_type(Type.COMMAND, Type.PING, Type.ECHO, Type.TRAITS, values=values),
    of_type(Type.ARM, epoch=bits(8)),
    of_type(Type.STOP, epoch=bits(8), reason=bits(8)),
    of_type(Type.STATUS, **status),
    of_type(Type.SAMPLE, values=values, flags=bits(2), round_trip_us=bits(16), **status),
    of_type(Type.HELLO, terms=terms),
    of_type(
        Type.WELCOME, values=values, terms=terms, refusal=bits(3), kind=bits(2), identity=bits(32), **status
    ),
)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(messages, st.binary(max_size=400), st.integers(1, 40))
def test_a_frame_equals_the_twins_and_is_found_after_any_noise_in_any_pieces(message, noise, piece):
    assert encode(message) == twin(message)
    stream, decoder = noise + encode(message), Decoder()
    found = [m for at in range(0, len(stream), piece) for m in decoder.feed(stream[at : at + piece])]
    assert found == [message]


def test_every_flipped_bit_is_caught():
    frame = encode(Message(Type.COMMAND, 7, 9, (0.5, -2.0)))
    for bit in range(8, 8 * len(frame) - 8):
        damaged = (int.from_bytes(frame) ^ 1 << bit).to_bytes(len(frame))
        decoder = Decoder()
        assert decoder.feed(damaged) == []
        assert decoder.damaged


@pytest.mark.parametrize(
    "packet",
    [
        b"\x40" + bytes(6),
        b"\x05" + bytes(5),
        b"\x05" + bytes(10),
        b"\x06" + bytes(9),
        b"\x06" + bytes(6 + 4 * 49),
    ],
    ids=["unknown type", "short header", "values on a TICK", "ragged value", "too many values"],
)
def test_a_good_crc_does_not_excuse_a_wrong_shape(packet):
    assert Decoder().feed(stuffed(packet)) == []


def test_a_handshake_of_any_version_gives_its_number():
    (welcome,) = Decoder().feed(stuffed(b"\x81\x05\0\0\0\0\0\x09of another shape"))
    assert (welcome.session, welcome.terms.version) == (5, 9)


def test_the_protocol_page_is_right_to_the_byte():
    page = (HERE.parents[1] / "docs/reference/protocol.md").read_text()
    rows = re.findall(r"^\| (\w+) \| (.*?) \| `(00 [0-9a-f ]+ 00)` \|$", page, re.MULTILINE)
    assert {name for name, _, _ in rows} == set(Type.__members__)
    for name, text, frame in rows:
        fields = {key: json.loads(value) for key, value in re.findall(r"(\w+) (\[.*?\]|[-\d.]+)", text)}
        terms = {key: fields.pop(key) for key in vars(Terms()) if key in fields}
        fields["values"] = tuple(fields.get("values", ()))
        message = Message(Type[name], 0x1234, terms=Terms(**terms) if terms else None, **fields)
        assert encode(message) == twin(message) == bytes.fromhex(frame), name


@pytest.mark.parametrize(("crc", "count"), [("-DWIRE_TABLE_CRC", 1_000_000), ("-DWIRE_SMALL_CRC", 100_000)])
def test_abused_frames_are_never_acted_on_wrongly(tmp_path, crc, count):
    sources = [HERE / "c/abuse.c", *(CSRC / f"pdl_{part}.c" for part in ("codec", "core", "host"))]
    flags = ["-std=c99", "-O1", "-Wall", "-Wextra", "-Werror", crc, f"-I{CSRC}"]
    subprocess.run(["gcc", *flags, *sources, "-o", tmp_path / "abuse"], check=True)
    seen = json.loads(subprocess.check_output([tmp_path / "abuse", "2024", str(count)]))
    kinds = [seen[kind] for kind in ("damaged", "cut", "repeated", "reordered")]
    assert sum(kinds) >= count
    assert min(*kinds, seen["samples"], seen["inputs"]) > count / 5
    assert seen["trips"] > count / 1000


def test_a_short_fuzz_under_sanitizers(tmp_path):
    need("clang", "libclang-rt-dev")
    command = ["sh", HERE / "fuzz.sh", "60", tmp_path, "-runs=60000", "-seed=1"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert int(re.findall(r"cov: (\d+)", done.stderr)[-1]) > 150
