"""A plant in physical variables, w_t = Lambda(z) w_z + A(z) w + C1(z) xi, brought to Riemann form."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from offline_design.errors import PlantError
from offline_design.expressions.coefficients import Coefficient, coefficient, frozen
from offline_design.expressions.parameters import define
from offline_design.expressions.profiles import Array
from offline_design.expressions.scope import Scope
from offline_design.plant.physical.boundaries import Boundaries
from offline_design.plant.physical.eigenbasis import Eigenbasis, diagonalise
from offline_design.plant.physical.equations import Vocabulary
from offline_design.plant.riemann import Plant, View, check_size, checked_domain, diagonal_of, with_length
from offline_design.plant.signals import Signal, read_signals


def physical_plant(
    *,
    signals: Mapping[str, Sequence[str]],
    Lambda: Any,
    boundary: Sequence[str],
    sensor: Sequence[str],
    ode: Sequence[str] = (),
    A: Any = None,
    C1: Any = None,
    length: float | None = None,
    breaks: Iterable[float] = (),
    parameters: Mapping[str, float] | None = None,
) -> Plant:
    """The Plant of a physical model. The arguments are the plant file's keys, and take what `Plant` takes.

    >>> physical_plant(
    ...     signals={"w": ["v [V]", "i [A]"], "u": ["source [V]"]},
    ...     Lambda=[[0, -4.0], [-1.0, 0]],
    ...     boundary=["v(0) = source", "v(length) = 50*i(length)"],
    ...     sensor=["v(length)"],
    ... )
    Plant(p=1, m=1, n_xi=0, length=1)
    """
    scope = Scope()
    define(scope, parameters or {}, length)
    scope = with_length(scope.names["length"], scope)
    named = read_signals(signals)
    keys = {
        "Lambda": Lambda,
        "A": A,
        "C1": C1,
        "breaks": breaks,
        "boundary": boundary,
        "ode": ode,
        "sensor": sensor,
    }
    return from_equations(keys, named, vocabulary(named, scope))


def vocabulary(named: Mapping[str, Sequence[Signal]], scope: Scope) -> Vocabulary:
    """The names that the physical form's equations may use."""
    for group, what in (("w", "distributed variables, in the order of Lambda's rows"), ("u", "inputs")):
        if not named.get(group):
            raise PlantError(
                f'signals.{group}: is missing; the physical form needs the {what}, as ["name [unit]"]'
            )
    return Vocabulary.of(named, scope)


def from_equations(
    keys: Mapping[str, Any], named: Mapping[str, Sequence[Signal]], words: Vocabulary
) -> Plant:
    """The Plant of a [plant] section in physical form. A refusal starts with the key."""
    scope, n_xi = words.scope, len(named.get("xi", ()))
    Lambda = coefficient("Lambda", keys["Lambda"], scope)
    n = check_size(Lambda)
    if n != len(named["w"]):
        raise PlantError(f"Lambda: has {n} rows, but signals.w names {len(named['w'])}; give a row for each")
    given = {
        "Lambda": Lambda,
        "A": coefficient("A", keys.get("A"), scope, (n, n), "like Lambda"),
        "C1": coefficient("C1", keys.get("C1"), scope, (n, n_xi), "a row for each w, a column for each xi"),
    }
    domain = checked_domain(scope, keys.get("breaks", ()), **given)
    ends = Boundaries.read(words, keys["boundary"], keys.get("ode", ()), keys["sensor"], named.get("y", ()))
    direction = 1 if ends.actuated == "end" else -1
    waves = diagonalise(diagonal_of(Lambda, domain) or Lambda, domain, direction)
    bases = dict(zip(("start", "end"), waves.basis(np.array([0, domain.length])), strict=True))
    matrices = ends.matrices(bases, direction * waves.speeds(0.0)[0] > 0, len(named["u"]), n_xi)
    riemann = _Riemann(waves, given["A"], given["C1"], domain.length, direction)
    basis = _coefficient(waves.basis, waves.is_constant)
    labels = {group: [signal.label for signal in signals] for group, signals in named.items()}
    origin = {"signals": labels, "plant": {**given, "breaks": domain.breaks, **ends.written(words)}}
    fields: dict[str, Any] = {key: value for key, value in matrices.items() if value.size}
    return Plant(
        Lambda=_coefficient(riemann.speeds, waves.speeds.is_constant),
        A=_coefficient(riemann.A, waves.is_constant and given["A"].is_constant),
        C1=_coefficient(riemann.C1, _stays_constant(given["C1"], waves)) if n_xi else None,
        length=domain.length,
        breaks=riemann.position(domain.breaks),
        view=View(basis, direction < 0, origin),
        **fields,
    )


def _stays_constant(C1: Coefficient, waves: Eigenbasis) -> bool:
    return C1.is_constant and (waves.is_constant or not C1.base.any())


def _coefficient(function: Callable[[Array], Array], is_constant: bool) -> Coefficient:
    return Coefficient(frozen(function(np.zeros(1))[0]), function=None if is_constant else function)


@dataclass(frozen=True)
class _Riemann:
    """The coefficients in Riemann variables, with z running from the far end to the actuator."""

    waves: Eigenbasis
    physical_A: Coefficient
    physical_C1: Coefficient
    length: float
    direction: int

    def position(self, z: Array) -> Array:
        return z if self.direction > 0 else self.length - z

    def speeds(self, z: Array) -> Array:
        return self.direction * self.waves.speeds(self.position(z))

    def A(self, z: Array) -> Array:
        return self.waves.coupling(self.position(z), self.physical_A(self.position(z)))

    def C1(self, z: Array) -> Array:
        return self.waves.transformed(self.position(z), self.physical_C1(self.position(z)))
