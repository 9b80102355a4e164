"""The scope: its feed, its server's guards, its page in headless Chromium, and its death."""

import http.client
import json
import os
import signal
import subprocess
import threading
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hil.scenarios import Bias, Loss
from hil.scope import feed as feed_module
from hil.scope.feed import Feed, History
from hil.scope.frames import frame
from hil.scope.server import ScopeServer
from runtime.control.client import Control
from runtime.errors import InputError
from runtime.log.layout import record_dtype
from runtime.realtime.scheduling import Realtime
from tests.support.browser import browser
from tests.support.live_loop import LIGHT_COMMAND, follower, pass_ticks, served
from tests.support.scripted_rig import until

MARKUP = "<img src=x onerror=\"document.title='ran'\"><b>"
NETWORK = """return import("./charts.js").then(({ drawProfiles }) => {
  const stack = document.body.appendChild(document.createElement("div"));
  const curve = (name, index, x) => ({ name, index, x, unit: "", group: "w", values: [1, 2] });
  drawProfiles(stack, { panes: [[curve("a.p", 0, [0, 30]), curve("b.p", 1, [0, 5])]] }, "");
  const { data, layout } = stack.querySelector(".plot");
  stack.remove();
  return [stack.querySelector(".legend").textContent, data.map(({ x }) => x), layout.xaxis.ticktext];
})"""


@contextmanager
def scope():
    with Feed() as feed, ScopeServer(feed) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def ask(port, path, order=None, **headers):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        body = order if order is None or isinstance(order, str) else json.dumps(order)
        sent = {name: value for name, value in headers.items() if value is not None}
        connection.request("GET" if order is None else "POST", path, body, sent)
        response = connection.getresponse()
        return response.status, json.load(response)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.tuples(st.integers(0, 30), st.sampled_from([0, 0, 0, 5])), max_size=20))
def test_the_history_is_the_newest_unbroken_records_and_its_views_last(arrivals):
    history, expected, views, tick = History(record_dtype(1, 1, 0), 16), [], [], 0
    for count, gap in arrivals:
        records = np.zeros(count, record_dtype(1, 1, 0))
        records["tick"] = ticks = range(tick + gap, tick + gap + count)
        assert history.add(records) == (not count or not gap)
        if count:
            expected, tick = ([] if gap else expected) + list(ticks), ticks[-1] + 1
        views.append((history.records, expected[-16:]))
    assert all(view["tick"].tolist() == ticks for view, ticks in views)


def test_the_feed_estimates_keeps_spikes_and_says_what_became_of_the_loop(monkeypatch):
    monkeypatch.setattr("runtime.control.requests.LINGER_S", 0)
    feed = Feed()
    feed.poll()
    assert frame(feed)["condition"] == "waiting" and "no loop is running" in frame(feed)["sentence"]
    with served(duration=4, scenario=[Bias(value=[40.0], start=1.234, end=1.235)]) as running:
        running.loop.wait()
        feed.poll()
    shown = frame(feed, 5)
    (y, _), _ = shown["signals"]["panes"]
    assert len(y["values"]) < 2000 and y["x"][np.argmax(y["values"])] == 1.234
    assert np.array_equal(feed.snapshot.estimate[1], running.loop.compensator.estimate()[1])
    feed.poll()
    assert (frame(feed)["condition"], frame(feed)["status"]["reason"]) == ("ended", "done")

    with served() as running:
        feed.poll()
        Control().set_reference(3)
        Control().swap(follower(3, name="second"))
        pass_ticks(running.loop, 2000)
        feed.poll()
        shown = frame(feed)
        assert (shown["condition"], feed.snapshot.compensator.name) == ("live", "second")
        assert shown["profile"]["panes"][0][0]["values"] == pytest.approx([3, 6], abs=1e-12)
        monkeypatch.setattr(feed_module, "STALE_S", -1)
        assert "The data are stale" in frame(feed)["sentence"]
    feed.poll()
    assert "gone, and did not say why; it was armed" in frame(feed)["sentence"]


def test_a_command_needs_the_token_the_origin_the_host_and_the_run():
    with served() as running, scope() as server:
        port, order = server.port, {"run": Control().status()["run"]}
        right = {"Authorization": f"Bearer {server.token}", "Origin": f"http://127.0.0.1:{port}"}
        elsewhere = f"elsewhere.test:{port}"
        assert server.server_address[0] == "127.0.0.1"
        for wrong in (
            *(
                {"Authorization": text}
                for text in (None, "Bearer ", "Bearer é", right["Authorization"] + "x")
            ),
            *({"Origin": text} for text in (None, "null", "http://127.0.0.1:1", f"http://{elsewhere}")),
            {"Host": elsewhere, "Origin": f"http://{elsewhere}"},
        ):
            assert ask(port, "/stop", order, **right | wrong)[0] == 403
        assert ask(port, "/frame")[0] == ask(port, "/", Host=elsewhere)[0] == 403
        assert ask(port, "/stop", **right)[0] == ask(port, "/../feed.py", **right)[0] == 404
        assert ask(port, "/arm", order, **right)[0] == 404
        assert ask(port, "/stop", {"run": "an earlier one"}, **right)[0] == 502
        for bad in ("", "[]", "[" * 4000, order, order | {"values": ["nan"]}, order | {"values": [1, 2]}):
            assert ask(port, "/set", bad, **right)[0] == 400
        assert ask(port, "/set", "", **right, **{"Content-Length": "99999"})[0] == 400
        assert [ask(port, f"/frame?span={span}", **right)[0] for span in ("-1", "x", "1e300")] == [
            400,
            400,
            200,
        ]
        assert [event["kind"] for event in running.loop.events()] == ["armed"]
        with pytest.raises(InputError, match="cannot be used"):
            ScopeServer(server.feed, port)
        assert ask(port, "/stop", order, **right)[1]["plant_side"]["state"] == "safe"


@pytest.mark.realtime
def test_in_a_browser_traces_move_a_set_point_takes_effect_and_stop_is_safe():
    named = [{"name": MARKUP, "unit": MARKUP}]
    c = follower(10, 100, name=MARKUP, signals=dict.fromkeys("yurw", named), limits={"watchdog_s": 20})
    with browser() as page, served(c, clock="host", realtime=Realtime(0, spin_us=0)) as running:

        def text(name):
            return page.find_element("id", name).get_attribute("textContent")

        def newest(stack, axis):
            script = f"return document.querySelector('#{stack} .plot')?.data?.[0].{axis}.at(-1) ?? 0"
            return page.execute_script(script)

        with scope() as server:
            page.get(server.url.partition("#")[0])
            until(lambda: "token is missing" in text("banner"))
            assert not page.find_element("id", "stop").is_enabled()
            page.get(server.url)
            until(lambda: text("state") == "armed" and newest("strips", "x"))
            before = newest("strips", "x")
            until(lambda: newest("strips", "x") > before and newest("histogram", "y"))

            field = page.find_element("css selector", "#fields input")
            field.send_keys("x\n")
            until(lambda: "is not a finite number" in text("refusal"))
            field.clear()
            field.send_keys("-2,5\n")
            until(lambda: abs(newest("strips", "y") + 2.5) + abs(newest("profiles", "y") + 5) < 0.1)
            assert text("name") == MARKUP and MARKUP in text("strips") and MARKUP in text("fields")
            assert not page.find_elements("tag name", "img")

            assert page.execute_script(NETWORK) == ["p", [[0, 1], [1, 2]], ["a", "b"]]

            page.find_element("id", "stop").click()
            until(lambda: text("state") == "safe" and "has ended" in text("banner"))
            assert text("reason") == "stopped: stopped on request"
            fetched = page.execute_script("return performance.getEntriesByType('resource').map(e => e.name)")
            assert all(name.startswith(server.url.partition("#")[0]) for name in fetched)
        until(lambda: text("state") == "unknown" and "does not answer" in text("banner"))
    assert running.finish().emulator.summary()["state"] == "safe"


def test_a_frozen_or_killed_scope_costs_the_loop_no_tick(tmp_path):
    with served(log=tmp_path / "log") as running:
        with subprocess.Popen([*LIGHT_COMMAND, "scope", "--json"], stdout=subprocess.PIPE) as process:
            try:
                address, _, token = json.loads(process.stdout.readline())["url"].partition("/#")
                port, headers = int(address.rpartition(":")[2]), {"Authorization": f"Bearer {token}"}
                process.send_signal(signal.SIGSTOP)
                pass_ticks(running.loop, 5000)
                frozen_until = running.loop.status()["ticks"]
                process.send_signal(signal.SIGCONT)
                until(lambda: ask(port, "/frame", **headers)[1]["status"]["ticks"] > frozen_until)
            finally:
                process.kill()
        pass_ticks(running.loop, 5000)
        assert running.loop.status()["state"] == "armed"
    log = running.finish().log
    assert np.array_equal(log.tick, np.arange(len(log))) and not log.missed.any()
    assert np.allclose(log.demand, follower().run(log.y), rtol=0, atol=1e-30)


@pytest.mark.realtime
@pytest.mark.parametrize("cpu", {min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))})
def test_every_thread_of_the_scope_keeps_off_the_loops_cpu(cpu):
    options = {"clock": "host", "limits": {"watchdog_s": 20}, "realtime": Realtime(0, cpu, spin_us=0)}
    allowed = os.sched_getaffinity(0)
    with served(follower(rate_hz=50), **options) as running:
        pass_ticks(running.loop, 1)
        with subprocess.Popen([*LIGHT_COMMAND, "scope", "--json"], stdout=subprocess.PIPE) as process:
            try:
                process.stdout.readline()
                threads = [int(path.name) for path in Path(f"/proc/{process.pid}/task").iterdir()]
                masks = [os.sched_getaffinity(thread) for thread in threads]
            finally:
                process.kill()
    assert len(masks) > 1 and all(mask == (allowed - {cpu} or allowed) for mask in masks)


def test_a_lost_sample_is_a_gap_in_strict_json():
    with served(
        duration=0.1, scenario=[Loss(start=0.05, direction="to_host")], limits={"watchdog_s": 20}
    ) as running:
        running.loop.wait()
        with scope() as server:
            _, shown = ask(server.port, "/frame?span=0.1", Authorization=f"Bearer {server.token}")
    y = shown["signals"]["panes"][0][0]
    assert y["values"][0] == 1 and y["values"][-1] is y["now"] is shown["status"]["y"][0] is None


def test_a_name_that_is_not_utf_8_still_gives_a_frame():
    with served(follower(name="caf\udce9")), scope() as server:
        _, shown = ask(server.port, "/frame", Authorization=f"Bearer {server.token}")
    assert shown["status"]["name"] == "caf\udce9"


def test_a_frame_has_the_operating_point():
    c = follower()
    y = c.signals["y"][0]
    with served(c.copy(notes={"operating_point": {"y": {y["name"]: 6.0}}})), scope() as server:
        _, shown = ask(server.port, "/frame", Authorization=f"Bearer {server.token}")
    assert shown["operating_point"] == [y | {"now": 6.0}]
