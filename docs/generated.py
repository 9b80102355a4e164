"""The parts of the reference that come from the code. A page asks for one by `<!-- generated: NAME -->`."""

import importlib
import inspect
import re
from collections.abc import Iterator
from typing import Any

import typer

import pdeloop
from hil.cli import build


def python() -> str:
    """The docstrings of every public name. Sphinx leaves out a member whose own says `:meta private:`."""
    lines = ["## `pdeloop`", *(_docstring(pdeloop, name) for name in sorted(pdeloop.__all__, key=str.lower))]
    for module in map(importlib.import_module, ("pdeloop.scenarios", "pdeloop.testing")):
        own = [
            name for name in module.__all__ if callable(getattr(module, name)) and name not in dir(pdeloop)
        ]
        lines += [f"## `{module.__name__}`", *(_docstring(module, name) for name in own)]
    return "\n\n".join(lines)


def _docstring(module: Any, name: str) -> str:
    path = f"{module.__name__}.{name}"
    if inspect.isclass(getattr(module, name)):
        inherited = "BaseModel, BaseException, OSError, tuple"
        return (
            f"```{{eval-rst}}\n.. autoclass:: {path}\n   :members:\n   :inherited-members: {inherited}\n```"
        )
    return f"```{{eval-rst}}\n.. autofunction:: {path}\n```"


def commands() -> str:
    """What `--help` says of every command."""
    lines = []
    for words, command in _leaves(typer.main.get_command(build()), "pdeloop"):
        lines += [
            f"## `{words}`",
            "",
            _as_text(command.help or ""),
            "",
            "| Argument or option | Meaning |",
            "|---|---|",
        ]
        context = typer.Context(command)
        for parameter in command.params:
            if record := parameter.get_help_record(context):
                usage = record[0].replace("|", r"\|")
                lines.append(f"| `{usage}` | {_as_text(' '.join(record[1].split()))} |")
        lines.append("")
    return "\n".join(lines)


def _leaves(command: Any, words: str) -> Iterator[tuple[str, Any]]:
    for name, child in getattr(command, "commands", {}).items():
        yield from _leaves(child, f"{words} {name}")
    if not hasattr(command, "commands"):
        yield words, command


def _as_text(help_text: str) -> str:
    return re.sub(r"([|*<$\[\]])", r"\\\1", help_text.replace("\\[", "["))
