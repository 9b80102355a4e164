"""The certificate and the cost of designing each example, and how the residual falls with the resolution."""

import argparse
import subprocess
import sys
from importlib.resources import files

from offline_design.backstepping.gains.synthesis import design
from offline_design.plantfile.reading import load

EXAMPLES = ("paper", "fragile", "coupled4", "drill_string", "varying5")
CELLS = (32, 64, 128, 256)
TARGET_RESIDUAL, TARGET_S = 1e-5, 3.0

# A fresh process, so that the time includes every import, as it does for a user.
COLD = """
import resource, sys, time
began = time.perf_counter()
from offline_design import design, load
spec = load(sys.argv[1])
residual = design(spec).certificate.residual
first = time.perf_counter()
design(spec)
again = time.perf_counter() - first
print(residual, first - began, again, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def path(name: str) -> str:
    return str(files("hil") / "examples" / f"{name}.toml")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small plant")
    names = ("drill_string",) if parser.parse_args().quick else EXAMPLES
    print("| Plant | Residual | With imports, s | Again, s | Peak memory, MB | Target: 1e-5 in 3 s |")
    print("|---|---|---|---|---|---|")
    for name in names:
        output = subprocess.run(
            [sys.executable, "-c", COLD, path(name)], capture_output=True, check=True
        ).stdout
        residual, cold, warm, kilobytes = map(float, output.split())
        met = "met" if residual <= TARGET_RESIDUAL and cold <= TARGET_S else "missed"
        print(f"| {name} | {residual:.1e} | {cold:.2f} | {warm:.2f} | {kilobytes / 1024:.0f} | {met} |")

    print(f"\n| Residual at cells | {' | '.join(map(str, CELLS))} |\n|---|{'---|' * len(CELLS)}")
    for name in names:
        spec = load(path(name))
        residuals = (f"{design(spec, cells=cells).certificate.residual:.1e}" for cells in CELLS)
        print(f"| {name} | {' | '.join(residuals)} |")


if __name__ == "__main__":
    main()
