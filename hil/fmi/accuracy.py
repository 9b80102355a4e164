"""How far the Galerkin model in a plant's FMU is from the plant itself."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hil.simulation.closed_loop import simulate
from offline_design.models.matched import galerkin_model
from offline_design.plantfile.spec import Spec
from runtime.errors import InputError

TOLERANCE = 0.01
ROUND_TRIPS, MOST_TICKS = 5, 20_000  # of the free response
_PER_DECADE = 50


def accuracy_notes(spec: Spec, states: int) -> list[str]:
    """Sentences on the model of that size: its band, and its free response if that strays."""
    band_hz = faithful_up_to_hz(spec, states)
    if band_hz:
        reach = (
            "half the rate" if band_hz == spec.loop.rate_hz / 2 else f"about {float(f'{band_hz:.2g}'):g} Hz"
        )
        band = f"is within {100 * TOLERANCE:g} % of the exact plant's up to {reach}"
    else:
        band = f"is over {100 * TOLERANCE:g} % from the exact plant's even at low frequencies"
    notes = [f"Its frequency response {band}; --states makes the model finer."]
    seconds, worst, rms = free_response_error(spec, states)
    if worst > TOLERANCE:
        notes.append(
            f"In {seconds:.3g} s of open loop from the file's initial state, its y differs from the "
            f"independent emulator's by up to {100 * worst:.0f} % of the peak, and by {100 * rms:.1f} % rms. "
            "The model rounds off a jump, as from an initial state that breaks a boundary condition."
        )
    return notes


def faithful_up_to_hz(spec: Spec, states: int) -> float:
    """The frequency up to which every entry of the transfer matrix keeps the tolerance, at most Nyquist's.

    They are compared a little right of the axis, or else an undamped resonance or notch would decide.
    """
    model, trip, nyquist_hz = galerkin_model(spec, states), spec.plant.round_trip, spec.loop.rate_hz / 2
    lowest_hz = min(0.03 / trip, nyquist_hz / 10)
    A, identity = sparse.csc_array(model.A), sparse.eye_array(model.size, format="csc")
    grid = np.geomspace(lowest_hz, nyquist_hz, int(_PER_DECADE * np.log10(nyquist_hz / lowest_hz)))
    reached = 0.0
    for part in np.array_split(grid, len(grid) // 10):  # high frequencies are costly, and seldom reached
        points = 0.1 / trip + 2j * np.pi * part
        for hz, s, exact in zip(part, points, spec.plant.frequency_response(points), strict=True):
            found = model.C @ splu(s * identity - A).solve(model.B.astype(complex)) + model.D
            rounding = 1e-12 * np.abs(exact).max()  # where an input does not reach a sensor
            if not (np.abs(found - exact) <= TOLERANCE * np.abs(exact) + rounding).all():
                return reached
            reached = float(hz)
    return reached


def free_response_error(spec: Spec, states: int) -> tuple[float, float, float]:
    """The time compared, and the worst sensor's error as a share of its peak, and of its rms."""
    seconds = min(ROUND_TRIPS * spec.plant.round_trip, MOST_TICKS / spec.loop.rate_hz)
    quiet = {"faults": [{"kind": "bias", "value": 0}]}  # in place of the file's, and no warning if at rest
    try:
        true, found = (
            simulate(plant, None, seconds, scenario=quiet, snapshots=0).y
            for plant in (
                spec.with_(emulator={"model": "independent"}),
                spec.with_(emulator={"model": "matched"}, loop={"states": states}),
            )
        )
    except InputError:  # the independent emulator does not take every plant
        return seconds, 0.0, 0.0
    rows = min(len(true), len(found))  # one that diverges ends early
    true, error = true[:rows], found[:rows] - true[:rows]
    moved = true.any(axis=0)
    worst, rms = (
        np.max(np.linalg.norm(error[:, moved], p, 0) / np.linalg.norm(true[:, moved], p, 0), initial=0)
        for p in (np.inf, 2)
    )
    return seconds, float(worst), float(rms)
