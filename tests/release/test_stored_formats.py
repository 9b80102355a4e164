"""Files that earlier releases wrote still open, whole. The JSON files have what each made of them."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import hil
import offline_design
from runtime import Compensator
from tests.release import offered


@pytest.fixture(params=sorted(Path(__file__).parents[1].glob("stored/v*")), ids=lambda folder: folder.name)
def stored(request):
    return request.param, json.loads((request.param / "expected.json").read_text())


def test_the_plant_file_means_the_same(stored):
    folder, expected = stored
    gains = offline_design.design(offline_design.load(folder / "plant.toml"))
    assert gains.K_xi.item() == pytest.approx(expected["plant"]["K_xi"], rel=1e-4)


@pytest.mark.parametrize("name", ["state_space", "delay_line"])
def test_a_compensator_file_gives_the_same_u_and_still_has_its_plant(stored, name):
    folder, expected = stored
    c = Compensator.load(folder / f"{name}.npz")
    u = c.run(0.1 * np.sin(np.arange(40) / 3))[[1, 10, 39], 0]
    np.testing.assert_allclose(u, expected[name]["u"], rtol=0, atol=1e-13)
    assert (c.verdict["verdict"], c.signals["y"]) == (
        expected[name]["verdict"],
        [{"name": "level", "unit": "m"}],
    )
    assert hil.Target(c).spec.plant.speeds(np.array([0.75]))[0, 0] == pytest.approx(2.2, abs=1e-13)


def test_the_log_opens_whole_and_replays(stored):
    folder, expected = stored
    log = hil.read_log(folder / "run.pdlog")
    assert {"ticks": len(log), "lost": log.lost.sum(), "last_u": log.u[-1].item()} == expected["log"]
    assert (log.summary["stop_reason"], log.events[0]["kind"]) == ("done", "armed")
    replayed = offered.printed("replay", folder / "run.pdlog", "--tolerance", 1e-12)
    assert (replayed["ok"], replayed["compared_ticks"]) == (True, len(log))


def beside(stored, name):
    return json.loads((stored[0] / f"{name}.json").read_text())


def has_avx2_and_fma():
    cpu = Path("/proc/cpuinfo")
    return cpu.exists() and {"avx2", "fma"} <= set(cpu.read_text().split())


def test_the_delay_line_log_opens_whole_and_replays(stored):
    log = hil.read_log(stored[0] / "delay_line.pdlog")
    found = {"ticks": len(log), "lost": log.lost.sum(), "sum_u": pytest.approx(log.u.sum(), rel=1e-12)}
    assert (log.compensator.realisation, found) == ("delay_line", beside(stored, "delay_line_log"))
    replayed = offered.printed("replay", stored[0] / "delay_line.pdlog", "--tolerance", 1e-12)
    assert (replayed["ok"], replayed["compared_ticks"]) == (True, len(log))


@pytest.mark.parametrize("name", ["run", "delay_line"])
def test_a_log_replays_to_the_bit(stored, name):
    """The logs are of the AVX2 kernel. The portable one rounds differently."""
    same_kernel = has_avx2_and_fma() and os.environ.get("PDELOOP_KERNEL") != "portable"
    replayed = offered.printed("replay", stored[0] / f"{name}.pdlog", "--tolerance", 1e-12)
    assert replayed["identical" if same_kernel else "ok"]


def test_the_campaign_file_has_the_same_cases(stored):
    cases = hil.run_campaign(stored[0] / "campaign.toml", workers=1).cases
    for case, was in zip(cases, beside(stored, "campaign"), strict=True):
        assert (case.seed, case.passed) == (was["seed"], was["passed"])
        assert case.values == pytest.approx(was["values"], rel=1e-12)
        assert case.figures == pytest.approx(was["figures"], rel=1e-4)


def test_the_emulators_record_opens_whole(stored):
    folder, expected = stored[0], beside(stored, "record")
    fresh = hil.run(folder / "state_space.npz", clock="lockstep", duration=0.1, thread=True).emulator
    record = type(fresh).load(folder / "record.npz")
    assert record.summary().items() >= expected["summary"].items()
    assert record.safe_event["tick"] == expected["safe_tick"]
    with np.load(folder / "record.npz") as arrays:
        for name in set(arrays) - {"version"}:
            np.testing.assert_array_equal(getattr(record, name), arrays[name], err_msg=name)


def test_an_installed_bundle_is_upgraded_and_rolled_back_by_either_installer(stored, tmp_path):
    """bundle.zip is what a site keeps of a release: all of its bundle but the wheels."""
    root, new = tmp_path / "root", tmp_path / "new"
    with zipfile.ZipFile(stored[0] / "bundle.zip") as archive:
        manifest = json.loads(archive.read("bundle.json"))
        archive.extractall(old := root / "opt/pdeloop/rig/releases" / manifest["release"])
    unit, command = root / "etc/systemd/system/pdeloop-rig.service", root / "usr/local/bin/pdeloop-rig"

    def run(*words):
        environment = os.environ | {"PYTHON": sys.executable}
        done = subprocess.run(words, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def with_the_old_installer(code):
        opening = (
            "import sys, pathlib; old, root = map(pathlib.Path, sys.argv[1:]); sys.path[:0] = [str(old)]"
        )
        imports = "from installer.site import Site; site = Site(root, 'rig')"
        run(sys.executable, "-I", "-B", "-c", f"{opening}; {imports}; {code}", old, root)

    with_the_old_installer("site.activate(old, None)")
    installed = unit.read_text(), command.read_text()
    assert Compensator.load(old / "compensator.npz").name == manifest["compensator"]["name"]

    answer = offered.printed("deploy", stored[0] / "state_space.npz", "--name", "rig", "-o", new)
    assert offered.fields(answer) >= offered.fields(manifest) | {"bundle", "bytes", "notes"}
    assert "upgraded" in run("sh", new / "install", "upgrade", "--root", root)
    assert manifest["release"] in run("sh", new / "install", "rollback", "--root", root)
    assert (unit.read_text(), command.read_text()) == installed

    # `current/install` is now the old one. It names modules of the new release, to try it and to launch it.
    with_the_old_installer(
        "from installer.release import rehearse; rehearse(site.previous(old)); site.rollback()"
    )
    assert answer["release"] in command.read_text()
    assert "canal" in json.loads(run(command, "new", "--json"))["examples"]
