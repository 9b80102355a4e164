"""Leaves out the tests that need a system package which this PC lacks. In CI nothing may be left out."""

import functools
import glob
import shutil

import pytest

# A program on the PATH, or a file, that shows that each package of .ci/packages is there.
SIGNS = {
    "arduino-core-avr": "/usr/share/arduino/hardware/arduino/avr/cores",
    "avr-libc": "/usr/lib/avr/include/avr/io.h",
    "chromium": "chromium",
    "chromium-driver": "chromedriver",
    "clang": "clang",
    "gcc-arm-none-eabi": "arm-none-eabi-gcc",
    "gcc-avr": "avr-gcc",
    "libclang-rt-dev": "/usr/lib*/clang/*/lib/*/libclang_rt.fuzzer*",
    "libelf-dev": "/usr/include/gelf.h",
    "libnewlib-arm-none-eabi": "/usr/lib/arm-none-eabi/newlib",
    "libsimavr-dev": "/usr/include/simavr/sim_avr.h",
    "qemu-system-arm": "qemu-system-arm",
    "systemd": "systemd-analyze",
}
AVR = ("arduino-core-avr", "avr-libc", "gcc-avr", "libelf-dev", "libsimavr-dev")
ARM = ("gcc-arm-none-eabi", "libnewlib-arm-none-eabi", "qemu-system-arm")


@functools.cache
def installed(package):
    sign = SIGNS[package]
    return bool(glob.glob(sign) if sign.startswith("/") else shutil.which(sign))  # noqa: PTH207


def need(*packages):
    if missing := [package for package in packages if not installed(package)]:
        pytest.skip(f"needs {' '.join(missing)}")
