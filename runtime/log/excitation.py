"""A test signal that is added to the demand, ahead of the limits: a step, a chirp, a multisine or a PRBS.

A log holds these fields and not the signal, so the formulas here are part of the log's format.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from runtime.errors import InputError

Array = NDArray[np.float64]

KINDS = ("step", "chirp", "multisine", "prbs")
MOST_TICKS = 1 << 22  # in a period
# For each length of a shift register, the mask of the taps that give the longest sequence.
_TAPS = {
    3: 0x6, 4: 0xC, 5: 0x14, 6: 0x30, 7: 0x60, 8: 0xB8, 9: 0x110, 10: 0x240, 11: 0x500, 12: 0xE08,
    13: 0x1C80, 14: 0x3802, 15: 0x6000, 16: 0xD008,
}  # fmt: skip


@dataclass(frozen=True)
class Excitation:
    """What `run` and `simulate` add to u.

    Parameters
    ----------
    kind : "step", "chirp", "multisine" or "prbs"
        The signal's shape.
    amplitude : float, or one for each input
        The signal's peak, in the units of u.
    high_hz : float, optional
        The top of the band. By default it suits the plant's round trip.
    period_s : float, optional
        The time after which the signal repeats. A step is on for the second to the fifth eighth of it.
    offset : float, or one for each input
        The level about which it moves. In open loop, `u_safe` is added to it.
    """

    kind: str
    amplitude: Any
    high_hz: float | None = None
    period_s: float | None = None
    offset: Any = 0.0

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"excite: is {self.kind!r}; choose {', '.join(KINDS[:-1])} or {KINDS[-1]}")
        for key in ("amplitude", "offset"):
            object.__setattr__(self, key, _levels(key, getattr(self, key)))
        if not any(self.amplitude):
            raise InputError("amplitude: is zero; give the excitation's peak in the units of u")
        for key in ("high_hz", "period_s"):
            if (value := getattr(self, key)) is not None and not 0 < value < math.inf:
                raise InputError(f"{key}: is {value}; give a positive, finite number")


def _levels(key: str, given: Any) -> tuple[float, ...]:
    with suppress(TypeError, ValueError):
        if (values := np.array(given, float, ndmin=1)).ndim == 1 and np.isfinite(values).all():
            return tuple(values.tolist())
    raise InputError(f"{key}: is {given!r}; give a finite number, or one for each input")


def logged_excitation(header: Mapping[str, Any]) -> "Signal | None":
    """The signal of the run that has this log header, if it had one."""
    stated = header["settings"].get("excitation")
    return Signal(Excitation(**stated), header["rate_hz"], header["n_u"]) if stated else None


class Signal:
    """An excitation at the ticks of a run. Tick k adds row k of `table`, modulo its length."""

    def __init__(self, excitation: Excitation, rate_hz: float, n_u: int) -> None:
        high_hz, period_s = excitation.high_hz, excitation.period_s
        if high_hz is None or period_s is None:
            raise InputError("excite: lacks high_hz or period_s; give both, or leave them to `pdeloop.run`")
        for key in ("amplitude", "offset"):
            if (count := len(getattr(excitation, key))) not in (1, n_u):
                raise InputError(f"{key}: has {count} values, and there are {n_u} inputs; give 1 or {n_u}")
        if high_hz > rate_hz / 2:
            raise InputError(f"high_hz: is {high_hz:g}; give at most half the rate, {rate_hz / 2:g} Hz")
        if not 8 <= period_s * rate_hz <= MOST_TICKS / n_u or period_s * high_hz < 2:
            least, most = max(8 / rate_hz, 2 / high_hz), MOST_TICKS / n_u / rate_hz
            raise InputError(f"period_s: is {period_s:g}; give {least:g} to {most:g} s")
        self._excitation, self._n_u = excitation, n_u
        self._ticks, self._high = round(period_s * rate_hz), high_hz / rate_hz

    @cached_property
    def table(self) -> Array:
        """One period, as (ticks, n_u). Each input runs a share of a period behind the one before."""
        wave = getattr(self, f"_{self._excitation.kind}")()
        lag = len(wave) // (2 * self._n_u if self._excitation.kind == "step" else self._n_u)
        columns = [np.roll(wave, k * lag) for k in range(self._n_u)]
        return np.ascontiguousarray(
            np.column_stack(columns) * self._excitation.amplitude + self._excitation.offset
        )

    def at(self, ticks: NDArray[Any]) -> Array:
        return self.table[ticks.astype(np.int64) % len(self.table)]

    def _step(self) -> Array:
        share = np.arange(self._ticks) / self._ticks
        return np.asarray((share >= 1 / 8) & (share < 5 / 8), float)

    def _chirp(self) -> Array:
        """Its frequency rises evenly from zero, and it ends on a whole cycle."""
        cycles = round(self._high * self._ticks / 2)
        return np.sin(2 * np.pi * cycles * (np.arange(self._ticks) / self._ticks) ** 2)

    def _multisine(self) -> Array:
        """Every harmonic in the band. Its phases are scattered, so each part of a period has them all."""
        k = np.arange(1, min(int(self._high * self._ticks), (self._ticks - 1) // 2) + 1)
        phases = (k * k % 65537 * k % 65537 * 40503) % 65537 / 65537
        wave = np.fft.irfft(np.append(0, np.exp(2j * np.pi * phases)), self._ticks)
        return np.asarray(np.roll(wave, -int(np.abs(wave).argmin())) / np.abs(wave).max())

    def _prbs(self) -> Array:
        """The longest sequence that fits in the period. Its power has halved at the top of the band."""
        hold = max(round(0.44 / self._high), 1)
        length = min(max(int(math.log2(self._ticks / hold + 1)), min(_TAPS)), max(_TAPS))
        state, bits = 1, []
        for _ in range(2**length - 1):
            bits.append(state & 1)
            state = state >> 1 ^ _TAPS[length] * (state & 1)
        return np.repeat(2.0 * np.array(bits) - 1, hold)
