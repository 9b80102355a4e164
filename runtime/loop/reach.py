"""Whether a set point is out of the actuators' reach, by the recent ticks."""

import numpy as np

from runtime.compensator import Compensator
from runtime.compensator.limits import Limits
from runtime.compensator.signals import paired
from runtime.log.layout import STATES, Records

# An input is saturated if its demand is beyond one limit for this share of the recent ticks.
SATURATED_SHARE, SATURATED_S, SATURATED_TICKS, MOST_SATURATED_TICKS = 0.9, 1.0, 20, 20_000
NEGLIGIBLE = 1e-6  # of a limit or a set point; the wire's single precision is little finer


def ticks_to_judge(rate_hz: float) -> int:
    return min(max(round(SATURATED_S * rate_hz), SATURATED_TICKS), MOST_SATURATED_TICKS)


def inputs_at_fault(compensator: Compensator, limits: Limits, records: Records) -> list[str]:
    """The names of the saturated inputs, unless the set point is seen to be reached all the same."""
    if (records["state"] == STATES.index("armed")).sum() < ticks_to_judge(compensator.rate_hz):
        return []
    # A loop that comes to rest on a limit, as a pump that is turned off, may near it from beyond.
    ends = np.array([limits.u_min, limits.u_max])
    slack = NEGLIGIBLE * np.maximum(np.nan_to_num(np.abs(ends), posinf=0).max(axis=0), NEGLIGIBLE)
    below, above = records["demand"] < ends[0] - slack, records["demand"] > ends[1] + slack
    saturated = np.flatnonzero(np.maximum(below.mean(axis=0), above.mean(axis=0)) >= SATURATED_SHARE)
    if not len(saturated) or _is_reached(compensator, records):
        return []
    return [compensator.signals["u"][i]["name"] for i in saturated]


def _is_reached(compensator: Compensator, records: Records) -> bool:
    """Whether each set point is for a measurement, which is on it to within its noise."""
    signals = paired(compensator.signals, named=bool(compensator.tracking))
    records = records[np.isfinite(records["y"]).all(axis=1)]
    if len(records) < 2 or not signals["r"] or any(one not in signals["y"] for one in signals["r"]):
        return False
    y, r = records["y"][:, [signals["y"].index(one) for one in signals["r"]]], records["reference"]
    noise = np.median(np.abs(np.diff(y.astype(float), axis=0)), axis=0)
    return bool((np.abs((y - r).mean(axis=0)) <= noise + NEGLIGIBLE * np.abs(r[-1])).all())
