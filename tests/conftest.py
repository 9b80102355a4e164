"""Fixtures that every test folder shares."""

import gc
import os
import subprocess
import sys
import tempfile

import pytest

# Tests run side by side, and BLAS threads would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(50_000)  # with SciPy and Matplotlib loaded, a full collection is slow

NUMERICS = (
    "tests/offline_design/",
    "tests/hil/fmi/",
    *(
        f"tests/end_to_end/test_{name}.py"
        for name in ("gallery", "published", "realisations", "verdict_against_simulation")
    ),
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(NUMERICS) and not item.get_closest_marker("realtime"):
            item.add_marker("numerics")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """With PDELOOP_ALL_TESTS set, as in CI, a test that skips has failed."""
    report = yield
    if report.skipped and os.environ.get("PDELOOP_ALL_TESTS"):
        report.outcome, report.longrepr = "failed", f"no test may be left out here: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def control_folder(monkeypatch):
    """Keeps a test from reaching any loop but its own. The path is short, as a socket's must be."""
    with tempfile.TemporaryDirectory(prefix="pdl") as folder:
        monkeypatch.setenv("PDELOOP_CONTROL_DIR", folder)
        yield folder


@pytest.fixture
def cli(tmp_path):
    """Run `pdeloop ARGS` in a scratch folder, and return the finished process."""

    def run(*args, timeout=240, **options):
        command = [sys.executable, "-m", "hil", *map(str, args)]
        return subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, timeout=timeout, **options
        )

    return run
