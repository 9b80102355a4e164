"""Every kind of result prints, plots and converts, whatever its names and units are."""

import html
import io
import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import pdeloop
from pdeloop.scenarios import Dropout

NAME, Y, U, UNIT = r"<script>$\bad{$", r"_<b>$\y$", "t", r"</td>&amp;$\frac$"
TEXT = f"""
name = '{NAME}'
[signals]
y = ['{Y} [{UNIT}]']
u = ['{U} [{UNIT}]']
w = ['{Y} [{UNIT}]', 'back']
[parameters]
reflection = 0.5
[plant]
Lambda = [1, -1]
Q0 = "reflection"
Q1 = 0.5
F = [[0.2]]
B = [[1]]
C2 = [[1]]
[design]
controller_poles = [-1]
observer_poles = [-2]
[loop]
rate_hz = 50
[emulator]
xi0 = [1]
"""
PANELS = {"plant": 2, "spec": 2, "gains": 4, "compensator": 2, "open_loop": 1, "analysis": 1}
PANELS |= {"simulation": 3, "log": 2, "campaign": 1, "fit": 3}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder, spec = tmp_path_factory.mktemp("shown"), pdeloop.loads(TEXT)
    gains = pdeloop.design(spec)
    compensator = pdeloop.discretise(spec, gains)
    faults = [Dropout(start=0.5, end=0.6)]
    run = pdeloop.run(
        compensator, clock="lockstep", duration=2, scenario=faults, log=folder / "l", thread=True
    )
    criterion = {"kind": "bounded", "name": "<i>", "signal": "u", "low": -50, "high": 50}
    campaign = {
        "target": compensator,
        "duration": 10,
        "vary": {"reflection": [0.5, 9]},
        "criteria": [criterion],
    }
    excited = pdeloop.simulate(spec, compensator, 60, excitation=pdeloop.Excitation("multisine", 1))
    return {
        "fit": pdeloop.identify(spec.with_(parameters={"reflection": 0.45}), excited, "reflection"),
        "plant": spec.plant,
        "spec": spec,
        "gains": gains,
        "compensator": compensator,
        "open_loop": pdeloop.analyse(spec),
        "analysis": pdeloop.analyse(spec, compensator, margins=False),
        "simulation": pdeloop.simulate(spec, compensator, 2, scenario=faults),
        "run": run,
        "log": run.log,
        "campaign": pdeloop.run_campaign(campaign, workers=1),
    }


@pytest.fixture(autouse=True)
def no_window(monkeypatch):
    mpl.use("agg")
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("a plot method must not show"))
    yield
    plt.close("all")


FACTS = {
    "fit": [NAME, Y, "reflection", "95 % interval", "guess of 0.45"],
    "plant": ["round trip", "2 s"],
    "spec": [NAME, f"{Y} [{UNIT}]", "reflection = 0.5"],
    "gains": ["controller poles", "-1", "certificate"],
    "compensator": [NAME, UNIT, "stable", "50 Hz"],
    "open_loop": [NAME, "1 unstable pole"],
    "analysis": [NAME, "decay rate"],
    "simulation": [NAME, UNIT, "5 lost"],
    "run": [NAME, "done"],
    "log": [NAME, UNIT, "100 at 50 Hz", "5 lost"],
    "campaign": [NAME, "<i>", "1 of 2 cases passed"],
}


@pytest.mark.parametrize("kind", FACTS)
def test_a_summary_has_the_facts_and_keeps_text_as_text(made, kind):
    text, page = repr(made[kind]), made[kind]._repr_html_()
    assert [fact for fact in FACTS[kind] if fact not in text or html.escape(fact) not in page] == []
    assert not any(tag in page for tag in ("<script", "<b>", "<i>"))
    assert len(text.splitlines()) < 15


@pytest.mark.parametrize("kind", PANELS)
def test_a_plot_makes_its_axes_or_takes_them(made, kind):
    """Matplotlib raises on these names if it takes them for mathematics."""
    settings, new = dict(mpl.rcParams), np.ravel(made[kind].plot())
    assert len(new) == PANELS[kind] and all(isinstance(axes, Axes) and axes.has_data() for axes in new)
    assert dict(mpl.rcParams) == settings
    own = Figure().subplots()
    assert made[kind].plot(ax=own) is own and own.has_data()
    assert len(plt.get_fignums()) == 1
    for axes in (new[0], own):
        axes.figure.savefig(io.BytesIO(), format="raw", dpi=20)
    with pytest.raises(pdeloop.InputError, match="ax: give one Matplotlib Axes"):
        made[kind].plot(own.figure)


def test_the_plots_show_the_data(made):
    log, spec = made["log"], made["spec"]
    y, u = log.plot()
    assert np.array_equal(y.lines[-1].get_ydata(), log.y[~log.lost, 0])
    assert np.array_equal(u.lines[-1].get_ydata(), log.u[:, 0])
    assert y.get_legend().get_texts()[0].get_text().endswith(f"{Y} [{UNIT}]")
    hertz, gain = spec.plot()[0].lines[0].get_data()
    assert gain == pytest.approx(abs(spec.plant.frequency_response(2j * np.pi * hertz)[:, 0, 0]))
    z, feedback = made["gains"].plot()[0, 1].lines[0].get_data()
    assert feedback == pytest.approx(made["gains"].K_x(z)[:, 0, 1])


def test_a_part_of_a_log_with_no_ticks_prints_and_plots(made):
    empty = made["log"].file.read(0, 0)
    assert "0 at 50 Hz" in repr(empty)
    assert (len(empty.plot()), len(empty.to_pandas())) == (2, 0)


def test_the_frame_of_a_log_is_its_export(made, tmp_path):
    log = made["log"]
    frame = log.to_pandas()
    pdeloop.export_log(log.file.path, tmp_path / "l.csv")
    stored = pd.read_csv(tmp_path / "l.csv", index_col=0)
    assert (frame.index.name, [name.replace(";", ",") for name in frame]) == ("t [s]", list(stored))
    assert np.allclose(frame.to_numpy(float), stored.to_numpy(float), 1e-12, 1e-15, equal_nan=True)
    assert np.array_equal(frame[f"u {U} [{UNIT}]"], log.u[:, 0])
    frame.iloc[0, 1] = 123
    assert log.y[0, 0] != 123


def test_the_frame_of_a_simulation_has_its_signals(made):
    result = made["simulation"]
    frame = result.to_pandas()
    assert np.array_equal(frame.index, result.t)
    assert np.array_equal(frame[f"{Y} [{UNIT}]"], result.y[:, 0])
    assert np.array_equal(frame[f"delivered {U} [{UNIT}]"], result.delivered[:, 0])
    assert np.array_equal(frame["state xi1"], result.xi[:, 0])
    assert frame[f"measured {Y} [{UNIT}]"].isna().sum() == 5


def test_the_frame_of_a_campaign_has_a_row_for_each_case(made):
    frame = made["campaign"].to_pandas()
    assert frame["reflection"].to_dict() == {1: 0.5, 2: 9}
    assert list(frame["<i> met"]) == [True, False]
    assert frame["<i> figure"][1] == made["campaign"].cases[0].figures["<i>"]


def test_deviations_from_an_operating_point_are_called_so(tmp_path):
    spec = pdeloop.loads("""
        signals = { w = ["p", "q"], u = ["supply"], y = ["flow"] }
        operating_point = { supply = 4 }
        controller = { kp = 0.1 }
        loop = { rate_hz = 20 }
        [plant]
        Lambda = [[0, -1], [-1, 0]]
        boundary = ["p(0) = supply", "p(length) = q(length)*abs(q(length))"]
        sensor = ["flow = q(length)"]
    """)
    compensator = pdeloop.discretise(spec)
    log = pdeloop.run(compensator, clock="lockstep", duration=1, log=tmp_path / "l", thread=True).log
    simulation = pdeloop.simulate(spec, compensator, 1)
    for each in (spec, compensator, simulation, log):
        assert "deviations from  flow = 2, supply = 4" in repr(each)
    for each in (simulation, log):
        assert each.to_pandas().attrs["operating_point"]["y"] == {"flow": pytest.approx(2)}
        assert "as deviations" in each.plot()[0].figure.get_suptitle()


@pytest.mark.parametrize("kind", ["log", "simulation", "campaign"])
def test_without_pandas_the_error_says_what_to_install(made, kind, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(pdeloop.InputError, match=r"pip install 'pdeloop\[pandas\]'"):
        made[kind].to_pandas()


def test_printing_a_log_and_its_compensator_needs_numpy_alone(made):
    script = (
        "import sys, pdeloop; log = pdeloop.read_log(sys.argv[1]); repr(log), repr(log.compensator);"
        "print(sys.modules.keys() & {'scipy', 'pydantic', 'matplotlib', 'pandas', 'control'})"
    )
    assert subprocess.check_output([sys.executable, "-c", script, made["log"].file.path]) == b"set()\n"
