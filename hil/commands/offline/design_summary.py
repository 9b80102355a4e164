"""What `pdeloop design` reports, as data and as text."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from offline_design.rounding import denoised, three_digits
from runtime.compensator import Compensator

if TYPE_CHECKING:
    from offline_design import Gains

_MATRICES = ("K", "K_xi", "L_xi", "C_xi")
_PHYSICAL = {"G_u": "G_u", "M_y": "M_y", "K_xi": "K_xi, in u", "L_xi": "L_xi, per y", "C_xi": "C_xi, in y"}
_LABEL = 14


def summarise(compensator: Compensator, gains: "Gains | None", output: Path | None) -> dict[str, Any]:
    """The command's JSON object."""
    verdict = compensator.verdict or {}
    summary: dict[str, Any] = {
        "name": compensator.name,
        "output": output,
        "method": "backstepping" if gains else "given",
        "realisation": compensator.realisation,
        "states": compensator.n_states,
        "rate_hz": compensator.rate_hz,
        "latency_ticks": compensator.latency_ticks,
        **compensator.notes,
        **{key: verdict.get(key) for key in ("verdict", "reason", "decay_rate", "uncertainty")},
    }
    if gains:
        summary |= {
            "certificate": gains.certificate.as_dict(),
            "t_c": gains.t_c,
            "t_o": gains.t_o,
            "notes": gains.notes,
        }
        summary |= {key: getattr(gains, key) for key in _MATRICES}
        summary["physical"] = {key: getattr(gains.physical, key) for key in _PHYSICAL}
    elif {"design", "controller"} <= _sections(compensator):
        summary["notes"] = ("[design] is not used, since [controller] takes its place",)
    return summary


def _sections(compensator: Compensator) -> set[str]:
    from offline_design.plantfile.document import read_document

    return set(read_document(compensator.plant_text or ""))


def describe(summary: dict[str, Any]) -> str:
    """The same for a reader."""
    rows = [("Plant", summary["name"]), *_operating_point(summary.get("operating_point")), *_method(summary)]
    rows += [(key, _matrix(summary[key])) for key in _MATRICES if np.size(summary.get(key, ()))]
    rows += _conversion(summary.get("physical"))
    if certificate := summary.get("certificate"):
        rows += [
            ("Certificate", "controller {controller:.1e}, observer {observer:.1e}".format(**certificate)),
            (
                "Waves settle",
                "t_c = {t_c:.4g} s for the controller, t_o = {t_o:.4g} s for the observer".format(**summary),
            ),
        ]
    form = "{realisation}, {states} states at {rate_hz:g} Hz, latency {latency_ticks}".format(**summary)
    rows.append(("Realisation", form.replace("_", " ")))
    if selection := summary.get("selection"):
        rows.append(("", selection["reason"]))
    if reference := summary.get("reference"):
        rows += [("Set point", _set_point(*item)) for item in reference["offset_free"].items()]
    rows.append(
        (
            "Verdict",
            f"{summary['verdict']}. {summary['reason']}"
            if summary["verdict"]
            else "none, with no plant to judge it on",
        )
    )
    rows += [("Margins", _margins(summary["margins"]))] if summary.get("margins") else []
    rows += [("Open loop", _open_loop(summary["open_loop"]))] if summary.get("open_loop") else []
    rows += [("Warning", warning) for warning in summary.get("warnings", ())]
    rows += [("Note", note) for note in summary.get("notes", ())]
    rows.append(("Written", str(summary["output"] or "nothing; add -o FILE.npz to keep it")))
    return "\n".join(f"{label:{_LABEL}}" + text.replace("\n", "\n" + " " * _LABEL) for label, text in rows)


def _operating_point(point: dict[str, dict[str, float]] | None) -> list[tuple[str, str]]:
    if not point:
        return []
    values = ", ".join(f"{name} = {x:.6g}" for name, x in (point["u"] | point["y"] | point["xi"]).items())
    meaning = "The design is for the linear plant there. y, u, limits and set points are deviations from it."
    return [("About", values), ("", meaning)]


def _method(summary: dict[str, Any]) -> list[tuple[str, str]]:
    why, tuning = summary.get("method_reason"), summary.get("tuning")
    rows = [("Method", summary["method"] + (f": {why}" if why else ""))]
    if tuning and "gains" in tuning:
        rows.append(
            (
                "Gains",
                ", ".join(f"{key} = {value}".removesuffix(".0") for key, value in tuning["gains"].items()),
            )
        )
    elif tuning and tuning.get("idle"):
        rows.append(("", "No feedback was found that lowers this plant's energy, so none is used."))
    if tuning and not summary["uncertainty"]:
        speed, gain = (100 * (tuning["held"][key][1] - 1) for key in ("wave_speed", "gain"))
        rows.append(
            (
                "",
                f"With no [uncertainty], it is for {speed:.3g} % in wave speed and {gain:.3g} % in gain.",
            )
        )
    return rows


def _margins(margins: dict[str, Any]) -> str:
    spans = [
        f"{name} -{100 * (1 - span[0]):.3g} % to +{100 * (span[1] - 1):.3g} %"
        for name, span in (("wave speed", margins["wave_speed"]), ("gain", margins["gain"]))
        if span and tuple(span) != (1, 1)
    ]
    spans += [f"delay {three_digits(1e3 * margins['delay_s'])} ms"] * bool(margins["delay_s"])
    if not spans:
        return "`pdeloop analyse` finds them"
    return f"at least {', '.join(spans)}; `pdeloop analyse` finds their ends"


def _open_loop(alone: dict[str, Any]) -> str:
    rate = alone["decay_rate"]
    if not alone["stable"]:
        return "not stable" + (f"; it grows at {-rate:.3g} /s or faster" if rate and rate < 0 else "")
    text = f"stable; it decays at {rate:.3g} /s or faster"
    if alone["energy_ratio"] is None:
        return text
    return f"{text}. After a disturbance, the loop holds {alone['energy_ratio']:.2g} times its energy."


def _conversion(physical: dict[str, Any] | None) -> list[tuple[str, str]]:
    """The ODE's gains in the user's u and y, where those are not the waves themselves."""
    if not physical or not physical["K_xi"].size:
        return []
    identity = np.eye(len(physical["G_u"]))
    if all(np.array_equal(physical[key], identity) for key in ("G_u", "M_y")):
        return []
    units = ("Units", "The gains above are for the waves G_u u and inv(M_y) y; those below, for u and y.")
    return [units, *((label, _matrix(physical[key])) for key, label in _PHYSICAL.items())]


def _matrix(matrix: Any) -> str:
    return "\n".join("".join(f"{value:< 13.6g}" for value in row).rstrip() for row in denoised(matrix))


def _set_point(name: str, places: list[str]) -> str:
    if not places:
        return f"{name}, by feedforward alone"
    return f"{name}, with no offset under a constant disturbance at: {', '.join(places)}"
