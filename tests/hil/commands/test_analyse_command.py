"""`pdeloop analyse`, as a user runs it."""

import contextlib
import json
import math

import pytest
import typer

import pdeloop
from hil.commands.offline.analyse import command
from runtime.errors import InputError

LINE = """
name = "$line_{"
[parameters]
c = 1
[plant]
Lambda = ["c", "-c"]
A = [[0, 1.2], [1.2, 0]]
Q0 = [[0.5]]
Q1 = [[0.5]]
[loop]
rate_hz = 40
realisation = "state_space"
states = 48
"""


@pytest.fixture
def line(tmp_path):
    (tmp_path / "line.toml").write_text(LINE)
    return "line.toml"


def test_json_margins_and_plots(cli, line, tmp_path):
    done = cli("analyse", line, "--json", "--check", "--plots", "pictures")
    assert (done.returncode, done.stderr) == (0, "")
    result = json.loads(done.stdout)
    assert (result["verdict"], result["open_loop_unstable_count"]) == ("stable", 1)
    assert result["reflection_gain"] == pytest.approx(0.25, rel=1e-12)
    assert 0 < result["margins"]["gain"][0] < 1 < result["margins"]["gain"][1]
    assert 0.4 < result["margins"]["wave_speed"][0] < 1
    assert result["noise_gain"]["peak"] > result["noise_gain"]["rms"] > 0
    assert [(tmp_path / path).read_bytes()[1:4] for path in result["plots"]] == [b"PNG"] * 5


@pytest.mark.parametrize(
    ("signals", "unit"),
    [({"u": ["pump [Pa]"], "y": ["flow [m^3/s]"]}, "Pa per m^3/s"), ({}, "units of u per unit of y")],
)
def test_the_noise_gain_has_its_unit(signals, unit):
    controller = pdeloop.pid(100, kp=1, plant=([[-1]], [[1]], [[1]], [[0]]), signals=signals)
    assert str(pdeloop.analyse(None, controller, margins=False)).endswith(f"Hz, in {unit}")


def test_a_stored_compensator_against_another_plant(cli, line, tmp_path):
    assert cli("design", line, "-o", "line.npz").returncode == 0
    (tmp_path / "slow.toml").write_text(LINE.replace("c = 1", "c = 0.4"))
    done = cli("analyse", "line.npz", "--plant", "slow.toml", "--check")
    assert done.returncode == 1
    assert "unstable against the exact PDE" in done.stdout

    refused = cli("analyse", "line.npz", "--states", 20)
    assert refused.returncode == 2
    assert "pdeloop design" in refused.stderr


def test_a_controller_against_another_linear_plant_at_its_own_rate(tmp_path, capsys):
    controller, motor = tmp_path / "controller.toml", tmp_path / "motor.toml"
    controller.write_text("[controller]\nkp = 1\n[loop]\nrate_hz = 10\nlatency_ticks = 0")
    motor.write_text(
        "[linear_plant]\nA = [[0]]\nB = [[4]]\nC = [[1]]\n[controller]\nkp = 9\n[loop]\nrate_hz = 200"
    )
    with contextlib.suppress(typer.Exit):
        command(str(controller), str(motor), margins=False, as_json=True)
    # Each tick leaves 1 - 4 / 10 of y.
    assert json.loads(capsys.readouterr().out)["decay_rate"] == pytest.approx(-10 * math.log(0.6), rel=2e-5)
    with pytest.raises(InputError, match=r"controller\.toml: holds no plant"):
        command(str(motor), str(controller))
