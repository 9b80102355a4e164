"""The bundle and its installer, with the wheels left out for speed."""

import json
import os
import subprocess
import sys
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from hil.deployment import on_target, service, wheels
from hil.deployment.bundle import write_bundle
from hil.deployment.installer import checks, command, release, site
from hil.targets import Target
from runtime.errors import InputError
from runtime.log.layout import record_dtype
from runtime.log.writer import LogWriter, series
from tests.support import units

GATHER = wheels.gather


@cache
def compensator():
    return Target("paper", 100).compensator.copy(verdict={"verdict": "stable"})


def files(folder):
    return {
        path: path.is_file() and not path.is_symlink() and path.read_bytes() for path in folder.rglob("*")
    }


@pytest.fixture(autouse=True)
def without_wheels(monkeypatch):
    monkeypatch.setattr(wheels, "gather", lambda scope: [])
    for module in (site, release):
        monkeypatch.setattr(module, "rehearse", lambda *args, **options: None)


@pytest.fixture
def bundle(tmp_path):
    def write(folder="bundle", target=None, **choices):
        write_bundle(target or compensator(), tmp_path / folder, **{"name": "rig", **choices})
        return tmp_path / folder

    return write


@pytest.fixture
def root(tmp_path):
    (tmp_path / "root").mkdir()
    return tmp_path / "root"


def install(bundle, root, action="install"):
    return command.main(bundle, action, "--root", str(root))


def unit_in(root):
    return root / "etc/systemd/system/pdeloop-rig.service"


@pytest.mark.parametrize(
    "choice",
    [
        {"name": "../x"}, {"name": ""}, {"name": "a\n"}, {"user": "root"}, {"user": "0"}, {"group": "a b"},
        {"port": "ttyUSB0"}, {"port": "/tmp/a\nb"}, {"port": "/dev/tty*"}, {"port": '/dev/a"b'},
        {"port": "socket://rig"}, {"usb": "403:6001"}, {"usb": '0403:6001:a"b'}, {"clock": "lockstep"},
        {"usb": "0403:6001", "port": "/dev/ttyS0"}, {"cpu": -1}, {"priority": 100}, {"baud": 0},
        {"log_quota": float("nan")}, {"log_quota": 0.2}, {"spin_us": float("nan")},
    ],
    ids=str,
)  # fmt: skip
def test_a_bad_option_is_refused_by_name_and_nothing_is_written(bundle, tmp_path, choice):
    with pytest.raises(InputError, match=f"^--{next(iter(choice)).replace('_', '-')}: "):
        bundle(**choice)
    assert not files(tmp_path)


@pytest.mark.parametrize("verdict", [None, {"verdict": "matched_only"}, {"verdict": "unstable"}])
def test_only_a_stable_compensator_goes_to_a_port_unasked(bundle, verdict):
    risky = compensator().copy(verdict=verdict)
    for where in ({"port": "/dev/ttyS0"}, {"usb": "0403:6001"}):
        with pytest.raises(InputError, match="--allow-unstable"):
            bundle(target=risky, **where)
    allowed = bundle(target=risky, port="/dev/ttyS0", allow_unstable=True)
    assert "--allow-unstable" in units.exec_start(allowed / "pdeloop-rig.service")
    assert "--allow-unstable" not in units.exec_start(bundle(target=risky) / "pdeloop-rig.service")


def test_only_an_untouched_bundle_is_replaced(bundle, tmp_path):
    written = files(bundle())
    assert files(bundle(cpu=0)) != written and files(bundle()) == written
    with pytest.raises(InputError, match="holds the target"):
        bundle(target=tmp_path / "bundle/compensator.npz")
    for folder, file in [("a", "notes"), ("b", "pdeloop-rig.service"), ("c", "wheels/mine.whl")]:
        (bundle(folder) / file).write_text("mine")
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis/bundle.json").write_text("[]")
    before = files(tmp_path)
    for folder in ("a", "b", "c", "thesis", "a/notes", "a/notes/below"):
        with pytest.raises(InputError):
            bundle(folder)
    assert files(tmp_path) == before


def test_names_and_paths_stay_text(bundle, root):
    port = '/srv/a "/b" $HOME %n \\ é;'
    odd = compensator().copy(name="x %n\nExecStartPre=/bin/false \\")
    assert install(bundle(target=odd, port=port), root) == 0
    units.verify(unit_in(root))
    assert "ExecStartPre" not in units.settings(unit_in(root))
    assert f"--port={port}" in units.exec_start(unit_in(root))


@pytest.mark.parametrize(
    ("where", "match", "opened"),
    [
        (
            {"usb": "1A86:7523:A 1"},
            '=="1a86", ATTRS{idProduct}=="7523", ATTRS{serial}=="A 1"',
            "/dev/pdeloop-rig",
        ),
        ({"port": "/dev/ttyS0"}, 'KERNEL=="ttyS0"', "/dev/ttyS0"),
        ({"port": "/dev/serial/by-id/usb-x"}, 'SYMLINK=="serial/by-id/usb-x"', "/dev/serial/by-id/usb-x"),
    ],
)
def test_the_rule_matches_the_port_that_the_unit_opens(bundle, where, match, opened):
    folder = bundle(**where)
    rules = [line for line in (folder / "70-pdeloop-rig.rules").read_text().splitlines() if '"tty"' in line]
    assert len(rules) == 2 and all(match in rule for rule in rules)
    assert 'SYMLINK+="pdeloop-rig"' in rules[0] and "ID_MM_DEVICE_IGNORE" in rules[0]
    assert f"--port={opened}" in units.exec_start(folder / "pdeloop-rig.service")


def test_a_damaged_bundle_changes_nothing(bundle, root, capsys):
    folder = bundle()
    for name in checks.read_sums(folder):
        whole = (folder / name).read_bytes()
        (folder / name).write_bytes(whole + b" ")
        assert install(folder, root) == 2 and name in capsys.readouterr().err
        (folder / name).write_bytes(whole)
    assert not files(root)


@pytest.mark.parametrize("needs", [{"abi": "cpython-311-riscv64-linux-musl"}, {"glibc": (99, 0)}])
def test_another_kind_of_pc_is_refused(bundle, root, monkeypatch, capsys, needs):
    ours = wheels.machine([])
    monkeypatch.setattr(wheels, "machine", lambda contents: ours | needs)
    assert install(bundle(), root) == 2 and not files(root)
    assert "a machine like this one" in capsys.readouterr().err


def test_the_script_refuses_another_python(bundle, root):
    script = ["/bin/sh", bundle() / "install", "--root", root]
    done = subprocess.run(script, env={"PYTHON": "/bin/false"}, capture_output=True, text=True)
    assert done.returncode == 2 and "needs Python 3." in done.stderr and not files(root)


def test_a_release_that_does_not_load_leaves_the_old_one(bundle, root, monkeypatch, capsys):
    install(bundle("old"), root)
    before, new = files(root), bundle("new", cpu=0)
    monkeypatch.undo()
    assert install(new, root) == 2 and "No module named 'hil'" in capsys.readouterr().err
    assert files(root) == before


@pytest.mark.parametrize("step", range(4))
def test_an_upgrade_that_is_cut_short_leaves_a_whole_release(bundle, root, monkeypatch, step):
    old, new = bundle("old"), bundle("new", cpu=0)
    install(old, root)
    first, put, steps = unit_in(root).read_text(), site.put, iter(range(99))

    def failing(*arguments):
        if next(steps) == step:
            raise OSError("No space left on device")
        put(*arguments)

    monkeypatch.setattr(site, "put", failing)
    assert install(new, root) == 1
    assert release.is_sound(Path(units.exec_start(unit_in(root))[0]).parents[1])
    assert install(new, root) == 0 and "--cpu=0" in units.exec_start(unit_in(root))
    assert install(new, root, "rollback") == 0 and unit_in(root).read_text() == first


def test_two_releases_are_kept_and_removal_leaves_only_the_logs(bundle, root):
    assert install(bundle(), root) == 0 and install(bundle(), root, "rollback") == 2
    log = root / "var/log/pdeloop-rig/run-000001.pdlog"
    log.write_text("ticks")
    for priority in (1, 2):
        install(bundle(priority=priority), root)
    assert len(list((root / "opt/pdeloop/rig/releases").iterdir())) == 2
    for priority in ("1", "2"):
        assert install(bundle(), root, "rollback") == 0
        assert units.settings(unit_in(root))["LimitRTPRIO"] == priority
    assert install(root / "opt/pdeloop/rig/current", root, "remove") == 0
    assert [path for path in root.rglob("*") if not path.is_dir()] == [log]


def test_an_installed_release_says_what_it_cannot_do(bundle, root, monkeypatch, capsys):
    install(bundle(), root)
    assert install(next(root.glob("opt/pdeloop/*/current")), root) == 2
    assert "is an installed release" in capsys.readouterr().err
    monkeypatch.setattr(on_target.cli, "main", lambda: __import__("left_out"))
    monkeypatch.setattr(sys, "argv", ["pdeloop", "export", "--json"])
    with pytest.raises(SystemExit):
        on_target.command("socket")
    assert "needs left_out" in json.loads(capsys.readouterr().out)["error"]


def test_what_a_live_installation_would_ask_of_the_system(bundle, root, monkeypatch):
    asked = []
    monkeypatch.setattr(site.Site, "system", lambda self, *words: asked.append(" ".join(words)))
    install(bundle(user="no-such-user", group="no-such-group"), root)
    expected = ["groupadd", "useradd", "daemon-reload", "enable", "stop", "--reload", "trigger", "start"]
    assert all(word in line for word, line in zip(expected, asked, strict=True))


def test_the_scope_adds_its_wheels():
    assert "plotly" in {wheel.name for wheel in GATHER(scope=True)}


def test_the_watchdog_is_fed_only_when_the_loop_has_ticked(monkeypatch):
    sent, counts = [], [0, 0, 5, 5, 5, 9]
    status = {"state": "idle", "reason": None, "log": None, "missed": 0, "trips": 0}
    loop = SimpleNamespace(
        wait=lambda _: not counts,
        status=lambda: status | {"ticks": counts.pop(0) if counts else 9},
        grants={},
        out_of_reach=list,
    )
    monkeypatch.setattr(service, "notify", lambda *lines: sent.extend((len(counts), line) for line in lines))
    service.watch(loop)
    sent = [(left, line) for left, line in sent if not line.startswith("STATUS=")]
    assert sent == [(3, "READY=1"), (3, "WATCHDOG=1"), (0, "WATCHDOG=1"), (0, "STOPPING=1")]


def test_the_quota_holds_across_restarts(tmp_path):
    path, quota = tmp_path / "run.pdlog", 200_000
    for ticks in np.random.default_rng(0).choice([0, 10, 3000], 40):
        writer = LogWriter(path, {}, bytes(5000), quota)
        writer.open()
        writer.ticks(0, np.zeros(ticks, record_dtype(2, 2, 0)))
        writer.close()
        assert sum(map(os.path.getsize, series(path))) <= quota and series(path)[-1] == writer.path
    assert series(path)[0].name != "run-000001.pdlog"


def test_the_command_refuses_in_json(cli):
    done = cli("deploy", "paper", "--user", "root", "--json")
    assert done.returncode == 2 and "without root" in json.loads(done.stdout)["error"]
