"""Judging many compensators against one plant, whose response is computed once."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from offline_design import progress
from offline_design.analysis.counting.closed_loop import MARGINAL, ClosedLoop, Count
from offline_design.analysis.counting.controller import ControllerResponse
from offline_design.analysis.counting.poles import Slowest, slowest
from offline_design.analysis.counting.sampled_plant import LinearPlant, SampledPlant, WavePlant
from offline_design.analysis.linear_loop import loop_time
from offline_design.analysis.margins import (
    MAX_GAIN,
    MAX_SPEED,
    Margins,
    factors,
    first_failure,
    rough_failure,
)
from offline_design.analysis.uncertainty_set import UncertaintySet
from offline_design.analysis.verdict import (
    LINEAR_ONLY,
    Verdict,
    doubt_reason,
    one_sided_reason,
    reflection_reason,
    stable_reason,
    unstable_reason,
    verdict_on_set,
)
from offline_design.analysis.worst_case import TURN, WorstCase, bandwidth, worst_case
from offline_design.models.high_frequency import HighFrequencyLimit
from offline_design.models.matched import matched_plant
from offline_design.plant.network import Network
from offline_design.plant.response.transfer import Transfer
from offline_design.plantfile.spec import Spec
from runtime.compensator import Compensator
from runtime.compensator.state_space import StateSpace
from runtime.errors import InputError

_UNDAMPED = 1e-3 * MARGINAL  # decay in a round trip


class Judge:
    """Judges many compensators on one plant, whose response is computed once.

    The rate and the latency are always the compensator's. Only `verdict` and `worst_case` look at the
    file's ``[uncertainty]``.

    Parameters
    ----------
    spec : Spec or None
        The plant. None stands for the linear plant that each compensator carries.

    Examples
    --------
    >>> import pdeloop
    >>> judge = pdeloop.Judge(pdeloop.Spec.from_plant(pdeloop.Plant(Lambda=[1, -1], Q0=0.5, Q1=0.8)))
    >>> [judge.stable(pdeloop.pid(20, kp=kp)) for kp in (0.1, 5)]
    [True, False]
    """

    _effort = 1.0  # what is spent on the decay rate

    def __init__(self, spec: Spec | None) -> None:
        self.spec = spec
        self.plant: Network | None = getattr(spec, "plant", None)
        self.plants = UncertaintySet(spec) if spec and self.plant else None
        self._sampled: dict[float, WavePlant] = {}
        self._worst: WorstCase | None = None
        self._last: ClosedLoop | None = None
        self._counts: dict[int, Count] = {}
        self._slowest: Slowest | None = None

    @property
    def reflection_gain(self) -> float | None:
        """The most by which a round trip can multiply a wave of high frequency, or None without waves."""
        return self._limit.reflection_gain if self._limit else None

    @property
    def fast_decay(self) -> float:
        """The decay rate of the high-frequency limit in 1/s, which no sampled controller changes."""
        return self._limit.decay if self._limit else math.inf

    def stable(self, compensator: Compensator) -> bool:
        """Whether the loop is surely stable, whichever side of a jump in y a sample reads.

        Parameters
        ----------
        compensator : Compensator
            The controller that closes the loop.

        Returns
        -------
        bool
            False also if the count of unstable poles is in doubt.
        """
        loop = self.loop(compensator)
        return all(self._count(each).poles == 0 for each in (loop, *loop.sides))

    def tolerates(
        self, compensator: Compensator, delay: float = 0, gain: float = 1, speed: float = 1
    ) -> bool:
        """Whether the loop is surely stable with these errors together.

        Parameters
        ----------
        compensator : Compensator
            The controller that closes the loop.
        delay : float, default 0
            Seconds of delay on all inputs, of which the observer does not know.
        gain : float, default 1
            A factor on all inputs.
        speed : float, default 1
            A factor on all wave speeds.

        Returns
        -------
        bool
            False also if the count of unstable poles is in doubt.

        Raises
        ------
        InputError
            If the delay is negative, the speed is not positive, or an error is not finite.
        """
        if not (0 <= delay < math.inf and math.isfinite(gain) and 0 < speed < math.inf):
            raise InputError("the delay must be at least 0, the speed above 0, and all three errors finite")
        if (delay, gain, speed) == (0, 1, 1):
            return self.stable(compensator)
        return all(map(_holds, self._with_errors(compensator, delay, gain, speed).readings))

    def decays(self, compensator: Compensator, rate: float, below: float | None = None) -> bool:
        """Whether the loop is stable, and its modes decay at least at a given rate.

        Parameters
        ----------
        compensator : Compensator
            The controller that closes the loop.
        rate : float
            The decay rate, in 1/s.
        below : float, optional
            Only modes below this frequency, in rad/s, need decay so fast.

        Returns
        -------
        bool
            Whether they do.
        """
        loop = self.loop(compensator)
        if not self.stable(compensator):
            return False
        if below is None:
            return all(each.count(-rate).poles == 0 for each in loop.readings)
        return loop.count_below(-rate, min(below, loop.nyquist)) == 0

    def verdict(self, compensator: Compensator) -> Verdict:
        """The verdict. With ``[uncertainty]``, it is for the whole set.

        Parameters
        ----------
        compensator : Compensator
            The controller that closes the loop.

        Returns
        -------
        Verdict
            It has the first seven attributes of an `Analysis`.
        """
        verdict = self._linear_verdict(compensator)
        true = self.plants.spec.linearisation if self.plants else None
        return (
            replace(verdict, reason=f"{verdict.reason} {LINEAR_ONLY}")
            if true and not true.is_exact
            else verdict
        )

    def _linear_verdict(self, compensator: Compensator) -> Verdict:
        if not (self.plants and self.plants.spec.uncertainty.is_used):
            return self.nominal_verdict(compensator)
        if not self.stable(compensator):
            return verdict_on_set(self.nominal_verdict(compensator), self.plants, None)
        worst = self.worst_case(compensator)
        other = _Member(self, worst.trial.loop)
        return verdict_on_set(other.nominal_verdict(compensator), self.plants, worst)

    def worst_case(self, compensator: Compensator) -> WorstCase:
        """The search behind the verdict on the uncertain set.

        Parameters
        ----------
        compensator : Compensator
            The controller that closes the loop.

        Returns
        -------
        WorstCase
            The worst plant that was found, and how many were tried.

        :meta private:
        """
        controller = self.loop(compensator).controller
        assert self.plants
        self._worst = self._worst or worst_case(self.plants, controller)
        return self._worst

    def nominal_verdict(self, compensator: Compensator) -> Verdict:
        """The verdict on the file's own plant.

        Parameters
        ----------
        compensator : Compensator
            The controller that closes the loop.

        Returns
        -------
        Verdict
            It has the first seven attributes of an `Analysis`.
        """
        progress.report("judging the loop on the exact plant")
        loop, gain = self.loop(compensator), self.reflection_gain
        plant = "the exact PDE" if self.plant else "its plant"
        if self.fast_decay * loop.plant.time < _UNDAMPED:
            return self._beyond_reach(loop)
        failing = [side for side in loop.sides if self._count(loop).poles == 0 != self._count(side).poles]
        if len(failing) == 1:
            reason = one_sided_reason(failing[0], self._advice(compensator))
            return Verdict("unstable", reason, None, gain, None, certain=False)
        if failing:
            loop, plant = failing[0], f"{plant}, whether y is read just before or just after each jump"
        count = self._count(loop)
        if count.poles is None:
            return Verdict("unstable", doubt_reason(count.doubt), None, gain, None, certain=False)
        found = self._slowest = self._slowest or slowest(loop, count, self._effort)
        if count.poles == 0:
            return Verdict("stable", stable_reason(found, self.fast_decay, plant), found.rate, gain, 0)
        reason = unstable_reason(found, count.poles, -loop.axis, plant, self._advice(compensator))
        return Verdict("unstable", reason, found.rate, gain, count.poles)

    def slowest(self, compensator: Compensator) -> Slowest | None:
        """The search behind the nominal decay rate.

        Parameters
        ----------
        compensator : Compensator
            The controller that closes the loop.

        Returns
        -------
        Slowest or None
            The ``rate``, and the ``pole`` if it was found. It is None if the verdict needed no search.

        :meta private:
        """
        self.nominal_verdict(compensator)
        return self._slowest

    def margins(self, compensator: Compensator, *, rough: bool = False) -> Margins | None:
        """The largest delay, gain error and wave-speed error that the loop bears, each alone.

        Parameters
        ----------
        compensator : Compensator
            The controller that closes the loop.
        rough : bool, default False
            Give only round figures up to 10 %. That takes about twenty counts of poles, not a hundred.

        Returns
        -------
        Margins or None
            As in an `Analysis`. It is None unless the loop is stable.
        """
        if not self.stable(compensator):
            return None
        if rough:
            return self._rough_margins(compensator)
        progress.report("finding the margins")
        delay = self.delay_margin(compensator)
        gain = factors(lambda g: self.tolerates(compensator, gain=g), 1 / 64, MAX_GAIN)
        if not self.plant:
            return Margins(delay, gain, None)
        # Start where the phase at the Nyquist frequency, or at that of the delay margin, has hardly moved.
        plant = self.loop(compensator).plant
        start = min(max(plant.period / 4, delay / 16) / plant.time, 1 / 64)
        grain = plant.period / 4 / plant.time
        speed = factors(
            lambda v: _holds(self._with_errors(compensator, speed=v)),
            start,
            MAX_SPEED,
            grain,
            self._tries(compensator) // 2,
        )
        return Margins(delay, gain, speed)

    def _rough_margins(self, compensator: Compensator) -> Margins:
        """Errors that a stable loop bears: some of ROUGH_ERRORS, and as much of a round trip in delay."""
        progress.report("finding the margins")
        loop = self.loop(compensator)
        time = loop.plant.time
        grain = TURN / max(bandwidth(loop, self._count(loop)) * time, 1e-9)

        def holds(**errors: float) -> bool:
            return _holds(self._with_errors(compensator, **errors))

        def span(bears: Callable[[float], bool], grain: float) -> tuple[float, float]:
            down = rough_failure(lambda error: bears(1 - error), grain)
            return 1 - down, 1 + rough_failure(lambda error: bears(1 + error), grain)

        delay = time * rough_failure(lambda error: holds(delay=error * time), grain)
        gain = span(lambda factor: self.tolerates(compensator, gain=factor), 0.05)
        return Margins(delay, gain, span(lambda factor: holds(speed=factor), grain) if self.plant else None)

    def delay_margin(self, compensator: Compensator) -> float:
        """The extra delay that a stable loop is found to bear.

        Parameters
        ----------
        compensator : Compensator
            The controller that closes the loop.

        Returns
        -------
        float
            Seconds, or infinity if the search found no limit.
        """
        plant = self.loop(compensator).plant
        longest = min(10 * max(plant.time, plant.slow_time), 2**14 * plant.period + plant.time)
        return first_failure(
            lambda d: _holds(self._with_errors(compensator, delay=d)),
            plant.period / 7,
            longest,
            plant.period / 4,
            self._tries(compensator),
        )

    def loop(self, compensator: Compensator) -> ClosedLoop:
        """The nominal loop. That of the last compensator is kept, with all that was computed for it.

        Parameters
        ----------
        compensator : Compensator
            The controller that closes the loop.

        Returns
        -------
        ClosedLoop
            The sampled plant and the controller, as the analysis uses them.

        :meta private:
        """
        if self._last is None or self._last.controller.compensator is not compensator:
            self._last = ClosedLoop(self._sampled_for(compensator), ControllerResponse(compensator))
            self._counts, self._slowest, self._worst = {}, None, None
        return self._last

    def _beyond_reach(self, loop: ClosedLoop) -> Verdict:
        """The verdict on a plant whose high-frequency limit could not be shown to decay."""
        assert self._limit
        gain, rate = self._limit.reflection_gain, self._limit.found_decay
        if rate * loop.plant.time > 10 * _UNDAMPED:
            reason = doubt_reason("at some phases, the plant's fastest waves may not decay")
            return Verdict("unstable", reason, None, gain, None, certain=False)
        matched = self._stable_when_matched(loop)
        return Verdict(
            "matched_only" if matched else "unstable", reflection_reason(gain, matched), rate, gain, None
        )

    def _count(self, loop: ClosedLoop) -> Count:
        """The unstable poles of the last nominal loop, in one of its readings."""
        if loop.reading not in self._counts:
            self._counts[loop.reading] = loop.count_stable()
        return self._counts[loop.reading]

    def _with_errors(
        self, compensator: Compensator, delay: float = 0, gain: float = 1, speed: float = 1
    ) -> ClosedLoop:
        loop = replace(self.loop(compensator), delay=delay, gain=gain)
        if speed != 1 and self.plant:
            period = loop.plant.period
            return replace(loop, plant=WavePlant(self.plant.faster(speed), period, self._sampled[period]))
        return loop

    def _tries(self, compensator: Compensator) -> int:
        """How many errors below a margin it is affordable to try."""
        loop = self.loop(compensator)
        return int(min(40, 400_000 / loop.cost(loop.axis)))

    @cached_property
    def _limit(self) -> HighFrequencyLimit | None:
        for sampled in self._sampled.values():
            return sampled.limit
        return HighFrequencyLimit(Transfer(self.plant, tolerance=1e-4)) if self.plant else None

    def _sampled_for(self, compensator: Compensator) -> SampledPlant:
        period = 1 / compensator.rate_hz
        if self.plant is None:
            if compensator.plant_model is None:
                raise InputError(f"{compensator.name}: has no plant to be judged against; give a plant file")
            plant = LinearPlant(compensator.plant_model, period)
            plant.slow_time = max(plant.slow_time, loop_time(compensator, compensator.plant_model))
            return plant
        if (compensator.n_y, compensator.n_u) != (self.plant.n_y, self.plant.n_u):
            raise InputError(
                f"{compensator.name}: takes {compensator.n_y} y and gives {compensator.n_u} u, "
                f"but the plant has {self.plant.n_y} and {self.plant.n_u}; judge it against a plant that fits"
            )
        if period not in self._sampled:
            assert self.plants
            self._sampled[period] = self.plants.sampled(self.plants.member(self.plants.nominal), period)
        return self._sampled[period]

    def _advice(self, compensator: Compensator) -> str:
        """What is left to try."""
        form, tuned = compensator.form, compensator.notes.get("tuning")
        if tuned and self.spec and self.spec.text != compensator.plant_text:
            return "it was tuned for another plant file, so design it again for this one"
        if tuned:
            return "narrow the ranges under [uncertainty]"
        if isinstance(form, StateSpace) and not len(form.z):
            return "tune the controller again" + ", or tune one with `pdeloop design --method robust`" * bool(
                self.plant
            )
        tries = ['method = "robust"', "a higher rate", "gentler gains"]
        if isinstance(form, StateSpace) and not compensator.notes.get("selection", {}).get("none_stable"):
            tries[:0] = ["more states", 'realisation = "delay_line"']
        if self.spec and compensator.n_u > 1 and self.spec.design.optimise != "margin":
            tries.append('optimise = "margin"')
        return f"try {', '.join(tries[:-1])} or {tries[-1]}"

    def _stable_when_matched(self, loop: ClosedLoop) -> bool:
        compensator = loop.controller.compensator
        model, form = compensator.plant_model, compensator.form
        if model is None and self.spec and isinstance(form, StateSpace) and len(form.z):
            model = matched_plant(self.spec.with_(loop={"rate_hz": compensator.rate_hz}), form.n_states)
        if model is None:
            return False
        return (
            replace(loop, plant=LinearPlant(model, loop.plant.period, loop.plant.memory)).count_stable().poles
            == 0
        )


class _Member(Judge):
    """Judges one compensator on the plant of a `loop`, with that loop's delay and gain."""

    def __init__(self, parent: Judge, loop: ClosedLoop) -> None:
        super().__init__(parent.spec)
        assert isinstance(loop.plant, WavePlant)
        self._last, self._sampled = replace(loop, reading=0), {loop.plant.period: loop.plant}

    def _stable_when_matched(self, loop: ClosedLoop) -> bool:
        return False


def _holds(loop: ClosedLoop) -> bool:
    """One reading is enough for a search in delay or speed, which itself moves the jumps through the tick."""
    return loop.count_stable().poles == 0
