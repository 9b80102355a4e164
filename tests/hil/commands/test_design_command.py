import json

import pytest

from hil.running.runs import run
from hil.targets import Target, examples
from runtime.errors import InputError

MOTOR = """
[linear_plant]
A = [[-2]]
B = [[4]]
C = [[1], [0.5]]
[controller]
kp = [[1, 0]]
ki = [[5, 0]]
[reference]
value = [3, 0]
[loop]
rate_hz = 100
"""


def test_design_writes_a_file_that_stands_alone(cli, tmp_path):
    result = json.loads(cli("design", "paper", "-o", "paper.npz", "--json").stdout)
    assert (result["states"], result["verdict"]) == (67, "matched_only")
    assert result["certificate"]["residual"] < 1e-5
    stored = Target(tmp_path / "paper.npz")
    assert stored.spec.plant.p == 2
    assert stored.compensator.plant_model.n_states == 67
    with pytest.raises(InputError, match="made for 1000 Hz"):
        _ = Target(tmp_path / "paper.npz", rate=500).compensator


def test_design_never_replaces_its_input(cli, tmp_path):
    (tmp_path / "motor.toml").write_text(MOTOR)
    assert cli("design", "motor.toml", "-o", "./motor.toml").returncode == 2
    assert (tmp_path / "motor.toml").read_text() == MOTOR


def test_an_unknown_target_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'paper'"):
        Target("papr")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_linear_plant_runs_in_the_same_loop(tmp_path, encoding):
    (tmp_path / "motor.toml").write_text(MOTOR, encoding=encoding, newline="\r\n")
    result = run(tmp_path / "motor.toml", clock="lockstep", duration=6, thread=True)
    assert result.emulator.y[-1] == pytest.approx([3, 1.5], abs=1e-6)


def test_a_pid_takes_the_place_of_the_design(tmp_path):
    text = examples()["canal"].read_text() + "\n[controller]\nkp = 0.1\nki = 2e-4\n"
    (tmp_path / "pi.toml").write_text(text)
    target = Target(tmp_path / "pi.toml")
    assert target.gains is None
    assert (target.compensator.n_states, target.compensator.verdict["verdict"]) == (1, "stable")
