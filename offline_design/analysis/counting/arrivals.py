"""When a step in u reaches the sensor by way of the waves."""

import numpy as np
from numpy.typing import NDArray

from offline_design.plant.response.magnus import Real
from offline_design.plant.structure import Structure, reachable, shortest_paths

_MOST_ARRIVALS = 400


def first_arrival(plant: Structure) -> float:
    """The time that the quickest wave takes from an input to a sensor; infinite if there is no such way."""
    driven, feeds, seen = _links(plant)
    times = shortest_paths(np.where(feeds, plant.transit_times, np.inf)) + plant.transit_times[:, None]
    return float(times[np.ix_(seen, driven)].min(initial=np.inf))


def early_arrivals(plant: Structure) -> Real | None:
    """The times of the first arrivals and of their first echoes; None if there are too many to list."""
    driven, feeds, seen = _links(plant)
    times, arrivals = plant.transit_times.tolist(), set()
    leaving = {(wave, times[wave]) for wave in np.flatnonzero(driven).tolist()}
    for _ in range(3 * len(plant.segments)):
        arrivals |= {time for wave, time in leaving if seen[wave]}
        if len(leaving) + len(arrivals) > _MOST_ARRIVALS:
            return None
        leaving = {(i, time + times[i]) for j, time in leaving for i in np.flatnonzero(feeds[:, j]).tolist()}
    return np.array(sorted(arrivals))


def _links(plant: Structure) -> tuple[NDArray[np.bool_], NDArray[np.bool_], NDArray[np.bool_]]:
    """The waves that u drives, which wave feeds which, and those that y sees, also through the ODE."""
    b = plant.boundary
    through = (np.vstack([b.C, b.N]) != 0) @ reachable(b.F != 0) @ (np.hstack([b.B, b.B_u]) != 0)
    links, n = through | (np.block([[b.Q, b.G], [b.M, b.D]]) != 0), plant.n
    return links[:n, n:].any(axis=1), links[:n, :n], links[n:, :n].any(axis=0)
