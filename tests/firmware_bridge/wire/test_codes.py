"""The codes that Python names are those of the firmware's header."""

import subprocess
from pathlib import Path

import firmware_bridge
from firmware_bridge.wire.messages import FIRST_HOST_FAULT, Reason, State, Type
from runtime.loop.engine._telemetry import Stop
from runtime.loop.reasons import is_fault

CSRC = Path(firmware_bridge.__file__).parent / "csrc"


def test_the_header_has_the_same_numbers():
    codes = {code.name: code.value for code in (*Type, *State, *Reason) if code.name != "NONE"}
    codes |= {f"HOST_{stop.name}": FIRST_HOST_FAULT + stop for stop in Stop if is_fault(stop)}
    codes["FIRST_HOST_FAULT"] = FIRST_HOST_FAULT
    checks = "".join(f'_Static_assert(WIRE_{name} == {code}, "{name}");\n' for name, code in codes.items())
    command = ["cc", "-fsyntax-only", "-include", CSRC / "pdl_codec.h", "-x", "c", "-"]
    compiled = subprocess.run(command, input=checks, text=True, capture_output=True, check=False)
    assert compiled.returncode == 0, compiled.stderr
