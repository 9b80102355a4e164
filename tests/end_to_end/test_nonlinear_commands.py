"""What the commands tell of a nonlinear plant: its operating point, and a term that fails."""

import json

import pytest

TANK = """
parameters = { leak = 0.0 }
signals = { w = ["q"], xi = ["level"], u = ["inflow"] }
operating_point = { level = 1 }
controller = { kp = 0.1 }
loop = { rate_hz = 50 }
[plant]
Lambda = [-1]
boundary = ["q(0) = inflow"]
ode = ["level' = q(length) - sqrt(level) - leak"]
sensor = ["level"]
linearised = { ode = ["level' = q(length) - level"] }
"""
NAMED = 'plant.ode: "level\' = q(length) - sqrt(level) - leak" turned to NaN'


@pytest.fixture(autouse=True)
def tank(tmp_path):
    (tmp_path / "tank.toml").write_text(TANK)


def test_design_gives_the_operating_point_and_tells_of_a_disagreement(cli):
    text = cli("design", "tank.toml").stdout
    assert "inflow = 1, y1 = 1, level = 1" in text
    assert "This verdict is for the linear plant" in text
    assert "level has 1 where the law gives 0.5" in text


def test_simulate_fails_and_names_the_term_also_in_open_loop(cli, tmp_path):
    (tmp_path / "leak.toml").write_text(
        'scenario.faults = [{ kind = "mismatch", parameters = { leak = 3 }, start = 1 }]'
    )
    done = cli("simulate", "tank.toml", "--open-loop", "--scenario", "leak.toml", "--no-plots")
    assert done.returncode == 1
    assert NAMED in done.stdout


def test_a_campaign_varies_a_law_and_names_the_term_that_fails(cli, tmp_path):
    (tmp_path / "leaks.toml").write_text("""
        target = "tank.toml"
        duration = 20
        vary.leak = { linear = [0.1, 3], steps = 2 }
        criteria = [{ kind = "settles", signal = "y", within = 0.3, after = 10 }]
        """)
    summary = json.loads(cli("campaign", "leaks.toml", "--workers", "1", "--json").stdout)
    assert (summary["passed"], summary["outcomes"]["diverged"]) == (1, 1)
    assert "sqrt(level) - leak" in (tmp_path / summary["table"]).read_text()


def test_firmware_says_which_offsets_to_subtract(cli):
    (warning,) = json.loads(
        cli("firmware", "tank.toml", "--sensor", "0.001,0", "--actuator", "0.001,-1", "--json").stdout
    )["warnings"]
    assert "y1 = 1 for --sensor, and inflow = 1 for --actuator" in warning
