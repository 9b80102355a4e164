"""What the loop measures before it arms, and what it then refuses."""

import re
import time
from contextlib import closing

import pytest

from firmware_bridge.errors import LinkError, MismatchError
from firmware_bridge.wire import survey
from firmware_bridge.wire.link import Link
from firmware_bridge.wire.messages import Kind, Type
from runtime.errors import InputError
from tests.support.scripted_rig import ScriptedRig, lag_controller, rigged, run_on

pytestmark = pytest.mark.realtime
BRIEFLY = {"clock": "board", "duration": 0.05, "limits": {"watchdog_s": 20}}


def design(margins=None, **keys):
    verdict = {"verdict": "stable"} | ({"margins": margins} if margins else {})
    return lag_controller(**{"rate_hz": 200, "latency_ticks": 20, **keys}).copy(verdict=verdict)


def refusal(rig, compensator, error, **options):
    with pytest.raises(error) as caught:
        run_on(rig, compensator, **BRIEFLY | options)
    assert not any(message.type in (Type.ARM, Type.COMMAND) for message in rig.heard)
    return str(caught.value)


@pytest.mark.parametrize(("batch_s", "rate_hz", "latency"), [(0.001, 1000, 1), (0.004096, 400, 2)])
def test_batches_that_back_to_back_pings_hide_are_refused(batch_s, rate_hz, latency):
    compensator = design(rate_hz=rate_hz, latency_ticks=latency)
    message = refusal(ScriptedRig(Kind.RIG, batch_s=batch_s), compensator, LinkError)
    assert int(re.search(r"set latency_ticks = (\d+)", message)[1]) > latency


@pytest.mark.parametrize(
    ("overloaded", "trip", "lasting"),
    [(False, (1e-4, 0.2), True), (True, (1e-4, 0.2), False), (True, (0.19, 0.2), True)],
)
def test_a_slow_round_trip_may_pass_only_if_the_pc_can_be_its_cause(monkeypatch, overloaded, trip, lasting):
    monkeypatch.setattr(survey, "_waited_s", time.monotonic if overloaded else float)
    monkeypatch.setattr(survey, "measure_round_trip", lambda *_: survey.RoundTrip(*trip))
    with pytest.raises(LinkError, match="set latency_ticks = 43") as caught:
        run_on(ScriptedRig(Kind.RIG), design(), **BRIEFLY)
    assert isinstance(caught.value, MismatchError) == lasting == ("overloaded" not in str(caught.value))


@pytest.mark.parametrize(
    ("overloaded", "doubt_hz", "error"), [(True, 9, LinkError), (True, 1, InputError), (False, 9, InputError)]
)
def test_a_rate_that_an_overloaded_pc_left_in_doubt_is_no_refusal(monkeypatch, overloaded, doubt_hz, error):
    monkeypatch.setattr(survey, "_waited_s", time.monotonic if overloaded else float)
    monkeypatch.setattr(survey, "measure_rate", lambda *_: survey.SampleRate(194, doubt_hz))
    assert ("overloaded" in refusal(ScriptedRig(Kind.RIG), design(), error)) == (error is LinkError)


def test_silence_is_not_taken_for_a_board_without_a_delay():
    rig = ScriptedRig(Kind.RIG, delay_us=1e6, ignore={Type.QUERY: 3, Type.PING: 3})
    with closing(rig), Link(rig.port) as link, pytest.raises(LinkError, match="no answer"):
        survey.declared_delay_s(link, 0.01)


@pytest.mark.parametrize("pace", [0.5, 0.9, 1.1])
def test_a_timer_that_is_plainly_wrong_is_refused_with_its_rate(pace):
    wide = design({"wave_speed": [0.3, 2.0]})
    message = refusal(ScriptedRig(Kind.RIG, pace=pace), wide, InputError, allow_unstable=True)
    assert float(re.search(r"set rate_hz = ([\d.]+)", message)[1]) == pytest.approx(200 * pace, rel=2e-3)


def test_a_slow_timer_counts_against_the_margin_for_faster_waves():
    margins = {"wave_speed": [0.9, 1.005]}
    assert "allows 199 to 204 Hz" in refusal(ScriptedRig(Kind.RIG, pace=0.988), design(margins), InputError)
    assert run_on(ScriptedRig(Kind.RIG, pace=1.012), design(margins), **BRIEFLY)["ok"]


def test_without_a_margin_a_resonator_passes_and_no_more():
    assert "not known" in refusal(ScriptedRig(Kind.RIG, pace=0.988), design({"wave_speed": None}), InputError)
    assert run_on(ScriptedRig(Kind.RIG, pace=0.995), design(), **BRIEFLY)["ok"]


def test_a_drift_is_reported():
    rig = ScriptedRig(Kind.RIG, pace=0.995)
    summary = run_on(rig, design({"wave_speed": [0.9, 1.1]}), **BRIEFLY | {"duration": 2})
    assert summary["clock_drift"] == pytest.approx(-0.005, abs=5e-4)


@pytest.mark.parametrize(
    ("margins", "borne_us", "beyond_us"), [({"delay_s": 0.01}, 10_000, 10_100), (None, 2400, 2600)]
)
def test_a_declared_delay_must_be_within_the_margin(margins, borne_us, beyond_us):
    message = refusal(ScriptedRig(Kind.RIG, delay_us=beyond_us), design(margins), InputError, clock="host")
    assert f"set delay_s = {beyond_us / 1e6} in [uncertainty]" in message
    for delay_us, allowed in ((borne_us, False), (beyond_us, True)):
        options = BRIEFLY | {"clock": "host", "allow_unstable": allowed}
        summary = run_on(ScriptedRig(Kind.RIG, delay_us=delay_us), design(margins), **options)
        assert summary["measured"]["converter_delay_s"] == delay_us / 1e6


def test_a_declaration_that_is_no_delay_is_refused():
    assert "fix its firmware" in refusal(ScriptedRig(Kind.RIG, delay_us=float("nan")), design(), LinkError)


def test_a_swap_is_held_against_what_was_measured():
    options = BRIEFLY | {"clock": "host", "duration": 60}
    with rigged(design({"delay_s": 0.01}), ScriptedRig(Kind.RIG, delay_us=5000), **options) as loop, loop:
        with pytest.raises(InputError, match="known to bear only 1 ms"):
            loop.swap(design({"delay_s": 0.001}))
        assert loop.swaps == 0
