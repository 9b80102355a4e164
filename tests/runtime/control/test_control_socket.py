"""The control socket: who may open it, what it takes over, and what it does with bad requests."""

import grp
import json
import os
import socket
import stat
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest

from firmware_bridge.errors import LinkError
from runtime.control import server, sockets
from runtime.control.client import Control, NoAnswerError
from runtime.control.sockets import Listener
from runtime.errors import InputError
from runtime.loop import arming
from tests.support.live_loop import follower, pass_ticks, served
from tests.support.scripted_rig import until


@pytest.fixture
def folder():
    """This test's own default folder."""
    return Path(os.environ[sockets.FOLDER_VARIABLE])


def mode(path):
    return stat.S_IMODE(path.lstat().st_mode)


@pytest.mark.parametrize("shared", [False, True])
def test_the_socket_is_never_wider_than_its_user_or_group(folder, monkeypatch, shared):
    gid = next(g.gr_gid for g in grp.getgrall() if g.gr_gid) if os.geteuid() == 0 else os.getegid()
    seen, bind = [], socket.socket.bind
    monkeypatch.setattr(socket.socket, "bind", lambda s, path: (bind(s, path), seen.append(mode(Path(path)))))
    before = os.umask(0)
    try:
        with closing(Listener(folder / "a.sock", grp.getgrgid(gid).gr_name if shared else None)) as made:
            assert (seen, mode(made.path)) == ([0o600], 0o660 if shared else 0o600)
            assert made.path.stat().st_gid == (gid if shared else os.getegid())
    finally:
        os.umask(before)
    assert not made.path.exists()


def test_a_stale_socket_is_taken_over_and_nothing_else(folder):
    Listener(folder / "stale").socket.close()
    (folder / "notes").write_text("mine")
    (folder / "link").symlink_to(folder / "stale")
    for name in ("notes", "link"):
        with pytest.raises(InputError, match="something else has that name"):
            Listener(folder / name)
    with closing(Listener(folder / "stale")) as live:
        with pytest.raises(InputError, match="a running program is using it"):
            Listener(live.path)
        sockets.connect(live.path, 5).close()
        live.path.unlink()
        live.path.write_text("newer")
    assert (folder / "notes").read_text() + live.path.read_text() == "minenewer"


def test_loops_that_start_together_get_a_name_each_and_a_client_will_not_guess(folder):
    Listener().socket.close()
    with pytest.raises(LinkError, match="no loop is running"):
        Control()
    with ThreadPoolExecutor(4) as pool:
        first, *others = sorted(pool.map(lambda _: Listener(), range(4)), key=lambda each: each.path.stem)
    assert [each.path.stem for each in (first, *others)] == ["loop", "loop-2", "loop-3", "loop-4"]
    with pytest.raises(InputError, match="several loops are running"):
        Control()
    for other in others:
        other.close()
    with closing(first):
        assert Control().path == first.path
        with pytest.raises(NoAnswerError, match="did not answer"):
            Control(timeout_s=0.05).status()


def test_the_default_place_is_private_and_a_service_is_found_too(folder, monkeypatch):
    monkeypatch.delenv(sockets.FOLDER_VARIABLE)
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(folder))
    monkeypatch.setattr(sockets, "SERVICES", folder / "run")
    with closing(Listener()) as made:
        assert made.path == folder / "pdeloop/loop.sock" and mode(made.path.parent) == 0o700
    (folder / "run/pdeloop-rig").mkdir(parents=True)
    with closing(Listener(folder / "run/pdeloop-rig/control.sock")) as service:
        assert Control().path == service.path
    made.path.parent.chmod(0o777)
    with pytest.raises(InputError, match="anyone may write there"):
        Listener()


@pytest.mark.parametrize(
    ("name", "group", "words"),
    [
        ("x" * 120, None, "at most 103 bytes"),
        ("missing/a.sock", None, "No such file"),
        ("a.sock", "no such group", "is not a group"),
        (None, 0, "give --socket PATH too"),
    ],
)
def test_a_socket_that_cannot_be_made_is_refused_before_the_port_is_opened(folder, name, group, words):
    with pytest.raises(InputError, match=words):
        served(
            port=folder / "no port", control=folder / name if name else True, control_group=group
        ).__enter__()
    assert not list(folder.iterdir())


def test_a_client_arms_steers_disarms_and_stops():
    with served(armed=False, stay=True) as running:
        control = Control()
        assert (control.path, control.status()["state"]) == (running.socket, "idle")
        assert control.arm()["plant_side"]["state"] == "armed"
        assert control.set_reference(-3)["reference"] == [-3]
        pass_ticks(running.loop, 1000)
        status, records = control.watch(5)
        assert np.allclose(records["y"], -3, rtol=0, atol=1e-6) and len(records) == 5
        assert [event["kind"] for event in status["events"]] == ["armed", "set_point"]
        for bad in (np.nan, [1, 2], "high", [[1]], 10**400):
            with pytest.raises(InputError, match="numbers"):
                control.set_reference(bad)
        with pytest.raises(LinkError, match="another run"):
            Control(run="an earlier one").stop()
        assert control.swap(follower(3, name="firmer"))["name"] == control.compensator().name == "firmer"
        status = control.disarm()
        assert (status["reason"], status["plant_side"]["state"], status["running"]) == (
            "disarmed",
            "safe",
            True,
        )
        assert not control.stop()["running"]
    assert running.finish().summary["missed"] == 0 and not running.socket.exists()
    with pytest.raises(LinkError, match="no loop is running there"):
        control.status()


def request(**keys):
    return json.dumps({"version": 1, **keys}).encode() + b"\n"


BAD_REQUESTS = {
    b"stop\n": "not a JSON object",
    b"\xff\xfe\n": "not a JSON object",
    b"[" * 9000 + b"\n": "not a JSON object",
    b" " * 16384: "longer than the limit",
    request(command="stop", version=2): "protocol version 1",
    request(command=["stop"]): "must be one of",
    request(command="stop", size=1): "from 0 to 0",
    request(command="swap", size=1 << 40): "size: must be",
    request(command="swap", size=3) + b"abc": "is not a compensator file",
    request(command="set"): "list of numbers",
    request(command="set", values=[True]): "list of numbers",
    request(command="set", values=[10**400]): "finite numbers",
    request(command="watch", since=-1): "whole numbers",
    request(command="watch", count=""): "whole numbers",
}


def test_bad_requests_and_stuck_clients_cost_no_tick_and_cannot_shut_out_a_stop():
    with served() as running, ExitStack() as stuck:
        for sent, words in BAD_REQUESTS.items():
            with sockets.connect(running.socket, 30) as stream, stream.makefile() as answer:
                stream.sendall(sent)
                assert words in json.loads(answer.readline())["refused"]
        pass_ticks(running.loop, 5000)  # so that an answer is more than a socket holds
        for sent in (b"", b'{"comm', request(command="watch")) * server.MAX_CONNECTIONS:
            stuck.enter_context(sockets.connect(running.socket, 30)).sendall(sent)
            Control(running.socket).status()
        pass_ticks(running.loop, 100)
        assert Control().status()["state"] == "armed"
        assert Control().stop()["plant_side"]["state"] == "safe"
    assert running.finish().summary["missed"] == 0


def test_an_order_that_timed_out_is_dropped_unless_it_makes_safe():
    with served(control=False, stay=True) as running, server.ControlServer() as suspended:
        impatient = Control(timeout_s=0.02)
        for order in (lambda: impatient.set_reference(5), impatient.disarm, impatient.arm):
            with pytest.raises(NoAnswerError):
                order()
        suspended.serve(running.loop)
        until(lambda: Control().status()["state"] == "safe")
    assert [event["kind"] for event in running.loop.events()] == ["armed", "safe", "stop"]


def test_a_disarm_passes_a_slow_swap_and_overrules_an_arm_that_waits_for_it(monkeypatch):
    warming, done, warm = threading.Event(), threading.Event(), arming.warm
    monkeypatch.setattr(arming, "warm", lambda *given: warming.set() or (done.wait(30) and warm(*given)))
    with served(stay=True) as running, ThreadPoolExecutor() as pool:
        control, lock, queued = Control(), running.loop._request_lock, threading.Event()
        swap = pool.submit(control.swap, follower(3))
        assert warming.wait(30)
        with pytest.raises(LinkError, match="another swap"):
            control.swap(follower(4))
        methods = {
            "acquire": lambda _, timeout: queued.set() or lock.acquire(),
            "release": lambda _: lock.release(),
            "__enter__": lambda _: lock.acquire(),
            "__exit__": lambda *_: lock.release(),
        }
        running.loop._request_lock = type("Watched", (), methods)()
        arm = pool.submit(control.arm)
        assert queued.wait(30) and control.disarm()["state"] == "safe"
        done.set()
        with pytest.raises(LinkError, match="disarmed meanwhile"):
            arm.result()
        assert (swap.result()["swaps"], control.status()["state"]) == (1, "safe")
