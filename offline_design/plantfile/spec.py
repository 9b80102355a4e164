"""Everything that a plant file says, validated."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from offline_design.errors import PlantError, located, suggestion
from offline_design.expressions.coefficients import Coefficient, matrix
from offline_design.expressions.profiles import Array
from offline_design.expressions.scope import Scope
from offline_design.plant.network import Network, plant_rows, response_data, response_plot
from offline_design.plant.nonlinear.linearisation import Linearisation, OperatingPoint
from offline_design.plant.physical.conversion import Named, define_parameters, lines_of, with_variables
from offline_design.plant.signals import Signals, read_signals
from offline_design.plantfile.document import merged, read_document, write_document
from offline_design.plantfile.initial_state import initial_profiles
from offline_design.plantfile.operating_point import read_linearisation, values_of
from offline_design.plantfile.outline import check_outline
from offline_design.plantfile.parameter_uses import parameter_uses
from offline_design.plantfile.plant_section import PLANT_KEYS, check_keys, read_plant, write_plant
from offline_design.plantfile.sections.base import Section
from offline_design.plantfile.sections.controller import ControllerSection
from offline_design.plantfile.sections.design import DesignSection
from offline_design.plantfile.sections.emulator import EmulatorSection
from offline_design.plantfile.sections.loop import LoopSection
from offline_design.plantfile.sections.reference import ReferenceSection
from offline_design.plantfile.sections.scenario import Scenario
from offline_design.plantfile.sections.uncertainty import UncertaintySection
from offline_design.plantfile.tables import Tables
from runtime.display.axes import Axes
from runtime.display.summary import Summarised, Summary, listing, operating_row

SECTIONS: dict[str, type[Section]] = {
    "design": DesignSection,
    "uncertainty": UncertaintySection,
    "controller": ControllerSection,
    "loop": LoopSection,
    "emulator": EmulatorSection,
    "reference": ReferenceSection,
    "scenario": Scenario,
}
_PLANT_TABLES = ("parameters", "signals", "plant", "operating_point")
_TABLES = (*_PLANT_TABLES, *SECTIONS)


@dataclass(frozen=True, eq=False, repr=False)
class Spec(Summarised):
    """A plant with its settings: all that a plant file says, validated.

    Make one with `load`, `loads` or `Spec.from_plant`, and a changed copy with `Spec.with_`.

    Attributes
    ----------
    name : str
        The plant's name.
    source : str
        The file's name, for messages.
    text : str
        The plant file. ``loads(spec.text, tables=spec.tables)`` always rebuilds the Spec.
    tables : dict
        The text of each CSV table, by name.
    parameters : dict
        The values of those parameters that do not depend on z.
    plant : Plant or Network
        The model.
    signals : Signals
        The tuples ``y``, ``u``, ``w`` and ``xi``, whose entries have a ``name`` and a ``unit``.
    design, uncertainty, controller, loop, emulator, reference, scenario
        The sections of the file, with their keys as attributes.
    xi0 : ndarray, shape ``(n_xi,)``
        The ODE's initial state.

    Examples
    --------
    >>> import pdeloop
    >>> spec = pdeloop.Target("heavy_rope").spec
    >>> spec.signals.y[0].label, spec.loop.rate_hz
    ('load_force [N]', 100.0)
    >>> spec.with_(parameters={"mass": 60}).parameters["mass"]
    60.0
    """

    name: str
    source: str
    text: str
    tables: dict[str, str]
    parameters: dict[str, float]
    plant: Network
    signals: Signals
    design: DesignSection
    uncertainty: UncertaintySection
    controller: ControllerSection
    loop: LoopSection
    emulator: EmulatorSection
    reference: ReferenceSection
    scenario: Scenario
    scope: Scope
    initial: tuple[Coefficient, ...]  # the profile of each line, along its own z
    xi0: Array
    linearisation: Linearisation | None = None

    @property
    def operating_point(self) -> dict[str, dict[str, float]] | None:
        """The absolute values that the signals deviate from, or None if the plant has no operating point.

        They are given by name, under the keys ``"y"``, ``"u"`` and ``"xi"``.
        """
        return values_of(self.linearisation.point, self.signals) if self.linearisation else None

    @property
    def nonlinear(self) -> Linearisation | None:
        """What the emulator has beyond the linear plant, if anything.

        :meta private:
        """
        own = self.linearisation
        return None if own is None or own.is_exact or self.emulator.linear else own

    def refuse_nonlinear(self, what: str) -> None:
        """Raise `PlantError` if the emulated plant is nonlinear, so that nothing linear passes for it.

        Parameters
        ----------
        what : str
            What the message calls the linear thing.

        :meta private:
        """
        if self.nonlinear:
            raise PlantError(
                f"{what} is linear, and this plant is not; to leave its nonlinear terms out, "
                "set linear = true under [emulator]"
            )

    @property
    def identity(self) -> dict[str, Any]:
        """What a compensator carries of its plant file, as keywords of `Compensator`.

        :meta private:
        """
        signals = self.signals.as_dict()
        return {"name": self.name, "signals": signals, "plant_text": self.text, "tables": self.tables}

    def w0(self, z: ArrayLike) -> Array:
        """The initial profile in the user's variables.

        Parameters
        ----------
        z : array_like
            Positions from 0 to the plant's length.

        Returns
        -------
        ndarray, shape ``(len(z), n_w)``
            The value of each variable.
        """
        points, plant = np.asarray(z, dtype=float).reshape(-1), self.plant
        pairs = zip(self.initial, plant.lines, strict=True)
        return np.hstack([profile(points * (line.length / plant.length)) for profile, line in pairs])

    def x0(self, z: ArrayLike, segment: int = 0) -> Array:
        """The initial profile of one segment in its Riemann variables.

        Parameters
        ----------
        z : array_like
            Positions along the segment, in the Riemann form's direction.
        segment : int, default 0
            Its place among the plant's segments.

        Returns
        -------
        ndarray, shape ``(len(z), n)``
            The value of each wave.
        """
        part, lines = self.plant.segments[segment], self.plant.lines
        profile, line = next(
            pair for pair in zip(self.initial, lines, strict=True) if segment in pair[1].segments
        )
        z_user, _ = part.user_view(z)
        w = profile(z_user + line.edges[segment - line.segments.start])
        return np.asarray(np.linalg.solve(part.user_view(z_user)[1], w[..., None])[..., 0], dtype=float)

    def to_frd(self, omega: ArrayLike | None = None) -> Any:
        """The exact frequency response from u to y, for python-control.

        Parameters
        ----------
        omega : array_like, optional
            Frequencies in rad/s, which are sorted. The default is those of `plot`.

        Returns
        -------
        control.FrequencyResponseData
            It carries the signals' names, with ``_`` for a dot.

        Raises
        ------
        InputError
            If a frequency is not real and finite, or python-control is not installed.
        """
        return response_data(self.plant, self.signals, omega)

    def plot(self, ax: Axes = None) -> Axes:
        """Draw the Bode plot of the exact response, up to ten cycles in a round trip.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            One axes for the gain, or two for the gain and the phase.

        Returns
        -------
        matplotlib.axes.Axes or ndarray of them
            `ax`, or else the axes of a new figure.
        """
        return response_plot(self.plant, self.signals, self.name, ax)

    def _summary(self) -> Summary:
        rows = plant_rows(self.plant, self.signals) | {
            **operating_row(self.operating_point),
            "parameters": listing(f"{name} = {value:.4g}" for name, value in self.parameters.items()),
            "uncertainty": listing(self.uncertainty.in_words()),
            "rate": f"{self.loop.rate_hz:g} Hz, with {self.loop.latency_ticks} tick(s) of latency",
        }
        return Summary(f"Plant: {self.name}", rows)

    def with_(self, **changes: Any) -> "Spec":
        """A validated copy with some keys changed.

        Parameters
        ----------
        **changes
            Sections with their new keys, such as ``loop={"rate_hz": 5000}``. The keys of a section are
            merged, and None removes a key or a section. Only parameters that the file has can be changed.

        Returns
        -------
        Spec
            The copy.

        Raises
        ------
        PlantError
            If the changed file would be refused.
        """
        return self._changed(changes, None)

    def mismatched(self, **changes: Any) -> "Spec":
        """A plant that is not as designed, whose signals still deviate from this operating point.

        Parameters
        ----------
        **changes
            As for `Spec.with_`.

        Returns
        -------
        Spec
            The changed copy.

        :meta private:
        """
        own = None if self.emulator.linear or self.emulator.model == "matched" else self.linearisation
        return self._changed(changes, own.point if own else None)

    def _changed(self, changes: Mapping[str, Any], about: OperatingPoint | None) -> "Spec":
        with located(f"{self.source}: "):
            before = {"name": self.name, **read_document(self.text)}
            after = merged(before, changes)
            same = all(before.get(key) == after.get(key) for key in _PLANT_TABLES)
            plant = (self.linearisation or self.plant) if same else None
            return build_spec(write_document(after), self.source, Tables(self.tables), plant, about)

    @classmethod
    def from_plant(cls, plant: Network, name: str = "plant", **sections: Mapping[str, Any]) -> "Spec":
        """The Spec of a plant that was built in Python.

        Parameters
        ----------
        plant : Plant or Network
            The model. In the Spec's `text`, coefficients that vary in z become finely sampled tables.
        name : str, default "plant"
            Its name.
        **sections
            Other sections of a plant file, such as ``design={"controller_poles": [-1]}``.

        Returns
        -------
        Spec
            The plant with its settings.

        Raises
        ------
        PlantError
            If a section is refused.
        """
        with located(f"{name}: "):
            document, tables = write_plant(plant)
            document = merged({"name": name, **document}, sections)
            return build_spec(write_document(document), name, Tables(tables), plant)


def build_spec(
    text: str,
    source: str,
    tables: Tables,
    plant: Network | Linearisation | None,
    about: OperatingPoint | None = None,
) -> Spec:
    """The Spec of a plant file's `text`. `plant`, if given, is the one that the text describes."""
    document = read_document(text)
    check_outline(document, _TABLES, _unknown)
    if "plant" not in document:
        raise PlantError("plant: the section is missing; `pdeloop new` writes a file to start from")
    parameters = document.get("parameters", {})
    scope = Scope(measured=tables.entry)
    define_parameters(scope, parameters, document["plant"])
    named: Named = read_signals(document.get("signals", {}))
    check_keys(document["plant"])
    with located("plant."):
        lines = lines_of(document["plant"], named, scope, parameters)
    named = with_variables(named, lines)
    if plant is None and "operating_point" in document:
        plant = read_linearisation(document, lines, named, scope, about)
    linearisation, plant = (plant, plant.plant) if isinstance(plant, Linearisation) else (None, plant)
    plant = plant or read_plant(document["plant"], lines, named, scope)
    signals = Signals.of(named, y=plant.n_y, u=plant.n_u, w=plant.n_w, xi=plant.n_xi)
    if linearisation:  # from here on, a signal's name stands for its value at the operating point
        values = values_of(linearisation.point, signals)
        scope = replace(scope, names=values["y"] | values["u"] | values["xi"] | scope.names)
    # In a network, each line's x0 has the line's own length.
    x0 = document.get("emulator", {}).pop("x0", None) if lines[0].name else None
    sections: dict[str, Any] = {}
    for name, model in SECTIONS.items():
        sections[name] = model.read(name, document.get(name, {}), scope)
        with located(f"{name}."):
            sections[name].check(plant)
    emulator = sections["emulator"]
    initial = initial_profiles(x0 if lines[0].name else emulator.x0, plant.lines, scope, parameters)
    constants = {key: value for key in parameters if isinstance(value := scope.names.get(key), float)}
    with located("uncertainty."):
        sections["uncertainty"].check_parameters(constants, parameters)
        if uncertain := sections["uncertainty"].parameters:
            parameter_uses(text).check_uncertain(uncertain)
    tables.close()
    spec = Spec(
        name=document.get("name", Path(source).stem),
        source=source,
        text=text,
        tables=tables.texts,
        parameters=constants,
        plant=plant,
        signals=signals,
        scope=scope,
        initial=initial,
        xi0=matrix("emulator.xi0", emulator.xi0, scope, (plant.n_xi,), "one for each ODE state"),
        linearisation=linearisation,
        **sections,
    )
    if emulator.model == "matched":
        spec.refuse_nonlinear("emulator.model: the matched model")
    return spec


def _unknown(key: str) -> str:
    homes = {"plant": PLANT_KEYS, **{name: model.model_fields for name, model in SECTIONS.items()}}
    home = next((name for name, keys in homes.items() if key in keys), None)
    hint = f"put it under [{home}]" if home else suggestion(key, ("name", *_TABLES))
    return f"is not a known key or section; {hint}"
