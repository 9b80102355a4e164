"""Campaigns: the same results wherever they run, resuming, reruns, and cases that go wrong."""

import csv
import json
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

from firmware_bridge.errors import LinkError
from hil.campaigns import cluster, local, pass_map
from hil.campaigns.campaign import read_campaign
from hil.campaigns.cases import make_job, run_case
from hil.campaigns.journal import claimed
from hil.campaigns.running import rerun_case, run_campaign
from hil.campaigns.table import write_table
from hil.scenarios import Noise
from hil.targets import Target
from offline_design.plantfile.reading import loads
from runtime.compensator import Compensator
from runtime.compensator.discrete_plant import DiscretePlant
from runtime.errors import InputError

PLANT = """
[parameters]
growth = 0.5
pole = -3
[plant]
Lambda = [10, -10]
Q0 = 0.3
Q1 = 0.2
F = "growth"
B = 1
C2 = 2
[design]
controller_poles = ["pole"]
observer_poles = [-4]
[loop]
rate_hz = 50
states = 13
y_max = 8
[emulator]
model = "independent"
xi0 = [1]
"""
CAMPAIGN = """
target = "plant.npz"
duration = 3
seed = 7
samples = 50
[vary]
growth = [0.5, 1, 1.5, 3]
loss = { uniform = [0, 0.4] }
noise = { log_uniform = [1e-4, 1e-1] }
[[scenario.faults]]
kind = "loss"
probability = "loss"
[[scenario.faults]]
kind = "noise"
std = "noise"
[[criteria]]
kind = "settles"
signal = "norm"
within = 0.3
after = 2.5
[[criteria]]
kind = "missed"
at_most = 70
"""


@pytest.fixture(scope="module")
def compensator():
    return Target(loads(PLANT)).compensator


@pytest.fixture
def folder(tmp_path, compensator, monkeypatch):
    compensator.save(tmp_path / "plant.npz")
    (tmp_path / "plant.toml").write_text(PLANT)
    (tmp_path / "study.toml").write_text(CAMPAIGN)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def no_map(monkeypatch):
    monkeypatch.setattr(pass_map, "draw_map", lambda *_: None)


@pytest.fixture(scope="module")
def expected(tmp_path_factory, compensator):
    """The 200 cases on one process."""
    place = tmp_path_factory.mktemp("campaign")
    compensator.save(place / "plant.npz")
    (place / "study.toml").write_text(CAMPAIGN)
    return run_campaign(place / "study.toml", workers=1).cases


def proportional(**keys):
    """A campaign on x[k+1] = x[k] - gain x[k], which is stable for a gain between 0 and 2."""
    plant = DiscretePlant([[1.0]], [[1.0]], [[1.0]], x0=[1.0])
    loop = Compensator.from_arrays([], [], [], [[-1.0]], rate_hz=100, latency_ticks=0, plant_model=plant)
    return {
        "target": loop,
        "duration": 1,
        "scenario": [{"kind": "gain", "factor": "gain"}],
        "vary": {"gain": [0.5, 1, 1.5]},
        "criteria": [{"kind": "settles", "within": 0.01, "after": 0.5}],
        **keys,
    }


def in_process(campaign):
    read = read_campaign(campaign)
    job = make_job(read.plan, read.designed().to_bytes())
    return read.plan, [run_case(job, number + 1) for number in range(read.plan.count)]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextmanager
def dask_cluster(place):
    """A scheduler and two workers on loopback, in a folder where the client's paths lead nowhere."""
    place.mkdir()
    quiet = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    with ExitStack() as stack:

        def start(role, *arguments):
            command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *quiet, *arguments]
            process = stack.enter_context(subprocess.Popen(command, cwd=place, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)

        start("scheduler", "--port=0", "--scheduler-file=scheduler.json")
        for _ in range(2):
            start(
                "worker",
                "--scheduler-file=scheduler.json",
                "--no-nanny",
                "--local-directory=.",
                "--nthreads=2",
            )
        note = place / "scheduler.json"
        wait_for(lambda: note.exists() and note.read_text().rstrip().endswith("}"))
        yield json.loads(note.read_text())["address"]


def test_two_processes_give_the_results_of_one(folder, expected):
    assert len(expected) == 200
    assert {case.outcome for case in expected} == {"passed", "failed", "tripped"}
    assert run_campaign("study.toml", workers=2).cases == expected


def test_dask_gives_the_results_of_one_process(folder, expected):
    from distributed import Client

    with dask_cluster(folder / "elsewhere") as address, Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        assert run_campaign("study.toml", dask=address).cases == expected
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(counts) == 2 and min(counts.values()) > 0


def test_a_missing_scheduler_is_reported(monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(LinkError, match="no Dask scheduler answers"):
            run_campaign(proportional(), dask=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


def test_a_killed_campaign_resumes(folder, expected, cli):
    journal = folder / "study-results" / "journal.jsonl"
    command = [sys.executable, "-m", "hil", "campaign", "study.toml", "--workers=1"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        assert b"20 of 200 cases" in process.stderr.readline()
        process.kill()
        process.stderr.read()  # ends only once the worker, which shares it, is gone too
    header, first, *rest = journal.read_bytes().splitlines()
    journal.write_bytes(b"\n".join([header, first.replace(b"0.5", b"0.6"), *rest])[:-30])

    done = cli("campaign", "study.toml", "--json")
    summary = json.loads(done.stdout)
    assert (done.returncode, summary["resumed"]) == (1, len(rest) - 1)
    assert summary["failed_seeds"] == [case.seed for case in expected if not case.passed]
    assert (folder / summary["map"]).read_bytes().startswith(b"\x89PNG")
    with (folder / summary["table"]).open(encoding="utf-8-sig") as file:
        rows = [(row["outcome"], float(row["loss"]), row["settles figure"]) for row in csv.DictReader(file)]
    assert rows == [(c.outcome, c.values["loss"], str(c.figures["settles"] or "")) for c in expected]
    assert len(journal.read_bytes().splitlines()) == 201


def test_results_of_a_changed_campaign_are_not_mixed_in(folder, no_map):
    text = CAMPAIGN.replace("samples = 50", "").replace(".npz", ".toml")
    (folder / "study.toml").write_text(text)
    first = run_campaign("study.toml", "out", workers=1)
    (folder / "study.toml").write_text(f"# a remark\n{text}", encoding="utf-16", newline="\r\n")
    again = run_campaign("study.toml", "out")
    assert (again.resumed, again.cases) == (4, first.cases)
    with claimed(folder / "out"), pytest.raises(InputError, match="another campaign is running"):
        run_campaign("study.toml", "out")

    (folder / "plant.toml").write_text(PLANT.replace("0.3", "0.31"))
    with pytest.raises(InputError, match="before the plant or its compensator changed"):
        run_campaign("study.toml", "out")
    (folder / "study.toml").write_text(text.replace("70", "71"))
    with pytest.raises(InputError, match="before the campaign and the plant"):
        rerun_case("study.toml", 7000001, "out")
    assert run_campaign("study.toml", "out", workers=1, restart=True).resumed == 0


def test_a_compensator_made_in_python_has_a_lasting_fingerprint(monkeypatch):
    before = read_campaign(proportional()).fingerprint()
    monkeypatch.setattr(time, "time", lambda: 1e9)
    assert read_campaign(proportional()).fingerprint() == before


def test_a_strangers_table_is_kept(tmp_path):
    (tmp_path / "cases.csv").write_text("mine")
    for restart in (False, True):
        with pytest.raises(InputError, match="would be lost"):
            run_campaign(proportional(), tmp_path, restart=restart)


def test_a_case_is_rerun_from_its_seed_with_a_log(folder, expected):
    case = next(case for case in expected if case.outcome == "failed")
    again = rerun_case("study.toml", case.seed, "out")
    assert again.case == case
    assert again.logged.met == case.met
    assert again.logged.figures == pytest.approx(case.figures, abs=1e-5)
    assert again.log.missed.sum() == case.figures["missed"]
    assert all(path.exists() for path in again.plots)
    with pytest.raises(InputError, match="its seeds are 7000001 to 7000200"):
        rerun_case("study.toml", 12, "out")


def test_the_outcomes_are_those_of_theory():
    faults = [{"kind": "gain", "factor": "gain"}, {"kind": "noise", "std": "0/gain"}]
    _, cases = in_process(proportional(scenario=faults, vary={"gain": [0, 0.05, 1, 1.9, 2.1, 9]}))
    assert [case.outcome for case in cases] == ["error", "failed", "passed", "passed", "failed", "diverged"]
    assert cases[1].figures["settles"] == pytest.approx(0.95**50 - 0.01, abs=1e-13)
    assert "scenario.faults[2].std" in cases[0].message


def test_a_trip_passes_only_where_it_is_asked_for():
    keys = {"scenario": [{"kind": "dropout", "start": 0.5, "end": "end"}], "vary": {"end": [0.52, 0.9]}}
    early = {"kind": "bounded", "high": 2, "until": 0.2}
    for criteria, outcomes in (([early], ["passed", "tripped"]), ([{"kind": "safe"}], ["failed", "passed"])):
        assert [case.outcome for case in in_process(proportional(criteria=criteria, **keys))[1]] == outcomes


def varied(compensator, vary, faults=(), **criterion):
    criteria = [{"kind": "bounded", "signal": "xi1", "high": 9, **criterion}]
    return {"target": compensator, "duration": 0.2, "vary": vary, "scenario": faults, "criteria": criteria}


def test_criteria_and_the_parameters_made_of_a_variable_follow_it(compensator):
    derived = compensator.copy(plant_text=PLANT.replace("pole = -3", 'pole = -3\nlimit = "2*growth"'))
    for target, high in ((compensator, "2*growth"), (derived, "limit")):
        _, cases = in_process(varied(target, {"growth": [0.25, 2]}, high=high, until=0.01))
        assert [case.figures["bounded"] for case in cases] == [1 - 0.5, 1 - 4]  # xi starts at 1
    _, cases = in_process(varied(compensator, {"limit": [0.5, 2]}, high="limit", until=0.01))
    assert [case.outcome for case in cases] == ["failed", "passed"]


def test_a_variable_reaches_the_plant_or_is_refused(compensator):
    def figures(levels, **mismatch):
        faults = [{"kind": "mismatch", **mismatch}] if mismatch else []
        return [case.figures for case in in_process(varied(compensator, {"growth": levels}, faults))[1]]

    assert figures([1, 2], parameters={"growth": "2*growth"}) == figures([2, 4]) != figures([1, 2])
    assert figures([1, 2], parameters={"growth": 2}, start=0.1)[1] == pytest.approx(
        figures([2])[0], rel=1e-12
    )
    for window in ({}, {"end": 0.2}):
        with pytest.raises(InputError, match=r"growth: would change nothing, since scenario.faults\[1\]"):
            figures([1, 2], parameters={"growth": 1}, **window)
    for name, words in (("pole", r"would not change \[design\]"), ("length", "is not one of")):
        with pytest.raises(InputError, match=f"vary.{name}: {words}"):
            read_campaign(varied(compensator, {name: [1, 2]}, [{"kind": "bias", "value": name}]))
    hidden = compensator.copy(plant_text=PLANT.replace("growth = 0.5", 'growth = "e/2"\ne = 1'))
    with pytest.raises(InputError, match=r"vary\.e: is used neither"):
        read_campaign(varied(hidden, {"e": [1, 2], "growth": [1, 2]}, [{"kind": "bias", "value": "1e-3"}]))


def test_a_case_whose_fault_never_starts_does_not_pass():
    late = [{"kind": "stuck", "start": "when"}]
    _, cases = in_process(proportional(scenario=late, vary={"when": [0.5, 0.99, 1]}))
    assert [case.outcome for case in cases] == ["passed", "passed", "error"]
    with pytest.raises(InputError, match=r"faults\[1\].start: is 5 s, but the run ends at 1 s"):
        in_process(proportional(scenario=late, vary={"when": [0.5, 5, 1500]}))


def test_a_sweep_of_a_fault_may_start_from_none():
    early = [{"kind": "settles", "within": 9, "after": 0.01}]
    _, (plain,) = in_process(proportional(vary={"gain": [0.37]}, criteria=early))
    for kind, key in (("lag", "time_constant"), ("quantisation", "step")):
        faults = [{"kind": "gain", "factor": 0.37}, {"kind": kind, key: "size"}]
        _, (none, some) = in_process(proportional(scenario=faults, vary={"size": [0, 0.3]}, criteria=early))
        assert none.figures == plain.figures != some.figures


def test_a_restart_discards_reruns_and_nothing_else(tmp_path, no_map):
    for name in ("case-1/run.pdlog", "case-1/1-settles.png", "case-2/run.pdlog", "case-2/notes.png"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    run_campaign(proportional(), tmp_path, workers=1, restart=True)
    assert [path.name for path in tmp_path.glob("case-*")] == ["case-2"]
    assert [path.name for path in tmp_path.glob("case-2/*")] == ["notes.png"]


def test_a_case_that_kills_its_process_fails_alone(monkeypatch):
    script = (
        "import os; from hil.campaigns import local; run = local.run_case;"
        "local.run_case = lambda job, n: os.kill(os.getpid(), 9) if n == 2 else run(job, n); local.serve()"
    )
    monkeypatch.setattr(local, "COMMAND", (sys.executable, "-c", script))
    cases = run_campaign(proportional(), workers=1).cases
    assert [case.outcome for case in cases] == ["passed", "error", "passed"]
    assert "signal 9" in cases[1].message
    monkeypatch.setattr(local, "COMMAND", (sys.executable, "-S", "-c", "raise SystemExit(3)"))
    with pytest.raises(LinkError, match=r"could not start \(exit status 3\)"):
        run_campaign(proportional(), workers=1)


def test_sweeps_make_a_grid_and_draws_follow_their_distributions():
    vary = {
        "a": {"linear": [0, 1], "steps": 11},
        "b": {"geometric": [1, 100], "steps": 3},
        "c": {"normal": [5, 2]},
        "d": {"log_uniform": [1, 100]},
    }
    faults = [{"kind": "bias", "value": "a + b + c + d"}]
    plan = read_campaign(proportional(vary=vary, scenario=faults, samples=100)).plan
    a, b, c, d = np.array([list(plan.values(n + 1).values()) for n in range(plan.count)]).T
    assert set(zip(a, b, strict=True)) == {(i / 10, j) for i in range(11) for j in (1, 10, 100)}
    assert (c.mean(), c.std(), np.log10(d).mean(), np.corrcoef(c, d)[0, 1]) == pytest.approx(
        (5, 2, 1, 0), abs=0.1
    )


def test_text_stays_text_in_the_table_and_the_map(tmp_path):
    criteria = [{"kind": "bounded", "high": 0.1, "name": "=1+1;@x\n$\\frac{"}]
    faults = [{"kind": "gain", "factor": "gain*other"}, Noise(std=0.01)]
    vary = {"gain": [-1, 1], "other": [1, 2]}
    plan, cases = in_process(
        proportional(criteria=criteria, scenario=faults, vary=vary, name="$_{", samples=2)
    )
    write_table(tmp_path / "t.csv", plan, cases)
    pass_map.draw_map(tmp_path / "m.png", plan, cases)
    with (tmp_path / "t.csv").open(encoding="utf-8-sig") as file:
        head, first, *_, last = csv.reader(file)
    assert (head[6], first[2]) == ("'=1+1,@x $\\frac{ met", "-1.0")
    assert last[-1].startswith("'=1+1,@x")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("growth =", "grwth =", "vary.grwth: is used neither .* did you mean 'growth'"),
        ("growth =", "pole =", r"vary.pole: would not change \[design\]"),
        ('std = "noise"', 'std = "noise*nois"', r"scenario.faults\[2\].std"),
        ("samples", "sampels", "sampels: is not a known key; did you mean 'samples'"),
        ("samples = 50", "samples = 50000", "makes 200000 cases"),
        ("[0, 0.4]", "[0,0, 0,4]", "vary.loss: uniform takes"),
        ("uniform = [0,", "linear = [0,", "steps goes with"),
        ("[0.5, 1, 1.5, 3]", "[]", "is an empty list"),
        ("after = 2.5", "after = 3", r"criteria\[1\].after: is past the end"),
        ('"norm"', '"nrm"', r"criteria\[1\].signal: .* did you mean 'norm'"),
        ('"missed"\nat_most', '"jitter"\nat_most_us', "jitter needs a real clock"),
        (CAMPAIGN[CAMPAIGN.index("[[criteria]]") :], "", "nothing could fail"),
        ("plant.npz", "plnt.npz", "target: plnt.npz: is neither a file"),
        ("duration = 3", "duration = 1e9", "duration: is 1e.09"),
        ("seed = 7", "format = 2", "format: is 2"),
    ],
)
def test_a_bad_campaign_is_refused_before_any_case(folder, old, new, words):
    assert old in CAMPAIGN
    (folder / "study.toml").write_text(CAMPAIGN.replace(old, new))
    with pytest.raises(InputError, match=f"^study.toml: .*{words}"):
        read_campaign("study.toml").designed()
