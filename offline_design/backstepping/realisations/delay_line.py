"""The delay-line realisation: the continuous compensator's own pulse response, at the loop's rate.

The taps come from the exact frequency response, so a transit need not be a whole number of ticks. y is taken
to be band-limited and the applied input to be held. The command is the mean of the feedback over the tick in
which it will be held, with the samples of y until then replaced by those that the observer expects.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.fft import next_fast_len

from offline_design.backstepping.gains.result import Gains
from offline_design.backstepping.realisations.observer_response import ObserverResponse
from offline_design.backstepping.realisations.observer_tail import observer_tail
from offline_design.backstepping.realisations.pulse_response import (
    Filter,
    Tail,
    inverse_fft,
    low_pass,
    reach,
    without_present,
)
from offline_design.backstepping.requirements import covered
from offline_design.errors import PlantError
from offline_design.models.high_frequency import HighFrequencyLimit
from offline_design.plant.response.transfer import Transfer
from offline_design.plant.riemann import Plant
from offline_design.plantfile.spec import Spec
from runtime.compensator.delay_line import DelayLine, most_lags
from runtime.compensator.realisation import Array, ComplexArray

# In units of the Nyquist frequency, at which no real filter can delay by a fraction of a tick.
_EDGE, _WIDTH = 0.82, 0.045
_ROLL_OFF_REACH = 7  # over the band: the ticks in which the roll-off's pulse response falls to 1e-7
_LEAST_BAND = 0.02

_PROFILE_POINTS = 33
_PROFILE_HARMONICS = 256
_SPANS, _ORDERS = 32, 3


def delay_line(spec: Spec, gains: Gains) -> DelayLine:
    """The realisation at the rate and the latency of `spec`."""
    if reason := too_long(spec, gains):
        raise PlantError(f'{spec.source}: loop.rate_hz: {reason}, or use realisation = "state_space"')
    plant, p, rate = covered(spec.plant), covered(spec.plant).p, spec.loop.rate_hz
    lags, lead = tap_count(spec, gains), _margin(gains.t_o * rate)
    period = next_fast_len(lead + lags + lead + 1, real=True)
    frequency = np.arange(period // 2 + 1) * 2 / period

    observer = ObserverResponse(plant, gains, np.asarray(1j * np.pi * rate * frequency))
    spectrum = observer.outputs * _sampling(p, frequency, _EDGE, _WIDTH)
    spectrum[:, :p] *= _hold(frequency)[:, None, None]
    folded = inverse_fft(spectrum, period)
    tail, C, to_xi = observer_tail(spec, gains, observer, folded, lags, lead)
    folded[:, :p, :p] = _with_reflection_band(spec, folded[:, :p, :p])

    expected = _self_consistent(tail.split(folded[:, p : 2 * p], C[p:]))
    feedback = tail.split(folded[:, :p], C[:p])
    command, D, D_q = _predicted(feedback, expected, tail, spec.loop.latency_ticks)
    taps, C = np.hstack([command.taps, expected.taps])[1:], np.vstack([command.C, expected.C])
    readout = _readout(spec, gains, observer, tail, to_xi, folded[:, 2 * p :], lags)
    return DelayLine(taps, D, D_q, tail.A, tail.B, C, spec.loop.latency_ticks, **readout)


def tap_count(spec: Spec, gains: Gains) -> int:
    """The number of taps: the time in which the observer's PDE settles, and what interpolation adds."""
    settling = gains.t_o * spec.loop.rate_hz
    smear = _ROLL_OFF_REACH / band if (band := reflection_band(spec)) < 1 else 0
    return _SPANS * math.ceil((settling + _margin(settling) + smear) / _SPANS)


def too_long(spec: Spec, gains: Gains) -> str | None:
    """Why `spec` is past the limit on the number of taps, if it is."""
    # The design also carries each mode of the ODE through the FFT.
    channels = 2 * covered(spec.plant).p
    most = most_lags(max(channels, (channels + spec.plant.n_xi) // 2))
    if gains.t_o * spec.loop.rate_hz <= most and tap_count(spec, gains) <= most:
        return None
    highest = 0.95 * (most - _ROLL_OFF_REACH / _LEAST_BAND - 3 * _SPANS) / gains.t_o
    unit = 10.0 ** math.floor(math.log10(highest) - 1)
    return (
        f"at {spec.loop.rate_hz:g} Hz the observer's {gains.t_o:.3g} s of memory need more than the {most} "
        f"taps that a delay line may have for this plant; lower the rate to {highest // unit * unit:g} Hz"
    )


def reflection_band(spec: Spec) -> float:
    """The share of the Nyquist frequency above which the reflection is cancelled only in part; else 1.

    Waves above the Nyquist frequency alias into y, the more strongly the higher the alias. Cancelling an
    alias feeds its wave, which a strongly reflecting plant cannot afford. A scalar loop is stable up to a
    reflection gain of about 0.7, or about 1 - 0.6 b with a response that falls as b / frequency.
    """
    gain = _reflection_gain(covered(spec.plant))
    if gain >= 1:  # No band is stable.
        return 1.0
    # A narrow filter is a long one, and must fit into the time that the wave takes to arrive.
    band = max(1 - gain, _LEAST_BAND, 4 / _arrival_ticks(spec))
    return band if band < 0.4 else 1.0


def _arrival_ticks(spec: Spec) -> float:
    return float(spec.plant.transit_times[covered(spec.plant).negative].min() * spec.loop.rate_hz)


@lru_cache(maxsize=1)
def _reflection_gain(plant: Plant) -> float:
    return HighFrequencyLimit(Transfer(plant)).reflection_gain


def _margin(settling_ticks: float) -> int:
    """How far the band limits spread a pulse. That of the profile is a fixed number of harmonics."""
    return max(reach(_WIDTH), math.ceil(0.045 * settling_ticks))


def _hold(frequency: Array) -> ComplexArray:
    """The mean over the last tick."""
    return np.asarray(np.sinc(frequency / 2) * np.exp(-0.5j * np.pi * frequency))


def _sampling(p: int, frequency: Array, edge: float, width: float) -> ComplexArray:
    """What takes the samples of y and u to the continuous signals, as (len frequency, 1, 2 p)."""
    factors = np.ones((len(frequency), 2 * p), complex)
    factors[:, p:] = _hold(frequency)[:, None]
    factors *= low_pass(frequency, edge, width)[:, None]
    return factors[:, None]


def _with_reflection_band(spec: Spec, folded: Array) -> Array:
    """The pulse response from y to u, rolled off above `reflection_band` but for its abrupt start."""
    band, period = reflection_band(spec), len(folded)
    if band == 1:
        return folded
    ticks = np.abs(np.fft.fftfreq(period, 1 / period))
    ramp = np.clip(ticks / min(_arrival_ticks(spec), 2 * _ROLL_OFF_REACH / band), 0, 1)
    late = np.fft.rfft(folded * np.sin(np.pi / 2 * ramp)[:, None, None] ** 2, axis=0)
    stopped = 1 - (1 + (2 * np.fft.rfftfreq(period) / band) ** 4) ** -0.25
    return folded - inverse_fft(late * stopped[:, None, None], period)


def _self_consistent(estimate: Filter) -> Filter:
    """The y that would equal its own estimate, which needs only the past."""
    p = estimate.taps.shape[1]
    inverse = np.linalg.inv(np.eye(p) - estimate.taps[0, :, :p])
    taps = inverse @ estimate.taps
    taps[0] = 0
    return Filter(taps, inverse @ estimate.C)


def _predicted(feedback: Filter, expected: Filter, tail: Tail, latency: int) -> tuple[Filter, Array, Array]:
    """The command's taps, D and D_q. `feedback` is the mean over the last tick, so it is taken from
    `latency` + 1 ticks ahead back to the present, one tick at a time."""
    taps, C, p = feedback.taps, feedback.C, feedback.taps.shape[1]
    on_inputs = []
    for _ in range(latency + 1):
        on_y = taps[0, :, :p]
        taps, C = taps + on_y @ expected.taps, C + on_y @ expected.C
        taps, C = np.concatenate([taps[1:], [C @ tail.B]]), C @ tail.A
        on_inputs.append(taps[0, :, p:])
    own, *queued = on_inputs
    inverse = np.linalg.inv(np.eye(p) - own).astype(float)
    D_q = np.hstack([np.zeros((p, 0)), *reversed(queued)])
    return Filter(inverse @ taps, inverse @ C), inverse @ taps[0, :, :p], inverse @ D_q


def _readout(
    spec: Spec, gains: Gains, observer: ObserverResponse, tail: Tail, to_xi: Array, xi: Array, lags: int
) -> dict[str, Any]:
    """The arrays that `DelayLine.estimate` needs."""
    plant, period, span = covered(spec.plant), len(xi), lags // _SPANS
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, span), _ORDERS, increasing=True))[0]

    def weights(folded: Array, settled: Array) -> Array:
        signal = without_present(tail.split(folded, settled @ tail.A))
        spans = signal.taps[1:].reshape(_SPANS, span, *signal.taps.shape[1:])
        moments = np.einsum("jm,sjrc->rsmc", basis, spans, optimize=True)
        flat = moments.reshape(len(moments), math.prod(moments.shape[1:]))
        # Single precision is ample, and halves the compressed file.
        return np.hstack([flat, signal.C]).astype(np.float32).astype(float)

    z_user = np.linspace(0, plant.length, _PROFILE_POINTS)
    z, T = plant.user_view(z_user)
    frequency = np.arange(min(period // 2, _PROFILE_HARMONICS) + 1) * 2 / period
    x = observer.profile(len(frequency), z)
    x *= _sampling(plant.p, frequency, frequency[-1] / 2, frequency[-1] / 8)[:, None]
    settled = T @ gains.Gamma(z) @ to_xi
    profile = np.array([weights(inverse_fft(T[k] @ x[:, k], period), settled[k]) for k in range(len(z))])
    return {"basis": basis, "z": z_user, "profile": profile, "xi": weights(xi, to_xi)}
