"""The command line of `sh install`."""

import argparse
import fcntl
import os
import re
import subprocess
import sys
from pathlib import Path

from .checks import InstallError, check, read_manifest
from .site import Site


def carry_out(action: str, bundle: Path, root: Path) -> str:
    site = Site(root, read_manifest(bundle)["name"])
    if action == "check":
        check(bundle)
        return f"{site.service}: the bundle is whole, and suits this PC"
    if action == "status":
        return f"{site.service}: {site.status()}"
    if site.live and os.geteuid() != 0:
        raise InstallError("this needs root; use sudo, or try it under a folder with --root")
    if site.live and not Path("/run/systemd/system").is_dir():
        raise InstallError("systemd does not run this PC; --root DIR installs the files alone")
    if not root.is_dir() or not str(root).isprintable() or re.search(r"""["'\\$*?[]""", str(root)):
        raise InstallError(
            f"--root: is {str(root)!r}; give a folder that exists, with none of \"'\\$*?[ in its path"
        )
    lock = os.open(root, os.O_RDONLY)
    umask = os.umask(0o022)
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InstallError("another installer is at work; wait for it") from None
        actions = {"rollback": site.rollback, "remove": site.remove}
        return f"{site.service}: {actions[action]() if action in actions else site.install(bundle)}"
    finally:
        os.umask(umask)
        os.close(lock)


def main(bundle: str | Path, *arguments: str) -> int:
    """Exit status: 0 done, 1 failed on the way, 2 refused."""
    parser = argparse.ArgumentParser(prog="sh install", description="Manage this bundle's service.")
    actions = ("install", "upgrade", "rollback", "remove", "status", "check")
    parser.add_argument("action", nargs="?", default="install", choices=actions)
    parser.add_argument(
        "--root", default="/", metavar="DIR", help="put the files under DIR, and start nothing"
    )
    given = parser.parse_args(arguments)
    try:
        if not given.root:
            raise InstallError("--root: is empty; give a folder")
        print(carry_out(given.action, Path(bundle).resolve(), Path(given.root).resolve()))
    except InstallError as refusal:
        print(f"install: {refusal}. The service was not changed.", file=sys.stderr)
        return 2
    except (OSError, subprocess.CalledProcessError) as error:
        print(f"install: {error}; fix that, see `sh install status`, and run it again", file=sys.stderr)
        return 1
    return 0
