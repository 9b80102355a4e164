"""The boundary conditions, the ODE and the sensor of a physical model, from its equations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from offline_design.errors import PlantError, brief, located
from offline_design.expressions.profiles import Array
from offline_design.plant.domain import MAX_ODE_STATES, is_singular
from offline_design.plant.physical.equations import Form, Vocabulary, factors, kinds
from offline_design.plant.signals import Signal

_PLACE = {"start": "z = 0", "end": "z = length"}


@dataclass(frozen=True)
class Boundaries:
    """The equations, sorted. `actuated` and `far` are the ends: one is "start", and the other "end"."""

    actuated: str
    far: str
    at_actuator: list[Form]
    at_far_end: list[Form]
    ode: list[Form]
    sensor: list[Form]

    @classmethod
    def read(
        cls, words: Vocabulary, boundary: object, ode: object, sensor: object, y: Sequence[Signal]
    ) -> "Boundaries":
        """Parse the equations, and refuse any that couples what the method keeps apart."""
        conditions = _forms("boundary", boundary, words.equation)
        actuated = _actuated_end(conditions)
        far = "end" if actuated == "start" else "start"
        rates = _forms("ode", ode, words.equation)
        readings = _forms("sensor", _readings(sensor, y), words.expression)
        for key, form in conditions:
            _check_terms(
                key, form, {actuated, "u"} if actuated in kinds(form) else {far, "xi"}, actuated, far
            )
        for key, form in rates:
            _check_terms(key, form, {far, "xi", "rate"}, actuated, far)
        for key, form in readings:
            _check_terms(key, form, {far, "xi"}, actuated, far)
        at = {end: [form for _, form in conditions if end in kinds(form)] for end in _PLACE}
        return cls(actuated, far, at[actuated], at[far], [f for _, f in rates], [f for _, f in readings])

    def written(self, words: Vocabulary) -> dict[str, list[str]]:
        """The keys of a plant file that say the same, with no parameters."""
        return {
            "boundary": [f"{words.written(form)} = 0" for form in self.at_far_end + self.at_actuator],
            "ode": [f"{words.written(form)} = 0" for form in self.ode],
            "sensor": [words.written(form) for form in self.sensor],
        }

    def matrices(
        self, bases: Mapping[str, Array], first: NDArray[np.bool_], n_u: int, n_xi: int
    ) -> dict[str, Array]:
        """The Riemann form's matrices, for w = bases[end] x at each end, where x[first] is x1."""
        n, p = len(first), int(first.sum())
        self._check_counts(p, n - p, n_u, n_xi)
        T = bases[self.actuated]
        H, G = factors(self.at_actuator, self.actuated, n), factors(self.at_actuator, "u", p)
        inverse = _entering(H, T[:, first], self.actuated)
        if is_singular(G):
            raise PlantError(
                "boundary: the inputs do not act independently; let each set one condition of its own"
            )
        result = {"Q1": -_product(inverse, _product(H, T[:, ~first])), "G_u": -_product(inverse, G)}
        return result | self._far_end(bases[self.far][:, first], bases[self.far][:, ~first], n_xi)

    def _far_end(self, T1: Array, T2: Array, n_xi: int) -> dict[str, Array]:
        n, p = T1.shape
        D, E = factors(self.at_far_end, self.far, n), factors(self.at_far_end, "xi", n_xi)
        reflection = -_product(_entering(D, T2, self.far), np.hstack([_product(D, T1), E]))
        # w and xi at the far end, in terms of x1 and xi there.
        waves = _product(np.hstack([T1, T2]), np.vstack([np.eye(p, p + n_xi), reflection]))
        known = np.vstack([waves, np.eye(n_xi, p + n_xi, p)])

        def in_waves(forms: list[Form]) -> Array:
            return _product(np.hstack([factors(forms, self.far, n), factors(forms, "xi", n_xi)]), known)

        if is_singular(np.vstack([D, factors(self.sensor, self.far, n)])):
            raise PlantError(
                f"sensor: the wave that arrives at {_PLACE[self.far]} does not follow from it, "
                "since it reads only "
                "what the ODE or the boundary condition fixes there, or reads one thing twice; measure a "
                "variable that is left free, such as the force where the speed is fixed"
            )
        mass = factors(self.ode, "rate", n_xi)
        if n_xi and is_singular(mass):
            raise PlantError(
                "ode: does not give the rate of each state; write name' = ... for each of signals.xi"
            )
        rates, y = -_product(np.linalg.inv(mass).astype(float), in_waves(self.ode)), in_waves(self.sensor)
        blocks = {("Q0", "C2"): reflection, ("B", "F"): rates, ("M_y", "N_y"): y}
        return {
            k: part for keys, x in blocks.items() for k, part in zip(keys, np.hsplit(x, [p]), strict=True)
        }

    def _check_counts(self, p: int, m: int, n_u: int, n_xi: int) -> None:
        for end, found, wanted in ((self.actuated, self.at_actuator, p), (self.far, self.at_far_end, m)):
            if len(found) != wanted:
                raise PlantError(
                    f"boundary: has {len(found)} condition(s) at {_PLACE[end]}, "
                    f"where {wanted} wave(s) enter; "
                    "give one for each wave that enters, or check the signs in Lambda"
                )
        if n_u != p:
            raise PlantError(
                f"boundary: there are {n_u} input(s), "
                f"but the method must set each of the {p} wave(s) that enter "
                f"at {_PLACE[self.actuated]}; name {p} in signals.u, and let each set one condition there"
            )
        if len(self.sensor) != p:
            raise PlantError(
                f"sensor: has {len(self.sensor)} reading(s), "
                f"but the method must know each of the {p} wave(s) "
                f"that arrive at {_PLACE[self.far]}; give {p}"
            )
        if len(self.ode) != n_xi:
            raise PlantError(
                f"ode: has {len(self.ode)} equation(s); give one for each of the {n_xi} in signals.xi"
            )


def _texts(key: str, given: object) -> list[str]:
    texts = [given] if isinstance(given, str) else given
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise PlantError(f'{key}: is {brief(given)}; give a list of equations, each in "quotes"')
    if len(texts) > MAX_ODE_STATES:
        raise PlantError(
            f"{key}: has {len(texts)} equations, over the limit of {MAX_ODE_STATES}; reduce the model"
        )
    return list(texts)


def _forms(key: str, given: object, read: Callable[[str], Form]) -> list[tuple[str, Form]]:
    forms = []
    for text in _texts(key, given):
        with located(f"{key}: {brief(text)}: "):
            forms.append((f"{key}: {brief(text)}", read(text)))
    return forms


def _readings(sensor: object, y: Sequence[Signal]) -> list[str]:
    """A reading may start with its name in signals.y and an equals sign."""
    texts = _texts("sensor", sensor)
    for k, text in enumerate(texts):
        name, equals, texts[k] = text.rpartition("=")
        wanted = y[k].name if k < len(y) else f"y{k + 1}"
        if equals and name.strip() != wanted:
            raise PlantError(
                f"sensor: {brief(text)}: reading {k + 1} is {wanted!r} in signals.y; write {wanted} = ..."
            )
    return texts


def _actuated_end(conditions: list[tuple[str, Form]]) -> str:
    for key, form in conditions:
        ends = kinds(form) & _PLACE.keys()
        if not ends:
            raise PlantError(
                f"{key}: holds no distributed variable; write one at z = 0 or z = length, as in name(0)"
            )
        if len(ends) == 2:
            raise PlantError(
                f"{key}: joins the two ends, which the method cannot; keep each condition to one end"
            )
    ends = {end for _, form in conditions if "u" in kinds(form) for end in kinds(form) & _PLACE.keys()}
    if not ends:
        raise PlantError(
            "boundary: no input appears in it, but the method acts through a boundary condition; "
            "let an input of signals.u set a variable at one end"
        )
    if len(ends) == 2:
        raise PlantError(
            "boundary: has inputs at both ends, but the method acts at one; hold those at one end at zero"
        )
    return ends.pop()


def _check_terms(key: str, form: Form, allowed: set[str], actuated: str, far: str) -> None:
    causes = {
        actuated: f"reads the actuator's end, but the method has its ODE and its sensor at the far end; "
        f"use the variables at {_PLACE[far]}",
        "u": "holds an input, but the method lets inputs act on the boundary condition alone; "
        "take as the input what the actuator delivers there, and remove it here",
        "xi": f"couples the ODE to the actuator's end, but the method has it at {_PLACE[far]} only; "
        "take as the input what the actuator delivers, and leave its own dynamics to an inner loop",
        "rate": "holds the rate of an ODE state; put in its right-hand side from `ode` instead",
    }
    for kind in sorted(kinds(form) - allowed):
        raise PlantError(f"{key}: {causes[kind]}")


def _entering(conditions: Array, waves: Array, end: str) -> Array:
    """The inverse of the matrix by which the entering waves appear in the conditions at one end."""
    square = _product(conditions, waves)
    if is_singular(square, 1e-8):
        raise PlantError(
            f"boundary: the conditions at {_PLACE[end]} do not fix the waves that enter there, "
            "so the model is "
            "ill posed; they repeat each other, or fix a wave that leaves: check their signs"
        )
    return np.asarray(np.linalg.inv(square), dtype=float)


def _product(left: Array, right: Array) -> Array:
    """left @ right, with exact zeros where its terms cancel, so that rounding cannot pose as a coupling."""
    result = left @ right
    return np.where(np.abs(result) > 1e-11 * (np.abs(left) @ np.abs(right)), result, 0.0)
