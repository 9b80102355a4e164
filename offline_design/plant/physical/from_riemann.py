"""A plant given in Riemann form whose speeds jump, which makes it a chain of segments."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from offline_design.expressions.coefficients import coefficient
from offline_design.expressions.profiles import Array
from offline_design.plant.coefficients import checked_domain, jumps
from offline_design.plant.network import Network
from offline_design.plant.physical.conversion import LineKeys, assemble
from offline_design.plant.physical.equations import Equations, Form, Term
from offline_design.plant.physical.pde import Pde
from offline_design.plant.riemann import Plant
from offline_design.plant.signals import Signals


def riemann_plant(line: LineKeys) -> Network:
    """The plant of a [plant] section in Riemann form."""
    keys: Mapping[str, Any] = {**line.keys, "length": line.scope.names["length"]}
    Lambda = coefficient("Lambda", keys["Lambda"], line.scope)
    breaks = keys.get("breaks", ())
    if Lambda.is_constant or not len(jumps(Lambda, checked_domain(line.scope, breaks, Lambda=Lambda))):
        return Plant(**{**keys, "Lambda": Lambda}, scope=line.scope)
    plant = Plant(**{**keys, "Lambda": Lambda(0.0)[0]}, scope=line.scope)  # checks and names the matrices
    pde = Pde.read({**keys, "Lambda": Lambda}, line.scope, plant.n, plant.n_xi, "Lambda")
    named = vars(Signals.of({}, y=plant.n_y, u=plant.n_u, w=plant.n, xi=plant.n_xi))
    return assemble([line], [pde], _equations(plant), named, None)


def _equations(plant: Plant) -> Equations:
    b, far = plant.boundary, np.isin(np.arange(plant.n), plant.negative)
    entering, leaving = (
        [Term("w", i, 0.0 if at_far_end == enters else plant.length) for i, at_far_end in enumerate(far)]
        for enters in (True, False)
    )
    known = [*(Term("xi", k) for k in range(plant.n_xi)), *leaving, *(Term("u", k) for k in range(plant.p))]

    def forms(*blocks: Array) -> list[Form]:
        return [
            {term: x for term, x in zip(known, row, strict=True) if x} for row in np.hstack(blocks).tolist()
        ]

    conditions = [
        ("boundary", form | {x: -1.0}) for form, x in zip(forms(b.C, b.Q, b.G), entering, strict=True)
    ]
    ode = [form | {Term("rate", k): -1.0} for k, form in enumerate(forms(b.F, b.B, b.B_u))]
    return Equations(conditions, ode, forms(b.N, b.M, b.D))
