"""The verdict on a compensator, and the sentences that give its reason."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

from offline_design.analysis.counting.closed_loop import ClosedLoop
from offline_design.analysis.counting.poles import Slowest
from offline_design.analysis.uncertainty_set import UncertaintySet
from offline_design.analysis.worst_case import MOST_CORNERS, WorstCase
from offline_design.rounding import three_digits
from runtime.display.summary import Summarised, Summary

LINEAR_ONLY = (
    "This verdict is for the linear plant, so it holds only near the operating point; "
    "simulate the nonlinear one."
)


@dataclass(frozen=True, repr=False)
class Verdict(Summarised):
    """Whether a loop is stable, and why. `Analysis` describes the attributes."""

    verdict: Literal["stable", "unstable", "matched_only"]
    reason: str
    decay_rate: float | None
    reflection_gain: float | None  # None for a plant without waves
    unstable_poles: int | None  # of the closed loop; None if they have no end, or could not be counted
    certain: bool = True  # False: it is called unstable only because it could not be shown stable
    uncertainty: dict[str, Any] | None = None  # the set, and what the search in it found

    def __str__(self) -> str:
        return self.reason

    def _summary(self) -> Summary:
        return Summary(f"Verdict: {self.verdict}", {}, self.reason)

    def as_dict(self) -> dict[str, Any]:
        """In JSON's types, as a compensator file stores it."""
        return {key: value for key, value in asdict(self).items() if key != "uncertainty" or value}


def verdict_on_set(own: Verdict, plants: UncertaintySet, worst: WorstCase | None) -> Verdict:
    """From the verdict on the `worst` plant that was found, or on the file's own if that already fails."""
    member = worst.trial.member if worst else plants.member(plants.nominal)
    found = {**plants.ranges, "worst": member.as_dict(), "plants_tried": worst.tried if worst else 1}
    found["distance"] = worst.trial.distance if worst and worst.trial.holds else None
    if worst is None:
        return replace(own, uncertainty=found)
    if own.verdict == "stable" and not worst.trial.holds:  # it failed in a reading that was not tried again
        own = Verdict(
            "unstable", doubt_reason("a count was in doubt"), None, own.reflection_gain, None, False
        )
    if own.verdict != "stable":
        reason = f"The loop holds the file's own plant, but not the whole set. With {member}: {own.reason}"
        return replace(own, reason=reason, uncertainty=found)
    tried = f"on all {worst.tried} plants that were tried in the set"
    if not plants.varied:
        tried = "at the ends of the set's gains, and between them"
    elif (corners := 2 ** len(plants.varied)) > MOST_CORNERS:
        tried += f" (not all of its {corners} corners)"
    if worst.sparse:
        tried += " (too few for so wide a set and so fast a loop)"
    reason = (
        f"The loop is stable {tried}, which is a search and no proof. The worst has {member}. "
        f"Its Nyquist curve comes nearest to -1, within {worst.trial.distance:.2g}, "
        f"and {own.reason.partition(': ')[2]} Other plants in the set may decay more slowly."
    )
    return replace(own, reason=reason, uncertainty=found)


def stable_reason(found: Slowest, fast_decay: float, plant: str) -> str:
    start = f"The loop is stable against {plant}"
    if found.pole is not None:
        return f"{start}: its slowest mode{_at(found.pole)} decays at {found.rate:.3g} /s."
    reason = f"{start}: every mode decays at {found.rate:.3g} /s or faster"
    if fast_decay < 2 * found.rate:
        reason += f", and waves too fast for any sampled controller keep their own {fast_decay:.3g} /s"
    return reason + "."


def unstable_reason(found: Slowest, poles: int, marginal: float, plant: str, fix: str) -> str:
    start = (
        f"The loop is unstable against {plant}: {poles} {'pole does' if poles == 1 else 'poles do'} not decay"
    )
    where = "" if found.pole is None else _at(found.pole)
    if abs(found.rate) <= 2 * marginal:
        return f"{start}, and the worst{where} lies on the axis, or too near it to tell; {fix}."
    bound = " or faster" if found.pole is None else ""
    return f"{start}, and the worst{where} grows at {-found.rate:.3g} /s{bound}; {fix}."


def doubt_reason(doubt: str) -> str:
    return f"The loop counts as unstable, as it could not be shown stable: {doubt}."


def one_sided_reason(side: ClosedLoop, fix: str) -> str:
    shift = f"{side.plant.aside / side.plant.period:.2g} tick {'later' if side.reading < 0 else 'sooner'}"
    return doubt_reason(
        f"it fails if the jumps in y arrive {shift}, "
        f"so it depends on the side of a jump that a sample reads; {fix}"
    )


def reflection_reason(reflection_gain: float, matched: bool) -> str:
    start = (
        "The loop is stable only against the compensator's own model"
        if matched
        else "The loop is unstable against the exact PDE"
    )
    return (
        f"{start}: the reflection gain is {reflection_gain:.3g}, not below 1, so the real plant has undamped "
        "waves at ever higher frequencies, which no sampled controller can reach at any rate."
    )


def _at(pole: complex) -> str:
    return f", at {three_digits(pole.imag / (2 * math.pi))} Hz," if pole.imag else ""
