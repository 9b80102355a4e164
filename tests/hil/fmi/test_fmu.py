"""FMUs as FMPy imports them, against `Compensator.run` and `simulate`."""

import ctypes
import json
import math
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy import fmi2
from fmpy.build import build_platform_binary
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

import pdeloop
from hil.fmi.accuracy import free_response_error
from hil.fmi.units import in_base_units
from offline_design.models.matched import matched_plant
from pdeloop import Compensator, InputError, Target, export_fmu, simulate
from pdeloop.scenarios import Disturbance
from runtime.compensator.delay_line import DelayLine
from runtime.compensator.tracking import Tracking
from tests.support.networks import TEE, network_text

MOTOR = """
name = "motor"
[signals]
y = ["speed [rad/s]"]
u = ["voltage [V]"]
[linear_plant]
A = [[-2]]
B = [[4]]
C = [[1]]
D = [[0.01]]
[controller]
kp = 1
ki = 5
kd = 0.01
[reference]
value = 1
r_min = -1
r_max = 3
r_rate_max = 20
[emulator]
x0 = [0.5]
[loop]
rate_hz = 200
u_min = -2
u_max = 2
u_safe = 0.25
u_rate_max = 30
y_max = 100
latency_ticks = {latency}
"""
TICK = 1 / 200


class Instance:
    """An FMU under FMPy, with its variables by name and the messages that it logs."""

    def __init__(self, path, start_time=0.0, **parameters):
        folder = path.with_suffix("")
        if not folder.exists():
            fmpy.extract(path, folder)
        self.model, self.messages, self.time = fmpy.read_model_description(folder), [], start_time
        self.variables = {variable.name: variable for variable in self.model.modelVariables}
        identifier = self.model.coSimulation.modelIdentifier
        self.fmu = fmi2.FMU2Slave(guid=self.model.guid, unzipDirectory=folder, modelIdentifier=identifier)
        self.callbacks = fmi2.fmi2CallbackFunctions()
        self.callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(
            lambda *told: self.messages.append(told[4].decode())
        )
        self.fmu.instantiate(callbacks=self.callbacks)
        self.start(**parameters)

    def start(self, **parameters):
        self.fmu.setupExperiment(startTime=self.time)
        self.fmu.enterInitializationMode()
        for name, value in parameters.items():
            setter = self.fmu.setBoolean if isinstance(value, bool) else self.fmu.setReal
            setter([self.variables[name].valueReference], [value])
        self.fmu.exitInitializationMode()

    def set(self, names, values):
        self.fmu.setReal([self.variables[name].valueReference for name in names], list(values))

    def get(self, names):
        return self.fmu.getReal([self.variables[name].valueReference for name in names])

    def step(self, size):
        self.fmu.doStep(self.time, size)
        self.time += size

    def respond(self, inputs, rows, outputs, size):
        """The outputs at the start of each step, once its inputs are set."""
        answers = []
        for row in rows:
            self.set(inputs, row)
            answers.append(self.get(outputs))
            self.step(size)
        return np.array(answers)


def exported(folder, target, role="controller"):
    export_fmu(target, path := folder / f"{role}.fmu", role)
    assert validate_fmu(str(path)) == []
    return path


def names(signals, suffix=""):
    return [signal["name"] + suffix for signal in signals]


def assert_same(found, expected):
    assert np.ptp(expected, axis=0).min() > 0
    assert (np.abs(found - expected).max(axis=0) <= 1e-9 * np.abs(expected).max(axis=0)).all()


def closed_loop(controller, plant, c, ticks, parts=1, disturb=lambda tick: None):
    """y and the held u at each tick, under a master that takes `parts` steps in a tick."""
    y, u, rows = names(c.signals["y"]), names(c.signals["u"]), []
    for step in range(ticks * parts):
        controller.set(y, measured := plant.get(y))
        plant.set(u, held := controller.get(u))
        disturb(step // parts)
        rows.append(measured + held)
        controller.step(1 / c.rate_hz / parts)
        plant.step(1 / c.rate_hz / parts)
    return np.array(rows[::parts])


def motor_of(folder, latency):
    (folder / "motor.toml").write_text(MOTOR.format(latency=latency))
    c = Target(folder / "motor.toml").compensator
    return c, exported(folder, c), exported(folder, c, "plant")


@pytest.fixture(scope="module")
def motor(tmp_path_factory):
    return motor_of(tmp_path_factory.mktemp("motor"), 2)


@pytest.fixture(scope="module", params=["state_space", "delay_line"])
def line(request, tmp_path_factory):
    """A backstepping design with a schedule, integral action and limits that bind."""
    spec = Target("transmission_line").spec
    tick = 1 / spec.loop.rate_hz
    spec = spec.with_(
        loop={"realisation": request.param, "u_min": -0.3, "u_max": 1.1, "latency_ticks": 2},
        reference={"schedule": [[100 * tick, 1.0]], "integral": True, "r_rate_max": 0.02 / tick},
        emulator={"model": "matched", "xi0": [0, 10]},
    )
    c, folder = Target(spec).compensator, tmp_path_factory.mktemp(request.param)
    assert c.realisation == request.param
    return c, exported(folder, c), exported(folder, c, "plant")


def test_the_controller_gives_the_u_of_run(line):
    c, path, _ = line
    Y = simulate(None, c, 1500 / c.rate_hz).y * np.random.default_rng(1).normal(1, 0.2, (1501, 1))
    U = c.copy().run(Y)
    assert 0 < np.isin(U, [-0.3, 1.1]).mean() < 0.9
    found = Instance(path).respond(names(c.signals["y"]), Y, names(c.signals["u"]), 1 / c.rate_hz)
    assert not found[:2].any()
    assert_same(found[2:], U[:-2])


def test_the_two_in_a_loop_reproduce_simulate(line):
    c, controller, plant = line
    run = simulate(None, c, 1500 / c.rate_hz)
    assert run.model == "matched" and run.counts["limited"]
    found = closed_loop(Instance(controller), Instance(plant), c, len(run.t))
    assert_same(found, np.hstack([run.y, run.delivered]))


@pytest.mark.parametrize(("lags", "modes", "latency", "step"), [(1, 0, 0, 0.0), (7, 3, 3, 0.05)])
def test_a_delay_line_of_several_channels_follows_its_set_point_inputs(tmp_path, lags, modes, latency, step):
    rng, n_y, n_u = np.random.default_rng(lags), 3, 2
    shapes = [(lags, 5, 5), (n_u, n_y), (n_u, latency * n_u), (modes, modes), (modes, 5), (5, modes)]
    arrays = [rng.normal(0, 0.1, shape) for shape in shapes]
    width = 5 * lags + modes
    views = np.ones((1, 1)), np.zeros(0), np.zeros((0, 0, width)), np.zeros((0, width))
    tracking = Tracking(rng.normal(size=(n_u, 2)), rng.normal(0, 0.3, (2, 2 * n_y + n_u)), step)
    c = Compensator(DelayLine(*arrays, latency, *views), 100, tracking=tracking, limits={"u_max": [0.5, 1]})
    Y, R = rng.normal(size=(200, n_y)), rng.normal(size=(200, 2))
    inputs = ["y1", "y2", "y3", "r1_set_point", "r2_set_point"]
    found = Instance(exported(tmp_path, c)).respond(inputs, np.hstack([Y, R]), ["u1", "u2"], 0.01)
    assert_same(found[latency:], c.run(Y, reference=R)[: 200 - latency])


@pytest.mark.parametrize("parts", [1, 3])
def test_a_pid_with_a_rate_limit_reproduces_simulate_also_in_steps_shorter_than_a_tick(motor, parts):
    c, controller, plant = motor
    run = simulate(None, c, 2)
    assert run.counts["limited"]
    found = closed_loop(Instance(controller, 1e4), Instance(plant, 1e4), c, len(run.t), parts)
    assert_same(found, np.hstack([run.y, run.delivered]))


def test_with_no_latency_u_answers_the_y_of_the_same_instant(tmp_path):
    c, controller, plant = motor_of(tmp_path, 0)
    run, instance = simulate(None, c, 2), Instance(controller)
    assert_same(closed_loop(instance, Instance(plant), c, len(run.t)), np.hstack([run.y, run.delivered]))
    assert instance.get(["voltage"]) == pytest.approx(run.u[-1], rel=1e-12)  # until the next y is set
    assert [v.name for v in instance.model.outputs[0].dependencies] == ["speed", "speed_set_point"]


def test_a_network_with_disturbances_and_an_initial_state(tmp_path):
    extra = (
        '[controller]\nkp = 0.05\nki = 0.1\n[loop]\nrate_hz = 200\n[emulator]\nmodel = "matched"\nxi0 = [1]'
    )
    shunts = {"a": (0.3, 0), "c": (0.2, 0.01), "d": (0.5, 0)}
    spec = pdeloop.loads(network_text(TEE, shunts, "a", ["c"], extra))
    c = Target(spec).compensator
    plant = Instance(exported(tmp_path, spec, "plant"), v_c_initial=3.0)
    pushed = [name for name in plant.variables if name.endswith("_disturbance")]
    values = np.linspace(1, 2, len(pushed))
    scenario = [
        Disturbance(at="far_end", value=list(values[:-1]), start=0.5),
        Disturbance(at="ode", value=[values[-1]], start=0.5),
    ]
    changed = spec.with_(emulator={"xi0": [3]})
    run = simulate(changed, Target(changed).compensator, 2, scenario=scenario)
    controller = Instance(exported(tmp_path, c))
    found = closed_loop(controller, plant, c, len(run.t), 1, lambda k: plant.set(pushed, values * (k >= 100)))
    assert_same(found, np.hstack([run.y, run.delivered]))


def test_the_export_says_how_far_its_plant_is_from_the_exact_one(tmp_path):
    """A step through a pure delay of 1 s, whose exact response is known."""
    spec = pdeloop.loads("""
        signals = { w = ["v"], u = ["u"] }
        plant = { Lambda = [-1], boundary = ["v(0) = u"], sensor = ["v(1)"] }
        loop.rate_hz = 100
        emulator.x0 = ["1"]
        """)
    band, jump = export_fmu(spec, tmp_path / "a.fmu", "plant")["notes"]
    t, y = zip(*fmpy.simulate_fmu(tmp_path / "a.fmu", stop_time=2, output_interval=0.01), strict=True)
    worst = np.abs(np.array(y) - (np.array(t) < 0.999))[np.abs(np.array(t) - 1) > 0.005].max()
    assert worst < float(re.search(r"up to (\d+) % of the peak", jump)[1]) / 100 < worst + 0.15

    hz, model = float(re.search(r"about ([\d.]+) Hz", band)[1]), matched_plant(spec)
    for factor, is_within in ((0.9, True), (1.2, False)):
        z = np.exp(2j * np.pi * factor * hz / 100)
        found = (model.C @ np.linalg.solve(z * np.eye(model.n_states) - model.A, model.B)).item()
        assert (abs(found * z**100.5 - 1) < 0.01) == is_within  # the hold adds half a tick


def test_a_drill_string_strays_only_by_the_jump_in_its_initial_state():
    spec = Target("drill_torsion").spec
    smooth = spec.with_(emulator={"x0": ["0", "(z/1500)^2*(3 - 2*z/1500)"]})
    assert free_response_error(spec, 33)[1] == pytest.approx(0.43, abs=0.01)
    assert free_response_error(smooth, 33)[1] == pytest.approx(0.01, abs=0.002)


def test_a_nonlinear_plant_never_passes_for_its_linear_part(tmp_path):
    spec = pdeloop.loads("""
        signals = { w = ["v"], xi = ["level"], u = ["inflow"] }
        operating_point = { level = 4 }
        controller = { kp = 1 }
        loop.rate_hz = 100
        [plant]
        Lambda = [-1]
        boundary = ["v(0) = inflow"]
        ode = ["level' = v(1) - sqrt(level)"]
        sensor = ["level"]
        """)
    with pytest.raises(InputError, match=r"the plant in an FMU is linear.*linear = true"):
        export_fmu(spec, tmp_path / "a.fmu", "plant")
    for role, target in (("controller", spec), ("plant", spec.with_(emulator={"linear": True}))):
        export_fmu(target, tmp_path / "a.fmu", role, source_only=True)
        told = fmpy.read_model_description(tmp_path / "a.fmu").description
        assert "deviations from the operating point" in told and "inflow = 2, level = 4." in told
        assert ("nonlinear terms are left out" in told) == (role == "plant")


def test_a_robust_controller(tmp_path):
    text = network_text(TEE[:1], {"a": (0.1, 0), "b": (0.05, 0.01)}, "a", ["a"], "[loop]\nrate_hz = 100")
    c = Target(pdeloop.loads(text).with_(design={"method": "robust"})).compensator
    Y = np.random.default_rng(2).normal(size=(300, 1))
    found = Instance(exported(tmp_path, c)).respond(names(c.signals["y"]), Y, ["u"], 0.01)
    assert_same(found[1:], c.run(Y)[:-1])


def test_the_set_point_keeps_its_range_and_its_ramp(motor):
    controller = Instance(motor[1])
    found = controller.respond(["speed_set_point"], [[10.0]] * 30, ["speed_reference"], TICK)
    assert found[:, 0] == pytest.approx(np.minimum(1 + 0.1 * np.arange(30), 3), abs=1e-13)
    assert controller.messages == ["At 0 s: #r1# is outside r_min to r_max, and is held to that range."]


def test_a_schedule_gives_way_to_the_input_only_when_told(line):
    c, path, _ = line
    (set_point,), reference = names(c.signals["r"], "_set_point"), names(c.signals["r"], "_reference")
    scheduled, free = Instance(path), Instance(path, follow_schedule=False)
    ends = [
        one.respond([set_point], [[0.5]] * 200, reference, 1 / c.rate_hz)[-1, 0] for one in (scheduled, free)
    ]
    assert ends == [1.0, 0.5]
    assert len(scheduled.messages) == 1 and "follow_schedule" in scheduled.messages[0] and not free.messages


@pytest.mark.parametrize("ticks", [5, 0.25, 0.37, math.pi])
def test_the_controller_ticks_on_time_whatever_the_step(motor, ticks):
    """Each tick sees the y of the step that it falls in, and u is that of the tick that is under way."""
    c, steps = motor[0], 2000
    Y = np.random.default_rng(3).normal(1, 0.1, (steps, 1))
    found = (controller := Instance(motor[1], -3.0)).respond(["speed"], Y, ["voltage"], ticks * TICK)
    each = Y[np.floor(np.arange(math.ceil(steps * ticks)) / ticks + 1e-9).astype(int).clip(max=steps - 1)]
    held = Instance(motor[1]).respond(["speed"], each, ["voltage"], 1 / c.rate_hz)
    assert (found == held[np.floor(np.arange(steps) * ticks + 1e-9).astype(int)]).all()
    assert len(controller.messages) == (ticks > 1)


def test_the_plant_takes_the_mean_of_an_input_that_changes_within_a_tick(motor):
    U = np.random.default_rng(4).normal(size=(50, 1))
    found = Instance(motor[2]).respond(["voltage"], U, ["speed"], 0.6 * TICK)
    means = np.repeat(U, 3).reshape(-1, 5).mean(axis=1, keepdims=True)
    whole = Instance(motor[2]).respond(["voltage"], means, ["speed"], TICK)
    assert_same(found, whole[np.arange(50) * 3 // 5])


def test_instances_share_nothing_and_a_state_can_be_saved_and_reset(line):
    c, rng = line[0], np.random.default_rng(5)
    y, u = names(c.signals["y"]), names(c.signals["u"])
    for path, inputs, outputs in ((line[1], y, u), (line[2], u, y)):
        rows, first, second = rng.normal(0, 1e-3, (400, 1)), Instance(path), Instance(path)
        assert ctypes.cast(first.fmu.dll.fmi2DoStep, ctypes.c_void_p).value == (
            ctypes.cast(second.fmu.dll.fmi2DoStep, ctypes.c_void_p).value
        )

        def run(instance, rows, inputs=inputs, outputs=outputs):
            return instance.respond(inputs, rows, outputs, 1 / c.rate_hz)

        alone = run(first, rows)
        first.fmu.reset()
        first.time = 0.0
        first.start()
        early = run(first, rows[:150])
        state, time = first.fmu.getFMUstate(), first.time
        run(second, -rows)
        assert (np.vstack([early, run(first, rows[150:])]) == alone).all()
        stored = first.fmu.serializeFMUstate(state)
        for instance, kept in ((first, state), (second, second.fmu.deSerializeFMUstate(stored))):
            instance.fmu.setFMUstate(kept)
            instance.fmu.freeFMUstate(kept)
            instance.time = time
            assert (run(instance, rows[150:]) == alone[150:]).all()
        with pytest.raises(FMICallException):
            first.fmu.deSerializeFMUstate(b"?" + stored[1:])


@pytest.mark.parametrize(
    ("name", "value", "size", "told"),
    [
        ("speed", math.nan, TICK, "#r0# is not finite"),
        ("speed_set_point", math.inf, TICK / 9, "#r1# is not finite"),
        ("speed", 101, TICK, "#r0# is outside y_min to y_max"),
        ("speed", -1.7e308, TICK, "#r2# would not be finite"),
        ("speed", 0, -TICK, "the step is negative"),
        ("speed", 0, math.nan, "the step is negative, not finite"),
    ],
)
def test_a_fault_gives_an_error_and_the_safe_u_until_a_reset(motor, name, value, size, told):
    controller = Instance(motor[1])
    before = controller.respond(["speed"], [[0.0]] * 9, ["voltage"], TICK)
    controller.set([name], [value])
    for _ in range(2):
        with pytest.raises(FMICallException):
            controller.step(size)
        assert controller.get(["voltage"]) == [0.25] != before[-1]
    assert told in controller.messages[0]
    controller.fmu.reset()
    controller.time = 0.0
    controller.start()
    assert (controller.respond(["speed"], [[0.0]] * 9, ["voltage"], TICK) == before).all()


def test_the_plant_refuses_what_it_cannot_do(motor):
    plant = Instance(motor[2])
    for call in (lambda: plant.set(["speed"], [1]), lambda: plant.set(["xi1_initial"], [1])):
        with pytest.raises(FMICallException):
            call()
    plant.set(["voltage"], [math.nan])
    with pytest.raises(FMICallException):
        plant.step(TICK)
    assert plant.get(["speed"]) == [0.5]
    with pytest.raises(FMICallException):
        (late := Instance(motor[2])).fmu.doStep(1.0, TICK)
    assert "where the last one ended" in late.messages[0]


def assert_builds(path, folder):
    fmpy.extract(path, folder)
    model = fmpy.read_model_description(folder)
    (source,) = model.buildConfigurations[0].sourceFileSets[0].sourceFiles
    command = ["cc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Werror", "-O2", "-c", source]
    # FMPy has taken the prefix out of its headers. This puts it back.
    headers = shutil.copytree(Path(fmpy.__file__).parent / "c-code", folder / "headers")
    prefixing = "#define GLUE(a, b) a##b\n#define JOIN(a, b) GLUE(a, b)\n"
    prefixing += "#define fmi2FullName(name) JOIN(FMI2_FUNCTION_PREFIX, name)"
    header = headers / "fmi2Functions.h"
    header.write_text(header.read_text().replace("#define fmi2FullName(name) name", prefixing))
    symbols = []
    for flags in ([], [f"-I{headers}"]):
        subprocess.run([*command, *flags], cwd=folder / "sources", check=True)
        listing = ["nm", "-g", "--defined-only", "-j", "pdl_fmu.o"]
        symbols.append(subprocess.check_output(listing, cwd=folder / "sources", text=True).split())
    assert len(symbols[0]) == 34
    assert [f"{model.coSimulation.modelIdentifier}_{name}" for name in symbols[0]] == symbols[1]


def test_the_sources_build_without_warnings_alone_and_with_the_importers_headers(line, tmp_path):
    assert_builds(line[1], tmp_path / "controller")
    assert_builds(line[2], tmp_path / "plant")


def test_fmpy_builds_a_binary_from_the_source_alone(motor, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")  # where FMPy's CMake is
    export_fmu(motor[0], path := tmp_path / "source.fmu", source_only=True)
    build_platform_binary(fmpy.extract(path, tmp_path / "source"))
    Y = np.random.default_rng(6).normal(1, 0.1, (50, 1))
    assert_same(*(Instance(one).respond(["speed"], Y, ["voltage"], TICK) for one in (path, motor[1])))


def test_awkward_names_stay_text_and_become_distinct(tmp_path):
    awkward = '<a b="c">&amp; */ %s {} é'
    labels = [(awkward, "°C <"), ("time", "N m"), ("p", ""), ("p", "a\x01\tb"), ("", ""), ("u_p", "")]
    y = [{"name": name, "unit": unit} for name, unit in labels]
    signals = {"y": y, "u": ["p [kPa]"]}
    c = Compensator.from_arrays([], [], [], np.ones((1, 6)), rate_hz=3, name='1 "*/\0ü', signals=signals)
    instance = Instance(path := exported(tmp_path, c))
    assert [(v.name, v.unit) for v in instance.variables.values()] == [
        *((awkward, "°C <"), ("y_time", "N m"), ("p", None), ("y_p", "a b"), ("y", None), ("u_p", None)),
        ("u_p_2", "kPa"),
    ]
    assert instance.model.coSimulation.modelIdentifier == "pdeloop_1_controller"
    assert_builds(path, tmp_path / "built")


@pytest.mark.parametrize(
    ("unit", "meaning"),
    [
        ("m^3/s", (1, {"m": 3, "s": -1})),
        ("kN m", (1e3, {"kg": 1, "m": 2, "s": -2})),
        ("kg/(m.s2)", (1, {"kg": 1, "m": -1, "s": -2})),
        ("l/min", (1e-3 / 60, {"m": 3, "s": -1})),
        ("mm²", (1e-6, {"m": 2})),
        ("1/s/s", (1, {"s": -2})),
        *((unit, None) for unit in ("veh/s", "°C", "J/kg K", "m/", "%")),
    ],
)
def test_units_in_si(unit, meaning):
    assert in_base_units(unit) == (meaning and (pytest.approx(meaning[0], rel=1e-14), meaning[1]))


def test_the_command_writes_the_same_bytes_and_fmpy_simulates_them(cli, motor, tmp_path):
    done = cli("fmu", motor[1].with_name("motor.toml"), "-o", "again.fmu", "--json")
    assert json.loads(done.stdout)["variables"][0] == {"name": "speed", "unit": "rad/s", "causality": "input"}
    assert (tmp_path / "again.fmu").read_bytes() == motor[1].read_bytes()
    result = fmpy.simulate_fmu(tmp_path / "again.fmu", stop_time=1, output_interval=TICK)
    assert (result["voltage"][0], result["voltage"][-1]) == (0.25, 2)


def test_without_a_compiler_it_says_so_or_writes_the_source_alone(motor, tmp_path, monkeypatch):
    path = tmp_path / "source.fmu"
    monkeypatch.setenv("CC", "false")
    with pytest.raises(InputError, match="false could not build"):
        export_fmu(motor[0], path)
    monkeypatch.delenv("CC")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match=r"no C compiler.*--source-only"):
        export_fmu(motor[0], path)
    assert not list(tmp_path.iterdir())
    assert export_fmu(motor[0], path, source_only=True)["platforms"] == []
    assert validate_fmu(str(path)) == [] and not any(".so" in n for n in zipfile.ZipFile(path).namelist())


def test_it_replaces_only_an_fmu_unless_forced(motor, tmp_path):
    c, path = motor[0], tmp_path / "notes.fmu"
    path.write_text("mine")
    with pytest.raises(InputError, match="is not an FMU"):
        export_fmu(c, path)
    assert path.read_text() == "mine"
    export_fmu(c, path, source_only=True, force=True)
    export_fmu(c, path, "plant", source_only=True)
    c.save(path)
    with pytest.raises(InputError, match="compensator file"):
        export_fmu(c, path, force=True)
    for name, keys, told in (("a.zip", {}, "end the name"), ("a.fmu", {"role": "io"}, "controller or plant")):
        with pytest.raises(InputError, match=told):
            export_fmu(c, tmp_path / name, **keys)
    with pytest.raises(InputError, match="holds no plant"):
        export_fmu(c.copy(plant_model=None), tmp_path / "a.fmu", "plant")
