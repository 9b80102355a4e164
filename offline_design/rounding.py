"""Keeps rounding noise out of the figures that a user reads."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


def denoised(values: ArrayLike, floor: float = 0.0, share: float = 1e-13) -> NDArray[Any]:
    """`values`, with zero for each real or imaginary part below `floor`, or below `share` of the largest."""
    array = np.asarray(values)
    least = max(floor, share * float(np.abs(array).max(initial=0)))

    def part(numbers: NDArray[Any]) -> NDArray[Any]:
        return np.where(np.abs(numbers) <= least, 0.0, numbers)

    return part(array.real) + 1j * part(array.imag) if np.iscomplexobj(array) else part(array)


def three_digits(value: float) -> str:
    """Three significant digits, without an exponent."""
    return np.format_float_positional(value + 0.0, 3, fractional=False, trim="-")


def pole_list(poles: NDArray[np.complex128], most: int) -> list[str]:
    """The first poles as text, with each complex pair once."""
    upper = poles[poles.imag >= 0]
    listed = [f"{s.real:.3g}" + (f" +/- {s.imag:.3g}j" if s.imag else "") for s in upper[:most]]
    return listed + ["..."] * (len(upper) > most)
