"""The linear plant about an operating point, and the remainders by which the true plant differs from it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from offline_design.errors import PlantError, brief, located, suggestion
from offline_design.expressions.coefficients import Coefficient, frozen
from offline_design.expressions.profiles import Array
from offline_design.expressions.programs import Program
from offline_design.plant.network import Network
from offline_design.plant.nonlinear.model import Equation, LineModel, Model, Sources
from offline_design.plant.nonlinear.steady_state import CELLS, ROUNDING, Cells, State
from offline_design.plant.nonlinear.summands import Summands
from offline_design.plant.physical.boundaries import Joints
from offline_design.plant.physical.conversion import from_parts
from offline_design.plant.physical.equations import Equations, Form, Term
from offline_design.plant.physical.pde import Pde
from offline_design.plant.structure import BoundarySystem

AGREEMENT = 0.01  # between a slope that is written by hand and the true one
STEEPEST = 150  # of a line, for its sources' slopes to stay in the emulator's linear part
STIFFEST_SPRING = 0.1  # (frequency * sub-step)^2, for the same
BY_HAND = "or write its linear form under `linearised`"
ON_CORNER = (
    "has a corner or a jump at the operating point, so the linear plant has the mean of its slopes on both "
    f"sides; move the point, {BY_HAND}"
)
UNRESOLVED = (
    f"The steady profile is too steep for {CELLS[-1]} cells on a line: it differs by {{:.3g}} % from that on "
    f"{CELLS[-2]}, so the operating point and the linear plant may be wrong; give the steep part cells "
    "of its own, as with breaks = [0.01] where it ends at z = 0.01"
)


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """The absolute values from which y, u, xi and w are deviations."""

    state: State
    y: Array


class Remainder(NamedTuple):
    """An equation that its linear `form` does not wholly say."""

    equation: Equation
    form: Form
    rest: list[float]  # its program's inputs at the operating point
    residual: float  # its error there, which is zero unless a parameter has changed
    size: float  # of its terms there

    def softened(self, step: float) -> "Remainder":
        """With a gentle form, if its own state settles within `step` at the operating point."""
        rates = {term.number: m for term, m in self.form.items() if term.kind == "rate" and m}
        stiffness = step * max(
            (abs(self.form.get(Term("xi", k), 0) / m) for k, m in rates.items()), default=0
        )
        if stiffness <= 1:
            return self
        scale = 0.01 / stiffness
        return self._replace(form={t: x if t.kind == "rate" else scale * x for t, x in self.form.items()})

    def unsprung(self, step: float, F: Array) -> "Remainder":
        """Without its nonlinear terms' slopes, if they are a spring too fast for `step`, as a hard stop is.

        `F` is the linear plant's matrix from xi to its rates.
        """
        linear = Summands().linear_part(self.equation.program)
        springs = [
            abs((slope - linear.get(position, 0)) * F[position.number, rate.number] / mass)
            for rate, mass in self.form.items()
            for position, slope in self.form.items()
            if mass and (rate.kind, position.kind) == ("rate", "xi") and rate.number != position.number
        ]
        if max(springs, default=0) * step**2 <= STIFFEST_SPRING:
            return self
        return self._replace(
            form={t: linear.get(t, 0) if t.kind == "xi" else x for t, x in self.form.items()}
        )

    def less(self, ratio: float, other: "Remainder", program: Program[Term]) -> "Remainder":
        """This equation less `ratio` times the `other`, which is `program`."""
        pairs = (zip(law.equation.program.inputs, law.rest, strict=True) for law in (self, other))
        rest = {term: value for own in pairs for term, value in own}
        return Remainder(
            self.equation._replace(program=program),
            {t: self.form.get(t, 0.0) - ratio * other.form.get(t, 0.0) for t in self.form | other.form},
            [rest[term] for term in program.inputs],
            self.residual - ratio * other.residual,
            self.size + abs(ratio) * other.size,
        )


@dataclass(frozen=True, eq=False)
class LineRemainder:
    """A line's true `sources`, and those whose slopes the linear plant has."""

    sources: Sources
    linear: Sources
    state: State
    line: int
    length: float
    residual: tuple[Array, Array]  # places, and w_t there at the operating point
    steepness: float = 0.0  # the slope of the sources that have a remainder, summed over the slowest transit

    def rest(self, z: Array) -> Array:
        """A row [w; xi] of the operating point for each z."""
        return self.state.profile(self.line, z / self.length)

    def slopes(self, z: Array) -> Array:
        """What the sources add to [A, C1]."""
        return self.linear.tangent(z, self.rest(z))[1]

    @property
    def rows(self) -> list[int]:
        """The variables whose rates have a remainder."""
        nonlinear = [row for row, own in self.sources.programs.items() if not own.is_affine]
        by_hand = [k for k, own in self.linear.programs.items() if own is not self.sources.programs.get(k)]
        return sorted({*nonlinear, *by_hand, *np.flatnonzero(self.residual[1].any(axis=0)).tolist()})


@dataclass(frozen=True, eq=False)
class Linearisation:
    """`plant` is the linear one, with the `equations`. It has an entry of `lines` for each of its own."""

    plant: Network
    point: OperatingPoint
    equations: Equations
    remainders: tuple[Remainder, ...]
    lines: tuple[LineRemainder, ...]
    warnings: tuple[str, ...]
    gentle: "Linearisation | None" = None  # the same true plant, with no steep source in its linear part

    @property
    def is_exact(self) -> bool:
        """Whether the true plant is linear too."""
        return not (self.remainders or any(line.rows for line in self.lines))

    def for_steps_of(self, step: float) -> "Linearisation":
        """The same true plant, split so that a slope which is steep at rest damps nothing elsewhere."""
        laws = (
            law.unsprung(step, self.plant.boundary.F).softened(step) for law in _unshared(self.remainders)
        )
        return replace(self, remainders=tuple(laws))

    def with_slacks(self, readings: list[Term]) -> BoundarySystem:
        """The boundary system with an input added to each remainder's equation, and with more `readings`."""
        plant, own = self.plant, self.equations
        forms = {"boundary": [f for _, f in own.conditions], "ode": list(own.ode), "sensor": list(own.sensor)}
        for k, (equation, form, *_) in enumerate(self.remainders):
            forms[equation.kind][equation.number] = {**form, Term("u", plant.n_u + k): 1.0}
        sensor = [*forms["sensor"], *({term: 1.0} for term in readings)]
        equations = Equations([("", form) for form in forms["boundary"]], forms["ode"], sensor)
        n_u = plant.n_u + len(self.remainders)
        return Joints(plant.lines, plant.segments, [""] * plant.n_w, plant.n_xi, n_u).system(equations)


def linearise(model: Model, keys: Mapping[str, Any], point: OperatingPoint, steady: bool) -> Linearisation:
    """`point` is `steady` if it was found for this model, and not for one with other parameters."""
    warnings = [UNRESOLVED.format(100 * point.state.doubt)] if point.state.doubt else []
    known = ("boundary", "ode", "sensor", *["source"] * (not model.lines[0].keys.name))
    by_hand = _by_hand(keys, known, "")
    forms, remainders = [], []
    for equation in model.equations:
        found = _remainder(model, equation, _entry(model, by_hand, equation), point, warnings)
        forms.append((equation, found.form))
        is_off = not steady and not abs(found.residual) <= 10 * ROUNDING * found.size
        if is_off or not equation.program.is_affine or _entry(model, by_hand, equation):
            remainders.append(found if is_off else found._replace(residual=0.0))
    warnings += _idle_inputs(model, [form for equation, form in forms if equation.kind != "sensor"])
    equations = Equations(
        [(equation.name, form) for equation, form in forms if equation.kind == "boundary"],
        *([form for equation, form in forms if equation.kind == kind] for kind in ("ode", "sensor")),
    )
    lines = tuple(_line_remainder(model, k, point.state, steady, warnings) for k in range(len(model.lines)))

    def split(lines: tuple[LineRemainder, ...]) -> Linearisation:
        pdes = [_linear_pde(line.pde, own) for line, own in zip(model.lines, lines, strict=True)]
        plant = from_parts([line.keys for line in model.lines], pdes, equations, model.named, model.words)
        return Linearisation(plant, point, equations, tuple(remainders), lines, tuple(warnings))

    gentle = tuple(map(_gentle, lines))
    return replace(split(lines), gentle=split(gentle) if gentle != lines else None)


def _unshared(remainders: tuple[Remainder, ...]) -> list[Remainder]:
    """The same equations, with a jump that several share left in one of them, where that can be done.

    While a clutch sticks, its sign stands for whatever torque keeps both sides together, and two equations
    would each take their own value for that. So one becomes the balance of both, in which the torque cancels.
    """
    laws, summands = list(remainders), Summands()
    jumps = [summands.jumps(law.equation.program) for law in laws]
    jumping = [k for k, law in enumerate(laws) if jumps[k] and law.equation.kind != "sensor"]
    for first, second in permutations(jumping, 2):
        keeper, other = laws[first].equation, laws[second].equation
        is_alone = len(jumps[first]) == 1  # or else its other jumps would become shared
        if is_alone and jumps[first] <= jumps[second] and (keeper.kind, other.kind) != ("ode", "boundary"):
            (jump,) = jumps[first]
            if ratio := summands.ratio(other.program, keeper.program, jump):
                own, kept = (summands.without(each.program, jump) for each in (other, keeper))
                laws[second] = laws[second].less(ratio, laws[first], own.plus(-ratio, kept))
                jumps[second].remove(jump)
    return laws


def _gentle(line: LineRemainder) -> LineRemainder:
    """Without the slopes of its nonlinear sources, if the emulator could not carry them."""
    if not line.steepness > STEEPEST:
        return line
    affine = {row: own for row, own in line.sources.programs.items() if own.is_affine}
    return replace(line, linear=replace(line.sources, programs=affine), steepness=0.0)


def _steepness(pde: Pde, line: LineRemainder) -> float:
    z, rows = pde.domain.grid, line.rows
    rates = np.abs(np.linalg.eigvals(line.slopes(z)[:, rows][:, :, rows])).max(axis=1, initial=0)
    Lambda = pde.Lambda(z)
    speeds = np.abs(np.linalg.eigvals(Lambda) if Lambda.ndim == 3 else Lambda).min(axis=1)
    return float(np.trapezoid(rates / speeds, z)) if speeds.all() else 0.0


def _idle_inputs(model: Model, forms: list[Form]) -> list[str]:
    """A warning for each input that the equations have, and the linear plant has lost."""
    slopes = {
        signal.name: [form[Term("u", k)] for form in forms if Term("u", k) in form]
        for k, signal in enumerate(model.named["u"])
    }
    return [
        f"The input {name} has no effect at the operating point, as in a dead band or beyond a limit, so the "
        f"design cannot use it; move the point, {BY_HAND}"
        for name, own in slopes.items()
        if own and not any(own)
    ]


def _by_hand(keys: Mapping[str, Any], known: tuple[str, ...], prefix: str) -> Mapping[str, Any]:
    table = keys.get("linearised", {})
    if not isinstance(table, Mapping):
        raise PlantError(f"{prefix}linearised: must be a table, with any of the keys {', '.join(known)}")
    for key in (key for key in table if key not in known):
        raise PlantError(f"{prefix}linearised.{key}: is not a known key; {suggestion(key, known)}")
    return table


def _entry(model: Model, by_hand: Mapping[str, Any], equation: Equation) -> str:
    """The linear form that the user has written for `equation`, or "" if there is none."""
    count = sum(other.kind == equation.kind for other in model.equations)
    texts = by_hand.get(equation.kind, [""] * count)
    texts = [texts] if isinstance(texts, str) else texts
    if not isinstance(texts, list) or len(texts) != count or not all(isinstance(x, str) for x in texts):
        raise PlantError(
            f"linearised.{equation.kind}: is {brief(texts)}; give one for each of the {count} in "
            f'plant.{equation.kind}, in that order, with "" for each that is to be derived'
        )
    return str(texts[equation.number]).strip()


def _remainder(
    model: Model, equation: Equation, by_hand: str, point: OperatingPoint, warnings: list[str]
) -> Remainder:
    program: Program[Term] = equation.program
    rest = [point.state.value(model, term) for term in program.inputs]
    tangent = program.tangent(rest)
    # A term without a slope stays in the form, so that the line is still cut where it is read.
    form = dict(zip(program.inputs, map(float, tangent.slopes), strict=True))
    if not np.isfinite(tangent.value):
        raise PlantError(
            f"{equation.name}: is not finite at the operating point; check its roots and divisors"
        )
    if by_hand:
        form = _compared(model, equation, by_hand, form, warnings)
    elif not (np.isfinite(tangent.slopes).all() and any(form.values())):
        fault = "no finite slope" if any(form.values()) else "no slope in any signal"
        raise PlantError(f"{equation.name}: has {fault} at the operating point; move that, {BY_HAND}")
    elif tangent.kinked:
        warnings.append(f"plant.{equation.name} {ON_CORNER}")
    reading = point.y[equation.number] if equation.kind == "sensor" else 0.0
    return Remainder(equation, form, rest, float(tangent.value - reading), float(tangent.size))


def _compared(model: Model, equation: Equation, text: str, true: Form, warnings: list[str]) -> Form:
    """The form of `text`, scaled as the `true` one is, with a warning if they disagree."""
    name, words = f"linearised.{equation.kind}: {brief(text)}", model.words
    with located(f"{name}: "):
        is_sensor = equation.kind == "sensor"
        form = words.expression(text.rpartition("=")[2]) if is_sensor else words.equation(text)
        shared = [term for term in form if true.get(term) and np.isfinite(true[term])]
        if not (shared or is_sensor):
            raise PlantError(f"shares no slope with plant.{equation.name}; give them in the same order")
    lead = None if is_sensor else max(shared, key=lambda term: term.kind == "rate")
    scale = true[lead] / form[lead] if lead else 1.0
    form = dict.fromkeys(true, 0.0) | form
    apart = [
        f"{words.name(term)} has {factor:.4g} where the law gives {true.get(term, 0.0) / scale + 0:.4g}"
        for term, factor in form.items()
        if not abs(true.get(term, 0.0) / scale - factor) <= AGREEMENT * abs(factor)
    ]
    if apart:
        side = "" if is_sensor else ", with all terms on the left"
        warnings.append(
            f"plant.{name} disagrees with its law at the operating point{side}: {'; '.join(apart)}"
        )
    return {term: scale * factor for term, factor in form.items()}


def _line_remainder(model: Model, k: int, state: State, steady: bool, warnings: list[str]) -> LineRemainder:
    line = model.lines[k]
    cells = Cells.of(line, state.shares[k], state.w[k], state.xi)
    inside = cells.width[:, 0] > 0
    is_off = (np.abs(cells.residual) > 10 * ROUNDING * cells.size).any(axis=0) & (not steady)
    residual = cells.z[inside], is_off * cells.residual[inside] / cells.width[inside]
    found = LineRemainder(line.sources, _linear_sources(model, line), state, k, line.length, residual)
    z = line.pde.domain.grid
    (values, true, _), slopes = line.sources.tangent(z, found.rest(z)), found.slopes(z)
    for row, name in found.linear.names.items():
        if not (np.isfinite(slopes[:, row]).all() and np.isfinite(values[:, row]).all()):
            raise PlantError(f"{name}: has no finite slope at the operating point; move that, {BY_HAND}")
        program = found.linear.programs[row]
        if program.tangent([found.rest(z)[:, column] for column in program.inputs], z).kinked:
            warnings.append(f"plant.{name} {ON_CORNER}")
        error = np.abs(true[:, row] - slopes[:, row]) - AGREEMENT * np.abs(slopes[:, row])
        if not (error <= 0).all():
            at, column = np.unravel_index(error.argmax(), error.shape)
            signal = (*line.keys.w, *model.named.get("xi", ()))[column]
            warnings.append(
                f"plant.{name} disagrees with its law at the operating point: at z = {z[at]:.4g}, "
                f"{signal.name} has {slopes[at, row, column]:.4g} where the law gives "
                f"{true[at, row, column] + 0:.4g}"
            )
    return replace(found, steepness=_steepness(line.pde, found))


def _linear_sources(model: Model, line: LineModel) -> Sources:
    """The line's sources, with those that the user has linearised in their places."""
    keys, true = line.keys, line.sources
    by_hand = _by_hand(keys.keys, ("source",), keys.prefix) if keys.name else keys.keys.get("linearised", {})
    own = model.sources(f"{keys.prefix}linearised.source", by_hand.get("source", [0] * true.n), keys)
    for row in (row for row, program in own.programs.items() if not program.is_affine):
        raise PlantError(f"{own.names[row]}: is not linear; write a factor on each variable")
    return Sources(true.n, true.programs | own.programs, true.names | own.names)


def _linear_pde(pde: Pde, line: LineRemainder) -> Pde:
    n, slopes = line.sources.n, line.slopes(pde.domain.grid)

    def joined(own: Coefficient, columns: slice) -> Coefficient:
        added = slopes[:, :, columns]
        if not added.any():
            return own
        if own.is_constant and (np.ptp(added, axis=0) <= 1e-9 * np.abs(added[0])).all():
            return Coefficient(frozen(own.base + added[0]))
        return Coefficient(np.zeros(own.shape), function=_WithSlopes(own, line, columns))

    return replace(pde, A=joined(pde.A, slice(n)), C1=joined(pde.C1, slice(n, None)))


@dataclass(frozen=True)
class _WithSlopes:
    own: Coefficient
    line: LineRemainder
    columns: slice

    def __call__(self, z: Array) -> Array:
        return np.asarray(self.own(z) + self.line.slopes(z)[:, :, self.columns])
