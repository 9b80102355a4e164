"""A discrete compensator: its realisation and running state, and all that must travel with it."""

import math
import os
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from runtime.compensator import archive
from runtime.compensator.delay_line import DelayLine
from runtime.compensator.discrete_plant import DiscretePlant
from runtime.compensator.kernels._stepper import Schedule, Stepper, TrackingStepper, run_ticks
from runtime.compensator.limits import Limits
from runtime.compensator.realisation import Array, ComplexArray, Realisation, checked
from runtime.compensator.set_point_limits import SetPointLimits
from runtime.compensator.signals import following_y, named_signals
from runtime.compensator.state_space import StateSpace, require_state_space
from runtime.compensator.tracking import Tracking
from runtime.display.axes import Axes
from runtime.display.curves import bode_plot
from runtime.display.libraries import library
from runtime.display.summary import Summarised, Summary, operating_row, signal_rows
from runtime.errors import InputError
from runtime.files.output import replacing

_FORMS = {form.kind: form for form in (StateSpace, DelayLine)}
_HEADER_TYPES: dict[str, Any] = {
    "rate_hz": int | float,
    "name": str,
    "signals": dict,
    "limits": dict,
    "verdict": dict | None,
    "notes": dict,
    "plant_text": str,
    "tables": dict,
}


@dataclass(eq=False, repr=False)
class Compensator(Summarised):
    """A sampled controller, with its running state and all that must travel with it.

    It turns the y of tick k into the u that is held over tick ``k + latency_ticks``. Get one from
    `discretise`, `pid`, `linear_controller`, `Compensator.from_arrays` or `Compensator.load`.
    Each parameter is also an attribute.

    Parameters
    ----------
    form : StateSpace or DelayLine
        The realisation. A delay line is a realisation by FIR filters.
    rate_hz : float
        Ticks a second.
    name : str, default "compensator"
        What logs, plots and messages call it.
    signals : dict, optional
        Lists of ``"name [unit]"`` under ``"y"``, ``"u"``, ``"r"``, ``"w"`` and ``"xi"``. In the attribute,
        each entry is a dictionary with ``name`` and ``unit``.
    limits : dict, optional
        The safety keys of ``[loop]``, such as ``u_min`` and ``u_max``.
    verdict : dict, optional
        The first seven attributes of an `Analysis`, as the design found them.
    notes : dict, optional
        What the design chose, and why.
    plant_text : str, optional
        The plant file that it was designed from.
    tables : dict, optional
        The text of that file's CSV tables, by name.
    tracking : Tracking, optional
        The feedforward and the integrator that follow a set point.
    schedule : Schedule, optional
        The reference over time. Without it, the reference is zero.
    plant_model : DiscretePlant, optional
        The linear plant that a matched emulator runs.
    reference_limits : dict, optional
        ``r_min``, ``r_max`` and ``r_rate_max``.

    Raises
    ------
    InputError
        If the parts do not fit each other, or a limit is refused.

    Examples
    --------
    >>> import pdeloop
    >>> gain = pdeloop.Compensator.from_arrays([], [], [], [[-2.0]], rate_hz=1000)
    >>> gain.step([0.5])
    array([-1.])
    >>> gain.save("gain.npz")
    >>> pdeloop.Compensator.load("gain.npz").rate_hz == 1000
    True
    """

    form: Realisation
    rate_hz: float
    _: KW_ONLY
    name: str = "compensator"
    signals: dict[str, Any] = field(default_factory=dict)  # by group: [{name, unit}], or "name [unit]"
    limits: dict[str, Any] = field(default_factory=dict)  # the safety keys of [loop]
    verdict: dict[str, Any] | None = None
    notes: dict[str, Any] = field(default_factory=dict)  # what the design picked, and why
    plant_text: str = ""
    tables: dict[str, str] = field(default_factory=dict)
    tracking: Tracking | None = None
    schedule: Schedule | None = None  # the reference over time; none means zero
    plant_model: DiscretePlant | None = None  # what a matched emulator runs
    reference_limits: dict[str, Any] = field(default_factory=dict)  # r_min, r_max and r_rate_max

    def __post_init__(self) -> None:
        if not 0 < checked("rate_hz", self.rate_hz) < math.inf:
            raise InputError(f"rate_hz: is {self.rate_hz}; it must be above zero")
        if self.tracking:
            self.tracking.check_fit(self.form)
        if self.schedule and self.schedule.n_r != self.n_r:
            raise InputError(f"the schedule has {self.schedule.n_r} values at a time; it needs {self.n_r}")
        if self.plant_model and (self.plant_model.n_y, self.plant_model.n_u) != (self.n_y, self.n_u):
            raise InputError("the plant model and the compensator differ in their numbers of channels")
        if not all(isinstance(text, str) for text in self.tables.values()):
            raise InputError("tables: must hold a text for each file")
        self.signals = named_signals(self.signals, y=self.n_y, u=self.n_u, r=self.n_r)
        if self.plant_model:
            self.plant_model.check_rate(self.rate_hz)
        try:
            limits = self.checked_limits
        except InputError as error:
            raise InputError(f"limits.{error}") from None
        try:
            self.set_point_limits = SetPointLimits.read(self.reference_limits, self.n_r, self.schedule)
        except InputError as error:
            raise InputError(f"reference.{error}") from None
        bounds = np.array([limits.u_min, limits.u_max])
        self._bounds = bounds if np.isfinite(bounds).any() else None
        self._tick = 0

    @classmethod
    def from_arrays(
        cls, A: ArrayLike, B: ArrayLike, C: ArrayLike, D: ArrayLike, *, latency_ticks: int = 1, **keys: Any
    ) -> "Compensator":
        r"""A discrete controller from its matrices.

        .. math:: x_{k+1} = A x_k + B y_k, \qquad u_k = C x_k + D y_k

        Parameters
        ----------
        A, B, C : array_like
            Of the shapes (states, states), (states, n_y) and (n_u, states). A static gain has empty ones.
        D : array_like, shape ``(n_u, n_y)``
            The feedthrough.
        latency_ticks : int, default 1
            The ticks from a sample until its command is applied.
        **keys
            ``rate_hz``, and any other parameter of `Compensator`.

        Returns
        -------
        Compensator
            The controller, at rest.

        Raises
        ------
        InputError
            If a shape does not fit, or an entry is not finite.
        """
        D = checked("D", D, None, None)
        if not np.size(A):
            A, B, C = np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0))
        A, B, C = (
            checked("A", A, None, None),
            checked("B", B, None, D.shape[1]),
            checked("C", C, len(D), None),
        )
        return cls(StateSpace(A, B, C, D, latency=latency_ticks), **keys)

    def _summary(self) -> Summary:
        verdict = self.verdict or {}
        rows = {
            "verdict": verdict.get("verdict", "none"),
            "method": str(self.notes.get("method", "backstepping" * ("selection" in self.notes))),
            "realisation": f"{self.realisation.replace('_', ' ')}, {self.n_states} states",
            "rate": f"{self.rate_hz:g} Hz, with {self.latency_ticks} tick(s) of latency",
            **signal_rows(self.signals, "y", "u", "r"),
            **operating_row(self.notes.get("operating_point")),
        }
        return Summary(f"Compensator: {self.name}", rows, verdict.get("reason", ""))

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_bytes, (self.to_bytes(),)

    @property
    def realisation(self) -> str:
        """Either "state_space" or "delay_line"."""
        return self.form.kind

    @property
    def n_states(self) -> int:
        """The number of states, with those of the set point's integrator."""
        return self.form.n_states + (len(self.tracking.poles()) if self.tracking else 0)

    @property
    def n_y(self) -> int:
        """The number of measurements."""
        return self.form.n_y

    @property
    def n_u(self) -> int:
        """The number of the plant's inputs."""
        return self.form.n_u

    @property
    def n_r(self) -> int:
        """The number of set points."""
        return (self.tracking or self.form).n_r

    @property
    def latency_ticks(self) -> int:
        """The ticks from a sample until its command is applied."""
        return self.form.latency

    @property
    def ramped_schedule(self) -> Schedule | None:
        """The reference over time as it is followed: `schedule`, at no more than r_rate_max.

        :meta private:
        """
        return self.set_point_limits.ramped(self.schedule)

    @property
    def checked_limits(self) -> Limits:
        """`limits` with their defaults, and a value for each channel.

        :meta private:
        """
        return Limits.read(self.limits, self.n_y, self.n_u, self.rate_hz, self.latency_ticks)

    @cached_property
    def stepper(self) -> Stepper:
        """The compiled object that holds the running state. One thread at a time may drive it.

        :meta private:
        """
        return TrackingStepper(self.form.stepper(), self.tracking) if self.tracking else self.form.stepper()

    def copy(self, **changes: Any) -> "Compensator":
        """A second compensator, at rest.

        Unless they are given too, another loop drops the verdict, and another rate the sampled plant.
        References that are named after the measurements take their new names.

        Parameters
        ----------
        **changes
            New values for parameters of `Compensator`.

        Returns
        -------
        Compensator
            The copy.
        """
        loop = changes.keys() & {"form", "rate_hz", "tracking", "plant_model"}
        changed = {key for key in loop if changes[key] != getattr(self, key)}
        if changed - {"plant_model"} or (changed and changes["plant_model"]):
            changes.setdefault("verdict", None)
        if "rate_hz" in changed and self.plant_model and self.plant_model.rate_hz:
            changes.setdefault("plant_model", None)
        copied = replace(self, **changes)
        follows = self.signals["r"] == self.signals["y"] and copied.n_r == copied.n_y
        if follows and "r" not in changes.get("signals", self.signals):
            copied.signals = following_y(copied.signals)
        return copied

    def reset(self) -> None:
        """Return to rest, and to the start of the schedule."""
        self.stepper.reset()
        self._tick = 0

    def step(
        self, y: ArrayLike | None, r: ArrayLike | None = None, applied: ArrayLike | None = None
    ) -> Array:
        """Take one tick of `run`.

        Parameters
        ----------
        y : array_like of shape ``(n_y,)``, or None
            The measurement. None stands for a lost one.
        r : array_like, shape ``(n_r,)``, optional
            The reference. The default is the schedule's.
        applied : array_like, shape ``(n_u,)``, optional
            The input that the plant really has over this tick.

        Returns
        -------
        ndarray, shape ``(n_u,)``
            The command, within ``u_min`` and ``u_max``.
        """
        Y = np.full((1, self.n_y), np.nan) if y is None else [y]
        return np.asarray(self.run(Y, reference=r, applied=applied)[0])  # type: ignore[arg-type]

    def run(
        self,
        Y: ArrayLike,
        *,
        reference: ArrayLike | None = None,
        lost: ArrayLike | None = None,
        applied: ArrayLike | None = None,
        commanded: ArrayLike | None = None,
    ) -> Array:
        """Compute the commands for a series of measurements, going on from the present state.

        Parameters
        ----------
        Y : array_like, shape ``(ticks, n_y)``
            The measurements. A tick whose y is not finite counts as lost.
        reference : array_like, shape ``(ticks, n_r)`` or ``(n_r,)``, optional
            It is taken as it is. The default is the schedule, at no more than ``r_rate_max``.
        lost : array_like of bool, shape ``(ticks,)``, optional
            The ticks whose measurement was lost.
        applied : array_like, shape ``(ticks, n_u)``, optional
            The input that was really held over each tick. NaN stands for the queued command.
        commanded : array_like, shape ``(ticks, n_u)``, optional
            The commands that were really sent. If they are given, u is returned before any limit.

        Returns
        -------
        ndarray, shape ``(ticks, n_u)``
            The commands, within ``u_min`` and ``u_max``.

        Raises
        ------
        InputError
            If a shape does not fit, or a reference or a command is not finite.
        """
        Y = _rows("y", Y, None, self.n_y)
        ticks = len(Y)
        if reference is None and (schedule := self.ramped_schedule):
            reference = schedule((self._tick + np.arange(ticks)) / self.rate_hz)
        if lost is not None and np.shape(lost) != (ticks,):
            raise InputError(f"lost: has shape {np.shape(lost)}; it needs one flag for each of {ticks} ticks")
        U = run_ticks(
            self.stepper,
            Y,
            None if reference is None else _finite_rows("reference", reference, ticks, self.n_r),
            None if lost is None else np.array(lost, dtype=bool).view(np.uint8),
            None if applied is None else _rows("applied", applied, ticks, self.n_u),
            None if commanded is None else _finite_rows("commanded", commanded, ticks, self.n_u),
            self._bounds,
        )
        self._tick += ticks
        return U

    def estimate(self) -> tuple[Array, Array, Array]:
        """The observer's state for the coming tick, in the user's variables. It is empty without a model.

        Returns
        -------
        z : ndarray, shape ``(places,)``
            Positions along the plant.
        w : ndarray, shape ``(places, n_w)``
            The distributed variables there.
        xi : ndarray, shape ``(n_xi,)``
            The ODE's state.
        """
        stepper = self.stepper
        return self.form.estimate(stepper.inner if isinstance(stepper, TrackingStepper) else stepper)

    def open_response(self, z: ArrayLike) -> tuple[ComplexArray, ComplexArray]:
        """The two parts of :math:`u = H_y y + H_u u`, with the loop through the applied input left open.

        Parameters
        ----------
        z : array_like of complex
            Points ``exp(s / rate_hz)``.

        Returns
        -------
        H_y : ndarray, shape ``(len(z), n_u, n_y)``
            The response to the measurement.
        H_u : ndarray, shape ``(len(z), n_u, n_u)``
            The response to the controller's own commands.

        :meta private:
        """
        points = np.asarray(z, dtype=complex).ravel()
        response = self.form.response(points)
        H = response[:, : self.n_u]
        if self.tracking and self.tracking.step:
            H = H + self.tracking.addition(self.form, points, response)
        return H[:, :, : self.n_y], H[:, :, self.n_y :]

    def open_poles(self) -> ComplexArray:
        """The poles of `open_response`, but for those at zero.

        :meta private:
        """
        return np.concatenate([self.form.poles(), self.tracking.poles() if self.tracking else []])

    def frequency_response(self, z: ArrayLike) -> ComplexArray:
        """The transfer matrix from y to the commanded u, without the latency.

        Parameters
        ----------
        z : array_like of complex
            Points ``exp(s / rate_hz)``.

        Returns
        -------
        ndarray, shape ``(len(z), n_u, n_y)``
            The response, with that of the set point's integrator.
        """
        H_y, H_u = self.open_response(z)
        return np.asarray(np.linalg.solve(np.eye(self.n_u) - H_u, H_y), dtype=complex)

    def state_space(self, purpose: str = "this") -> StateSpace:
        """The whole compensator, set points included, as one state space.

        Parameters
        ----------
        purpose : str, optional
            What needs it, for the message of a refusal.

        Returns
        -------
        StateSpace
            The realisation.

        Raises
        ------
        InputError
            If the compensator is a delay line.
        """
        form = require_state_space(self.form, f"{self.name}: {purpose}")
        return self.tracking.merged(form) if self.tracking else form

    def to_control(self) -> Any:
        """The compensator as a discrete python-control system, without its limits and its latency.

        Returns
        -------
        control.StateSpace
            The system from y, and then r, to the commanded u.

        Raises
        ------
        InputError
            If the compensator is a delay line, or python-control is not installed.
        """
        matrices = self.state_space("python-control").closed_form()
        inputs = [f"y[{i}]" for i in range(self.n_y)] + [f"r[{i}]" for i in range(self.n_r)]
        outputs = [f"u[{i}]" for i in range(self.n_u)]
        return library("control").ss(*matrices, 1 / self.rate_hz, inputs=inputs, outputs=outputs)

    def plot(self, ax: Axes = None) -> Axes:
        """Draw the Bode plot from y to u, over four decades up to the Nyquist frequency.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            One axes for the gain, or two for the gain and the phase.

        Returns
        -------
        matplotlib.axes.Axes or ndarray of them
            `ax`, or else the axes of a new figure.
        """
        angles = np.pi * np.geomspace(1e-4, 1, 800)
        response, y, u = self.frequency_response(np.exp(1j * angles)), self.signals["y"], self.signals["u"]
        return bode_plot(ax, f"{self.name}: from y to u", angles * self.rate_hz, response, u, y)

    def to_bytes(self) -> bytes:
        """The contents of the compensator file."""
        parts: dict[str, Any] = {"form": self.form, "tracking": self.tracking, "plant": self.plant_model}
        arrays = {
            f"{prefix}.{item.name}": getattr(part, item.name)
            for prefix, part in parts.items()
            if part
            for item in fields(part)
        }
        if self.schedule:
            arrays |= {"schedule.times": self.schedule.times, "schedule.values": self.schedule.values}
        header = {key: getattr(self, key) for key in _HEADER_TYPES}
        if self.reference_limits:  # a release that would not keep them must refuse the file
            header |= {"version": 2, "reference_limits": self.reference_limits}
        return archive.pack({"realisation": self.realisation, **header}, arrays)

    @classmethod
    def from_bytes(cls, data: bytes, source: str = "compensator") -> "Compensator":
        """Read a compensator from the contents of its file.

        Parameters
        ----------
        data : bytes
            As `to_bytes` gives them.
        source : str, optional
            What messages call them.

        Returns
        -------
        Compensator
            The compensator, at rest.

        Raises
        ------
        InputError
            If the data are damaged, or need a later release.
        """
        try:
            header, arrays = archive.unpack(data)
        except InputError as error:
            raise InputError(f"{source}: {error}") from error
        kind = str(header.get("realisation"))
        if kind not in _FORMS:
            raise InputError(f"{source}: has the unknown realisation {kind[:40]!r}; upgrade pdeloop")
        try:
            for key, allowed in _HEADER_TYPES.items():
                if not isinstance(header.get(key), allowed):
                    raise InputError(f"{key}: is missing or of the wrong type")
            return cls(
                _FORMS[kind](**_members(arrays, "form")),
                tracking=_part(Tracking, arrays, "tracking"),
                schedule=_part(Schedule, arrays, "schedule"),
                plant_model=_part(DiscretePlant, arrays, "plant"),
                reference_limits=dict(header.get("reference_limits", {})),
                **{key: header.get(key) for key in _HEADER_TYPES},  # type: ignore[arg-type]
            )
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            raise InputError(f"{source}: is damaged ({error}); design it again") from error

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the compensator file.

        Parameters
        ----------
        path : str or path
            Its name, usually with the suffix ``.npz``.

        Raises
        ------
        InputError
            If it cannot be written. What was at `path` is then kept.
        """
        data = self.to_bytes()
        try:
            with replacing(path) as scratch:
                scratch.write_bytes(data)
        except OSError as error:
            raise InputError(f"{path}: cannot be written ({error.strerror})") from error

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Compensator":
        """Read a compensator file.

        Parameters
        ----------
        path : str or path
            The file.

        Returns
        -------
        Compensator
            The compensator, at rest.

        Raises
        ------
        InputError
            If the file cannot be read, is damaged, or needs a later release.
        """
        try:
            if Path(path).stat().st_size > archive.MAX_BYTES:
                raise InputError(f"{path}: {archive.TOO_LARGE}")
            if not Path(path).is_file():
                raise InputError(f"{path}: is not a regular file; name a compensator file")
            data = Path(path).read_bytes()
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from error
        return cls.from_bytes(data, str(path))


def _members(arrays: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {
        name.partition(".")[2]: array if array.ndim else array.item()
        for name, array in arrays.items()
        if name.startswith(f"{prefix}.")
    }


def _part(kind: Any, arrays: dict[str, Any], prefix: str) -> Any:
    members = _members(arrays, prefix)
    return kind(**members) if members else None


def _rows(name: str, value: ArrayLike, ticks: int | None, width: int) -> Array:
    """`value` as (ticks, width). One channel may come as a flat series; given `ticks`, one row serves all."""
    try:
        array = np.asarray(value, dtype=float)
        if array.ndim == 1 and width == 1:
            array = array[:, None]
        if ticks is not None and (width or not array.size):
            array = np.broadcast_to(array, (ticks, width))
    except (ValueError, TypeError):
        raise InputError(f"{name}: must be numbers, {width} for each tick") from None
    if array.ndim != 2 or array.shape[1] != width:
        raise InputError(f"{name}: must have {width} values for each tick, but has shape {array.shape}")
    return np.ascontiguousarray(array)


def _finite_rows(name: str, value: ArrayLike, ticks: int, width: int) -> Array:
    rows = _rows(name, value, ticks, width)
    if not (finite := np.isfinite(rows)).all():
        row, channel = np.argwhere(~finite)[0]
        raise InputError(f"{name}: has {rows[row, channel]} in row {row}; give finite numbers")
    return rows
