"""From lines in physical variables, and the equations at their ends, to a plant."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from offline_design.errors import PlantError, brief, located, suggestion
from offline_design.expressions.parameters import define, define_shared, segment_scope
from offline_design.expressions.scope import Scope
from offline_design.expressions.syntax import NAME
from offline_design.plant.coefficients import with_length
from offline_design.plant.domain import MAX_ODE_STATES, MAX_SEGMENTS, MAX_WAVES
from offline_design.plant.network import Line, Network
from offline_design.plant.physical.boundaries import Joints
from offline_design.plant.physical.equations import Equations, Vocabulary, kinds
from offline_design.plant.physical.pde import Pde
from offline_design.plant.riemann import narrowed
from offline_design.plant.signals import Signal, read_labels, read_signals
from runtime.compensator.realisation import MAX_CHANNELS

PDE_KEYS = ("length", "Lambda", "A", "C1", "breaks")
NONLINEAR_KEYS = ("source", "linearised", "laws")  # for a plant with an operating point
_SEGMENT_KEYS = ("w", *PDE_KEYS, "source", "linearised")
Named = Mapping[str, tuple[Signal, ...]]


class LineKeys(NamedTuple):
    """One line as it was given: its variables, the keys of its PDE, and the scope that has its length."""

    name: str
    w: tuple[Signal, ...]
    keys: Mapping[str, Any]
    scope: Scope

    @property
    def prefix(self) -> str:
        """What stands before its keys in a message."""
        return self.name and f"segments.{self.name}."


def physical_plant(
    *,
    signals: Mapping[str, Sequence[str]],
    Lambda: Any = None,
    boundary: Sequence[str],
    sensor: Sequence[str],
    ode: Sequence[str] = (),
    A: Any = None,
    C1: Any = None,
    length: float | None = None,
    breaks: Iterable[float] = (),
    parameters: Mapping[str, float] | None = None,
    segments: Mapping[str, Mapping[str, Any]] | None = None,
) -> Network:
    r"""A plant from its equations in physical variables. The arguments are the plant file's keys.

    .. math:: w_t = \Lambda(z)\, w_z + A(z)\, w + C_1(z)\, \xi

    Parameters
    ----------
    signals : mapping
        Lists of ``"name [unit]"`` under the keys ``"w"``, ``"u"``, ``"xi"`` and ``"y"``.
    Lambda : coefficient, shape ``(n, n)``
        A matrix whose eigenvalues, the wave speeds, are real and not zero. It is given as for `Plant`.
    boundary : sequence of str
        A linear equation for each wave that enters a segment, such as ``"v(0) = source"``.
    sensor : sequence of str
        A linear expression for each measurement.
    ode : sequence of str, optional
        An equation for each ODE state, such as ``"C*charge' = i(length)"``.
    A : coefficient, shape ``(n, n)``, optional
        The coupling and the losses.
    C1 : coefficient, shape ``(n, n_xi)``, optional
        How the ODE drives w along the domain.
    length : float, default 1
        The length of the domain.
    breaks : iterable of float, optional
        The z at which a function of z jumps or kinks.
    parameters : mapping, optional
        Named values for the expressions.
    segments : mapping, optional
        For a network, each segment's own ``w``, ``length``, ``Lambda``, ``A`` and ``C1``, by its name.

    Returns
    -------
    Plant or Network
        A `Plant` if the model has the Riemann form. Any other plant lacks that form's matrices, but has
        the same sizes, `frequency_response`, `to_frd` and `plot`.

    Raises
    ------
    PlantError
        If an equation is malformed, or the boundary conditions do not determine the entering waves.

    Examples
    --------
    >>> import pdeloop
    >>> pdeloop.physical_plant(
    ...     signals={"w": ["v [V]", "i [A]"], "u": ["source [V]"], "y": ["load [V]"]},
    ...     Lambda=[[0, -4.0], [-1.0, 0]],
    ...     boundary=["v(0) = source", "v(length) = 50*i(length)"],
    ...     sensor=["load = v(length)"],
    ... )
    Plant
      length        1
      variables     v [V], i [A]
      inputs        source [V]
      measurements  load [V]
      waves         2, with transit times of 0.5 s
      round trip    1 s
    """
    keys: dict[str, Any] = {
        "boundary": boundary,
        "ode": ode,
        "sensor": sensor,
        "segments": segments,
        "length": length,
    }
    keys |= {
        "Lambda": Lambda,
        "A": A,
        "C1": C1,
        "breaks": None if isinstance(breaks, tuple) and not breaks else breaks,
    }
    keys = {key: value for key, value in keys.items() if value is not None}
    scope = Scope()
    define_parameters(scope, parameters or {}, keys)
    named: Named = read_signals(signals)
    lines = lines_of(keys, named, scope, parameters or {})
    named = with_variables(named, lines)
    return from_equations(lines, named, vocabulary(named, scope, lines), keys)


def define_parameters(scope: Scope, parameters: Mapping[str, Any], keys: Mapping[str, Any]) -> None:
    """Give `scope` the parameters, as the plant with these `keys` sees them outside its lines."""
    if "segments" in keys:
        define_shared(scope, parameters)
    else:
        define(scope, parameters, keys.get("length"))


def lines_of(
    keys: Mapping[str, Any], named: Named, scope: Scope, parameters: Mapping[str, Any]
) -> list[LineKeys]:
    """The lines of the key `segments`, or else the one that the `keys` themselves describe."""
    if "segments" not in keys:
        return [LineKeys("", named.get("w", ()), keys, with_length(scope.names["length"], scope))]
    tables = keys["segments"]
    for key in [key for key in (*PDE_KEYS, "source") if key in keys] + ["signals.w"] * ("w" in named):
        raise PlantError(
            f"segments: each has its own {key.removeprefix('signals.')}, so remove {key} outside them"
        )
    if not (isinstance(tables, Mapping) and tables and all(isinstance(x, Mapping) for x in tables.values())):
        raise PlantError("segments: must hold a table for each; write [plant.segments.NAME] above its keys")
    _check_count(len(tables), MAX_SEGMENTS, "segments")
    return [_line(name, table, scope, parameters, keys.get("laws")) for name, table in tables.items()]


def _line(
    name: str, table: Mapping[str, Any], shared: Scope, parameters: Mapping[str, Any], laws: object
) -> LineKeys:
    if not re.fullmatch(NAME, name):
        raise PlantError(f"segments: {brief(name)} cannot stand in an equation; use letters, digits and _")
    with located(f"segments.{name}."):
        for key in (key for key in table if key not in _SEGMENT_KEYS):
            raise PlantError(f"{key}: is not a known key; {suggestion(key, _SEGMENT_KEYS)}")
        for key in (key for key in ("w", "Lambda") if key not in table):
            raise PlantError(f"{key}: is missing; give each segment its variables w, and its Lambda")
        length = shared.number(with_length(table.get("length", 1.0), shared).names["length"])
        w = tuple(signal._replace(name=f"{name}.{signal.name}") for signal in read_labels("w", table["w"]))
    with located(f"segments.{name}: "):
        entries = [table.get(key) for key in (*PDE_KEYS[1:], "source")]
        for own in (table.get("linearised"), laws if "source" in table else None):
            entries += own.values() if isinstance(own, Mapping) else ()
        return LineKeys(name, w, table, segment_scope(shared, parameters, length, entries))


def with_variables(named: Named, lines: Sequence[LineKeys]) -> Named:
    """`named`, with the variables of all the lines as its w."""
    w = tuple(signal for line in lines for signal in line.w)
    return {**named, "w": w} if w else named


def vocabulary(named: Named, scope: Scope, lines: Sequence[LineKeys]) -> Vocabulary:
    """The names that the physical form's equations may use."""
    for group, what in (("w", "distributed variables, in the order of Lambda's rows"), ("u", "inputs")):
        if not named.get(group):
            raise PlantError(
                f'signals.{group}: is missing; the physical form needs the {what}, as ["name [unit]"]'
            )
    for group, most in (("u", MAX_CHANNELS), ("xi", MAX_ODE_STATES)):
        if len(named.get(group, ())) > most:
            raise PlantError(f"signals.{group}: has {len(named[group])} names, over the limit of {most}")
    return Vocabulary.of(named, scope, [line.scope for line in lines for _ in line.w])


def from_equations(
    lines: Sequence[LineKeys], named: Named, words: Vocabulary, keys: Mapping[str, Any]
) -> Network:
    """The plant of a [plant] section in physical form. A refusal starts with the key."""
    for prefix, own in (("", keys), *((line.prefix, line.keys) for line in lines)):
        for key in (key for key in NONLINEAR_KEYS if key in own):
            raise PlantError(f"{prefix}{key}: is for a nonlinear plant; give the file an [operating_point]")
    pdes = read_pdes(lines, named)
    return from_parts(lines, pdes, Equations.read(words, keys, named.get("y", ())), named, words)


def read_pdes(lines: Sequence[LineKeys], named: Named) -> list[Pde]:
    _check_count(len(named["w"]), MAX_WAVES, "waves")
    pdes = []
    for line in lines:
        with located(line.prefix):
            if "Lambda" not in line.keys:
                raise PlantError("Lambda: is missing; give it, or segments")
            names = "w" if line.name else "signals.w"
            pdes.append(Pde.read(line.keys, line.scope, len(line.w), len(named.get("xi", ())), names))
    return pdes


def from_parts(
    lines: Sequence[LineKeys], pdes: Sequence[Pde], equations: Equations, named: Named, words: Vocabulary
) -> Network:
    """The plant with these linear `pdes` and `equations`."""
    if not any("u" in kinds(form) for form in equations.forms[: -len(equations.sensor)]):
        raise PlantError("boundary: no input appears in it or in `ode`; let an input of signals.u act in one")
    origin = _document(lines, pdes, named, equations.written(words))
    return assemble(lines, pdes, equations, named, origin)


def assemble(
    given: Sequence[LineKeys],
    pdes: Sequence[Pde],
    equations: Equations,
    named: Named,
    origin: dict[str, Any] | None,
) -> Network:
    """Cut the lines into segments, and join those by the equations."""
    lines: list[Line] = []
    for keys, pde in zip(given, pdes, strict=True):
        first, start = (lines[-1].segments.stop, lines[-1].variables.stop) if lines else (0, 0)
        own = range(start, start + pde.Lambda.shape[0])
        edges = pde.edges(t.at for form in equations.forms for t in form if t.kind == "w" and t.number in own)
        lines.append(Line(keys.name, edges, range(first, first + len(edges) - 1), slice(own.start, own.stop)))
    _check_count(
        lines[-1].segments.stop, MAX_SEGMENTS, "segments, counting the cuts at jumps and inner points"
    )
    _check_count(sum(line.n * len(line.segments) for line in lines), MAX_WAVES, "waves in all its segments")
    # The Riemann form has the actuator at z = length.
    driven = {t.at for _, form in equations.conditions if "u" in kinds(form) for t in form if t.kind == "w"}
    segments = []
    for keys, line, pde in zip(given, lines, pdes, strict=True):
        with located(keys.prefix):
            segments += pde.segments(line.edges, mirrored=len(lines) == 1 and driven == {0})
    names, n_xi, n_u = [signal.name for signal in named["w"]], len(named.get("xi", ())), len(named["u"])
    boundary = Joints(lines, segments, names, n_xi, n_u).system(equations)
    return narrowed(Network(tuple(segments), boundary, tuple(lines), origin))


def _check_count(count: int, most: int, what: str) -> None:
    if count > most:
        raise PlantError(
            f"segments: the plant has {count} {what}, over the limit of {most}; "
            "join similar ones, or lump short ones into the ODE"
        )


def _document(
    lines: Sequence[LineKeys], pdes: Sequence[Pde], named: Named, equations: Mapping[str, list[str]]
) -> dict[str, Any]:
    """The sections of a plant file that describe the same plant, with no parameters."""
    labels = {group: [signal.label for signal in signals] for group, signals in named.items()}
    if not lines[0].name:
        return {"signals": labels, "plant": {**pdes[0].keys, **equations}}
    del labels["w"]
    tables = {
        line.name: {"w": [signal.label.partition(".")[2] for signal in line.w], **pde.keys}
        for line, pde in zip(lines, pdes, strict=True)
    }
    return {"signals": labels, "plant": {**equations, "segments": tables}}
