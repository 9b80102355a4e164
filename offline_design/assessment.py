"""What a design is worth: its margins, how it compares with no controller, and what to warn of."""

from dataclasses import asdict
from typing import Any

from offline_design import progress
from offline_design.analysis.margins import Margins
from offline_design.analysis.open_loop import idle_verdict
from offline_design.methods import Design, energy_ratio

THIN = 0.05  # a margin below this gets a warning
_ALIKE = 0.8  # the share of the open loop's decay rate from which on a loop is not called slower


def assess(found: Design) -> dict[str, Any]:
    """The fields `open_loop`, `margins` and `warnings` of a summary. The margins go into the verdict too."""
    compensator, judge, spec = found.compensator, found.judge, found.judge.spec
    assert spec
    assert compensator.verdict
    progress.report("comparing with the open loop")
    alone, holds = idle_verdict(spec), judge.stable(compensator)
    open_loop: dict[str, Any] = {"stable": alone.verdict == "stable", "decay_rate": alone.decay_rate}
    open_loop |= {"energy_ratio": None, "slower": None}
    warnings = [*(spec.linearisation.warnings if spec.linearisation else ()), *_set_warnings(found)]
    warnings += _unused_key_warnings(found)
    if open_loop["stable"] and holds and alone.decay_rate:
        open_loop["energy_ratio"] = energy_ratio(found)
        open_loop["slower"] = _is_slower(found, _ALIKE * alone.decay_rate)
        warnings += _open_loop_warnings(found, open_loop)
    elif open_loop["stable"]:
        warnings.append(
            'The plant is stable by itself, and this loop is not; method = "robust" does no harm.'
        )
    if holds and not spec.uncertainty.is_used and (margins := judge.margins(compensator, rough=True)):
        compensator.verdict["margins"] = asdict(margins)
        warnings += _margin_warnings(found, margins)
    return {"open_loop": open_loop, "margins": compensator.verdict.get("margins"), "warnings": warnings}


def _unused_key_warnings(found: Design) -> list[str]:
    spec, is_tuned = found.judge.spec, "tuning" in found.compensator.notes
    assert spec
    if is_tuned:
        keys = ["states"] * bool(spec.loop.states) + ["realisation"] * (spec.loop.realisation == "delay_line")
        return [
            f"loop.{key} is for backstepping, and was not used; design.order sizes this one." for key in keys
        ]
    keys = [
        key for key in ("order", "effort", "noise") if found.gains and key in spec.design.model_fields_set
    ]
    return [f'design.{key} was not used; it is for method = "robust".' for key in keys]


def _is_slower(found: Design, rate: float) -> bool:
    """Whether the loop is known to have a mode that decays more slowly."""
    slowest, loop = found.judge.slowest(found.compensator), found.judge.loop(found.compensator)
    if slowest is None or slowest.rate >= rate:
        return False
    return slowest.pole is not None or bool(loop.count(-rate).poles)


def _open_loop_warnings(found: Design, open_loop: dict[str, Any]) -> list[str]:
    is_tuned = found.compensator.notes.get("method") == "robust"
    advice = "" if is_tuned else ' method = "robust" keeps nearly all of the plant\'s own decay.'
    if open_loop["energy_ratio"] > 1.02:
        return [f"The loop holds more energy after a disturbance than the plant does by itself.{advice}"]
    if open_loop["slower"] and not found.compensator.tracking:
        return [f"The loop's slowest mode decays more slowly than the plant does by itself.{advice}"]
    return []


def _margin_warnings(found: Design, margins: Margins) -> list[str]:
    spans = {"wave speed": margins.wave_speed, "gain": margins.gain}
    thin = [name for name, span in spans.items() if span and min(1 - span[0], span[1] - 1) < 0.999 * THIN]
    if not thin:
        return []
    advice = "state what you know under [uncertainty], as in wave_speed = 0.05 and gain = 0.05"
    if found.compensator.notes.get("method"):
        advice = "no more was found, so measure the plant that well"
    return [f"The margin in {' and in '.join(thin)} is under {100 * THIN:g} %; {advice}."]


def _set_warnings(found: Design) -> list[str]:
    tuning, spec = found.compensator.notes.get("tuning"), found.judge.spec
    if not (tuning and spec and spec.uncertainty.is_used) or tuning["held_share"] == 1:
        return []
    held = tuning["held"]
    ranges = [f"{key} = {_range(held[key])}" for key in ("wave_speed", "gain") if held[key] != [1, 1]]
    ranges += [f"delay_s = {held['delay_s']:.6g}"] * bool(held["delay_s"])
    ranges += [f"parameters.{name} = {_range(pair)}" for name, pair in held["parameters"].items()]
    if not tuning["held_share"]:
        return [
            "No controller was found for the set, or for any part of it. This one holds only the file's "
            "own plant."
        ]
    return [
        f"No controller was found for the whole set. This one holds {tuning['held_share']:.0%} of it: "
        + ", ".join(ranges)
    ]


def _range(pair: list[float]) -> str:
    return f"[{pair[0]:.6g}, {pair[1]:.6g}]"
