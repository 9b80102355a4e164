"""The entry points of an installed release, which has only the packages that running needs."""

import sys

from hil import cli
from hil.output.console import json_error, note
from runtime.errors import InputError


def command(socket: str) -> None:
    """`pdeloop`, addressed to this service, and with a sentence for what the bundle leaves out."""
    at = {"control": 3, "scope": 2}.get("".join(sys.argv[1:2]))
    if at and len(sys.argv) >= at and not sys.argv[at - 1].startswith("-"):
        sys.argv.insert(at, f"--socket={socket}")  # the user's own comes later, and so wins
    try:
        cli.main()
    except ModuleNotFoundError as error:
        fix = "write the bundle with --scope" if "scope" in sys.argv[1:2] else "use a full installation"
        message = f"this needs {error.name}, which the bundle does not hold; {fix}"
        note(f"pdeloop: {message}")
        json_error(message)
        sys.exit(2)


def rehearse(path: str, emulated: bool) -> None:
    """Load what the service and `pdeloop control` load, and take a step. This opens no port and no log."""
    import importlib

    import numpy as np

    from hil.targets import Target

    for module in ("hil.deployment.service", "runtime.control.client"):
        importlib.import_module(module)
    cli.build()
    try:
        compensator = Target(path).compensator
        compensator.step(np.zeros(compensator.n_y))
        if emulated:
            from hil.emulator.blueprint import draw_up

            draw_up(None, compensator)
    except InputError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    command(sys.argv.pop(1))
