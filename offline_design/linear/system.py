"""A linear system in the forms that users have it, and its sampling."""

import json
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io

from offline_design.errors import located
from offline_design.linear.transfer_matrix import realised
from offline_design.models.sampling import sample
from runtime.compensator.realisation import MAX_STATES, Array, check_count, check_fields, checked
from runtime.compensator.state_space import ZEROS
from runtime.errors import InputError

MAX_MAT_BYTES = 64 << 20
_SAMPLE_TIME_NAMES = ("Ts", "dt")
_RESAVE = "in MATLAB run [A, B, C, D, Ts] = ssdata(sys); save('system.mat', 'A', 'B', 'C', 'D', 'Ts', '-v7')"


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """x' or x+ = A x + B u, y = C x + D u. `sample_time` is 0 if continuous, and None for one tick.

    Once it is sampled, E is the effect on x+ of a disturbance of x' that lasts the tick.
    """

    A: Array
    B: Array
    C: Array
    D: Array = ZEROS
    sample_time: float | None = 0.0
    E: Array = ZEROS

    def __post_init__(self) -> None:
        for key in "ABCD":
            object.__setattr__(self, key, _matrix(key, getattr(self, key)))
        A, B, C, D = self.A, self.B, self.C, self.D
        if not A.size:
            if not D.size:
                raise InputError("A and D: are both missing; give A, B and C, or D alone for a plain gain")
            if B.size or C.size:
                raise InputError("A: is missing; give it beside B and C")
            A, B, C = np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0))
        elif not (B.size and C.size):
            raise InputError(f"{'C' if B.size else 'B'}: is missing; give it beside A")
        n = len(A)
        check_count("the number of states", n, 0, MAX_STATES)
        if B.shape == (1, n):
            B = B.T
        if D.size <= 1 and not D.any():
            D = np.zeros((len(C), B.shape[1]))
        self.__dict__.update(A=A, B=B, C=C, D=D)
        check_fields(self, A=(n, n), B=(n, None), C=(None, n), D=(len(C), B.shape[1]), E=(n, None))
        if self.sample_time is not None and not checked("sample_time", self.sample_time) >= 0:
            raise InputError(
                f"sample_time: is {self.sample_time}; give seconds, or 0 for a continuous system"
            )

    def to_text(self) -> str:
        """The matrices and the sample time as JSON, to the last bit."""
        matrices = {key: getattr(self, key).tolist() for key in "ABCD"}
        return json.dumps(matrices | {"sample_time": self.sample_time}, separators=(",", ":"))

    @classmethod
    def from_text(cls, text: str) -> "LinearSystem":
        try:
            return cls(**json.loads(text))
        except (ValueError, TypeError, RecursionError):
            raise InputError("the stored copy is damaged; design from the original plant file") from None

    def sampled(self, rate_hz: float, method: str) -> "LinearSystem":
        """The discrete system at `rate_hz`, by a zero-order hold ("zoh") or the bilinear rule ("tustin")."""
        if not checked("rate_hz", rate_hz) > 0:
            raise InputError(f"rate_hz: is {rate_hz}; it must be above zero")
        if method not in ("zoh", "tustin"):
            raise InputError(f'method: is {method!r}; give "tustin" or "zoh"')
        A, B, C, D, period, identity = self.A, self.B, self.C, self.D, 1 / rate_hz, np.eye(len(self.A))
        if self.sample_time != 0:
            if self.sample_time and not math.isclose(self.sample_time, period, rel_tol=1e-6):
                raise InputError(
                    f"sample_time: is {self.sample_time:g} s, but a tick is {period:g} s; "
                    f"set rate_hz = {1 / self.sample_time:.9g}, or give the continuous system"
                )
            return LinearSystem(A, B, C, D, period, period * identity)
        if not len(A):
            return LinearSystem(A, B, C, D, period)
        with np.errstate(all="ignore"):
            if method == "zoh":
                Phi, E, _ = sample(A, identity, period)
            else:
                try:
                    E = period * np.linalg.inv(identity - A * period / 2).astype(np.float64)
                except np.linalg.LinAlgError:
                    E = np.full_like(A, np.inf)
                Phi, C, D = identity + E @ A, C @ E / period, D + C @ E @ B / 2
        if not np.isfinite(Phi).all():
            raise InputError(f"A: grows too fast to be sampled at {rate_hz:g} Hz; raise the rate")
        return LinearSystem(Phi, E @ B, C, D, period, E)


def as_system(system: Any) -> LinearSystem:
    """Any of the forms that `linear_plant` lists."""
    if isinstance(system, LinearSystem):
        return system
    if isinstance(system, str | os.PathLike):
        with located(f"{system}: "):
            return _read_mat(Path(system))
    if isinstance(system, tuple | list):
        return _from_tuple(*system)
    if not hasattr(system, "dt"):
        raise InputError(
            f"a {type(system).__name__} is not a linear system; give (A, B, C, D), "
            "a SciPy or python-control system, or the path of a MAT file"
        )
    return LinearSystem(*_matrices_of(system), None if system.dt is True else system.dt or 0.0)


def _from_tuple(*parts: Any) -> LinearSystem:
    """SciPy has tuples for transfer functions too, and those of first order would pass for matrices."""
    fix = "wrap a transfer function, or zeros, poles and a gain, in scipy.signal.lti or dlti"
    if len(parts) not in (4, 5):
        raise InputError(
            f"a system of {len(parts)} part(s) is not (A, B, C, D) or (A, B, C, D, sample time); "
            f"add D, which may be 0, or {fix}"
        )
    if len(parts) == 4 and [np.array(part, dtype=object).ndim for part in parts] == [1, 1, 0, 0]:
        raise InputError(
            f"the system could be (zeros, poles, gain, sample time); write A as [[...]], or {fix}"
        )
    A, B, C, D = parts[:4]
    sample_time = parts[4] if parts[4:] else 0.0
    return LinearSystem(A, B, C, D, None if sample_time is True else sample_time)


def _matrices_of(system: Any) -> tuple[Array, Array, Array, Array]:
    if hasattr(system, "A"):
        A, B, C = system.A, system.B, system.C
        if np.size(A) == 1 and not (np.any(A) or np.any(B) or np.any(C)):  # SciPy's form of a plain gain
            A = B = C = ZEROS
        return A, B, C, system.D
    if hasattr(system, "gain"):
        top, bottom = (np.atleast_1d(np.poly(roots)) for roots in (system.zeros, system.poles))
        return realised([[system.gain * top]], [[bottom]])
    if not hasattr(system, "num"):
        raise InputError(f"a {type(system).__name__} has no state space; give a linear model")
    if hasattr(system, "ninputs"):
        return realised(system.num, system.den)
    numerators = np.atleast_2d(system.num)
    return realised([[row] for row in numerators], [[system.den]] * len(numerators))


def _matrix(key: str, value: Any) -> Array:
    if hasattr(value, "toarray"):
        check_count(f"the size of {key}", max(value.shape), 0, MAX_STATES)
        value = value.toarray()
    if value is None:
        return np.zeros((0, 0))
    try:
        return checked(key, np.atleast_2d(value), None, None)
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{key}: has rows of different lengths") from None


def _read_mat(path: Path) -> LinearSystem:
    """The variables A, B, C, D and Ts, or one structure with such fields. Case does not matter."""
    if not path.is_file():
        raise InputError("is not a file; check the path")
    if path.stat().st_size > MAX_MAT_BYTES:
        raise InputError(f"is larger than the limit of {MAX_MAT_BYTES >> 20} MiB; save the matrices alone")
    try:
        names = [name for name, shape, _ in io.whosmat(path) if math.prod(shape) <= MAX_STATES**2]
        variables = io.loadmat(path, variable_names=names)
    except Exception as error:  # SciPy's reader raises whatever the damage leads to.
        raise InputError(f"cannot be read as a MAT file of version 4 to 7 ({error}); {_RESAVE}") from None
    structures = [
        {field: value[field].item() for field in value.dtype.names}
        for value in variables.values()
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1
    ]
    groups = [{key.lower(): group[key] for key in sorted(group)[::-1]} for group in (variables, *structures)]
    systems = [group for group in groups if group.keys() >= set("abc") or "d" in group]
    if len(systems) != 1:
        raise InputError(f"has {'several systems' if systems else 'no matrices A, B, C and D'}; {_RESAVE}")
    found = systems[0]
    given = next((found[name.lower()] for name in _SAMPLE_TIME_NAMES if name.lower() in found), 0.0)
    sample_time = float(checked("Ts", np.squeeze(given)))
    A, B, C, D = (found.get(key) for key in "abcd")
    return LinearSystem(A, B, C, D, None if sample_time == -1 else sample_time)  # type: ignore[arg-type]
