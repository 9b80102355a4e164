"""Any plant: the user's lines, each of one or more segments, and the boundary system that joins them."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from offline_design.errors import PlantError
from offline_design.expressions.profiles import Array
from offline_design.plant.segment import Indices
from offline_design.plant.signals import Signals, read_labels, read_signals
from offline_design.plant.structure import Structure
from runtime.display.axes import Axes
from runtime.display.curves import bode_plot
from runtime.display.libraries import library
from runtime.display.summary import Summarised, Summary, listing, signal_rows

if TYPE_CHECKING:
    from offline_design.plant.response.transfer import Transfer

CYCLES = 10  # in a round trip, up to which poles are listed and the response is drawn


@dataclass(frozen=True, eq=False)
class Line:
    """What a plant file calls a segment. It is cut at each jump, and at each inner point that is read.

    `edges` are the cuts and both ends in the user's z, so `segments[k]` starts at `edges[k]`.
    """

    name: str  # empty for the only line of a plant without [plant.segments]
    edges: Array
    segments: range  # its place among the plant's segments
    variables: slice  # its place among the plant's w

    @property
    def length(self) -> float:
        return float(self.edges[-1])

    @property
    def n(self) -> int:
        """The number of its variables, which is that of the waves in each of its segments."""
        return int(self.variables.stop - self.variables.start)

    def locate(self, z: ArrayLike) -> tuple[Indices, Array]:
        """For each z, the plant's segment that holds it, and the distance from that segment's start."""
        points = np.asarray(z, dtype=float).reshape(-1)
        part = np.searchsorted(self.edges[1:-1], points, side="right")
        return self.segments.start + part, points - self.edges[part]


@dataclass(frozen=True, eq=False, repr=False)
class Network(Summarised, Structure):
    """A validated plant of any shape. It has `n_u` inputs, `n_y` measurements and `n_xi` ODE states.

    w holds the variables of one line after another. A profile of w runs over 0 <= z <= `length`: the
    length of the only line, or 1 if there are several, so that z is then a share of each line's own.
    `origin` holds the sections of the physical form that the plant was made from, if it was.
    """

    lines: tuple[Line, ...]
    origin: dict[str, Any] | None

    @property
    def length(self) -> float:
        """The length of the only line, or 1 for a network, where z is a share of each line's own."""
        return self.lines[0].length if len(self.lines) == 1 else 1.0

    @property
    def n_w(self) -> int:
        """The number of the user's distributed variables."""
        return int(self.lines[-1].variables.stop)

    @cached_property
    def far_waves(self) -> Indices:
        """The waves that a disturbance at "far_end" adds to: those at the ends that no u sets.

        :meta private:
        """
        at_end = np.zeros(self.n, bool)
        for line in self.lines:
            for k, at_start in ((line.segments[0], True), (line.segments[-1], False)):
                segment = self.segments[k]
                entering = segment.negative if at_start != segment.view.mirrored else segment.positive
                at_end[self.waves[k].start + entering] = True
        return np.flatnonzero(at_end & ~self.boundary.G.any(axis=1))

    def frequency_response(self, s: ArrayLike) -> NDArray[np.complex128]:
        """The exact transfer matrix from u to y, in the user's variables and units.

        Parameters
        ----------
        s : array_like of complex
            Points of the Laplace variable, in 1/s, such as ``1j * omega``.

        Returns
        -------
        ndarray, shape ``(len(s), n_y, n_u)``
            The response. At a pole it is NaN.

        Raises
        ------
        PlantError
            If a point is not a finite number.

        Examples
        --------
        >>> import pdeloop
        >>> pdeloop.Plant(Lambda=[1, -1], Q0=0.5, Q1=1).frequency_response([0]).real
        array([[[2.]]])
        """
        try:
            points = np.asarray(s, complex).reshape(-1)
        except (TypeError, ValueError):
            raise PlantError("s: must be complex numbers, such as 1j*omega") from None
        if not np.isfinite(points).all():
            raise PlantError("s: must be finite")
        with np.errstate(all="ignore"):
            log, response = self._exact.logarithmic(points)
        response[log.real == -np.inf] = np.nan
        return response

    @property
    def signals(self) -> Signals:
        """The names and units of a plant in physical form, and else numbered names. A Spec has the file's."""
        origin = self.origin or {}
        named = read_signals(origin.get("signals", {}))
        if segments := origin.get("plant", {}).get("segments"):
            labels = ((line, w) for line, keys in segments.items() for w in read_labels("w", keys["w"]))
            named["w"] = tuple(w._replace(name=f"{line}.{w.name}") for line, w in labels)
        return Signals.of(named, y=self.n_y, u=self.n_u, w=self.n_w, xi=self.n_xi)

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
        return response_data(self, self.signals, omega)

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
        return response_plot(self, self.signals, "plant", ax)

    def faster(self, factor: float) -> Self:
        """The same plant with other wave speeds, and the same impedances.

        Parameters
        ----------
        factor : float
            What all of Lambda is multiplied by.

        Returns
        -------
        Plant
            A changed copy.

        :meta private:
        """
        changed = copy.copy(self)
        for cached in ("transit_times", "round_trip", "_exact"):
            vars(changed).pop(cached, None)
        vars(changed).update(segments=tuple(segment.faster(factor) for segment in self.segments), origin=None)
        return changed

    @cached_property
    def _exact(self) -> "Transfer":
        from offline_design.plant.response.transfer import Transfer

        return Transfer(self, tolerance=1e-9)

    def _summary(self) -> Summary:
        return Summary("Plant", plant_rows(self, self.signals))


def plant_rows(plant: Network, signals: Signals) -> dict[str, str]:
    """What the summary of a plant says."""
    times = sorted({f"{time:.3g}" for time in plant.transit_times}, key=float)
    lines = listing(f"{line.name} of length {line.length:g}" for line in plant.lines)
    return {
        **({"segments": lines} if plant.lines[0].name else {"length": f"{plant.length:g}"}),
        **signal_rows(signals.as_dict(), "w", "xi", "u", "y"),
        "waves": f"{plant.n}, with transit times of {listing(times)} s",
        "round trip": f"{plant.round_trip:.3g} s",
    }


def bode_frequencies(plant: Network, poles: ArrayLike | None = None) -> Array:
    """In rad/s, from a decade below the slowest of the `poles`, by default the ODE's, to CYCLES."""
    sizes = np.abs(np.linalg.eigvals(plant.boundary.F) if poles is None else poles)
    reach = 1 / plant.round_trip
    lowest, top = 0.1 * sizes[sizes > 1e-9 * reach].min(initial=reach), 2 * np.pi * CYCLES * reach
    return np.union1d(np.geomspace(lowest, top, 500), np.linspace(lowest, top, 3000))


def response_plot(plant: Network, signals: Signals, name: str, ax: Axes) -> Axes:
    """The Bode plot of a `plot` method."""
    omega, names = bode_frequencies(plant), signals.as_dict()
    response = plant.frequency_response(1j * omega)
    return bode_plot(ax, f"{name}: frequency response", omega, response, names["y"], names["u"])


def response_data(plant: Network, signals: Signals, omega: ArrayLike | None) -> Any:
    """The exact response as python-control's FrequencyResponseData."""
    control = library("control")
    points = np.ravel(bode_frequencies(plant) if omega is None else omega)
    if not (len(points) and points.dtype.kind in "iuf" and np.isfinite(points).all()):
        raise PlantError("omega: give one or more real, finite frequencies in rad/s")
    points = np.unique(points).astype(float)
    response = plant.frequency_response(1j * points).transpose(1, 2, 0)
    return control.FrequencyResponseData(response, points, **control_names(signals))


def control_names(signals: Signals) -> dict[str, list[str]]:
    """The names of u and y as python-control takes them: without a dot, and all different."""
    names: dict[str, list[str]] = {"inputs": [], "outputs": []}
    for taken, group in zip(names.values(), (signals.u, signals.y), strict=True):
        for signal in group:
            name = signal.name.replace(".", "_")
            while name in taken:
                name += "_"
            taken.append(name)
    return names
