"""The public names and commands, and what is loaded before there is work."""

import importlib
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import typer

import pdeloop
from hil.cli import build

ROOT = Path(__file__).parents[2]
LAYERS = ("firmware_bridge", "runtime", "offline_design", "hil")


def test_the_runtime_starts_without_scipy():
    paths = [path.relative_to(ROOT) for path in (ROOT / "runtime").rglob("[a-z]*.py")]
    modules = ", ".join(".".join(path.with_suffix("").parts) for path in paths)
    script = f"import sys, {modules}; print('scipy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


def test_help_loads_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "hil", "--help"], capture_output=True, text=True
    )
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "scipy", "matplotlib", "pydantic", "rich", "serial"}


def test_pdeloop_gives_every_public_name():
    packages = [importlib.import_module(package) for package in LAYERS]
    public = {name: getattr(package, name) for package in packages for name in package.__all__}
    assert {name: getattr(pdeloop, name) for name in pdeloop.__all__} == public
    typed = re.findall(r" as (\w+)", (ROOT / "pdeloop/__init__.pyi").read_text())
    assert set(typed) == {*public, "scenarios", "testing"}
    for name in ("scenarios", "testing"):
        own, new = importlib.import_module(f"hil.{name}"), getattr(pdeloop, name)
        assert all(getattr(new, each) is getattr(own, each) for each in own.__all__)


def test_importing_pdeloop_loads_none_of_its_packages():
    script = "import sys, pdeloop; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {*LAYERS, "numpy"} & set(loaded)


def test_the_version_is_that_of_the_project(cli):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert (pdeloop.__version__, cli("--version").stdout) == (version, f"pdeloop {version}\n")


def leaves(command, words=()):
    for name, child in getattr(command, "commands", {}).items():
        yield from leaves(child, (*words, name))
    if not hasattr(command, "commands"):
        yield words, command


def test_the_manual_has_every_command_and_option():
    rows = [
        line
        for line in (ROOT / "docs/reference/commands.md").read_text().splitlines()
        if line.startswith("| `")
    ]
    for words, command in leaves(typer.main.get_command(build())):
        (row,) = [row for row in rows if re.match(rf"\| `{' '.join(words)}[ `]", row)]
        options = {name for option in command.params for name in option.opts if name.startswith("--")}
        assert set(re.findall(r"--[a-z-]+", row)) | {"--json"} == options, words


def test_a_name_that_the_terminal_cannot_show_is_escaped(cli, tmp_path):
    (tmp_path / "p.toml").write_text('name = "Prüfstand"\n[controller]\nkp = 1\n', encoding="utf-8")
    done = cli("design", "p.toml", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stderr) == (0, "")
    assert r"Pr\xfcfstand" in done.stdout
