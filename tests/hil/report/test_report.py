import base64
import json
import re
import time

import numpy as np
import pytest
from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

import hil
import pdeloop
from hil.report.profile import estimated_profile
from hil.report.tables import outcome
from hil.scenarios import Bias, Loss
from runtime import InputError
from runtime.compensator.kernels._stepper import Schedule
from runtime.compensator.tracking import Tracking
from runtime.log.layout import Flag
from runtime.log.replay import feed
from runtime.log.writer import LogWriter
from tests.support.browser import browser
from tests.support.long_log import write_long_log
from tests.support.scripted_rig import ScriptedRig, rigged
from tests.support.small_loop import small_compensator

MARKUP = "</script><img src=x onerror=document.title=1><b>"


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    spec = hil.Target("coupled4").spec.with_(
        name="<script>", signals={"y": [MARKUP, "right [m]"]}, loop={"rate_hz": 100, "states": 34}
    )
    path = tmp_path_factory.mktemp("run") / "a.pdlog"
    return hil.run(
        spec, clock="lockstep", duration=5, log=path, scenario=[Loss(probability=0.02)], thread=True
    ).log


def reported(tmp_path, *logs):
    hil.write_report(logs, tmp_path / "report.html")
    html = (tmp_path / "report.html").read_text()
    return html, json.loads(re.search(r'id="data">(.*?)</script>', html)[1])


def unpack(text):
    return np.frombuffer(base64.b64decode(text))


def timed(records):
    records["wakeup_us"], records["round_trip_us"] = 1 + records["tick"] % 100, 80


def test_the_page_draws_offline_zooms_together_and_keeps_names_as_text(log, tmp_path, cli):
    write_long_log(tmp_path / "b.pdlog", log, 700, timed)
    assert cli("report", log.file.path, "b.pdlog", "-o", "both.html").returncode == 0
    with browser() as page:
        page.get((tmp_path / "both.html").as_uri())
        WebDriverWait(page, 60).until(lambda _: page.execute_script("return document.body.dataset.drawn"))
        assert page.title == "<script> against <script>: pdeloop report"
        assert [name.text for name in page.find_elements(By.CSS_SELECTOR, "h1 span")] == ["<script>"] * 2
        assert page.find_element(By.CSS_SELECTOR, "#signals h3").text.startswith(MARKUP)
        assert not page.find_elements(By.CSS_SELECTOR, "img")
        assert len(page.find_elements(By.CSS_SELECTOR, "#profiles .hm")) == 8
        assert len(page.find_elements(By.CSS_SELECTOR, "#histograms .barlayer")) == 2
        assert page.find_element(By.CSS_SELECTOR, "#ticks-table .differs").text == "ticks 500 700"

        first = page.find_element(By.CSS_SELECTOR, "#signals .nsewdrag")
        page.execute_script("arguments[0].scrollIntoView({block: 'center'})", first)
        ActionChains(page).click_and_hold(first).move_by_offset(50, 0).move_by_offset(
            50, 0
        ).release().perform()
        span = "const [a, b] = linked.at(-1).layout.xaxis.range; return b - a"
        WebDriverWait(page, 30).until(lambda _: page.execute_script(span) < 1)
        assert page.execute_script("return performance.getEntriesByType('resource').length") == 0
        assert [entry for entry in page.get_log("browser") if entry["level"] == "SEVERE"] == []


def test_thinning_hides_no_spike_and_no_missed_tick(log, tmp_path):
    def spikes(records):
        timed(records)
        records["flags"] = (records["tick"] == 77_777) * int(Flag.MISSED)
        records["y"][records["tick"] == 123_457, 1] = 1e6
        records["u"][records["tick"] == 200_001, 0] = -1e6
        records["wakeup_us"][records["tick"] == 5] = 2e4

    html, data = reported(tmp_path, write_long_log(tmp_path / "long.pdlog", log, 250_000, spikes))
    curves = {pane["name"]: pane["curves"][0] for pane in data["panes"]}
    for name, tick, value in (("right", 123_457, 1e6), ("u1", 200_001, -1e6), ("wake-up lateness", 5, 2e4)):
        t, values = unpack(curves[name]["t"]), unpack(curves[name]["values"])
        assert len(t) < 25_000
        assert t[values == value].tolist() == [tick / 100]
    assert unpack(data["marks"][0]["missed"]).tolist() == [777.77]
    assert sum(data["histograms"][0]["series"][0]["counts"]) == 250_000
    p50, p99 = map(float, re.search(r"lateness, p50.*?<td>([\d.]+) / ([\d.]+)", html, re.S).groups())
    assert 50 <= p50 <= 51 * 1.012 and 99 <= p99 <= 100 * 1.012
    assert len(html.encode()) < 10e6


def test_the_profile_from_short_windows_is_that_of_the_whole_replay(log, tmp_path):
    file = hil.LogFile(write_long_log(tmp_path / "long.pdlog", log, 600_000))
    t, z, w, _ = estimated_profile(file)
    c = file.compensator()
    feed(c, file.read(0, round(t[20] * 100)).records)
    places, whole, _ = c.estimate()
    np.testing.assert_allclose(w[20, :, 0], np.interp(z, places, whole[:, 0]), atol=1e-4 * abs(whole).max())


def test_logs_without_an_end_ticks_a_profile_or_finite_values_still_report(log, tmp_path):
    def wild(records):
        records["y"][::3], records["u"][1::3], records["demand"][7] = 1e306, np.nan, np.inf

    html, data = reported(tmp_path, write_long_log(tmp_path / "wild.pdlog", log, 300, wild))
    assert "no end on record" in html and "not finite" in data["marks"][0]
    assert reported(tmp_path, write_long_log(tmp_path / "empty.pdlog", log, 0))[1]["profiles"] == []
    hil.run(small_compensator(), clock="lockstep", duration=0.1, log=tmp_path / "pid.pdlog", thread=True)
    html, data = reported(tmp_path, tmp_path / "pid.pdlog")
    assert "Run: done" in html and "no verdict" in html and data["profiles"] == []


def test_trips_and_swaps_head_the_page(tmp_path):
    stable, unstable = (small_compensator(verdict={"verdict": word}) for word in ("stable", "unstable"))
    faults = [Bias(value=30, start=0.05, end=0.06)]
    options = {"clock": "lockstep", "thread": True, "log": tmp_path / "a.pdlog", "limits": {"y_max": 5}}
    file = hil.run(stable, duration=0.1, scenario=faults, **options).log.file
    assert list(outcome(file)) == ["Run", "Stability"]
    file = hil.run(stable, duration=0.1, scenario=faults, stay=True, **options).log.file
    file.summary.update(ok=True, stop_reason="stopped")
    assert outcome(file)["Trips"]["sentence"].startswith("It was y_out_of_range, at 0.05 s")

    writer = LogWriter(tmp_path / "b.pdlog", file.header, stable.to_bytes())
    writer.open()
    for tick in range(1, 10):
        writer.swap({"kind": "swap", "tick": tick, "t": tick}, (unstable if tick == 7 else stable).to_bytes())
    writer.close()
    bars = outcome(hil.LogFile(tmp_path / "b.pdlog"))
    assert len(bars) == 7 and bars["Stability after swap 7, at 7 s"]["kind"] == "bad"
    assert bars["Stability at first"]["kind"] == bars["Stability after swap 9, at 9 s"]["kind"] == "good"


def test_the_page_says_what_the_signals_deviate_from(log, tmp_path):
    about = small_compensator(notes={"operating_point": {"y": {"<b>": 6.0}}})
    own = hil.run(about, duration=0.01, clock="lockstep", thread=True, log=tmp_path / "about.pdlog").log
    assert "deviations from the operating point: &lt;b&gt; = 6." in reported(tmp_path, own.file.path)[0]
    assert "deviations from the" not in reported(tmp_path, log.file.path)[0]


def test_an_unmeasured_output_is_drawn_if_an_emulator_ran(tmp_path):
    spec = pdeloop.loads("""
        signals = { w = ["v"], xi = ["level [m]"], u = ["u"] }
        reference = { outputs = ["level"], value = 1 }
        loop.rate_hz = 100
        [plant]
        Lambda = [-10]
        boundary = ["v(0) = u"]
        ode = ["level' = v(1) - level"]
        sensor = ["v(1)"]
        """)
    signals = spec.signals.as_dict() | {"r": [{"name": "level", "unit": "m"}]}
    c = pdeloop.Compensator.from_arrays([], [], [], [[0]], rate_hz=100, latency_ticks=1, **spec.identity)
    c = c.copy(
        signals=signals, tracking=Tracking(np.eye(1), np.zeros((1, 3)), 0.0), schedule=Schedule([0], [[1]])
    )
    options = {"clock": "lockstep", "duration": 2, "thread": True}
    result = hil.run(c, log=tmp_path / "a.pdlog", **options)
    assert "emulated" not in result.summary and "emulated" not in result.log.summary
    html, data = reported(tmp_path, tmp_path / "a.pdlog")
    (curve,) = (curve for pane in data["panes"] for curve in pane["curves"] if curve["role"] == "emulated")
    t = unpack(curve["t"])
    assert unpack(curve["values"]) == pytest.approx(1 - np.exp(-np.maximum(t - 0.11, 0)), abs=0.002)
    assert t[-1] > 1.98 and "Only the set point" not in html

    rotated = hil.run(c, log=tmp_path / "b.pdlog", log_quota=1e6, **options).log.file.path
    assert "Only the set point is shown for level" in reported(tmp_path, rotated)[0]


def test_a_column_of_a_log_by_its_name(log):
    assert np.array_equal(log["right"], log.y[:, 1], equal_nan=True) and log["y"].shape == (500, 2)
    for name, column in log.to_pandas().items():
        assert np.array_equal(log[name], column, equal_nan=True)
    for wrong in ("left", 0, slice(5), np.arange(3)):
        with pytest.raises(InputError, match=r"has no column .*use one of t, tick, .*right"):
            log[wrong]


def test_a_report_never_replaces_its_log(log):
    with pytest.raises(InputError, match="is an input"):
        hil.write_report([log.file.path], log.file.path)
    with pytest.raises(InputError, match=r"end it in \.html"):
        hil.write_report([log.file.path], log.file.path.with_suffix(".toml"))


@pytest.mark.realtime
def test_the_round_trip_is_the_summarys_though_samples_came_too_late_for_their_records(tmp_path):
    def stall(rig):
        time.sleep(0.08)

    settings = {"clock": "host", "duration": 0.5, "limits": {"watchdog_s": 20}, "check_speed": False}
    with rigged(None, ScriptedRig(at={100: stall}), log=tmp_path / "a.pdlog", **settings) as loop, loop:
        loop.wait()
    times = loop.close()["round_trip_us"]
    assert times["max"] > 70_000
    assert (
        " / ".join(f"{value:.4g}" for value in times.values()) in reported(tmp_path, tmp_path / "a.pdlog")[0]
    )
