"""The loop's limits on u, applied again to recorded ticks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from runtime.compensator.kernels._limiter import limit
from runtime.compensator.realisation import Array
from runtime.log.layout import STATES, Flag, Records


class Limiter:
    """Takes the records of one run in order, a part at a time. `limits` are as in a log's header."""

    def __init__(self, limits: Mapping[str, Any], rate_hz: float) -> None:
        def channels(key: str, unbounded: float) -> Array:
            return np.array([unbounded if value is None else value for value in limits[key]], float)

        self._range = channels("u_min", -np.inf), channels("u_max", np.inf)
        self._step = channels("u_rate_max", np.inf) / rate_hz
        self._last = self._last_unmissed = channels("u_safe", 0)

    def commands(self, demand: Array, records: Records) -> Array:
        """What the loop would send for `demand`, each tick going on from the commands that were recorded."""
        missed = was_armed(records) & (records["flags"] & int(Flag.MISSED | Flag.HELD) != 0)
        earlier = np.vstack([self._last, records["u"]])
        rows = np.maximum.accumulate(np.r_[0, np.where(missed, 0, np.arange(1, len(records) + 1))])
        unmissed = np.vstack([self._last_unmissed, records["u"]])[rows]
        self._last, self._last_unmissed = earlier[-1], unmissed[-1]
        u = limit(demand, earlier[:-1], unmissed[:-1], missed, self._step, *self._range)
        return np.where(was_sent(records)[:, None], u, records["u"])


def was_sent(records: Records) -> NDArray[np.bool_]:
    """Whether each tick's u came from the compensator: the loop was armed, and did not skip it."""
    return np.asarray(was_armed(records) & (records["flags"] & int(Flag.SKIPPED) == 0))


def was_armed(records: Records) -> NDArray[np.bool_]:
    """Whether the loop drove the plant at the end of each tick."""
    return np.asarray(records["state"] == STATES.index("armed"))
