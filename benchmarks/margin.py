"""What `optimise = "margin"` wins: the true margins of the delay line at 1 kHz, before and after."""

import argparse
import time
from importlib.resources import files

from offline_design.analysis import Judge
from offline_design.backstepping.gains.synthesis import design
from offline_design.methods import discretise
from offline_design.plantfile.reading import load
from offline_design.plantfile.spec import Spec


def row(spec: Spec) -> tuple[str, float]:
    """One line of the table, and the delay margin."""
    began = time.process_time()
    gains = design(spec)
    seconds = time.process_time() - began
    margins = Judge(spec).margins(discretise(spec, gains))
    if margins is None or margins.wave_speed is None:
        return f"| {spec.name} | {spec.design.optimise} | not stable | | | | {seconds:.1f} ", 0.0
    gain, speed = (
        f"{100 * (low - 1):+.3g} to {100 * (high - 1):+.3g}"
        for low, high in (margins.gain, margins.wave_speed)
    )
    cells = [spec.name, spec.design.optimise, f"{1e3 * margins.delay_s:.3g}", gain, speed]
    return f"| {' | '.join(cells)} | {gains.certificate.residual:.1e} | {seconds:.1f} ", margins.delay_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="coupled4 at 100 Hz, without the search")
    quick = parser.parse_args().quick
    print("| Plant | optimise | Delay, ms | Gain, % | Wave speed, % | Residual | Design, s | Delay won |")
    print("|---|---|---|---|---|---|---|---|")
    for name in ("coupled4",) if quick else ("coupled4", "fragile"):
        loop = {"realisation": "delay_line", "rate_hz": 100 if quick else 1000}
        spec = load(str(files("hil") / "examples" / f"{name}.toml")).with_(loop=loop)
        line, before = row(spec)
        print(f"{line}| |", flush=True)
        if not quick:
            line, after = row(spec.with_(design={"optimise": "margin"}))
            print(f"{line}| {'met' if after > before else 'missed'} |", flush=True)


if __name__ == "__main__":
    main()
