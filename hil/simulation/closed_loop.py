"""The closed loop in one process: the emulator's plant and the loop's compensator, with no port or clock."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.emulator.blueprint import draw_up, spec_of
from hil.emulator.faults.host_side import frame_sizes
from hil.emulator.faults.port import check_clock
from hil.emulator.faults.scenario import ScenarioLike, read_scenario
from hil.emulator.models._rig import Rig
from hil.emulator.models.chunks import Array
from hil.emulator.models.resolution import MOST_GRID_INTERVALS
from hil.simulation._loop import VirtualLoop
from hil.simulation.duration import default_duration
from hil.simulation.exciting import suited, suited_duration, without_feedback
from hil.simulation.growth import Growth, find_growth, last_change
from offline_design.plant.network import Line
from offline_design.plantfile.sections.scenario import Scenario
from offline_design.plantfile.spec import Spec
from runtime.compensator import Compensator
from runtime.compensator.limits import Limits
from runtime.display.axes import AS_DEVIATIONS, Axes, plotted
from runtime.display.curves import draw_norm, draw_signals
from runtime.display.frames import time_series
from runtime.display.summary import Summarised, Summary, listing, operating_row, signal_rows, with_unit
from runtime.errors import InputError
from runtime.log.excitation import Excitation, Signal

MOST_TICKS = 10**8
MOST_ROWS = 10**6
MOST_SNAPSHOTS = 10**4
PLACES = 129  # at most, along z
SLICE_TICKS = 2000  # between two looks at Ctrl-C
AT_REST = "nothing excites the plant; give it emulator.x0, or a step with scenario=[Disturbance(value=1)]"


@dataclass(frozen=True, eq=False, repr=False)
class Snapshots:
    """The plant's state at the times `t`: `w` is (t, z, component) and `xi` is (t, state).

    The errors are the plant's state less the observer's, and None if there is no observer. `lengths` has
    that of each named segment; if there are several, z is a share of it.
    """

    t: Array
    z: Array
    w: Array
    xi: Array
    w_error: Array | None
    xi_error: Array | None
    lengths: dict[str, float] = field(default_factory=dict)

    @property
    def error_norm(self) -> Array | None:
        """The plant norm of the observer's error."""
        if self.w_error is None or self.xi_error is None:
            return None
        mean_square = np.trapezoid((self.w_error**2).sum(axis=2), self.z, axis=1) / np.ptp(self.z)
        norm: Array = np.sqrt(mean_square + (self.xi_error**2).sum(axis=1))
        return norm


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Summarised):
    """What `simulate` gives: a row for each tick, evenly thinned past a million, in the user's variables.

    Attributes
    ----------
    name, model : str
        The plant's name, and the emulator's model of it.
    signals : dict
        The names and units of the channels.
    t, norm : ndarray, shape ``(rows,)``
        The time in seconds, and the plant norm.
    y, measured : ndarray, shape ``(rows, n_y)``
        The true output, and what the compensator got. The latter is NaN where it got nothing.
    u, delivered : ndarray, shape ``(rows, n_u)``
        The command that answers y, within the limits, and what the actuator gave over that tick.
    r, outputs : ndarray
        The reference, and the true values of ``reference.outputs``.
    xi : ndarray
        The ODE's state.
    missed : ndarray of bool, shape ``(rows,)``
        The ticks that were missed.
    rate_hz : float
        Ticks a second.
    snapshots : Snapshots
        The state at the times ``t`` and places ``z``: ``w`` of the shape (t, z, variable), and ``xi``.
        ``w_error`` and ``xi_error`` are the state less the observer's, or None without an observer.
    peak : float
        The largest plant norm.
    diverged : bool
        Whether the norm reached the ceiling, which ended the simulation.
    growth : Growth or None
        It is given if the norm is plainly growing at the end, and no excitation drives it.
    trip : tuple or None
        The time at which a lockstep run would first trip, and its stop reason.
    y_outside_at : float or None
        The time at which y left ``y_min`` to ``y_max``.
    counts : dict
        The numbers of ``ticks``, and of those that were ``lost``, ``late``, ``limited`` or ``missed``.
    operating_point : dict or None
        If the plant has one, all signals are deviations from it.
    failure : str
        The nonlinear term that stopped the plant, which then counts as diverged. It is empty if none did.
    compensator : Compensator or None
        The one that gave u.
    excitation : ndarray or None
        What was added to its demand at each row.
    """

    name: str
    model: str
    signals: dict[str, Any]
    t: Array
    norm: Array
    y: Array
    measured: Array
    u: Array
    delivered: Array
    r: Array
    xi: Array
    outputs: Array
    missed: NDArray[np.bool_]
    rate_hz: float
    snapshots: Snapshots
    peak: float
    diverged: bool  # and so ended early
    growth: Growth | None  # if the norm is plainly growing at the end, and no excitation drives it
    trip: tuple[float, str] | None  # when a lockstep run would first trip, and its stop reason
    y_outside_at: float | None  # when the loop would have tripped on y_min or y_max
    counts: dict[str, int]  # ticks, lost samples, late commands, limited commands and missed ticks
    operating_point: dict[str, dict[str, float]] | None = None
    failure: str = ""  # the nonlinear term that stopped the plant, which then counts as diverged
    compensator: Compensator | None = None
    excitation: Array | None = None

    @property
    def final(self) -> float:
        """The plant norm at the end."""
        return float(self.norm[-1])

    def summary(self) -> dict[str, Any]:
        """The main figures, in JSON's types."""
        error = self.snapshots.error_norm
        return {
            "name": self.name,
            "model": self.model,
            "duration": float(self.t[-1]),
            **self.counts,
            "diverged": self.diverged,
            **({"failure": self.failure} if self.failure else {}),
            **({"operating_point": self.operating_point} if self.operating_point else {}),
            "growth": self.growth._asdict() if self.growth else None,
            "trip": {"t": self.trip[0], "reason": self.trip[1]} if self.trip else None,
            "y_outside_at": self.y_outside_at,
            "plant_norm": {"initial": float(self.norm[0]), "peak": self.peak, "final": self.final},
            "observer_error": None
            if error is None
            else {"peak": float(error.max()), "final": float(error[-1])},
        }

    def plot(self, ax: Axes = None) -> Axes:
        """Draw the true outputs, the delivered inputs and the plant norm over time.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            Up to three axes, which get the panels in that order.

        Returns
        -------
        matplotlib.axes.Axes or ndarray of them
            `ax`, or else the axes of a new figure.
        """

        def draw(panels: list[Axes]) -> None:
            draw_signals(panels[0], "output", self.t, self.y, self.signals["y"])
            if len(panels) > 1:
                draw_signals(panels[1], "input", self.t, self.delivered, self.signals["u"])
            if len(panels) > 2:
                draw_norm(panels[2], self.t, self.norm)
            panels[-1].set_xlabel("t [s]")

        title = f"{self.name}: simulation" + AS_DEVIATIONS * bool(self.operating_point)
        return plotted(ax, draw, title, (3, 1), (8, 6))

    def to_pandas(self) -> Any:
        """The rows as a data frame, indexed by the time in seconds.

        Returns
        -------
        pandas.DataFrame
            The columns of y and u are headed ``name [unit]``. The other signals have ``measured``,
            ``delivered``, ``reference``, ``state`` or ``output`` before that. The last two columns are
            ``plant norm`` and ``missed``.

        Raises
        ------
        InputError
            If pandas is not installed.
        """
        groups = [("", "y", self.y), ("", "u", self.u), ("measured ", "y", self.measured)]
        groups += [("delivered ", "u", self.delivered), ("reference ", "r", self.r)]
        groups += [("state ", "xi", self.xi), ("output ", "r", self.outputs)]
        columns = []
        for prefix, group, values in groups:
            names = [with_unit(one["name"], one["unit"]) for one in self.signals.get(group, ())]
            names += [f"{group}{i + 1}" for i in range(len(names), values.shape[1])]
            columns += [(prefix + name, column) for name, column in zip(names, values.T, strict=False)]
        return time_series(
            self.t, [*columns, ("plant norm", self.norm), ("missed", self.missed)], self.operating_point
        )

    def _summary(self) -> Summary:
        troubles = [f"{count} {what}" for what, count in self.counts.items() if count and what != "ticks"]
        rows = {
            "duration": f"{self.t[-1]:g} s at {self.rate_hz:g} Hz, against the {self.model} model",
            "plant norm": f"initial {self.norm[0]:.3g}, peak {self.peak:.3g}, final {self.final:.3g}",
            **signal_rows(self.signals, "y", "u", "r"),
            **operating_row(self.operating_point),
            "failure": self.failure,
            "flagged ticks": listing(troubles),
            "trip": "a run would trip at {:g} s with {}".format(*self.trip) if self.trip else "",
        }
        growing = "The plant norm is growing at the end." if self.growth else ""
        ending = "The plant diverged, so the simulation ended early." if self.diverged else growing
        return Summary(f"Simulation: {self.name}", rows, ending)


def is_unexcited(spec: Spec, scenario: Scenario) -> bool:
    """Whether the open loop has no initial state, no fault and no input."""
    profile = spec.w0(np.linspace(0, spec.plant.length, MOST_GRID_INTERVALS + 1))
    return not (scenario.faults or profile.any() or spec.xi0.any() or np.any(spec.loop.u_safe or 0))


def simulate(
    spec: Spec | None,
    compensator: Compensator | None = None,
    duration: float | None = None,
    *,
    open_loop: bool = False,
    scenario: ScenarioLike = None,
    seed: int | None = None,
    parameters: Mapping[str, float] | None = None,
    delay: float = 0.0,
    gain: float = 1.0,
    speed: float = 1.0,
    refine: int | None = None,
    snapshots: int = 201,
    ceiling: float = 1e12,
    trips: bool = False,
    excitation: Excitation | None = None,
) -> Simulation:
    """Simulate the closed loop in one process, with no port and no clock.

    Parameters
    ----------
    spec : Spec or None
        The plant. None stands for the one that the compensator carries.
    compensator : Compensator, optional
        It runs as a copy, from rest. Without it, u stays at ``u_safe``.
    duration : float, optional
        Seconds. The default is long enough to see the plant settle.
    open_loop : bool, default False
        Keep u at ``u_safe``, although there is a compensator.
    scenario : Scenario, sequence of Fault, mapping or path, optional
        Faults, in place of the plant file's.
    seed : int, optional
        Replaces the scenario's seed.
    parameters : mapping, optional
        Other values of ``[parameters]`` for the plant alone, and not for the design.
    delay : float, default 0
        Seconds of unreported delay on all inputs, as in the delay margin.
    gain, speed : float, default 1
        Factors on all inputs and on all wave speeds, as in their margins.
    refine : int, optional
        Replaces the file's ``emulator.refine``, which makes the plant's grid finer.
    snapshots : int, default 201
        How many times the whole state is kept.
    ceiling : float, default 1e12
        The simulation ends if the norm grows to this many times its initial value or what drives the
        plant, whichever is larger.
    trips : bool, default False
        End where the loop would trip.
    excitation : Excitation, optional
        A test signal that is added to the demand, ahead of the limits, in open loop too.

    Returns
    -------
    Simulation
        The signals of every tick.

    Raises
    ------
    InputError
        If the compensator does not fit the plant, a fault is refused, or the duration is out of range.

    Examples
    --------
    >>> import pdeloop
    >>> rope = pdeloop.Target("heavy_rope")
    >>> result = pdeloop.simulate(rope.spec, rope.compensator, duration=20)
    >>> result.final < 0.01 * result.peak
    True
    """
    spec = spec or spec_of(compensator)
    if spec and refine is not None:
        spec = spec.with_(emulator={"refine": refine})
    chosen = read_scenario(scenario, spec or compensator, seed)
    errors = [
        ("dead_time", "seconds", delay, 0),
        ("gain", "factor", gain, 1),
        ("wave_speed", "factor", speed, 1),
    ]
    extra = [{"kind": kind, key: value} for kind, key, value, neutral in errors if value != neutral]
    faults = {"seed": chosen.seed, "faults": [*chosen.faults, *extra]}
    blueprint = draw_up(spec, compensator, faults, parameters=parameters)
    check_clock(blueprint.faults, None)
    rate_hz = blueprint.rate_hz
    if duration is None:
        duration = (
            suited_duration(spec, excitation) if spec and excitation else default_duration(spec, compensator)
        )
    if not 0 < duration * rate_hz <= MOST_TICKS:
        raise InputError(
            f"duration: is {duration:g}; give more than 0 and at most {MOST_TICKS / rate_hz:g} s"
        )
    if not 0 <= snapshots <= MOST_SNAPSHOTS:
        raise InputError(f"snapshots: is {snapshots}; give 0 to {MOST_SNAPSHOTS}")

    rig, running = Rig(blueprint), compensator.copy() if compensator and not open_loop else None
    signal = None
    if excitation:
        is_open, running = running is None, running or without_feedback(spec, compensator)
        signal = Signal(suited(excitation, spec, running, duration, is_open), rate_hz, rig.n_u)
    if spec and not compensator and not signal and is_unexcited(spec, chosen):
        warnings.warn(AT_REST, stacklevel=2)
    ticks = max(round(duration * rate_hz), 1) + 1
    stride = math.ceil(ticks / MOST_ROWS)
    widths = [1, 1, rig.n_y, rig.n_y, rig.n_u, rig.n_u, running.n_r if running else 0, 1]
    widths += [rig.n_recorded, rig.n_outputs]
    if initial := rig.model.norm:
        ceiling *= max(_drive(chosen, running, blueprint.limits, excitation) / initial, 1)
    table = np.zeros((ticks // stride + 2, sum(widths)))
    loop = VirtualLoop(rig, running, blueprint.limits, frame_sizes(rig.n_y, rig.n_u), table, stride, ceiling)
    loop.trips, loop.excitation = trips, signal.table if signal else None
    marks = set(np.linspace(ticks - 1, 0, snapshots).round().astype(int).tolist())
    camera = _Camera(rig, running)
    for end in sorted({*marks, *range(0, ticks, SLICE_TICKS), ticks}):
        loop.run_until(end)
        if loop.ended:
            break
        if end in marks:
            camera.take(end / rate_hz)
    loop.wind_down()

    columns = np.hsplit(table[: loop.rows], np.cumsum(widths[:-1]))
    tick, norm, y, measured, u, delivered, r, missed, xi, outputs = columns
    t = tick[:, 0] / rate_hz
    quiet_from = last_change(chosen, running.ramped_schedule if running else None, t[-1])
    counts = {key: getattr(loop, key) for key in ("lost", "late", "limited", "missed")}
    return Simulation(
        *(
            blueprint.name,
            blueprint.model,
            blueprint.signals | {"r": running.signals["r"] if running else []},
        ),
        *(t, norm[:, 0], y, measured, u, delivered, r, xi, outputs),
        missed=missed[:, 0] > 0,
        rate_hz=rate_hz,
        snapshots=camera.developed(spec.plant.lines if spec else ()),
        peak=loop.peak,
        diverged=loop.diverged,
        growth=None
        if signal
        else find_growth(t, norm[:, 0], quiet_from, 3 * spec.plant.round_trip if spec else 0.0),
        trip=(loop.tripped_at / rate_hz, loop.trip_reason) if loop.trip_reason else None,
        y_outside_at=loop.y_outside_at / rate_hz if loop.y_outside_at >= 0 else None,
        counts={"ticks": loop.tick, **counts},
        operating_point=spec.operating_point if spec else None,
        failure=rig.failure(rate_hz) if loop.diverged else "",
        compensator=running,
        excitation=signal.at(tick[:, 0]) if signal else None,
    )


def _drive(
    scenario: Scenario, compensator: Compensator | None, limits: Limits, excitation: Excitation | None
) -> float:
    """The largest value that moves a plant from rest: a set point, a fault's, or an input it cannot avoid."""
    values: list[Any] = [limits.u_safe, excitation.amplitude if excitation else 0]
    values += [getattr(fault, key, None) or 0 for fault in scenario.faults for key in ("value", "std")]
    if compensator and compensator.schedule:
        values.append(compensator.schedule.values)
    return max(float(np.abs(value).max(initial=0)) for value in values)


class _Camera:
    """Gathers snapshots, at the observer's own places if there is one, so that its error is exact there."""

    def __init__(self, rig: Rig, compensator: Compensator | None) -> None:
        self._rig, self._compensator = rig, compensator
        self._z: Array = rig.model.z[:: max(len(rig.model.z) // (PLACES - 1), 1)]
        self._times: list[float] = []
        self._states: list[tuple[Array, Array]] = []
        self._errors: list[tuple[Array, Array]] = []

    def take(self, t: float) -> None:
        z, (w, xi) = self._rig.model.z, self._rig.model.snapshot()
        observed = False
        if self._compensator and len(z):
            z_hat, w_hat, xi_hat = self._compensator.estimate()
            observed = len(z_hat) > 1 and w_hat.shape[1:] == w.shape[1:] and xi_hat.shape == xi.shape
        if observed:
            self._z = z_hat
        if len(z):  # by fraction of the length, which a scenario may change
            w = np.column_stack([np.interp(self._z / self._z.max(), z / z.max(), column) for column in w.T])
        self._times.append(t)
        self._states.append((w, xi))
        if observed:
            self._errors.append((w - w_hat, xi - xi_hat))

    def developed(self, lines: Sequence[Line]) -> Snapshots:
        w, xi = (np.array([state[i] for state in self._states]) for i in (0, 1))
        w_error, xi_error = (np.array([e[i] for e in self._errors]) if self._errors else None for i in (0, 1))
        lengths = {line.name: line.length for line in lines if line.name}
        return Snapshots(np.array(self._times), self._z, w, xi, w_error, xi_error, lengths)
