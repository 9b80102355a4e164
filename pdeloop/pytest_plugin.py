"""The pytest plugin: the fixture `hil_run` and its options.

Every pytest run loads this module once pdeloop is installed, in any project and under any version of pytest.
So it imports nothing more until a test asks for the fixture, and hooks into no test without `--pdeloop-port`.
"""

from __future__ import annotations

import itertools
import re
import sys
import zlib
from collections.abc import Callable, Generator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from hil.running.bench import Bench, BenchLog


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("pdeloop", "hardware-in-the-loop tests").addoption
    add("--pdeloop-port", metavar="URL", help="Run on this port instead of on the emulator.")
    add("--pdeloop-baud", metavar="N", type=int, help="The port's baud rate. Default: 1000000.")
    add(
        "--pdeloop-clock",
        choices=("lockstep", "host", "board"),
        help="Default: lockstep on the emulator, and host on a port.",
    )
    add("--pdeloop-output", metavar="DIR", help="Keep logs and plots here. Default: each test's tmp_path.")


def pytest_configure(config: pytest.Config) -> None:
    if config.getoption("pdeloop_port") == "":
        raise pytest.UsageError("--pdeloop-port is empty; name the port, or leave it out for the emulator")
    if config.getoption("pdeloop_port") and (config.getoption("numprocesses", 0) or 0) not in (0, 1):
        raise pytest.UsageError("--pdeloop-port serves one test at a time; leave out -n")
    if config.getoption("pdeloop_port"):
        config.pluginmanager.register(_on_port(), "pdeloop-port")


def _on_port() -> object:
    class OnPort:
        @pytest.hookimpl(wrapper=True)
        def pytest_runtest_call(self) -> Generator[None, object, object]:
            """A test that asks for what only the emulator knows is skipped from there on."""
            __tracebackhide__ = True
            try:
                return (yield)
            except Exception as error:
                trace = sys.modules.get("hil.criteria.trace")
                if isinstance(error, getattr(trace, "NeedsEmulator", ())):
                    raise pytest.skip.Exception(str(error), _use_item_location=True) from None
                raise

    return OnPort()


@pytest.fixture(scope="session")
def _pdeloop_bench(pytestconfig: pytest.Config) -> Bench:
    from hil.running.bench import Bench
    from pdeloop import Target  # noqa: F401 (It refuses clearly if the project hides a package of ours.)

    return Bench(*(pytestconfig.getoption(f"pdeloop_{key}") for key in ("port", "baud", "clock")))


@pytest.fixture
def hil_run(request: pytest.FixtureRequest, tmp_path: Path, _pdeloop_bench: Bench) -> Callable[..., BenchLog]:
    """`hil_run(target, scenario, duration=...)` closes the loop, and returns the log."""
    from hil.criteria.trace import NeedsEmulator

    folder, numbers = tmp_path, itertools.count(1)
    if output := request.config.getoption("pdeloop_output"):
        name = re.sub(r"[^\w.-]+", "_", request.node.name)[:60]
        unique = f"{name}-{zlib.crc32(request.node.nodeid.encode()):08x}"
        folder = request.config.invocation_params.dir / output / unique
        for stale in folder.glob("run[0-9]*-*.png"):  # of a failure in an earlier session
            stale.unlink()

    def run(target: Any, scenario: Any = None, **options: Any) -> BenchLog:
        __tracebackhide__ = True
        path = folder / f"run{next(numbers)}.pdlog"
        try:
            log = _pdeloop_bench.run(path, target, scenario, **options)
        except NeedsEmulator as error:
            pytest.skip(str(error))
        request.node.user_properties.append(("pdeloop_log", str(path)))
        return log

    return run
