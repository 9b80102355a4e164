"""A real bundle, installed under a temporary root and started as its unit says. No systemd runs."""

import grp
import json
import os
import pwd
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from hil.deployment.bundle import write_bundle
from hil.emulator.serving.process import EmulatorProcess
from hil.targets import Target
from runtime.log.reader import read_log
from runtime.log.writer import series
from tests.support import units

pytestmark = pytest.mark.realtime

AS_ROOT = os.geteuid() == 0
# Not "nobody", about which systemd warns.
USER = pwd.getpwnam("daemon") if AS_ROOT else pwd.getpwuid(os.geteuid())
ACCOUNT = {"user": USER.pw_name, "group": grp.getgrgid(USER.pw_gid).gr_name}
SETPRIV = [shutil.which("setpriv"), f"--reuid={USER.pw_uid}", f"--regid={USER.pw_gid}", "--clear-groups"]
WITHOUT_ROOT = [*SETPRIV, "--no-new-privs"] if AS_ROOT else []


class Lab:
    """A PC whose PATH holds no compiler and no pip: nothing but Python."""

    def __init__(self, folder):
        self.folder, self.root = folder, folder / "root 100%"
        self.root.mkdir(0o755)
        (folder / "bin").mkdir()
        (folder / "bin/python3").symlink_to(os.path.realpath(sys.executable))
        self.environment = {"PATH": str(folder / "bin")}
        self.unit = self.root / "etc/systemd/system/pdeloop-rig.service"
        self.log = self.root / "var/log/pdeloop-rig/run.pdlog"

    def call(self, *command):
        return subprocess.run(command, env=self.environment, cwd="/", capture_output=True, text=True)

    def install(self, bundle, action):
        return self.call("/bin/sh", bundle / "install", action, "--root", self.root)

    def pdeloop(self, *arguments):
        return self.call(*WITHOUT_ROOT, self.root / "usr/local/bin/pdeloop-rig", *arguments)

    def logs(self):
        return {path.name: path.read_bytes() for path in series(self.log)}

    @contextmanager
    def service(self, prefix=WITHOUT_ROOT):
        address = self.folder / "notify"
        address.unlink(missing_ok=True)
        environment = self.environment | {"NOTIFY_SOCKET": str(address), "OPENBLAS_NUM_THREADS": "1"}
        with (
            units.NotifySocket(address) as systemd,
            subprocess.Popen([*prefix, *units.exec_start(self.unit)], env=environment, cwd="/") as process,
        ):
            try:
                systemd.until("READY=1")
                yield process, systemd
            finally:
                process.kill()


@pytest.fixture(scope="module")
def compensator():
    """Slow and patient, so that a stall of the test machine is no trip."""
    made = Target("paper", 100).compensator
    return made.copy(limits=made.limits | {"watchdog_s": 20.0, "max_consecutive_missed": 2000})


@pytest.fixture(scope="module")
def lab(compensator):
    # pytest's own folders are closed to other users.
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)  # noqa: PTH101
        lab = Lab(Path(folder))
        write_bundle(compensator, lab.folder / "first", name="rig", priority=0, **ACCOUNT)
        done = lab.install(lab.folder / "first", "install")
        assert done.returncode == 0, done.stderr
        yield lab


def test_the_wheels_are_valid_and_only_those_that_running_needs(lab, tmp_path):
    wheels = {path.name.split("-")[0]: path for path in (lab.folder / "first/wheels").iterdir()}
    assert {"pdeloop", "numpy", "pyserial"} <= wheels.keys()
    assert not {"scipy", "matplotlib", "plotly", "cython", "pip"} & wheels.keys()
    for name in ("pdeloop", "pydantic_core"):  # unpacking checks every file against RECORD
        subprocess.run([sys.executable, "-m", "wheel", "unpack", "-d", tmp_path, wheels[name]], check=True)
    refused = lab.pdeloop("design", "paper", "-o", "/dev/null/x.npz")
    assert refused.returncode == 2 and "Traceback" not in refused.stderr


def test_it_runs_without_root_waits_to_be_armed_and_stops_safely(lab):
    units.verify(lab.unit)
    assert units.settings(lab.unit)["User"] == USER.pw_name
    with lab.service() as (process, systemd):
        assert Path(f"/proc/{process.pid}").stat().st_uid == USER.pw_uid != 0
        assert str(lab.root) in Path(f"/proc/{process.pid}/maps").read_text()
        assert systemd.until("STATUS=").startswith("STATUS=idle")
        assert json.loads(lab.pdeloop("control", "arm", "--json").stdout)["state"] == "armed"
        systemd.until("STATUS=armed")
        systemd.until("WATCHDOG=1")
        refused = lab.install(lab.folder / "first", "remove")
        assert refused.returncode == 2 and "is armed" in refused.stderr
        process.terminate()
        systemd.until("STOPPING=1")
        assert process.wait(60) == 0
    log = read_log(series(lab.log)[-1])
    assert not log.armed[0] and abs(log.u[log.armed]).max() > 0
    assert log.summary["ok"] and log.summary["plant_side"]["state"] == "safe"


def test_an_upgrade_a_pulled_cable_and_a_rollback(lab, compensator):
    first, second, port = lab.folder / "first", lab.folder / "second", lab.folder / "a \"$port\" %n 'x' \\"
    lab.log.with_name("run-000900.pdlog").write_bytes(b"an earlier run")
    logs, unit = lab.logs(), lab.unit.read_text()
    write_bundle(
        compensator,
        second,
        name="rig",
        priority=0,
        port=str(port),
        arm_on_start=True,
        allow_unstable=True,
        **ACCOUNT,
    )
    assert "upgraded" in lab.install(second, "upgrade").stdout
    assert lab.logs() == logs
    units.verify(lab.unit)

    def plug_in():
        emulator = EmulatorProcess(compensator, thread=True)
        port.unlink(missing_ok=True)
        port.symlink_to(emulator.port)
        return emulator

    # The pseudo-terminal is this user's, and so the service is too.
    with plug_in(), lab.service(prefix=[]) as (process, systemd):
        systemd.until("STATUS=armed")
        process.terminate()
        assert process.wait(60) == 0
    with plug_in() as emulator, lab.service(prefix=[]) as (process, systemd):
        systemd.until("STATUS=armed")
        emulator.finish()
        assert process.wait(60) == 1
    for _ in range(2):  # an orderly stop while idle does not lift the wait
        with plug_in(), lab.service(prefix=[]) as (process, systemd):
            systemd.until("WATCHDOG=1")
            process.terminate()
            assert process.wait(60) == 0
        assert not read_log(series(lab.log)[-1]).armed.any()

    logs = lab.logs()
    shutil.rmtree(second)
    assert "rolled back" in lab.install(lab.root / "opt/pdeloop/rig/current", "rollback").stdout
    assert (lab.unit.read_text(), lab.logs()) == (unit, logs)
    assert "already installed" in lab.install(first, "install").stdout
