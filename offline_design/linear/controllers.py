"""Any linear controller or plant: from arrays, SciPy, python-control or a MAT file."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from offline_design.analysis import Judge
from offline_design.linear.system import LinearSystem, as_system
from runtime.compensator import Compensator
from runtime.compensator.discrete_plant import DiscretePlant
from runtime.compensator.realisation import Array, checked
from runtime.compensator.signals import following_y
from runtime.compensator.state_space import StateSpace
from runtime.errors import InputError

Input = Literal["y", "error", "y_and_r"]


def linear_plant(system: Any, rate_hz: float, *, x0: ArrayLike | None = None) -> DiscretePlant:
    """A linear plant as the emulator runs it: sampled exactly, for an input that is held over each tick.

    Parameters
    ----------
    system : tuple, system or path
        ``(A, B, C, D)``, ``(A, B, C, D, sample_time)``, a SciPy or python-control system, or a MAT file.
    rate_hz : float
        Ticks a second.
    x0 : array_like, shape ``(states,)``, optional
        The initial state. The default is rest.

    Returns
    -------
    DiscretePlant
        What `linear_controller` and `pid` take as ``plant``.

    Raises
    ------
    InputError
        If the matrices do not fit each other, or a discrete system has another rate.
    """
    plant = as_system(system).sampled(rate_hz, "zoh")
    n = len(plant.A)
    return DiscretePlant(
        plant.A, plant.B, plant.C, plant.D, checked("x0", x0, n), E_ode=plant.E, xi=np.eye(n), rate_hz=rate_hz
    )


def linear_controller(
    system: Any,
    rate_hz: float,
    *,
    latency_ticks: int = 1,
    input: Input = "y",
    n_y: int | None = None,
    method: Literal["tustin", "zoh"] = "tustin",
    anti_windup: ArrayLike | None = None,
    plant: Any = None,
    **attributes: Any,
) -> Compensator:
    """A compensator whose u is the output of a linear system, with no change of sign.

    Parameters
    ----------
    system : tuple, system or path
        As for `linear_plant`.
    rate_hz : float
        Ticks a second.
    latency_ticks : int, default 1
        The ticks from a sample until its command is applied.
    input : {"y", "error", "y_and_r"}, default "y"
        What drives the system: y, the error r - y, or y and then r.
    n_y : int, optional
        How many of the inputs are y, for ``"y_and_r"``.
    method : {"tustin", "zoh"}, default "tustin"
        How a continuous system is sampled.
    anti_windup : array_like, shape ``(states, n_u)``, optional
        Each tick adds this matrix, times the limited u less the unlimited one, to the state.
    plant : optional
        A linear plant, or a system to make one of. The emulator runs it, and the verdict is on it.
    **attributes
        Other parameters of `Compensator`, such as ``name``, ``signals`` and ``limits``.

    Returns
    -------
    Compensator
        It has a verdict if `plant` is given.

    Raises
    ------
    InputError
        If the system is malformed, or does not fit the plant.

    Examples
    --------
    >>> import pdeloop
    >>> integrator = pdeloop.linear_controller(([[0]], [[1]], [[-4]], [[0]]), 1000)
    >>> integrator.run([[1.0], [1.0]])[:, 0]
    array([-0.002, -0.006])
    """
    if plant is not None and not isinstance(plant, DiscretePlant):
        plant = linear_plant(plant, rate_hz)
    K = as_system(system).sampled(rate_hz, method)
    to_y, to_r = _input_maps(input, K.B.shape[1], n_y or (plant and plant.n_y))
    if plant and len(K.C) != plant.n_u:
        raise InputError(
            f"C and D: have {len(K.C)} row(s); give {plant.n_u}, one for each input of the plant"
        )
    B_c = checked("anti_windup", anti_windup, len(K.A), len(K.C))
    A, B = K.A - B_c @ K.C, K.B - B_c @ K.D
    form = StateSpace(
        A, B @ to_y, K.C, K.D @ to_y, B_c=B_c, B_r=B @ to_r, D_r=K.D @ to_r, latency=latency_ticks
    )
    compensator = Compensator(form, rate_hz, plant_model=plant, **attributes)
    if input == "error" and "r" not in attributes.get("signals", {}):
        compensator.signals = following_y(compensator.signals)
    return replace(compensator, verdict=Judge(None).verdict(compensator).as_dict()) if plant else compensator


def pid(
    rate_hz: float,
    *,
    kp: ArrayLike = 0.0,
    ki: ArrayLike = 0.0,
    kd: ArrayLike = 0.0,
    filter_time: float | None = None,
    **keys: Any,
) -> Compensator:
    r"""A PID controller with anti-windup, whose derivative acts on the filtered measurement.

    .. math:: u = k_p\, (r - y) + k_i \int (r - y) \,dt - k_d\, \frac{s}{T_f s + 1}\, y

    Parameters
    ----------
    rate_hz : float
        Ticks a second.
    kp, ki, kd : array_like, default 0
        Each is a number, a number for each channel, or a matrix of the shape (n_u, n_y).
    filter_time : float, optional
        :math:`T_f` in seconds, by default five ticks. The filter starts at the first y.
    **keys
        Other parameters of `linear_controller`, such as ``plant`` and ``limits``.

    Returns
    -------
    Compensator
        The sampled controller.

    Raises
    ------
    InputError
        If the gains' shapes differ, or the rate or the filter's time is not positive.

    Examples
    --------
    >>> import pdeloop
    >>> pdeloop.pid(100, kp=2).step([0.25], r=[1.0])
    array([1.5])
    """
    if (plant := keys.get("plant")) is not None and not isinstance(plant, DiscretePlant):
        plant = keys["plant"] = linear_plant(plant, rate_hz)
    P, I_, D = _gain_matrices(keys.pop("n_y", plant and plant.n_y), kp=kp, ki=ki, kd=kd)
    if checked("rate_hz", rate_hz) <= 0:
        raise InputError(f"rate_hz: is {rate_hz}; it must be above zero")
    lag = 5 / rate_hz if filter_time is None else float(checked("filter_time", filter_time))
    if lag <= 0:
        raise InputError(f"filter_time: is {lag:g}; it must be above zero")
    n_u, n_y = P.shape
    summed, filtered = np.eye(n_u)[I_.any(axis=1)], np.eye(n_y)[D.any(axis=0)]
    system = LinearSystem(
        np.diag([0.0] * len(summed) + [-1 / lag] * len(filtered)),
        np.block([[-summed @ I_, summed @ I_], [filtered / lag, 0 * filtered]]),
        np.hstack([summed.T, D @ filtered.T / lag]),
        np.hstack([-P - D / lag, P]),
    )
    # While u is limited, the integral follows it with the integral time, kp / ki.
    per_tick = summed @ np.abs(I_).max(axis=1) / rate_hz
    share = per_tick / np.maximum(summed @ np.abs(P).max(axis=1), per_tick)
    anti_windup = np.vstack([share[:, None] * summed, np.zeros((len(filtered), n_u))])
    made = linear_controller(system, rate_hz, input="y_and_r", n_y=n_y, anti_windup=anti_windup, **keys)
    if "r" not in keys.get("signals", {}):
        made.signals = following_y(made.signals)
    if not len(filtered):
        return made
    # By either method of sampling, a filter's state is y itself once it has settled.
    settled = np.vstack([np.zeros((len(summed), n_y)), filtered])
    return replace(made, form=replace(made.state_space(), B_0=settled))


def _input_maps(kind: Input, inputs: int, n_y: int | None) -> tuple[Array, Array]:
    """The controller's input is the first map of y plus the second of r."""
    identity = np.eye(inputs)
    if kind == "y_and_r":
        if not n_y or n_y >= inputs:
            raise InputError(f"input: is y_and_r, so give n_y, and more inputs than that; there are {inputs}")
        return identity[:, :n_y], identity[:, n_y:]
    if kind not in ("y", "error"):
        raise InputError(f'input: is {kind!r}; give "y", "error" or "y_and_r"')
    if n_y and n_y != inputs:
        raise InputError(f"B and D: have {inputs} column(s); give {n_y}, one for each measurement")
    return (-identity, identity) if kind == "error" else (identity, identity[:, :0])


def _gain_matrices(n_y: int | None, **gains: ArrayLike) -> list[Array]:
    given = {key: checked(key, gain, *np.shape(np.array(gain, dtype=object))) for key, gain in gains.items()}
    shapes = [gain.shape if gain.ndim > 1 else gain.shape * 2 for gain in given.values() if gain.size > 1]
    shape = shapes[0] if shapes else (n_y or 1,) * 2
    if len(shape) != 2 or any(other != shape for other in shapes) or shape[1] != (n_y or shape[1]):
        raise InputError(
            "kp, ki and kd: give each as a number, one for each channel, or a matrix with a row for each "
            "input and a column for each measurement"
        )
    return [gain if gain.shape == shape else np.eye(*shape) * gain.ravel() for gain in given.values()]
