"""Looks for what spoils real-time work on this PC, and gives the command that fixes it.

It only reads. It does not even open a port, since that resets many boards.
"""

import grp
import os
import pwd
import re
import resource
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from shlex import quote
from typing import Literal

from runtime.realtime.scheduling import LATENCY_DEVICE, Realtime

RULES = "etc/udev/rules.d"
# The last rule to set a device's group wins, so ours must come before those of a bundle.
OUR_RULES, BUNDLE_RULES, FORMER_RULES = "60-pdeloop-pc.rules", "70-pdeloop-*.rules", "98-pdeloop-pc.rules"


@dataclass(frozen=True)
class Diagnosis:
    """`warning`: the loop runs, with worse timing. `failed`: it cannot run."""

    check: str
    status: Literal["ok", "warning", "failed"]
    detail: str
    mend: str = ""  # the command that fixes it; `doctor --json` has it under this name


@dataclass(frozen=True)
class System:
    """The PC as one user sees it. `root` is where /proc, /sys and /dev are found."""

    root: Path
    user: str
    is_root: bool
    rtprio: int
    memlock: int

    @classmethod
    def here(cls) -> "System":
        try:
            user = pwd.getpwuid(os.geteuid()).pw_name
        except KeyError:
            user = str(os.geteuid())
        rtprio = resource.getrlimit(resource.RLIMIT_RTPRIO)[0] if hasattr(resource, "RLIMIT_RTPRIO") else 0
        return cls(Path("/"), user, os.geteuid() == 0, rtprio, resource.getrlimit(resource.RLIMIT_MEMLOCK)[0])

    def read(self, path: str | Path) -> str:
        """A file's text, or nothing if it cannot be read."""
        try:
            return (self.root / path).read_text(errors="replace").strip()
        except OSError:
            return ""

    def read_all(self, pattern: str) -> list[str]:
        return [self.read(path) for path in sorted(self.root.glob(pattern))]


def examine(port: str | None = None, system: System | None = None) -> list[Diagnosis]:
    """Check the PC, and `port` or else every USB serial port that is plugged in."""
    system = system or System.here()
    findings = [check(system) for check in _CHECKS]
    if port is not None and "://" in port:
        return [*findings, Diagnosis("port", "ok", f"{port} is a URL, with no device to check")]
    plugged = [path for kind in ("USB", "ACM") for path in sorted(system.root.glob(f"dev/tty{kind}*"))]
    for device in plugged if port is None else [Path(port)]:
        findings.extend(_port(system, device, named=port is not None))
    return findings


def _append(line: str, path: str) -> str:
    return f"echo {quote(line)} | sudo tee -a {quote(path)}"


def _udev(rule: str) -> str:
    return f"{_append(rule, f'/{RULES}/{OUR_RULES}')} && sudo udevadm trigger"


def _join(system: System, group: str) -> str:
    return f"sudo usermod -aG {quote(group)} {quote(system.user)}  # then log in again"


def _limit(system: System, name: str, value: object) -> str:
    line = f"{system.user} - {name} {value}"
    return f"{_append(line, '/etc/security/limits.d/pdeloop.conf')}  # then log in again"


def _preemption(system: System) -> Diagnosis:
    version = system.read("proc/version")
    if "PREEMPT_RT" in version or system.read("sys/kernel/realtime") == "1":
        return Diagnosis("preemption", "ok", "the kernel is PREEMPT_RT")
    if "PREEMPT_DYNAMIC" in version:
        chosen = re.search(r"\((\w+)\)", system.read("sys/kernel/debug/sched/preempt"))
        chosen = chosen or re.search(r"\bpreempt=(\w+)", system.read("proc/cmdline"))
        if chosen and chosen[1] in ("full", "lazy"):
            return Diagnosis(
                "preemption", "ok", f"preemption is {chosen[1]}; PREEMPT_RT would bound it better"
            )
        detail = f"preemption is {chosen[1]}, not full" if chosen else "preemption may not be full"
        fix = "echo full | sudo tee /sys/kernel/debug/sched/preempt  # to keep it, boot with preempt=full"
        return Diagnosis("preemption", "warning", detail, fix)
    if re.search(r"\bPREEMPT\b", version):
        return Diagnosis("preemption", "ok", "the kernel is preemptible; PREEMPT_RT would bound it better")
    fix = "sudo apt install linux-image-rt-$(dpkg --print-architecture)  # on Debian; then reboot"
    return Diagnosis("preemption", "warning", "the kernel cannot be preempted", fix)


def _priority(system: System) -> Diagnosis:
    wanted = Realtime().priority
    if system.is_root or system.rtprio == resource.RLIM_INFINITY or system.rtprio >= wanted:
        return Diagnosis("priority limit", "ok", f"allows SCHED_FIFO {wanted}")
    detail = f"rtprio is {system.rtprio}, and the loop asks for {wanted}"
    return Diagnosis("priority limit", "warning", detail, _limit(system, "rtprio", 90))


def _memlock(system: System) -> Diagnosis:
    if system.is_root or system.memlock == resource.RLIM_INFINITY or system.memlock >= 2**30:
        return Diagnosis("memory limit", "ok", "allows locking the process in memory")
    detail = f"memlock is {system.memlock // 1024} KiB, too little to lock the process in memory"
    return Diagnosis("memory limit", "warning", detail, _limit(system, "memlock", "unlimited"))


def _idle_states(system: System) -> Diagnosis:
    device = system.root / LATENCY_DEVICE.lstrip("/")
    if not device.exists():
        return Diagnosis("idle states", "ok", "this system takes no CPU latency request")
    bundle = re.findall(
        r'"cpu_dma_latency", GROUP="([^"]+)"', "\n".join(system.read_all(f"{RULES}/{BUNDLE_RULES}"))
    )
    if bundle and "cpu_dma_latency" in system.read(f"{RULES}/{FORMER_RULES}"):
        fix = f"sudo sed -i /cpu_dma_latency/d /{RULES}/{FORMER_RULES} && sudo udevadm trigger"
        return Diagnosis(
            "idle states", "warning", f"{FORMER_RULES} takes {LATENCY_DEVICE} from the service", fix
        )
    if os.access(device, os.W_OK):
        return Diagnosis("idle states", "ok", "the loop may keep the CPU out of deep idle states")
    fix = _udev('KERNEL=="cpu_dma_latency", GROUP="dialout", MODE="0660"')
    if bundle:
        fix = _join(system, bundle[-1])
    return Diagnosis("idle states", "warning", f"{LATENCY_DEVICE} cannot be written", fix)


def _governor(system: System) -> Diagnosis:
    pattern = "sys/devices/system/cpu/cpu*/cpufreq/scaling_governor"
    governors = set(system.read_all(pattern))
    if governors <= {"performance"}:
        return Diagnosis("governor", "ok", "performance" if governors else "no frequency scaling is visible")
    detail = f"{', '.join(sorted(governors - {'performance'}))} lets the CPU slow down between ticks"
    return Diagnosis("governor", "warning", detail, f"echo performance | sudo tee /{pattern}")


def _throttling(system: System) -> Diagnosis:
    runtime_us = int(system.read("proc/sys/kernel/sched_rt_runtime_us") or -1)
    period_us = int(system.read("proc/sys/kernel/sched_rt_period_us") or 1_000_000)
    share = 1 if runtime_us < 0 else runtime_us / period_us
    detail = f"real-time threads may use {share:.0%} of a CPU, and the loop stops spinning at 85%"
    if share >= 0.9:
        return Diagnosis("throttling", "ok", detail)
    return Diagnosis(
        "throttling", "warning", detail, f"sudo sysctl kernel.sched_rt_runtime_us={period_us * 95 // 100}"
    )


def _heat(system: System) -> Diagnosis:
    counts = system.read_all("sys/devices/system/cpu/cpu*/thermal_throttle/core_throttle_count")
    if events := sum(int(count or 0) for count in counts):
        fix = "echo 1 | sudo tee /sys/devices/system/cpu/intel_pstate/no_turbo  # and check the cooling"
        return Diagnosis("heat", "warning", f"the CPU has throttled {events} times since boot", fix)
    return Diagnosis("heat", "ok", "no thermal throttling is on record")


def _clock_source(system: System) -> Diagnosis:
    folder = "sys/devices/system/clocksource/clocksource0"
    source = system.read(f"{folder}/current_clocksource")
    if (
        source in ("hpet", "acpi_pm", "jiffies")
        and "tsc" in system.read(f"{folder}/available_clocksource").split()
    ):
        fix = f"echo tsc | sudo tee /{folder}/current_clocksource"
        return Diagnosis("clock source", "warning", f"{source} is slow to read", fix)
    return Diagnosis("clock source", "ok", source or "unknown")


def _virtual(system: System) -> Diagnosis:
    if re.search(r"\bhypervisor\b", system.read("proc/cpuinfo")):
        detail = "this is a virtual machine: its host can stall it for many ticks, and no setting here helps"
        return Diagnosis("hardware", "warning", detail)
    return Diagnosis("hardware", "ok", "no hypervisor is visible")


_CHECKS = (
    _preemption,
    _priority,
    _memlock,
    _idle_states,
    _governor,
    _throttling,
    _heat,
    _clock_source,
    _virtual,
)


def _port(system: System, device: Path, named: bool) -> Iterator[Diagnosis]:
    check = f"port {device}"
    try:
        info = device.stat()
    except OSError as error:
        yield Diagnosis(check, "failed", f"cannot be found: {error.strerror}", "ls -l /dev/serial/by-id/")
        return
    if not stat.S_ISCHR(info.st_mode) and named:
        yield Diagnosis(check, "failed", "is not a serial device", "ls -l /dev/serial/by-id/")
        return
    if os.access(device, os.R_OK | os.W_OK):
        yield Diagnosis(check, "ok", "can be read and written")
    else:
        status: Literal["failed", "warning"] = "failed" if named else "warning"
        yield Diagnosis(check, status, f"{system.user} may not use it", _grant_access(system, device, info))
    name = device.resolve().name
    timer = f"sys/bus/usb-serial/devices/{name}/latency_timer"
    if milliseconds := int(system.read(timer) or 0):
        detail = f"the adapter holds bytes for up to {milliseconds} ms"
        if milliseconds > 1:
            yield Diagnosis("latency timer", "warning", detail, f"echo 1 | sudo tee {quote('/' + timer)}")
        else:
            yield Diagnosis("latency timer", "ok", detail)
    if name.startswith(("ttyUSB", "ttyACM")) and "ModemManager" in system.read_all("proc/[0-9]*/comm"):
        fix = _udev(f'KERNEL=="{name}", ENV{{ID_MM_DEVICE_IGNORE}}="1"')
        yield Diagnosis("modem prober", "warning", f"ModemManager runs, and may write to {name}", fix)


def _grant_access(system: System, device: Path, info: os.stat_result) -> str:
    groups = {group.gr_gid: group.gr_name for group in grp.getgrall()}
    if info.st_gid != 0 and info.st_gid in groups and info.st_mode & 0o060 == 0o060:
        return _join(system, groups[info.st_gid])
    return f"sudo setfacl -m {quote(f'u:{system.user}:rw')} {quote(str(device))}"
