"""Real firmware on the host port, with a timer that is off."""

import re

import pytest

import pdeloop
from firmware_bridge.conformance.checks import check
from firmware_bridge.errors import LinkError
from firmware_bridge.wire.link import Link
from hil.boards.firmware import Options, write_firmware
from runtime.errors import InputError
from tests.support.boards import make, running, small_loop

pytestmark = pytest.mark.realtime


@pytest.fixture(scope="module")
def firmware(tmp_path_factory):
    """Its timer runs at the FACTOR in its environment."""
    folder = tmp_path_factory.mktemp("timer")
    write_firmware(small_loop(latency_ticks=10), folder, Options("io", "host"))
    (source,) = folder.rglob("posix.c")
    text, count = re.subn(
        r"return \(uint32_t\)\((.*now\.tv_nsec / 1000)\);",
        r'return (uint32_t)(uint64_t)(atof(getenv("FACTOR")) * (double)(\1));',
        source.read_text(),
    )
    assert count == 1
    source.write_text(text)
    make(folder, "SANITIZE=")
    return folder


@pytest.mark.parametrize(
    ("factor", "result"), [(0.5, "failed"), (0.99, "failed"), (0.995, "passed"), (1.01, "failed")]
)
def test_the_check_fails_a_timer_that_is_one_percent_off(firmware, factor, result):
    with running(firmware, FACTOR=str(factor)) as board, Link(board.port) as link:
        outcome = next(one for one in check(link, slack_s=10) if one.name == "board clock")
    assert outcome.result == result, outcome.detail
    assert float(re.search(r"([\d.]+) Hz", outcome.detail)[1]) == pytest.approx(100 * factor, rel=2e-3)


def test_the_advised_rate_runs_on_the_same_firmware(firmware):
    def run(rate_hz):
        compensator = small_loop(rate_hz, latency_ticks=10)
        options = {"clock": "board", "duration": 0.1, "allow_unstable": True}
        return pdeloop.run(compensator, port=board.port, **options).summary

    with running(firmware, FACTOR="0.9") as board:
        with pytest.raises(InputError, match="not armed") as caught:
            run(100)
        summary = run(float(re.search(r"set rate_hz = ([\d.]+)", str(caught.value))[1]))
        assert summary["ok"] and abs(summary["clock_drift"]) < 3e-3
        with pytest.raises(LinkError, match="built for 100 Hz and the controller for 80 Hz"):
            run(80)
