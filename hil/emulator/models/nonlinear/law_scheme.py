"""Sets up the nonlinear equations of the boundary system.

Each has a slack: an input that is added to its linear form. Its arguments are then linear in the slacks, and
the slacks are sought with which the true equations hold. Over a sub-step the arguments are means, so this is
the implicit midpoint rule, exact for the linear part. Where a law is stiff, xi is read at the end of the
sub-step instead, which is the backward Euler rule and does not ring.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.emulator.models.chunks import Array
from hil.emulator.models.nonlinear.bytecode import Assembler

if TYPE_CHECKING:
    from offline_design.plant.nonlinear.linearisation import Linearisation, Remainder
    from offline_design.plant.physical.equations import Term


class LawEntry(NamedTuple):
    """One equation: its share of the arguments and the instructions, and the register of its value."""

    name: str
    arguments: range
    instructions: range
    result: int
    residual: float  # its value at the operating point
    size: float  # of its terms there
    is_sensor: bool  # which may read either side of a jump that another law rests on


@dataclass(frozen=True)
class LawScheme:
    """All that the compiled `Laws` needs. The first registers are the arguments."""

    laws: tuple[LawEntry, ...]
    blocks: tuple[range, ...]  # the laws that act on each other at once
    code: Array
    registers: Array
    weights: Array  # the size of each argument's factor in the linear form
    on_arguments: Array  # (reading, argument, law) what a slack adds to an argument, in each reading of xi
    effect: Array  # slacks -> (inflow, next xi), or y


class Signals(NamedTuple):
    """Matrices on [outflow; xi; u; disturbances; slacks], over a sub-step or at an instant."""

    driven: Array  # what the slacks act on
    rates: Array
    readings: tuple[Array, ...]  # y and then `read_terms`, for each reading of xi
    start: Array  # the same with xi as it was before


def read_terms(plant: "Linearisation") -> list["Term"]:
    """The signals that the laws read, apart from the rates."""
    terms = (term for law in plant.remainders for term in law.equation.program.inputs)
    return list(dict.fromkeys(term for term in terms if term.kind != "rate"))


def law_scheme(
    plant: "Linearisation", kinds: Sequence[str], signals: Signals
) -> tuple[Array, LawScheme | None]:
    """For the laws of these `kinds`: the matrix that gives `driven` and their arguments with no slack."""
    from offline_design.plant.structure import reachable

    first = signals.driven.shape[1] - len(plant.remainders)
    chosen = [k for k, law in enumerate(plant.remainders) if law.equation.kind in kinds]
    slacks = first + np.array(chosen, np.intp)
    if not signals.driven[:, slacks].any():
        return signals.driven[:, :first], None
    signals = _backward(signals, slacks)
    rows = [_arguments(plant, plant.remainders[k], signals) for k in chosen]
    acts = np.array([own[:, :, slacks].any(axis=(0, 1)) for own in rows])
    blocks = [np.flatnonzero(members) for members in np.unique(reachable(acts | acts.T), axis=0)]
    order = np.concatenate(blocks)
    arguments = np.concatenate([rows[k] for k in order], axis=1)
    laws, assembler, weights = _assembled([plant.remainders[chosen[k]] for k in order])
    scheme = LawScheme(
        laws=laws,
        blocks=_ranges([len(block) for block in blocks]),
        code=assembler.code,
        registers=assembler.registers,
        weights=weights,
        on_arguments=arguments[:, :, slacks[order]],
        effect=signals.driven[:, slacks[order]],
    )
    return np.vstack([signals.driven, *arguments])[:, :first], scheme


def _arguments(plant: "Linearisation", law: "Remainder", signals: Signals) -> Array:
    """(reading, argument, column). A sensor's last argument is its own y."""
    places = {term: plant.plant.n_y + k for k, term in enumerate(read_terms(plant))}
    terms, own = law.equation.program.inputs, [law.equation.number] * (law.equation.kind == "sensor")
    return np.array(
        [
            [*(read[places[t]] if t in places else signals.rates[t.number] for t in terms), *read[own]]
            for read in signals.readings
        ]
    )


def _backward(signals: Signals, slacks: NDArray[np.intp]) -> Signals:
    """With the backward Euler rule for positions too, without which a hard stop returns more than it got.

    A unit force moves a position by t^2/2, which ends at three times its mean. That rule moves it by t^2.
    It must do so for every force, or else a load and the slack that balances it would not cancel.
    """
    mean, end = signals.readings[0], signals.readings[-1]
    on_mean, on_end = np.abs(mean[:, slacks]), np.abs(end[:, slacks])
    is_position = (on_end >= 2.5 * on_mean).all(1, keepdims=True) & on_end.any(1, keepdims=True)
    accelerated = 3 * (signals.start + end) - 6 * mean  # the part of its motion that the forces cause
    return signals._replace(readings=(*signals.readings[:-1], end + is_position * accelerated))


def _assembled(laws: Sequence["Remainder"]) -> tuple[tuple[LawEntry, ...], Assembler, Array]:
    assembler, entries = Assembler(np.zeros(1)), []
    weights: list[float] = []
    arguments = []
    for law in laws:
        own_y = [0.0] * (law.equation.kind == "sensor")
        arguments.append([assembler.register(value) for value in [*law.rest, *own_y]])
        weights += [*(abs(law.form[term]) for term in law.equation.program.inputs), *own_y]
    for law, own in zip(laws, arguments, strict=True):
        start, program = len(assembler.instructions), law.equation.program
        result = assembler.program(program, own)
        if is_sensor := law.equation.kind == "sensor":
            result = assembler.step("-", result, own[-1])
        places = range(own[0], own[-1] + 1), range(start, len(assembler.instructions))
        name = f"plant.{law.equation.name}"
        entries.append(LawEntry(name, *places, result, law.residual, law.size, is_sensor))
    return tuple(entries), assembler, np.array(weights)


def _ranges(counts: Sequence[int]) -> tuple[range, ...]:
    return tuple(range(end - count, end) for end, count in zip(np.cumsum(counts), counts, strict=True))
