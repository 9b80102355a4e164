"""The plants among which a fit chooses: one for each value of the fitted parameters."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from offline_design.analysis.counting.sampled_plant import WavePlant
from offline_design.errors import PlantError, suggestion
from offline_design.identification.rewriting import SPEED, with_speed_factor
from offline_design.identification.spectrum import Spectrum
from offline_design.plant.network import Network
from offline_design.plant.response.magnus import Complex, Real
from offline_design.plant.response.transfer import Transfer
from offline_design.plantfile.sections.uncertainty import MAX_PARAMETERS
from offline_design.plantfile.spec import SECTIONS, Spec
from runtime.errors import InputError

GAIN, DELAY = "gain", "delay_s"
RESERVED = {SPEED: 1.0, GAIN: 1.0, DELAY: 0.0}  # the errors of [uncertainty], and the file's own values
_SHARP = 40  # aliases, for a sensor that blurs next to nothing
_BINS_AT_ONCE = 10_000


class Response(NamedTuple):
    plant: Network
    log_characteristic: Complex
    P: Complex


class Family:
    """A point holds the values of `names`, and last a delay, whether or not that is among them.

    `scale` is the size of each, and `asked` are the places of those that the user named.
    """

    def __init__(self, spec: Spec, names: Sequence[str]) -> None:
        _check_names(spec, names)
        self.reserved = {name for name in names if name in RESERVED and name not in spec.parameters}
        self.spec = with_speed_factor(spec) if SPEED in self.reserved else spec
        self.names = [name for name in names if name not in self.reserved & {DELAY}]
        self.asked = [self.names.index(name) if name in self.names else len(self.names) for name in names]
        self.delay = len(self.names)
        self.guess = np.array([*((RESERVED | self.spec.parameters)[name] for name in self.names), 0.0])
        self.scale = np.where(self.guess == 0, 1.0, np.abs(self.guess))
        self.scale[self.delay] = spec.plant.round_trip / 2
        self._plants = {tuple(self.parameters(self.guess).values()): self.spec.plant}

    @cached_property
    def _bare(self) -> Spec:
        """The plant without its settings, which take time to read and might refuse a trial's values."""
        return self.spec.with_(**dict.fromkeys(SECTIONS))

    def name(self, place: int) -> str:
        return DELAY if place == self.delay else self.names[place]

    def parameters(self, point: Real) -> dict[str, float]:
        """The values that a point gives to the file's own parameters."""
        pairs = zip(self.names, point.tolist(), strict=False)
        return {name: value for name, value in pairs if name in self.spec.parameters}

    def plant(self, point: Real) -> Network:
        parameters = self.parameters(point)
        if (key := tuple(parameters.values())) not in self._plants:
            self._plants[key] = self._bare.with_(parameters=parameters).plant
        return self._plants[key]

    def response(self, point: Real, spectrum: Spectrum, aliases: int) -> Response:
        """From the piece's u to its y. With `aliases`, the jumps of a held input reach y as jumps."""
        plant, piece, s, delay = self.plant(point), spectrum.piece, spectrum.s, float(point[self.delay])
        if piece.held and aliases:
            logs, P = WavePlant(plant, piece.period, aliases=aliases).sample(s, 0, delay)
            log = logs[:, 0]
        else:
            log, P = Transfer(plant, tolerance=1e-4).logarithmic(s)
            hold = -np.expm1(-s * piece.period) / (s * piece.period) if piece.held else 1
            P = P * (hold * np.exp(-s * delay))[:, None, None]
        return Response(plant, log, self._gain(point) * P)

    def corners(self, point: Real, spectrum: Spectrum, aliases: int, count: int) -> Complex:
        """What `count` aliases on each side add to Y beyond the `response`, which has only those of jumps.

        Behind a lag or a coupling, each step of a held input leaves a corner in y.
        """
        plant, delay, parts = self.plant(point), float(point[self.delay]), []
        for first in range(0, len(spectrum.bins), _BINS_AT_ONCE):
            part = spectrum.chosen(slice(first, first + _BINS_AT_ONCE))
            sampled = WavePlant(plant, part.piece.period, aliases=aliases or _SHARP)
            P = sampled.sample(part.s, count, delay)[1] - sampled.sample(part.s, 0, delay)[1]
            parts.append(np.einsum("kij,kj->ki", P, part.U))
        return np.asarray(self._gain(point) * np.concatenate(parts))

    def _gain(self, point: Real) -> float:
        return float(point[self.names.index(GAIN)]) if GAIN in self.reserved else 1.0


def _check_names(spec: Spec, names: Sequence[str]) -> None:
    known = [*spec.parameters, *RESERVED]
    if not 0 < len(names) <= MAX_PARAMETERS:
        raise InputError(f"fit: has {len(names)} names; give 1 to {MAX_PARAMETERS} of {', '.join(known)}")
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"fit: has {name} twice; give each name once")
        if name in spec.scope.names and name != "length" and name not in spec.parameters:
            raise PlantError(f"{spec.source}: parameters.{name}: depends on z; fit a constant that is in it")
        if name not in known:
            raise PlantError(f"{spec.source}: fit: {name} is not in [parameters]; {suggestion(name, known)}")
