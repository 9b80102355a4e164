"""K of F - B K and L_xi of F - L_xi C_xi, from poles, from weights, or as given.

The observer's problem is the controller's for the pair (F', C_xi'), so one piece of code does both,
and the test for stabilisability is also the test for detectability.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_continuous_are

from offline_design.backstepping.gains.certificate import Complex
from offline_design.backstepping.gains.placement import Reachable, pole_error, reachable
from offline_design.backstepping.kernels.fast_modes import SlowModes, choices_of_modes
from offline_design.backstepping.kernels.mesh import Array
from offline_design.backstepping.requirements import covered
from offline_design.errors import PlantError
from offline_design.plant.riemann import Plant
from offline_design.plantfile.sections.design import DesignSection, pole_text, tidy_poles
from offline_design.plantfile.spec import Spec
from offline_design.rounding import denoised

RUNAWAY = 12  # rate x round trip of a growing mode whose share of C_xi is near the error of the integration


@dataclass(frozen=True)
class Role:
    """The words in which one side's problem is put to the user."""

    side: str
    gain: str
    closed: str
    verb: str
    refusal: str
    physical_refusal: str  # for a file in physical form, which has other keys


CONTROLLER = Role(
    "controller",
    "K",
    "F - B K",
    "moved",
    "plant.B: {mode} cannot be stabilised, because B does not act on it; "
    "let x1(0) drive that mode, or give it damping in F",
    "plant.ode: {mode} cannot be stabilised, because the arriving waves do not act on it; "
    "let the variables at that end drive it, or give it damping",
)
OBSERVER = Role(
    "observer",
    "L_xi",
    "F - L_xi C_xi",
    "seen",
    "plant.F: {mode} cannot be seen in y, so it is not observable, and it does not decay; "
    "let it act on the waves (C1, C2), give it damping, or drop it from F if nothing depends on it",
    "plant.ode: {mode} cannot be seen in y, so it is not observable, and it does not decay; "
    "add that state to `sensor`, give it damping, or drop it if nothing depends on it",
)


@dataclass(frozen=True, eq=False)
class OdeGain:
    """K for a pair, which for the observer is the transpose of L_xi. `hidden` modes are out of its reach."""

    K: Array
    notes: tuple[str, ...] = ()
    hidden: int = 0


def ode_gain(spec: Spec, role: Role, F: Array, B: Array, slow: SlowModes | None = None) -> OdeGain:
    """The gain that moves the `slow` modes of F, and no others. By default, those that every design moves."""
    settings, slow = spec.design, slow or choices_of_modes(covered(spec.plant), F)[-1]
    poles = tidy_poles(getattr(settings, f"{role.side}_poles") or ())
    stays = f"so it stays a pole of {role.closed}"
    notes = [
        f"{_mode_text(spec, F, mode)} dies out within the waves' round trip, too fast to be worth moving, "
        + stays
        for mode in slow.fast
        if mode.imag >= 0
    ]
    given = _given(settings, role, covered(spec.plant), slow) if getattr(settings, role.gain) else None
    if not slow.V.size:
        return OdeGain(np.zeros_like(B.T), tuple(notes))
    if len(poles) > len(slow.W):
        poles, split = _slowest_poles(poles, len(slow.W))
        if split:
            pair = f"{pole_text(split)} and its conjugate"
            notes.append(f"design.{role.side}_poles: one pole at {split.real:.6g} stands for {pair}")
    F_slow, B_slow = slow.block(F), slow.rows(B)
    rate = float(np.median(np.abs(poles))) if poles else 1 / spec.plant.transit_times.max()
    part = reachable(F_slow, B_slow, rate)
    _refuse_lasting_modes(spec, role, F, np.linalg.eigvals(F_slow).astype(complex), part)
    notes += [f"{_mode_text(spec, F, x)} cannot be {role.verb}, {stays}" for x in part.fixed if x.imag >= 0]
    if given is not None:
        K = _checked(role, F_slow, B_slow, given)
    elif getattr(settings, f"{role.side}_Q"):
        Q, R = _weights(settings, role, covered(spec.plant))
        K = _optimal(role, F_slow, B_slow, slow.V.T @ Q @ slow.V, R)
    elif len(poles) in (len(F_slow), len(part.F)):
        K = _placed(role, part, F_slow, B_slow, poles)
    else:
        problem = f"has {len(poles)} of the {len(F)} poles" if poles else "is missing"
        raise PlantError(
            f"design.{role.side}_poles: {problem}; give one for each state of F, "
            f"or instead {role.side}_Q or {role.gain}"
        )
    return OdeGain(K @ slow.W, tuple(notes), len(part.fixed))


def _slowest_poles(poles: list[complex], count: int) -> tuple[list[complex], complex | None]:
    """Fast modes take the places of the fastest wanted poles. Half of a pair becomes real, and is named."""
    kept: list[complex] = []
    for pole in sorted((pole for pole in poles if pole.imag >= 0), key=lambda pole: -pole.real):
        if pole.imag and len(kept) == count - 1:
            return [*kept, complex(pole.real)], pole
        kept += [pole, pole.conjugate()] if pole.imag else [pole]
    return kept[:count], None


def _refuse_lasting_modes(spec: Spec, role: Role, F: Array, modes: Complex, part: Reachable) -> None:
    rounding = 1e-9 * max(np.abs(modes).max(), 1 / spec.plant.transit_times.max())
    physical, worst = spec.plant.origin is not None, complex(modes[np.argmax(modes.real)])
    for mode in sorted(part.fixed, key=lambda mode: -mode.real):
        if mode.real > -rounding:
            if role is OBSERVER and (growth := worst.real * spec.plant.round_trip) > RUNAWAY:
                raise PlantError(
                    f"plant.{'ode' if physical else 'F'}: {_mode_text(spec, F, worst)} grows by a factor of "
                    f"exp({growth:.3g}) in one round trip of the waves, which no observer can follow; "
                    "check its sign and units, or stabilise it by a loop at its own end"
                )
            real, imag = (x if abs(x) > 100 * rounding else 0.0 for x in (mode.real, mode.imag))
            refusal = role.physical_refusal if physical else role.refusal
            raise PlantError(refusal.format(mode=_mode_text(spec, F, complex(real, imag))))


def _mode_text(spec: Spec, F: Array, mode: complex) -> str:
    """Names a mode by its eigenvalue and by the states that take part in it."""
    shape = np.abs(np.linalg.svd(F.T - mode * np.eye(len(F)))[2][-1])
    states = ", ".join(signal.name for signal, x in zip(spec.signals.xi, shape, strict=True) if x > 1e-6)
    mode = complex(denoised(mode, 1e-13 / spec.plant.round_trip))
    value = f"{mode.real:.4g} +/- {abs(mode.imag):.4g}j" if mode.imag else f"{mode.real:.4g}"
    return f"the ODE's mode at s = {value} (in {states})"


def _placed(role: Role, part: Reachable, F: Array, B: Array, poles: list[complex]) -> Array:
    if len(poles) > len(part.F):
        poles = _without_nearest(role, poles, part.fixed.tolist())
    K = part.place(poles)
    if not pole_error(F - B @ K, [*poles, *part.fixed]) < 1e-3:
        raise PlantError(
            f"design.{role.side}_poles: cannot be placed in double precision, as some mode can hardly be "
            f"{role.verb}; put them nearer to the eigenvalues of F, or give {role.side}_Q instead"
        )
    return K


def _without_nearest(role: Role, poles: list[complex], fixed: Sequence[complex]) -> list[complex]:
    """Each mode that stays takes the place of the nearest wanted pole."""
    left = list(poles)
    for mode in fixed:
        alike = [pole for pole in left if bool(pole.imag) == bool(mode.imag)] or left
        left.remove(alike[int(np.argmin(np.abs(np.array(alike) - mode)))])
    if any(left.count(pole) != left.count(pole.conjugate()) for pole in left):
        raise PlantError(
            f"design.{role.side}_poles: the modes at {', '.join(map(pole_text, fixed))} cannot be "
            f"{role.verb}, which would split a complex pair; give only the {len(left)} other pole(s)"
        )
    return left


def _given(settings: DesignSection, role: Role, plant: Plant, slow: SlowModes) -> Array:
    """The file's gain on the slow modes. Typed to a few digits, it touches the fast ones a little."""
    shape = (plant.p, plant.n_xi)
    K = settings.matrix("K", shape) if role is CONTROLLER else settings.matrix("L_xi", shape[::-1]).T
    projector = slow.V @ slow.W
    if (np.abs(K - K @ projector) > 1e-3 * np.abs(K) @ np.abs(projector)).any():
        raise PlantError(
            f"design.{role.gain}: gives no sound {role.closed}, and acts on the fast mode at "
            f"{pole_text(slow.fast[0])}; check its sign, or give {role.side}_poles instead"
        )
    return K @ slow.V


def _checked(role: Role, F: Array, B: Array, K: Array) -> Array:
    if (pole := _slowest(F - B @ K)).real >= 0:
        raise PlantError(
            f"design.{role.gain}: leaves {role.closed} a pole at {pole_text(pole)}, which does not decay; "
            f"check its sign, or give {role.side}_poles instead"
        )
    return K


def _weights(settings: DesignSection, role: Role, plant: Plant) -> tuple[Array, Array]:
    """Q, and R for the waves x1(0). The file's R is in the units of u, or of y."""
    Q, R = settings.weights(role.side, plant)
    to_user = np.linalg.inv(plant.G_u if role is CONTROLLER else plant.M_y.T)
    return Q, to_user.T @ R @ to_user


def _optimal(role: Role, F: Array, B: Array, Q: Array, R: Array) -> Array:
    Q, R = (Q + Q.T) / 2, (R + R.T) / 2
    units = np.sqrt(np.diag(R))
    R, scaled = R / np.outer(units, units), B / units
    refusal = PlantError(
        f"design.{role.side}_Q: gives no stable {role.closed}; put some weight on every undamped mode of F"
    )
    try:
        K: Array = np.linalg.solve(R, scaled.T @ solve_continuous_are(F, scaled, Q, R)) / units[:, None]
    except (np.linalg.LinAlgError, ValueError):
        raise refusal from None
    if _slowest(F - B @ K).real > -1e-9 * np.abs(np.linalg.eigvals(F - B @ K)).max():
        raise refusal
    return K


def _slowest(closed: Array) -> complex:
    poles = np.linalg.eigvals(closed)
    return complex(poles[np.argmax(poles.real)])
