"""`pdeloop firmware`: the generated C against the kernel, its refusals, and the paper's plant under QEMU."""

import functools
import json
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from firmware_bridge.conformance.probe import Probe
from firmware_bridge.generate import c_text
from firmware_bridge.generate.boards import BOARDS
from firmware_bridge.generate.project import settings_of
from firmware_bridge.wire.link import Link
from hil.boards.firmware import Options, ingredients, write_firmware
from hil.running import runs
from hil.scenarios import Loss
from hil.targets import Target
from offline_design.linear.controllers import pid
from runtime.compensator import Compensator
from runtime.compensator.discrete_plant import DiscretePlant
from runtime.compensator.kernels._stepper import Schedule
from runtime.compensator.state_space import StateSpace
from runtime.errors import InputError
from runtime.log.reader import read_log
from tests.support.boards import led_by, make, running, scratch, small_loop

FLOAT_BOUND = 1e-4
QEMU_RATE_HZ = 1000
QEMU_TICKS = 3800


@functools.cache
def paper():
    return Target("paper", QEMU_RATE_HZ).compensator


@functools.cache
def recorded_run():
    path = scratch() / "paper.pdlog"
    runs.run(paper(), clock="lockstep", duration=8, log=path, thread=True, scenario=[Loss(probability=0.01)])
    return read_log(path)


def generated_u(compensator, folder, precision, y, applied, commanded):
    write_firmware(compensator, folder, Options("controller", "host", precision))
    sources = [Path(__file__).parents[1] / "c/replay.c", folder / "src/pdl_compensator.c"]
    flags = ["-std=c99", "-pedantic", "-O1", "-Wall", "-Wextra", "-Werror", "-fsanitize=address,undefined"]
    subprocess.run(["gcc", *flags, f"-I{folder}/src", *sources, "-o", folder / "replay"], check=True)
    rows = np.hstack([y, applied, commanded]).astype(float)
    return np.frombuffer(subprocess.check_output(folder / "replay", input=rows.tobytes())).reshape(len(y), -1)


@pytest.mark.parametrize(("precision", "bound"), [("double", 1e-9), ("float", FLOAT_BOUND)])
def test_the_generated_c_gives_the_kernels_u_on_a_recorded_run(tmp_path, precision, bound):
    log = recorded_run()
    assert 20 < log.lost.sum() < 400
    y = np.where(log.lost[:, None], np.nan, log.y)
    u = generated_u(paper(), tmp_path, precision, y, log.applied, log.u)
    error = np.abs(u - log.demand).max() / np.abs(log.demand).max()
    print(f"{precision}: off by {error:.2g} of the peak")
    assert error <= bound


@pytest.mark.parametrize(("n", "latency", "coasts"), [(0, 0, False), (5, 3, True), (3, 1, False)])
def test_every_term_of_any_linear_controller_is_generated(tmp_path, n, latency, coasts):
    random = np.random.default_rng(n).normal
    shapes = {"B_e": (n, 3), "C": (2, n), "D_e": (2, 3), "C_y": (3, n), "B_u": (n, 2), "B_c": (n, 2)}
    shapes |= {"A": (n, n), "B_r": (n, 1), "D_r": (2, 1), "D_q": (2, 2 * latency)}
    form = StateSpace(**{k: 0.2 * random(size=s) for k, s in shapes.items()}, latency=latency, coasts=coasts)
    compensator = Compensator(form, 128, schedule=Schedule([0.25, 0.5, 0.5, 1], [[1], [2], [-1], [0]]))
    y, applied, commanded = random(size=(400, 3)), random(size=(400, 2)), random(size=(400, 2))
    y[::7] = y[150:300] = applied[::5] = np.nan
    expected = compensator.run(y, applied=applied, commanded=commanded)
    assert generated_u(compensator, tmp_path, "double", y, applied, commanded) == pytest.approx(
        expected, abs=2e-13
    )


def test_the_generated_reference_ramps(tmp_path):
    follower = StateSpace([[0.0]], [[0.0]], [[0.0]], D_e=[[0.0]], D_r=[[1.0]])
    step = Schedule([0.25, 0.25], [[1], [-1]])
    made, rest = (
        Compensator(follower, 128, schedule=step, reference_limits={"r_rate_max": 4}),
        np.zeros((128, 1)),
    )
    u = generated_u(made, tmp_path, "float", rest, rest, rest)
    assert u[:, 0].tolist() == np.interp(np.arange(128) / 128, [0.25, 0.75], [1, -1]).tolist()


def test_a_generated_pid_starts_from_its_first_y(tmp_path):
    y = np.array([[np.nan] * 2] * 2 + [[20.0, -7.0]] * 3 + [[21.0, -8.0]] * 3)
    made = pid(1000, kp=2, ki=[0.5, 0], kd=[[1, 3], [0, 2]], schedule=Schedule([0], [[20, -7]]))
    expected = made.run(y)
    u = generated_u(made, tmp_path, "double", y, expected, expected)
    assert u == pytest.approx(expected, abs=5e-11)
    assert np.abs(u[:5]).max() < 5e-11 < 100 < np.abs(u[5]).min()


def test_any_linear_plant_runs_on_a_board_and_starts_afresh(tmp_path):
    plant = DiscretePlant([[0.9, 0.2], [-0.2, 0.9]], [[1], [0]], np.eye(3, 2), [[0], [0], [2]], x0=[1, 2])
    gain = Compensator.from_arrays([], [], [], np.zeros((1, 3)), rate_hz=50, plant_model=plant)
    write_firmware(gain, tmp_path, Options("plant", "host", "double"))
    make(tmp_path)
    with running(tmp_path) as board, Link(board.port) as link:
        bench = Probe(link, 0, 10)
        for _ in range(2):
            bench.begin_armed(latency=0)
            x, u = plant.x0, np.zeros(1)
            for tick in range(8):
                assert bench.sample(tick).values[:3] == pytest.approx(plant.C @ x + plant.D @ u, rel=1e-6)
                bench.command(tick, u := (tick + 1.0,))
                x = plant.A @ x + plant.B @ u


def test_pdeloop_run_stabilises_paper_on_a_cortex_m(cli, tmp_path):
    paper().save(tmp_path / "paper.npz")
    assert cli("firmware", "paper.npz", "--role", "plant", "-o", "board").returncode == 0
    make(tmp_path / "board")
    with running(tmp_path / "board") as board:
        options = ["--clock", "lockstep", "--duration", QEMU_TICKS / QEMU_RATE_HZ, "--log", "run.pdlog"]
        done = cli("run", "paper.npz", "--port", board.port, *options, "--json")
    assert done.returncode == 0, done.stdout + done.stderr
    size = np.abs(read_log(tmp_path / "run.pdlog").y).max(axis=1)
    print(f"y over its peak at the end: {size[-50:].max() / size.max():.2g}")
    assert len(size) == QEMU_TICKS
    assert size[-50:].max() < 0.02 * size.max()


def test_a_controller_on_a_cortex_m_stabilises_paper_in_the_emulator(tmp_path):
    write_firmware(paper(), tmp_path, Options("controller", "cortex-m", duration=QEMU_TICKS / QEMU_RATE_HZ))
    make(tmp_path)
    record = led_by(tmp_path, paper())
    print(f"norm over its peak at the end: {record.final / record.peak:.2g}")
    assert record.ticks == QEMU_TICKS
    assert record.final < 0.02 * record.peak


def big(n):
    return Compensator.from_arrays(np.eye(n) / 2, np.ones((n, 1)), np.ones((1, n)), [[0]], rate_hz=10)


def companion(poles):
    """A form whose poles rounding scatters."""
    A = np.eye(len(poles), k=-1)
    A[0] = -np.poly(poles)[1:]
    return Compensator.from_arrays(A, np.eye(len(A), 1), np.eye(1, len(A)), [[0]], rate_hz=10)


@pytest.mark.parametrize(
    ("compensator", "options", "message"),
    [
        (big(80), {"role": "controller", "board": "arduino"}, r"about \d+ bytes of flash .* has 32256"),
        (small_loop(latency_ticks=100), {"board": "arduino"}, r"about \d+ bytes of RAM .* has 2048"),
        (big(2), {"role": "controller", "board": "arduino", "precision": "double"}, "no double precision"),
        (small_loop(1000), {"board": "arduino"}, "too long for 1000 Hz; use a --rate of at most 432"),
        (small_loop(1000), {"baud": 115200}, "needs 570000 baud, not 115200"),
        (companion([0.99] * 6), {"role": "controller"}, "unstable in float"),
        (Compensator.from_arrays([], [], [], [[1e60]], rate_hz=1), {"role": "controller"}, "range of float"),
        (Compensator.from_arrays([], [], [], np.eye(7), rate_hz=1), {"board": "arduino"}, "7 channels"),
        (big(2), {"role": "plant"}, "holds no plant"),
        (small_loop(), {"actuators": [(0.01, 1)]}, "u_safe is 0 on channel 1, .* only 1 to 41.95"),
        (small_loop(), {"sensors": [(1, 0)] * 3}, "given 3 times"),
        (small_loop(), {"sensors": [(0, 0)]}, "scale other than 0"),
        (small_loop(), {"actuator_max_counts": 1}, "--actuator-max-counts: is 1; give 2 to"),
        (small_loop(), {"board": "arduino", "baud": 921600}, "run at 1000000 baud, .* such as 1000000"),
        (small_loop(), {"board": "arduino", "baud": 230400}, "run at 222222 baud, .* such as 250000"),
        (small_loop(), {"board": "arduino", "baud": 3000000}, "run at 2000000 baud, .* such as 2000000"),
        (small_loop(), {"baud": 3000000}, "run at 1562500 baud, .* such as 1000000"),
        (small_loop(), {"board": "stm32f4", "baud": 3000000}, "run at 2625000 baud"),
        (small_loop(), {"converter_delay_us": -1}, "--converter-delay-us: is -1; give 0 to"),
        (small_loop(), {"waive_watchdog": True}, "the cortex-m port has its watchdog"),
        (small_loop(), {"duration": 1}, "only to a controller"),
        (small_loop(), {"role": "pilot"}, "choose one of io, plant, controller"),
    ],
)
def test_what_cannot_work_is_refused_and_nothing_is_written(tmp_path, compensator, options, message):
    with pytest.raises(InputError, match=message):
        write_firmware(compensator, tmp_path / "out", Options(**options))
    assert not list(tmp_path.iterdir())


def test_double_takes_what_float_cannot(tmp_path):
    assert write_firmware(
        companion([0.99] * 6), tmp_path, Options("controller", precision="double")
    ).table_bytes


def test_a_loop_that_only_float_destabilises_is_refused(tmp_path):
    """The gain cancels a huge pole to a part in 1e9, and float keeps only a part in 1e7."""
    plant = DiscretePlant([[1e9 + 20]], [[1]], [[1]])
    gain = Compensator.from_arrays([], [], [], -plant.A, rate_hz=1, latency_ticks=0, plant_model=plant)
    with pytest.raises(InputError, match="closed loop is unstable with the controller in float"):
        write_firmware(gain, tmp_path, Options("controller"))


def test_a_folder_is_renewed_only_on_request_and_keeps_the_users_files(cli, tmp_path):
    replace(small_loop(), name="*/ #error").save(tmp_path / "gain.npz")
    first = json.loads(cli("firmware", "gain.npz", "--sensor", "0.5,-2", "--json").stdout)
    folder = tmp_path / first["folder"]
    assert "PDL_SENSOR_OFFSET {-2.0f, -2.0f}" in (folder / "src/pdl_settings.h").read_text()
    assert not any("#error" in path.read_text() for path in folder.rglob("*.[ch]"))
    (folder / "converters.c").write_text("/* mine */")
    again = cli("firmware", "gain.npz")
    assert (again.returncode, "--update" in again.stderr) == (2, True)
    with pytest.raises(InputError, match="not a firmware folder for the host board"):
        write_firmware(small_loop(), folder, Options("io", "host"), update=True)
    write_firmware(small_loop(), folder, Options("controller"), update=True)
    assert (folder / "converters.c").read_text() == "/* mine */"
    assert [(folder / f"src/pdl_{name}.c").exists() for name in ("board", "controller")] == [False, True]


def test_an_update_keeps_the_converters_unless_they_are_given_again(tmp_path):
    def written(compensator=None, **options):
        footprint = write_firmware(compensator or small_loop(), tmp_path, Options(**options), update=True)
        return settings_of(tmp_path, BOARDS["cortex-m"]), footprint.warnings

    first, warnings = written(actuators=[(0.00030518, -10), (-1e-5, 0.5)], actuator_max_counts=65535)
    assert (first["ACTUATOR_MAX_COUNTS"], first["ACTUATOR_SCALE"]) == ((65535,), (0.00030518, -1e-5))
    assert "defaults" in warnings[0] and written() == (first, warnings)
    second, warnings = written(sensors=[(0.5, -2)], sensor_max_counts=1023)
    assert second["SENSOR_MAX_COUNTS"] == (1023,) and not warnings and written() == (second, ())
    assert written(actuators=[(1, -9)])[0]["ACTUATOR_SCALE"] == (1, 1)
    with pytest.raises(InputError, match=r"calibrated for 2 channel\(s\), not 1; give it again"):
        written(big(1))


def test_an_update_warns_of_a_port_that_has_no_watchdog(tmp_path):
    def is_warned():
        footprint = write_firmware(small_loop(), tmp_path, Options("io", "cortex-m"), update=True)
        return any("no hardware watchdog" in warning for warning in footprint.warnings)

    write_firmware(small_loop(), tmp_path, Options("io", "cortex-m"))
    assert not is_warned()
    (tmp_path / "mps2.c").write_text("int main(void) { for (;;) pdl_poll(); }")
    assert is_warned()


def test_a_rig_declares_its_pwm_or_the_delay_given_and_an_update_keeps_it(tmp_path):
    def declared(**options):
        write_firmware(small_loop(), tmp_path, Options(board="arduino", **options), update=True)
        return settings_of(tmp_path, BOARDS["arduino"])["CONVERTER_DELAY_US"][0]

    assert [declared(), declared(converter_delay_us=0), declared()] == [2040, 0, 0]


def test_a_folder_of_the_first_release_is_renewed_for_its_own_board_only(tmp_path):
    write_firmware(small_loop(), tmp_path, Options())
    settings = tmp_path / "src/pdl_settings.h"
    settings.write_text(settings.read_text().replace("#define PDL_FOR_CORTEX_M 1", ""))
    for board in ("host", "stm32f4"):
        with pytest.raises(InputError, match=f"not a firmware folder for the {board} board"):
            write_firmware(small_loop(), tmp_path, Options(board=board), update=True)
    write_firmware(small_loop(), tmp_path, Options(), update=True)
    assert "FOR_CORTEX_M" in settings_of(tmp_path, BOARDS["cortex-m"])


def test_a_range_of_y_that_the_sensor_cannot_leave_is_warned_of(tmp_path):
    limited = small_loop(y_min=[-1.999, -50], y_max=[2.095, 1.999])
    options = Options(sensors=[(0.001, -2), (-0.001, 2)], actuators=[(0.01, -5)])
    first, second = write_firmware(limited, tmp_path, options).warnings
    assert first.startswith("y_max is 2.095 on channel 1, and its sensor reads only -2 to 2.095")
    assert second.startswith("y_min is -50 on channel 2, and its sensor reads only -2.095 to 2")


def test_the_baud_rate_of_a_users_own_port_is_not_judged(tmp_path):
    write_firmware(small_loop(), tmp_path / "uno", Options(board="arduino", baud=115200))
    write_firmware(small_loop(), folder := tmp_path / "own", Options(baud=921600))
    with pytest.raises(InputError, match="too far from 3000000"):
        write_firmware(small_loop(), folder, Options(baud=3000000), update=True)
    (folder / "mps2.c").rename(folder / "stm32.c")
    write_firmware(small_loop(), folder, Options(baud=3000000), update=True)


def test_each_role_takes_what_it_needs_from_a_plant_file():
    assert ingredients(Target("coupled4"), "io")[0].n_states == 0
    assert 0 < ingredients(Target("coupled4"), "plant", 40)[1].n_states < 50
    with pytest.raises(InputError, match="already designed"):
        ingredients(Target(paper()), "controller", 40)


@pytest.mark.parametrize("value", [0.1, 1e-45, 3.0, -1e30, 1e16, 5e-324])
def test_a_literal_reads_back_as_the_same_number(value):
    single = c_text.real(value)
    assert np.float32(single.removesuffix("f")) == np.float32(value)
    assert set(single) & set(".e")
    assert float(c_text.real(value, single=False)) == value
