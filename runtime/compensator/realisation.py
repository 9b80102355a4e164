"""What a compensator asks of a realisation, and the checks that the stored forms share."""

from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from runtime.compensator.kernels._stepper import Stepper
from runtime.errors import InputError

Array = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]

MAX_CHANNELS = 16
MAX_LATENCY = 1024
MAX_STATES = 2560


class Realisation(Protocol):
    """A frozen dataclass of arrays and numbers, which checks itself: its fields may come from any file."""

    kind: ClassVar[str]

    @property
    def n_y(self) -> int: ...
    @property
    def n_u(self) -> int: ...
    @property
    def n_r(self) -> int: ...
    @property
    def n_states(self) -> int: ...
    @property
    def latency(self) -> int: ...

    def stepper(self) -> Stepper:
        """A new stepper, at rest."""

    def response(self, z: ComplexArray) -> ComplexArray:
        """The open form from [y; commanded u] to [u; expected y], as (len z, n_u + n_y, n_y + n_u).

        The applied input is taken to be the commanded one, `latency` ticks later.
        """

    def poles(self) -> ComplexArray:
        """The poles of `response`, but for those at zero."""

    def estimate(self, stepper: Any) -> tuple[Array, Array, Array]:
        """The places z, the profile (len z, n) and xi that `stepper` believes in, in the user's variables."""


def checked(name: str, value: ArrayLike | None, *shape: int | None) -> Array:
    """A read-only copy of `value`, real, finite and of this shape (None: any length). None gives zeros."""
    try:
        array = np.zeros([size or 0 for size in shape]) if value is None else np.asarray(value)
    except ValueError:
        raise InputError(f"{name}: has rows of different lengths") from None
    if array.dtype.kind not in "fiub" or not np.isfinite(array).all():
        raise InputError(f"{name}: must hold real, finite numbers")
    if array.ndim != len(shape) or any(a not in (None, b) for a, b in zip(shape, array.shape, strict=True)):
        wanted = " x ".join("any" if size is None else str(size) for size in shape) or "one number"
        raise InputError(
            f"{name}: is {' x '.join(map(str, array.shape)) or 'one number'}; it must be {wanted}"
        )
    array = np.array(array, dtype=float, order="C")
    array.flags.writeable = False
    return array


def check_fields(form: Any, **shapes: tuple[int | None, ...]) -> None:
    """Replace the named fields of a frozen dataclass by their `checked` values."""
    for name, shape in shapes.items():
        object.__setattr__(form, name, checked(name, getattr(form, name), *shape))


def check_count(name: str, count: object, least: int, most: int) -> None:
    """Refuse a count that is not a whole number from `least` to `most`."""
    if not isinstance(count, int | np.integer) or not least <= count <= most:
        raise InputError(f"{name}: is {count}; it must be a whole number from {least} to {most}")
