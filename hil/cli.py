"""The `pdeloop` command: gathers the subcommands, and turns errors into a sentence and an exit status."""

import gc
import importlib
import io
import sys
from typing import Annotated

import typer

from hil.output.console import json_error, note
from runtime.errors import InputError

# The modules of `hil.commands`, by folder. Each gives a function `command` or a Typer `group`.
COMMANDS = {
    "offline": ("new", "design", "analyse", "simulate", "fmu"),
    "rig": ("run", "emulate", "jitter", "doctor", "firmware", "deploy", "control", "scope"),
    "results": ("campaign", "report", "export", "replay", "identify"),
}


def _print_version(asked: bool) -> None:
    if asked:
        from hil.version import version

        print(f"pdeloop {version()}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def build() -> typer.Typer:
    """The application, with every subcommand."""
    app = typer.Typer(
        help="Design, run and test real-time controllers for plants that carry waves.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    for folder, names in COMMANDS.items():
        for name in names:
            module = importlib.import_module(f"hil.commands.{folder}.{name}")
            if hasattr(module, "group"):
                app.add_typer(module.group, name=name)
            else:
                app.command(name)(module.command)
    return app


def main() -> None:
    """Run the command line. Exit status: 0 done, 1 the run or check failed, 2 the input was refused."""
    gc.set_threshold(50_000)  # imports make many objects and no garbage
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show is no error
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build()(prog_name="pdeloop")
    except (InputError, OSError) as error:
        note(f"pdeloop: {error}")
        json_error(str(error))
        sys.exit(2 if isinstance(error, InputError) else 1)
    except SystemExit as leaving:
        # The parser has shown its own refusal. Its class differs between versions of Typer.
        if message := getattr(leaving.__context__, "format_message", None):
            json_error(message())
        raise
