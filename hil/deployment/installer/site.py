"""A service on the lab PC. Its unit names a release's folder, so one rename switches releases."""

import grp
import json
import os
import pwd
import re
import shlex
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

from .checks import InstallError, check, read_manifest, small_files, verify
from .release import build, is_sound, owner, rehearse

SYSTEM_PATH = "/usr/sbin:/usr/bin:/sbin:/bin"


def put(path: Path, text: str, mode: int = 0o644) -> None:
    """Write a file whole, or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.new")
    with scratch.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    scratch.chmod(mode)
    scratch.replace(path)


class Site:
    """One service's places under a root. Only the root / touches accounts, systemd and udev."""

    def __init__(self, root: Path, name: str) -> None:
        self.root, self.live, self.service = root, root == Path("/"), f"pdeloop-{name}"
        self.home = root / "opt/pdeloop" / name
        self.releases = self.home / "releases"
        self.unit = root / f"etc/systemd/system/{self.service}.service"
        self.rule = root / f"etc/udev/rules.d/70-{self.service}.rules"
        self.command = root / "usr/local/bin" / self.service
        self.logs = root / "var/log" / self.service
        self.runtime = root / "run" / self.service
        self.socket = self.runtime / "control.sock"

    def running(self) -> Path | None:
        """The release that the unit names."""
        if not os.path.lexists(self.unit):
            return None
        if found := re.search(r"^X-Release=(\w+)$", self.unit.read_text("utf-8", "replace"), re.M):
            return self.releases / found[1]
        raise InstallError(
            f"{self.unit}: is masked, or is not pdeloop's; unmask it, or deploy with another --name"
        )

    def previous(self, release: Path | None) -> Path | None:
        if release and (release / "previous").is_file():
            earlier = self.releases / (release / "previous").read_text().strip()
            return earlier if earlier.is_dir() else None
        return None

    def install(self, bundle: Path) -> str:
        check(bundle)
        manifest, old = read_manifest(bundle), self.running()
        release = self.releases / manifest["release"]
        if release == old:
            old = self.previous(release)
            # The link is set last, so it also tells that the switch was finished.
            if (self.home / "current").resolve() == release.resolve() and is_sound(release):
                return f"release {release.name} is already installed"
        self.need_disarmed()
        staged = self.releases / ".staged"
        try:
            build(bundle, staged)
            rehearse(staged)
            self.make_account(manifest["options"]["user"], manifest["options"]["group"])
            rehearse(staged, as_its_user=True)
            self.need_disarmed()
            shutil.rmtree(release, ignore_errors=True)
            staged.rename(release)
        finally:
            shutil.rmtree(staged, ignore_errors=True)
            self.tidy()
        self.activate(release, old)
        return f"{'upgraded to' if old else 'installed'} release {release.name}"

    def rollback(self) -> str:
        old = self.running()
        if (release := self.previous(old)) is None:
            raise InstallError(f"{self.service}: has no earlier release to go back to")
        verify(release, small_files(read_manifest(release)))
        rehearse(release, as_its_user=True)
        self.need_disarmed()
        self.activate(release, old)
        return f"rolled back to release {release.name}"

    def remove(self) -> str:
        if self.running() is None and not self.home.exists():
            return "is not installed"
        self.need_disarmed()
        if self.unit.exists():
            self.system("systemctl", "disable", "--now", self.unit.name)
        for path in (self.unit, self.rule, self.command):
            path.unlink(missing_ok=True)
        for folder in (self.home, self.runtime):
            shutil.rmtree(folder, ignore_errors=True)
        self.tidy()
        self.system("systemctl", "daemon-reload")
        self.system("udevadm", "control", "--reload")
        return f"removed; its user, and the logs in {self.logs}, are kept"

    def status(self) -> str:
        if (release := self.running()) is None:
            return "is not installed"
        earlier = self.previous(release)
        return f"release {release.name}" + (f"; rollback gives {earlier.name}" if earlier else "")

    def make_account(self, user: str, group: str) -> None:
        try:
            grp.getgrnam(group)
        except KeyError:
            self.system("groupadd", "--system", group)
        try:
            pwd.getpwnam(user)
        except KeyError:
            no_login = ("--no-create-home", "--home-dir", "/nonexistent", "--shell", "/usr/sbin/nologin")
            self.system("useradd", "--system", "--gid", group, *no_login, user)

    def need_disarmed(self) -> None:
        """A restart would end an experiment."""
        if self.command.exists() and self.socket.exists():
            asked = subprocess.run([self.command, "control", "status", "--json"], capture_output=True)
            with suppress(ValueError):
                if json.loads(asked.stdout).get("state") == "armed":
                    raise InstallError(f"{self.service}: is armed; run `{self.service} control disarm` first")

    def activate(self, release: Path, old: Path | None) -> None:
        ids = owner(read_manifest(release)["options"])
        for folder in (self.logs, self.runtime):
            if not folder.exists():
                folder.mkdir(0o750, parents=True)
                if ids:
                    os.chown(folder, *ids)
        put(release / "previous", old.name if old else "none")
        unit = (release / self.unit.name).read_text("utf-8")
        if self.live:
            os.sync()  # a power cut must not leave a unit whose release is half written
        else:
            unit = re.sub(r'(?<=[ =])"/', lambda _: f'"{self.root}/'.replace("%", "%%"), unit)
        put(self.unit, unit)  # the switch

        put(self.rule, (release / self.rule.name).read_text("utf-8"))
        put(self.command, self.launcher(release), 0o755)
        self.system("systemctl", "daemon-reload")
        self.system("systemctl", "enable", self.unit.name)
        self.system("systemctl", "stop", self.unit.name)
        self.system("udevadm", "control", "--reload")
        self.system("udevadm", "trigger", "--settle", "--subsystem-match=tty", "--subsystem-match=misc")
        self.system("systemctl", "start", "--no-block", self.unit.name)
        (self.home / ".current").unlink(missing_ok=True)
        (self.home / ".current").symlink_to(release.relative_to(self.home))
        (self.home / ".current").replace(self.home / "current")
        for other in set(self.releases.iterdir()) - {release, old}:
            shutil.rmtree(other, ignore_errors=True)

    def launcher(self, release: Path) -> str:
        words = [str(release / "bin/python"), "-I", "-m", "hil.deployment.on_target", str(self.socket)]
        return f'#!/bin/sh\nexec {shlex.join(words)} "$@"\n'

    def tidy(self) -> None:
        for folder in (self.releases, self.home, self.home.parent):
            with suppress(OSError):
                folder.rmdir()

    def system(self, *command: str) -> None:
        if self.live:
            subprocess.run(command, check=True, env=os.environ | {"PATH": SYSTEM_PATH})
