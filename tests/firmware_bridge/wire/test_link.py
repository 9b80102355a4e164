"""What goes wrong with ports and handshakes on real rigs."""

import os
import secrets
import select
import socket
import threading
import time
import tty
from contextlib import contextmanager
from dataclasses import replace

import pytest
import serial

from firmware_bridge.errors import LinkError
from firmware_bridge.wire import port, survey
from firmware_bridge.wire._wire import Decoder, encode
from firmware_bridge.wire.link import Link, baud_needed, make_terms, tick_bytes
from firmware_bridge.wire.messages import Kind, Message, Refusal, State, Terms, Type
from tests.support.boards import running, small_firmware

TERMS = make_terms(2, 2, 100, 1, "host", 0.1)


def obliging(message):
    if message.type == Type.HELLO:
        return encode(replace(message, type=Type.WELCOME, values=(0, 0, -1, -1, 1, 1)))
    return encode(replace(message, type=Type.ECHO)) if message.type == Type.PING else b""


@contextmanager
def serving(fd, answer):
    done = threading.Event()

    def serve():
        decoder = Decoder()
        while not done.is_set():
            if select.select([fd], [], [], 0.01)[0]:
                for message in decoder.feed(os.read(fd, 4096)):
                    os.write(fd, answer(message))

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@pytest.fixture
def terminal():
    master, slave = os.openpty()
    tty.setraw(slave)
    yield master, os.ttyname(slave)
    os.close(slave)
    os.close(master)


@pytest.fixture(scope="module")
def rig():
    with running(small_firmware("host", "io")[0]) as board:
        yield board.port


def test_it_repeats_the_handshake_through_a_bootloaders_noise(terminal):
    hellos = []

    def booting(message):
        hellos.append(message)
        stale = obliging(replace(message, session=message.session ^ 1, terms=Terms(n_y=9)))
        return b"Bootloader 1.2\r\n\0\xff\xfe" + (stale if len(hellos) < 3 else obliging(message))

    with serving(terminal[0], booting), Link(terminal[1]) as link:
        assert link.handshake(TERMS).terms == TERMS
        assert len(hellos) >= 3


def test_silence_and_a_wrong_baud_rate_are_told_apart(terminal):
    with Link(terminal[1]) as link:
        with pytest.raises(LinkError, match=r"no answer.*nothing came"):
            link.handshake(TERMS, timeout_s=0.1)
        with serving(terminal[0], lambda _: b"login: "), pytest.raises(LinkError, match=r"only b'.*login"):
            link.handshake(TERMS, timeout_s=0.5)


def test_its_own_echo_is_no_answer(terminal):
    with serving(terminal[0], encode), Link(terminal[1]) as link, pytest.raises(LinkError, match="no answer"):
        link.handshake(TERMS, timeout_s=0.2)


def test_stray_text_does_not_disturb_a_session(rig):
    with open(rig, "wb", buffering=0) as prober, Link(rig) as link:  # noqa: PTH123
        assert link.handshake(TERMS).kind == Kind.RIG
        prober.write(b"AT+CGMI\r\n~x~")
        assert len(link.ping(3, 10)) == 3


def hello_as(number, link, monkeypatch, terms=TERMS):
    """A HELLO for which the link happens to draw `number`."""
    link.session = 0
    monkeypatch.setattr(secrets, "randbelow", lambda _: number - 1)
    return link.hello(terms)


def test_a_session_number_that_the_board_remembers_is_passed_over(rig, monkeypatch):
    with Link(rig) as link:
        for number in (500, 501):
            assert hello_as(number, link, monkeypatch).session == number
            link.send(Type.BYE)
        welcome = hello_as(500, link, monkeypatch)
        assert (welcome.refusal, welcome.session, link.session) == (Refusal.ACCEPTED, 502, 502)


def test_the_open_session_of_a_dead_host_is_not_taken_over(rig, monkeypatch):
    with Link(rig) as link:
        hello_as(600, link, monkeypatch, replace(TERMS, latency=0))
        welcome = hello_as(600, link, monkeypatch)
        assert (welcome.session, welcome.terms) == (601, TERMS)


def test_an_armed_session_is_not_taken_over(terminal, monkeypatch):
    def armed_in_700(hello):
        refusal = Refusal.ACCEPTED if hello.session == 700 else Refusal.BUSY
        return obliging(replace(hello, state=State.ARMED, refusal=refusal))

    with serving(terminal[0], armed_in_700), Link(terminal[1]) as link:
        assert hello_as(700, link, monkeypatch).refusal == Refusal.BUSY


def test_the_port_is_locked_until_it_is_closed(terminal):
    with Link(terminal[1]), pytest.raises(LinkError, match="another program has the port"):
        Link(terminal[1])
    Link(terminal[1]).close()


def test_low_latency_is_asked_for_and_a_refusal_survived(terminal, monkeypatch):
    with Link(terminal[1]) as link:
        assert not link.low_latency
    asked = []
    monkeypatch.setattr(serial.Serial, "set_low_latency_mode", lambda _, on: asked.append(on))
    with Link(terminal[1]) as link:
        assert link.low_latency
    assert asked == [True]


def test_an_adapter_that_holds_bytes_is_refused_with_the_mend(terminal):
    def holding(message):
        time.sleep(0.016)
        return obliging(message)

    with serving(terminal[0], holding), Link(terminal[1]) as link:
        link.baud = 1_000_000  # as on a real adapter
        link.handshake(make_terms(2, 2, 1000, 1, "host", 0.1))
        with pytest.raises(LinkError, match=r"round trip is .* allows 1 ms; set latency_ticks = \d+.*doctor"):
            survey.check_round_trip(link, 1000, 1)
        assert survey.check_round_trip(link, 1000, 900).best_s >= 0.016


def test_a_slow_baud_rate_is_refused_with_both_mends(terminal):
    with serving(terminal[0], obliging), Link(terminal[1]) as link:
        link.baud = 115200
        link.handshake(make_terms(2, 2, 1000, 1, "board", 0.1))
        with pytest.raises(LinkError, match=r"needs 570000 baud .* has 115200; use 1000000 .* 202\.1 Hz"):
            survey.check_baud(link, link.terms)


def test_the_baud_rate_that_a_rate_needs():
    assert tick_bytes(TERMS) == (14 + 22, 35)
    assert baud_needed(TERMS) == 71 * 10 * 100
    assert baud_needed(replace(TERMS, latency=2)) == 36 * 10 * 100


def test_a_socket_has_no_delay_and_its_closing_is_seen():
    with socket.create_server(("127.0.0.1", 0)) as server:
        link = Link(f"socket://127.0.0.1:{server.getsockname()[1]}")
        with server.accept()[0] as far, serving(far.fileno(), obliging):
            assert link.handshake(TERMS).u_max == (1, 1)
        with link, socket.socket(fileno=os.dup(link.fd)) as near:
            assert near.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
            assert link.baud is None
            with pytest.raises(LinkError, match="hung up"):
                link.read(10)


@pytest.mark.parametrize("url", ["loop://", "rfc2217://127.0.0.1:9", "spy://x"])
def test_a_url_without_a_descriptor_is_refused(url):
    with pytest.raises(LinkError, match="no descriptor"):
        Link(url)


def test_what_is_no_port_is_refused(tmp_path):
    (tmp_path / "notes").write_text("kept")
    for name, cause in (("gone", "no such port"), ("notes", "not a serial port"), ("", "not a serial port")):
        with pytest.raises(LinkError, match=cause):
            Link(tmp_path / name)
    assert (tmp_path / "notes").read_text() == "kept"
    with pytest.raises(LinkError, match="not a baud rate"):
        Link(tmp_path / "notes", 0)


def test_a_pulled_cable_names_the_path_that_will_last(tmp_path, monkeypatch):
    master, slave = os.openpty()
    name = os.ttyname(slave)
    (tmp_path / "usb-Board_42").symlink_to(name)
    monkeypatch.setattr(port, "BY_ID", tmp_path)
    with pytest.raises(LinkError, match=r"plugged in: .*usb-Board_42"):
        Link(tmp_path / "ttyACM7")
    with Link(name) as link:
        os.close(slave)
        os.close(master)
        (tmp_path / "usb-Board_42").unlink()
        with pytest.raises(LinkError, match=r"hung up.*use .*usb-Board_42"):
            link.handshake(TERMS)
    assert link.fd == -1


def test_a_full_buffer_does_not_block_for_ever(terminal):
    with Link(terminal[1]) as link, pytest.raises(LinkError, match="takes no bytes"):
        link.write(bytes(1 << 20), timeout_s=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version 1 and this side 2"),
        ({"n_y": 3}, "2 measurements and 2 inputs, and the controller 3 and 2"),
        ({"rate_hz": 250.0}, "built for 100 Hz and the controller for 250 Hz"),
        ({"latency": 65}, "queues 64 ticks and latency_ticks is 65"),
        ({"clock": 0}, "refuses the lockstep clock"),
        ({"watchdog_us": 11_000_000}, "at most 10000 ms and the controller asks for 11000 ms"),
    ],
)
def test_a_mismatch_names_both_values(rig, change, message):
    with Link(rig) as link, pytest.raises(LinkError, match=message):
        link.handshake(replace(TERMS, **change))


def test_another_safe_input_is_a_mismatch(rig):
    with Link(rig) as link, pytest.raises(LinkError, match=r"is \[0, 0\] and the controller's \[0, 0.5\]"):
        link.handshake(TERMS, [0, 0.5])


def test_a_second_host_is_refused_until_the_first_has_closed(rig):
    with Link(rig) as first:
        peer = first.handshake(replace(TERMS, watchdog_us=10_000_000))
        first.send(Type.ARM, epoch=peer.epoch)
        session = first.session
        with pytest.raises(LinkError, match="armed by another"):
            first.handshake(TERMS, timeout_s=0.1)
        first.session = session
    with Link(rig) as second:
        assert second.handshake(TERMS).reason == 4


def test_lost_pings_are_reported(terminal):
    with (
        serving(terminal[0], lambda m: b"" if m.type == Type.PING else obliging(m)),
        Link(terminal[1]) as link,
    ):
        link.handshake(TERMS)
        with pytest.raises(LinkError, match="3 of 3 pings were lost"):
            link.ping(timeout_s=0.02)


def test_a_message_that_cannot_be_framed_is_refused():
    with pytest.raises(ValueError, match="at most 48"):
        encode(Message(Type.PING, values=(0.0,) * 49))
    with pytest.raises(ValueError, match="not a type"):
        encode(Message(0x33))
