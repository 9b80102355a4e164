"""A tee with one input, two sensors and a given PI, through each part of the product."""

import base64
import json
import re
from types import SimpleNamespace

import numpy as np
import pytest

import pdeloop
from hil.boards.firmware import Options, ingredients, write_firmware
from hil.scope.frames import _profile
from hil.simulation.plots import draw
from offline_design.plantfile.parameter_uses import parameter_uses
from tests.support.boards import make, running
from tests.support.networks import TEE, network_text, watcher

LINES = [("a", "b", '"main"', 1000, 2.0, 0.4), *TEE[1:]]
ENDS = {"a": (0.5, 0), "c": (0.3, 0.01)}
PLANT = network_text(LINES, ENDS, "a", ["a", "c"], "[parameters]\nmain = 300\n[loop]\nrate_hz = 100\n")
LOOP = PLANT + "[controller]\nkp = [[0, 0.05]]\nki = [[0, 0.5]]\n[reference]\nvalue = [0, 2]\n"


@pytest.fixture(scope="module")
def target():
    return pdeloop.Target(pdeloop.loads(LOOP))


def test_a_run_holds_the_set_point_as_the_simulation_does_and_can_be_reported(target, tmp_path, cli):
    faults = [{"kind": "mismatch", "parameters": {"main": 330}, "start": 2}]
    simulated = pdeloop.simulate(target.spec, target.compensator, 20, scenario=faults)
    assert simulated.y[-1, 1] == pytest.approx(2, abs=2e-3)
    pdeloop.run(target, clock="lockstep", duration=20, scenario=faults, log=tmp_path / "a.pdlog", thread=True)
    log = pdeloop.read_log(tmp_path / "a.pdlog")
    assert np.abs(log.y - simulated.y[:-1]).max() < 2e-6
    pdeloop.write_report([tmp_path / "a.pdlog"], tmp_path / "a.html")
    assert "Run: done" in (tmp_path / "a.html").read_text()
    assert cli("export", "a.pdlog", "-o", "a.npz").returncode == 0
    assert np.array_equal(np.load(tmp_path / "a.npz")["y"], log.y)


def test_the_open_loop_of_a_plant_at_rest_is_its_step_response(cli, tmp_path):
    (tmp_path / "tee.toml").write_text(PLANT)
    summary = json.loads(cli("simulate", "tee.toml", "--open-loop", "--no-plots", "--json").stdout)
    spec = pdeloop.loads(PLANT)
    stepped = pdeloop.simulate(spec, scenario=[{"kind": "disturbance", "value": 1}])
    assert summary["step_response"] and summary["plant_norm"]["final"] == stepped.final > 0
    with pytest.warns(UserWarning, match="nothing excites"):
        assert pdeloop.simulate(spec, duration=1).peak == 0


def test_the_plot_has_each_segment_with_its_length_and_units(target, tmp_path, monkeypatch):
    panels = {}

    def note(drawing, path, **_):
        panels.update({axes.get_title(): axes.get_ylim() for axes in drawing.axes if axes.images})
        path.touch()

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", note)
    draw(pdeloop.simulate(target.spec, target.compensator, 1), tmp_path)
    assert panels == {f"s{k}.{w}": (0, line[2]) for k, line in enumerate(TEE) for w in ("v [V]", "i [A]")}


def test_an_estimate_is_shown_along_each_segments_own_z(tmp_path):
    spec = pdeloop.loads(network_text(TEE, ENDS, "a", ["c"], "[loop]\nrate_hz = 100\n[reference]\nvalue = 1"))
    c, lengths = watcher(spec), {f"s{k}.{w}": line[2] for k, line in enumerate(TEE) for w in "vi"}
    shown = _profile(SimpleNamespace(compensator=c, estimate=c.estimate()))
    assert {curve["name"]: curve["x"][-1] for pane in shown["panes"] for curve in pane} == lengths
    pdeloop.run(c, clock="lockstep", duration=1, log=tmp_path / "a.pdlog", thread=True)
    pdeloop.write_report([tmp_path / "a.pdlog"], tmp_path / "a.html")
    data = json.loads(re.search(r'id="data">(.*?)</script>', (tmp_path / "a.html").read_text())[1])
    assert {profile["name"]: profile["z"][-1] for profile in data["profiles"]} == lengths
    assert np.frombuffer(base64.b64decode(data["profiles"][0]["values"])).any()


def test_a_campaign_varies_a_segments_key(cli, tmp_path):
    (tmp_path / "tee.toml").write_text(LOOP)
    (tmp_path / "sweep.toml").write_text(
        'target = "tee.toml"\nduration = 20\n[vary]\nmain = [250, 300, 6000]\n'
        '[[criteria]]\nkind = "settles"\nsignal = "y2"\nwithin = 0.02\nafter = 15\n'
    )
    done = cli("campaign", "sweep.toml", "--json")
    assert json.loads(done.stdout)["failed_seeds"] == [3], done.stderr


def test_a_parameter_is_seen_wherever_a_network_uses_it():
    uses = parameter_uses("""
[parameters]
drag = "friction/length"
[plant]
sensor = ["channels.h(place)"]
[plant.segments.channels]
length = "reach"
A = [["-drag"]]
[emulator]
x0 = { channels = ["hump"] }
""")
    assert uses.of_plant() >= {"friction", "place", "reach", "hump"}


def test_a_board_plays_the_network(target, tmp_path):
    alone = pdeloop.Target(pdeloop.loads(PLANT).with_(emulator={"model": "matched"}))
    compensator, plant = ingredients(alone, "plant")
    write_firmware(compensator, tmp_path / "board", Options("plant", "host"), plant)
    make(tmp_path / "board")
    with running(tmp_path / "board") as board:
        pdeloop.run(target, port=board.port, clock="lockstep", duration=3, log=tmp_path / "a.pdlog")
    expected = pdeloop.simulate(alone.spec, target.compensator, 3).y[:-1]
    assert np.abs(pdeloop.read_log(tmp_path / "a.pdlog").y - expected).max() < 2e-5
