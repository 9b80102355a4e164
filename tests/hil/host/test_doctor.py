import json
import os
import re
import resource
import shlex
import subprocess
from dataclasses import replace

import pytest

from hil.host.doctor import System, examine

CPU = "sys/devices/system/cpu/cpu0"
CLOCK = "sys/devices/system/clocksource/clocksource0"
TUNED = {
    "proc/version": "Linux version 6.1.0-rt #1 SMP PREEMPT_RT Debian",
    "proc/cpuinfo": "flags: fpu avx2",
    "proc/sys/kernel/sched_rt_runtime_us": "950000",
    "proc/sys/kernel/sched_rt_period_us": "1000000",
    f"{CPU}/cpufreq/scaling_governor": "performance",
    f"{CPU}/thermal_throttle/core_throttle_count": "0",
    f"{CLOCK}/current_clocksource": "tsc",
    f"{CLOCK}/available_clocksource": "tsc hpet",
    "dev/ttyUSB0": "",
    "sys/bus/usb-serial/devices/ttyUSB0/latency_timer": "1",
}


def pc(root, changes=None):
    for name, text in (TUNED | (changes or {})).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text + "\n")
    return System(root, "lab", is_root=False, rtprio=90, memlock=resource.RLIM_INFINITY)


def complaints(system, port=None):
    return {f.check: f for f in examine(port, system) if f.status != "ok"}


def test_a_tuned_pc_has_no_finding(tmp_path):
    assert complaints(pc(tmp_path)) == {}


@pytest.mark.parametrize(
    ("changes", "check", "mend"),
    [
        ({"proc/version": "Linux #1 SMP"}, "preemption", "linux-image-rt"),
        ({"proc/version": "Linux #1 SMP PREEMPT_DYNAMIC"}, "preemption", "echo full"),
        (
            {"proc/version": "PREEMPT_DYNAMIC", "sys/kernel/debug/sched/preempt": "none (voluntary) full"},
            "preemption",
            "echo full",
        ),
        ({f"{CPU}/cpufreq/scaling_governor": "powersave"}, "governor", "echo performance"),
        ({"proc/sys/kernel/sched_rt_runtime_us": "500000"}, "throttling", "sched_rt_runtime_us=950000"),
        ({f"{CPU}/thermal_throttle/core_throttle_count": "12"}, "heat", "no_turbo"),
        ({f"{CLOCK}/current_clocksource": "hpet"}, "clock source", "echo tsc"),
        (
            {"sys/bus/usb-serial/devices/ttyUSB0/latency_timer": "16"},
            "latency timer",
            "ttyUSB0/latency_timer",
        ),
        ({"proc/412/comm": "ModemManager"}, "modem prober", "ID_MM_DEVICE_IGNORE"),
    ],
)
def test_each_fault_is_found_alone_with_its_mend(tmp_path, changes, check, mend):
    found = complaints(pc(tmp_path, changes))
    assert list(found) == [check]
    assert mend in found[check].mend
    assert subprocess.run(["sh", "-n", "-c", found[check].mend]).returncode == 0


def test_full_preemption_from_the_boot_line_passes(tmp_path):
    assert (
        complaints(pc(tmp_path, {"proc/version": "PREEMPT_DYNAMIC", "proc/cmdline": "ro preempt=full"})) == {}
    )


def test_limits_are_mended_for_the_user_whatever_the_name(tmp_path):
    found = complaints(replace(pc(tmp_path), user="o'b; x", rtprio=0, memlock=8 << 20))
    assert shlex.split(found["priority limit"].mend)[1] == "o'b; x - rtprio 90"
    assert shlex.split(found["memory limit"].mend)[1] == "o'b; x - memlock unlimited"


def test_a_port_without_permission_fails(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    master, slave = os.openpty()
    try:
        (finding,) = complaints(pc(tmp_path), os.ttyname(slave)).values()
    finally:
        os.close(master)
        os.close(slave)
    assert finding.status == "failed"
    assert finding.mend.startswith("sudo ")


def test_the_command_passes_here_and_fails_on_a_missing_port(cli):
    done = cli("doctor", "--json")
    assert done.returncode == 0
    assert {"preemption", "governor", "throttling"} <= {
        f["check"] for f in json.loads(done.stdout)["findings"]
    }
    done = cli("doctor", "--port", "no-such-port")
    assert done.returncode == 1
    assert "by-id" in done.stdout


def test_the_rule_for_idle_states_never_overrides_a_bundles(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: path.name != "cpu_dma_latency")
    rule = 'ACTION!="remove", SUBSYSTEM=="misc", KERNEL=="cpu_dma_latency", GROUP="{}", MODE="0660"'

    def mend(name=None, group=None):
        files = {"dev/cpu_dma_latency": ""} | (
            {f"etc/udev/rules.d/{name}": rule.format(group)} if name else {}
        )
        return complaints(pc(tmp_path, files))["idle states"].mend

    assert re.search(r"rules\.d/(\S+)", mend())[1] < "70-pdeloop-a.rules"
    assert mend("70-pdeloop-a.rules", "rig").startswith("sudo usermod -aG rig lab")
    assert "/cpu_dma_latency/d /etc/udev/rules.d/98-pdeloop-pc.rules" in mend(
        "98-pdeloop-pc.rules", "dialout"
    )
