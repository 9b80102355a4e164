"""Describes the present interface, through public paths only, in the form of tests/stored/*/interface/."""

import contextlib
import enum
import functools
import http.client
import importlib
import inspect
import io
import json
import math
import subprocess
import sys
import time
from pathlib import Path
from urllib.parse import urlsplit

import typer

import hil
import offline_design
import runtime
from hil.cli import build

STORED = Path(__file__).parents[1] / "stored"
V1 = STORED / "v1"
RIG = """
[linear_plant]
A = [[-1.0]]
B = [[1.0]]
C = [[1.0]]

[controller]
kp = 2.0
ki = 4.0

[reference]
value = 1

[loop]
rate_hz = 100
watchdog_s = 5
"""


def pinned(name):
    """That snapshot of every release, by the release's folder."""
    return {path.parts[-3]: json.loads(path.read_text()) for path in STORED.glob(f"v*/interface/{name}.json")}


def resolve(path):
    """What `module:name.attribute` stands for."""
    module, _, names = path.partition(":")
    return functools.reduce(getattr, names.split("."), importlib.import_module(module))


def parameters(function):
    """Each parameter as `name kind` or `name kind default`. A fault's parameters are its keys."""
    if hasattr(function, "model_fields"):
        return [
            f"{name} keyword_only"
            + ("" if key.is_required() else f" {key.get_default(call_default_factory=True)!r}")
            for name, key in function.model_fields.items()
        ]
    return [
        f"{p.name} {p.kind.name.lower()}" + ("" if p.default is p.empty else f" {p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def broken_calls(old, new):
    """Why a call that suited the parameters `old` would not suit `new`, or would mean something else."""
    old, new = ([(*text.split(" ", 2), None)[:3] for text in texts] for texts in (old, new))
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    faults = []
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("var_"):
            faults += [f"{name} is gone"] * all(other != kind for _, other, _ in new)
        elif name not in now:
            faults.append(f"{name} is gone")
        elif now[name][1] not in (kind, "positional_or_keyword"):
            faults.append(f"{name} is now {now[name][1]}")
        elif kind != "keyword_only" and now[name][0] != place:
            faults.append(f"{name} has moved")
        elif default not in (None, now[name][2]):
            faults.append(f"{name} defaults to {now[name][2]}, not {default}")
    known = {name for name, _, _ in old}
    required = [name for name, kind, default in new if default is None and not kind.startswith("var_")]
    return faults + [f"{name} is new and required" for name in required if name not in known]


def objects(folder):
    """One of each kind of object that the manual describes."""
    target = hil.Target(V1 / "plant.toml")
    spec, c = target.spec, runtime.Compensator.load(V1 / "state_space.npz")
    with hil.start(c, clock="lockstep", duration=1, log=folder / "run.pdlog", thread=True) as running:
        running.loop.wait(30)
    result, simulation = running.finish(), hil.simulate(spec, c, 1)
    with hil.EmulatorProcess(c, thread=True) as emulator:
        emulator.finish()
    campaign = hil.run_campaign(V1 / "campaign.toml", workers=1)
    analysis = offline_design.analyse(spec, c, margins=False)
    return {
        "Target": target,
        "Spec": spec,
        "Plant": spec.plant,
        "Gains": target.gains,
        "Gains.physical": hil.Target("transmission_line").gains.physical,
        "Analysis": analysis,
        "Judge": offline_design.Judge(spec),
        "Compensator": c,
        "Control": runtime.Control(folder / "loop.sock"),
        "Realtime": runtime.Realtime(),
        "Run": running,
        "Run.loop": running.loop,
        "Result": result,
        "Result.emulator": result.emulator,
        "Log": result.log,
        "LogFile": hil.LogFile(folder / "run.pdlog"),
        "Simulation": simulation,
        "Simulation.snapshots": simulation.snapshots,
        "EmulatorProcess": emulator,
        "CampaignResult": campaign,
        "CampaignResult.cases[]": campaign.cases[0],
        "rerun_case()": hil.rerun_case(V1 / "campaign.toml", campaign.cases[0].seed, folder),
    }


def commands(command=None, words=()):
    """Each command's arguments in their order, and its options under every spelling."""
    command = command or typer.main.get_command(build())
    if hasattr(command, "commands"):
        found = (commands(child, (*words, name)) for name, child in command.commands.items())
        return {name: one for part in found for name, one in part.items()}
    described, place = {}, 0
    for p in command.params:
        is_choice = isinstance(p.default, enum.Enum)
        default = p.default.value if is_choice else p.default
        facts = {
            "default": None if default is None else str(default),
            "required": p.required,
            "takes": "nothing"
            if getattr(p, "is_flag", 0)
            else "many"
            if p.multiple or p.nargs < 0
            else "one",
            "choices": [choice.value for choice in type(p.default)] if is_choice else [],
        }
        if p.param_type_name == "argument":
            place += 1
            described[f"argument {place}"] = facts
        else:
            described |= dict.fromkeys([*p.opts, *p.secondary_opts], facts)
    return {" ".join(words): described}


def fields(value, path=""):
    """The nested keys of JSON, such as `findings[].check`."""
    if isinstance(value, list):
        return {found for item in value for found in fields(item, f"{path}[]")}
    if not isinstance(value, dict):
        return set()
    inner = {f"{path}.{key}".lstrip("."): item for key, item in value.items()}
    return set(inner).union(*(fields(item, key) for key, item in inner.items()))


def printed(*words):
    """A command's JSON. It runs in this process, which saves the start-up."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        build()([*map(str, words), "--json"], standalone_mode=False)
    return json.loads(output.getvalue())


@contextlib.contextmanager
def launched(*words):
    command = [sys.executable, "-m", "hil", *map(str, words), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


def until(find):
    deadline = time.monotonic() + 60
    while not (found := find()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def of_files():
    stored, log = V1 / "state_space.npz", V1 / "run.pdlog"
    Path("cut.toml").write_text('[[scenario.faults]]\nkind = "dropout"\nstart = 0.2\n')
    lines = {
        "new": ["new"],
        "new NAME": ["new", "canal"],
        "design, linear": ["design", "rig.toml", "-o", "rig.npz"],
        "design, waves": ["design", V1 / "plant.toml", "-o", "waves.npz"],
        "analyse, linear": ["analyse", "rig.npz"],
        "analyse, waves": ["analyse", stored, "--no-margins"],
        "simulate": ["simulate", stored, "--duration", 1, "--no-plots"],
        "run": ["run", stored, "--clock", "lockstep", "--duration", 1, "--log", "run.pdlog"],
        "simulate, tripped": ["simulate", stored, "--duration", 1, "--no-plots", "--scenario", "cut.toml"],
        "run, tripped": ["run", stored, "--clock", "lockstep", "--duration", 1, "--scenario", "cut.toml"],
        "jitter": ["jitter", "rig.npz", "--duration", 0.1, "--budget-us", 1e6, "--priority", 0],
        "doctor": ["doctor"],
        "firmware write": ["firmware", "rig.npz", "--role", "controller"],
        "campaign": ["campaign", V1 / "campaign.toml", "--workers", 1],
        "campaign --rerun": ["campaign", V1 / "campaign.toml", "--rerun", 2000001],
        "report": ["report", log, "-o", "report.html"],
        "export": ["export", log, "-o", "run.csv"],
        "replay": ["replay", log, V1 / "delay_line.npz"],
        "replay, CSV": ["replay", "run.csv", stored],
    }
    return {name: printed(*words) for name, words in lines.items()}


def of_a_port():
    with launched("emulate", "rig.toml", "--link", "port", "--once", "--priority", 0) as emulator:
        until(Path("port").exists)
        hil.run("rig.toml", port=str(Path("port").absolute()), clock="lockstep", duration=0.2)
        found = {"emulate": json.loads(emulator.stdout.read())}
    with hil.EmulatorProcess(hil.Target("rig.toml").compensator, thread=True) as plant:
        found["firmware check"] = printed("firmware", "check", "--port", plant.port, "--slack", 0.05)
    with launched("design", "missing.toml") as refused:
        return found | {"a refusal": json.loads(refused.stdout.read())}


@contextlib.contextmanager
def live():
    """A loop that serves the control socket."""
    options = {"stay": True, "control": True, "log": "live.pdlog", "thread": True}
    with hil.start("rig.toml", clock="lockstep", duration=math.inf, log_quota=2e6, **options) as running:
        until(lambda: running.loop.status()["ticks"])
        yield running


def of_the_socket():
    with live() as running:
        control, orders = runtime.Control(running.socket), {"set": [2], "swap": ["rig.toml"]}
        names = ("status", "set", "disarm", "swap", "arm")
        found = {f"control {name}": printed("control", name, *orders.get(name, ())) for name in names}
        status, records = control.watch(1)
        found["Control.watch"] = {"status": status, "records": dict.fromkeys(records.dtype.names)}
        found["Control.compensator"] = {"verdict": control.compensator().verdict}
        return found | {"control stop": printed("control", "stop")}


def of_the_scope():
    with live() as running, launched("scope") as scope:
        found = {"scope": json.loads(scope.stdout.readline())}
        url = urlsplit(found["scope"]["url"])
        headers = {"Authorization": f"Bearer {url.fragment}", "Origin": f"http://{url.netloc}"}

        def ask(path, order=None):
            with contextlib.closing(http.client.HTTPConnection(url.netloc, timeout=30)) as connection:
                connection.request("POST" if order else "GET", path, order and json.dumps(order), headers)
                reply = connection.getresponse()
                body = reply.read()
            assert reply.status == 200, (path, body)
            kind = reply.headers.get_content_type()
            return json.loads(body) if kind == "application/json" else {kind: None}

        for path in ("/", "/index.html", "/scope.css", "/scope.js", "/charts.js", "/plotly.js"):
            found[f"GET {path}"] = ask(path)
        until(lambda: "status" in ask("/frame"))
        found["GET /frame"] = ask("/frame?span=1")
        order = {"run": runtime.Control(running.socket).status()["run"], "values": [1]}
        return found | {f"POST {path}": ask(path, order) for path in ("/set", "/disarm", "/stop")}


def json_fields(group, folder):
    """The fields of each answer that one of the functions `of_...` collects."""
    (folder / "rig.toml").write_text(RIG)
    with contextlib.chdir(folder):
        return {name: sorted(fields(answer)) for name, answer in globals()[group]().items()}
