"""The code offers at least what each release did. It may add names, optional parameters and fields."""

import importlib
import subprocess
import sys

import pytest

import hil
import runtime
from hil.scenarios import Noise
from tests.release import offered


def releases(name):
    snapshots = offered.pinned(name)
    return pytest.mark.parametrize("old", snapshots.values(), ids=list(snapshots))


@releases("python")
def test_every_name_is_there_and_takes_the_same_calls(old):
    for module, names in old["names"].items():
        assert set(names) <= set(importlib.import_module(module).__all__)
        assert [name for name in names if not hasattr(importlib.import_module(module), name)] == []
    faults = {
        path: offered.broken_calls(parameters, offered.parameters(offered.resolve(path)))
        for path, parameters in old["signatures"].items()
    }
    assert {path: fault for path, fault in faults.items() if fault} == {}


@releases("python")
def test_the_imports_of_the_manual_and_the_examples_work(old):
    assert [path for path in old["shown"] if offered.resolve(path) is None] == []


@releases("python")
def test_the_errors_are_caught_as_before(old):
    for path, bases in old["errors"].items():
        assert all(issubclass(offered.resolve(path), offered.resolve(base)) for base in bases), path


@releases("python")
def test_the_objects_have_what_the_manual_described(old, tmp_path):
    objects, faults = offered.objects(tmp_path), []
    for kind, members in old["members"].items():
        for name, parameters in members.items():
            if not hasattr(objects[kind], name):
                faults.append((kind, name, "is gone"))
            elif parameters is not None:
                now = offered.parameters(getattr(objects[kind], name))
                faults += [(kind, name, fault) for fault in offered.broken_calls(parameters, now)]
    assert faults == []


def test_the_keywords_that_a_signature_passes_on_are_taken(tmp_path):
    result = hil.run(
        offered.V1 / "state_space.npz",
        clock="lockstep",
        duration=0.5,
        log=tmp_path / "run.pdlog",
        log_quota=1e7,
        limits={"u_min": -0.1},
        realtime=runtime.Realtime(priority=0),
        allow_unstable=False,
        armed=True,
        stay=False,
        signals=False,
        thread=True,
    )
    assert (result.summary["ticks"], result.summary["stop_reason"]) == (10, "done")


@pytest.mark.parametrize(
    ("new", "fits"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a=0, b=1, d=3, *, e=4, c=2: 0, True),
        (lambda a, d=3, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=2, *, c=2: 0, False),
        (lambda a, b, *, c=2: 0, False),
        (lambda a, b=1: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
    ],
)
def test_a_signature_may_only_grow(new, fits):
    old = offered.parameters(lambda a, b=1, *, c=2: 0)
    assert (offered.broken_calls(old, offered.parameters(new)) == []) == fits


@releases("commands")
def test_every_command_line_means_the_same(old):
    now = offered.commands()
    for command, parameters in old.items():
        for name, was in parameters.items():
            present = now[command][name]
            assert (present["default"], present["takes"]) == (was["default"], was["takes"]), (command, name)
            assert not present["choices"] or set(was["choices"]) <= set(present["choices"]), (command, name)
        for name, present in now[command].items():
            assert not present["required"] or parameters[name]["required"], (command, name)


@releases("json")
@pytest.mark.parametrize("group", ["of_files", "of_a_port", "of_the_socket", "of_the_scope"])
def test_every_answer_has_its_fields(old, group, tmp_path):
    now = offered.json_fields(group, tmp_path)
    gone = {name: set(fields) - set(now[name]) for name, fields in old[group].items()}
    assert {name: fields for name, fields in gone.items() if fields} == {}


def test_the_plugin_takes_its_options_and_has_its_name(tmp_path):
    (tmp_path / "conftest.py").write_text(
        "def pytest_configure(config):\n"
        "    assert config.pluginmanager.has_plugin('pdeloop')\n"
        "    for name in ('port', 'baud', 'clock', 'output'):\n"
        "        print(repr(config.getoption(f'--pdeloop-{name}')))\n"
    )
    options = ["port=rig", "baud=9600", "clock=lockstep", "clock=host", "clock=board", "output=kept"]
    command = [sys.executable, "-m", "pytest", *(f"--pdeloop-{option}" for option in options)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == pytest.ExitCode.NO_TESTS_COLLECTED, done.stderr
    assert done.stdout.splitlines()[:4] == ["'rig'", "9600", "'board'", "'kept'"]


def test_the_fixture_takes_its_arguments(hil_run, request):
    options = {"seed": 1, "realtime": False, "limits": {"u_max": 5}, "stay": False, "allow_unstable": False}
    log = hil_run(target=offered.V1 / "state_space.npz", scenario=[Noise(std=0.01)], **options)
    assert (len(log), log.emulator.ticks) == (200, 200)
    assert [name for name, _ in request.node.user_properties] == ["pdeloop_log"]
