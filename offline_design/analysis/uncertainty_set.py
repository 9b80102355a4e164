"""The set of plants that [uncertainty] describes, as a box with a coordinate for each error."""

import itertools
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from offline_design.analysis.counting.sampled_plant import WavePlant
from offline_design.errors import located
from offline_design.plant.network import Network
from offline_design.plant.response.magnus import Real
from offline_design.plantfile.spec import Spec
from offline_design.rounding import three_digits

SPEED, GAIN, DELAY = range(3)  # the first coordinates; the parameters follow


@dataclass(frozen=True)
class Member:
    """One plant of a set: factors on the wave speeds and the inputs, a delay, and parameters' values."""

    speed: float = 1.0
    gain: float = 1.0
    delay: float = 0.0
    parameters: tuple[tuple[str, float], ...] = ()

    def as_dict(self) -> dict[str, Any]:
        """In JSON's types, under the keys of [uncertainty]."""
        errors = {"wave_speed": self.speed, "gain": self.gain, "delay_s": self.delay}
        return errors | {"parameters": dict(self.parameters)}

    def __str__(self) -> str:
        factors = (("wave speed", self.speed), ("gain", self.gain))
        parts = [f"{name} {100 * (factor - 1):+.3g} %" for name, factor in factors if factor != 1]
        parts += [f"a delay of {three_digits(1e3 * self.delay)} ms"] * bool(self.delay)
        return (
            ", ".join(parts + [f"{name} = {value:.4g}" for name, value in self.parameters])
            or "the file's own"
        )


class UncertaintySet:
    """The set of `spec`. It keeps each plant that it builds, for any number of compensators."""

    def __init__(self, spec: Spec) -> None:
        given = spec.uncertainty
        self.spec, self._names = spec, tuple(given.parameters)
        self.nominal = np.array([1, 1, 0, *(spec.parameters[name] for name in self._names)], float)
        ranges = [given.wave_speed, given.gain, (0, given.delay_s), *given.parameters.values()]
        self.low, self.high = np.array(ranges, float).T
        self._plants: dict[object, Network] = {self.member(self.nominal).parameters: spec.plant}
        self._sampled: dict[object, WavePlant] = {}

    def part(self, share: float) -> "UncertaintySet":
        """The set with every range shrunk towards the file's own plant, to this `share` of its size."""
        if share == 1:
            return self
        part = copy(self)
        part.low, part.high = (self.nominal + share * (end - self.nominal) for end in (self.low, self.high))
        return part

    @property
    def ranges(self) -> dict[str, Any]:
        """The set in JSON's types, under the keys of [uncertainty]."""
        speed, gain, delay, *others = (
            [float(f"{x:.12g}") for x in pair] for pair in zip(self.low, self.high, strict=True)
        )
        return {
            "wave_speed": speed,
            "gain": gain,
            "delay_s": delay[1],
            "parameters": dict(zip(self._names, others, strict=True)),
        }

    @property
    def varied(self) -> list[int]:
        """The coordinates that have a range, but for the gain, which changes no plant."""
        return [int(k) for k in np.flatnonzero(self.high > self.low) if k != GAIN]

    def member(self, point: Real) -> Member:
        speed, gain, delay, *values = (float(f"{x:.12g}") for x in point)
        return Member(speed, gain, delay, tuple(zip(self._names, values, strict=True)))

    def at(self, fractions: Real) -> Real:
        """The points that lie these `fractions` of the way from each low end to each high end."""
        return np.asarray(self.low + np.clip(fractions, 0, 1) * (self.high - self.low))

    def corners(self, most: int) -> Real:
        """As fractions, the corners in all but the gain, or a seeded choice of the `most` of them."""
        varied = self.varied
        chosen = np.array(list(itertools.product((0.0, 1.0), repeat=len(varied))))
        if len(chosen) > most:  # in opposite pairs, so that each error has both its ends
            chosen = np.random.default_rng(0).permutation(chosen[: len(chosen) // 2])[: most // 2]
            chosen = np.vstack([chosen, 1 - chosen])
        fractions = np.zeros((len(chosen), len(self.low)))
        fractions[:, varied] = chosen
        return fractions

    def interior(self, count: int) -> Real:
        """As fractions, points that are evenly spaced in speed and well spread in all else."""
        steps = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47])[: len(self.low)]
        fractions: Real = np.outer(np.arange(1.0, count + 1), steps) % 1
        fractions[:, SPEED] = (np.arange(1, count + 1) + 0.4 * (fractions[:, SPEED] - 0.5)) / (count + 1)
        return fractions

    def plant(self, member: Member) -> Network:
        """The member's PDE. Its gain and its delay act outside that."""
        if member.parameters not in self._plants:
            with located(f"uncertainty.parameters: with {Member(parameters=member.parameters)}, "):
                self._plants[member.parameters] = self.spec.with_(parameters=dict(member.parameters)).plant
        plant = self._plants[member.parameters]
        return plant if member.speed == 1 else plant.faster(member.speed)

    def sampled(self, member: Member, period: float) -> WavePlant:
        """The same, as a compensator with this `period` sees it."""
        key = member.speed, member.parameters, period
        if key not in self._sampled:
            like = next((other for other in self._sampled.values() if other.period == period), None)
            self._sampled[key] = WavePlant(self.plant(member), period, like)
        return self._sampled[key]
