"""Picks the realisation: the one that the file asks for, or the cheapest that keeps most of the exact design.

The delay line is the exact design, as far as sampling allows. So `auto` tries the state spaces that cost
less, from the smallest up, and takes the first that falls short in nothing; else it takes the delay line.
One whose gains are too high for the rate is eased.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from offline_design import progress
from offline_design.analysis import Judge
from offline_design.backstepping.gains.result import Gains
from offline_design.backstepping.realisations.acceptance import Acceptance
from offline_design.backstepping.realisations.delay_line import delay_line, tap_count, too_long
from offline_design.backstepping.realisations.easing import eased, step_gain
from offline_design.backstepping.realisations.state_space import state_space
from offline_design.backstepping.requirements import covered
from offline_design.models.matched import default_states
from offline_design.plantfile.spec import Spec
from runtime.compensator import Compensator
from runtime.compensator.delay_line import DelayLine
from runtime.compensator.realisation import Realisation
from runtime.compensator.state_space import StateSpace

MOST_STATES = 600  # larger models take too long to judge
REFERENCE_TICKS = 2000  # a delay line with this much memory stands for the exact design
SPEED_ERROR = 0.01
HARMLESS_STEP_GAIN = 0.5
EASINGS = (1 / 2, 1, 2, 1 / 4, 1 / 16)  # in units of t_o, the likeliest to decay well first
TAP_COST = 0.5  # against an entry of a matrix, which is read from memory anew for each product


@dataclass(frozen=True)
class Choice:
    """A realisation, the sentence that says why, and the fault of each state space that was passed over."""

    form: Realisation
    reason: str
    rejected: tuple[tuple[int, str], ...] = ()
    none_stable: bool = False

    @property
    def notes(self) -> dict[str, Any]:
        """The choice in JSON's types, for the compensator file."""
        rejected = [{"states": states, "fault": fault} for states, fault in self.rejected]
        return {"reason": self.reason, "rejected": rejected, "none_stable": self.none_stable}


def select(spec: Spec, gains: Gains, judge: Judge | None = None) -> Choice:
    """The realisation for the [loop] section of `spec`. A `judge` of the same plant keeps its work."""
    loop, judge = spec.loop, judge or Judge(spec)
    if loop.realisation == "delay_line":
        unused = ", so `states` is not used" if loop.states else ""
        line = Compensator(delay_line(spec, gains), loop.rate_hz)
        line, how = _eased(spec, gains, judge, line) or (line, "")
        return _choice(line.form, f"the file asks for it{unused}" + (how and f", and {how}"))
    if loop.realisation == "state_space" or loop.states:
        return _choice(state_space(spec, gains), "the file asks for it")
    if spec.emulator.model == "matched":
        return _choice(state_space(spec, gains), "a matched emulator shares its model with the compensator")
    if judge.fast_decay <= 0:
        why = "the plant's fastest waves grow whatever a sampled controller does, so no size would be better"
        return _choice(state_space(spec, gains), why)
    return _Search(spec, gains, judge).run()


def _eased(spec: Spec, gains: Gains, judge: Judge, exact: Compensator) -> tuple[Compensator, str] | None:
    """If the exact delay line is not stable but an eased one is, that one and a clause that says so."""
    assert isinstance(exact.form, DelayLine)
    if (
        judge.fast_decay <= 0
        or step_gain(covered(spec.plant), exact.form) < HARMLESS_STEP_GAIN
        or judge.stable(exact)
    ):
        return None
    for share in EASINGS:
        form = eased(exact.form, math.ceil(share * gains.t_o * exact.rate_hz))
        if form and judge.stable(line := Compensator(form, exact.rate_hz)):
            free = covered(spec.plant).p > 1 and spec.design.optimise != "margin"
            other = 'optimise = "margin"' if free else "gentler gains"
            return line, (
                f"it eases in each surprise in y over {share * gains.t_o:.2g} s, as the exact one is not "
                f"stable with gains this high; {other} or a higher rate may give more margin"
            )
    return None


def _choice(form: Realisation, why: str, rejected: dict[int, str] | None = None) -> Choice:
    if isinstance(form, DelayLine):
        what = f"A delay line of {len(form.taps)} taps"
    else:
        what = f"A state space of {form.n_states} states"
    return Choice(form, f"{what}: {why}.", tuple(sorted((rejected or {}).items())))


class _Search:
    """Candidates are judged without set points, whose integrator is slow by design."""

    def __init__(self, spec: Spec, gains: Gains, judge: Judge) -> None:
        self.spec, self.gains, self.judge = spec, gains, judge
        self.acceptance = Acceptance(covered(spec.plant), gains, judge, lambda: self._exact)
        self.too_long = too_long(spec, gains) is not None
        self.rejected: dict[int, str] = {}
        self._forms: dict[int, StateSpace] = {}
        n_xi = spec.plant.n_xi
        doublings = [((default_states(covered(spec.plant)) - n_xi) << k) // 2 + n_xi for k in range(6)]
        self.sizes = [size for size in doublings if size <= MOST_STATES]

    def run(self) -> Choice:
        """The cheapest good candidate, or else the best that there is."""
        trouble = "a delay line would be too long at this rate"
        if not self.too_long:
            taps = tap_count(self.spec, self.gains) * (2 * covered(self.spec.plant).p) ** 2
            if choice := self._first_good(TAP_COST * taps):
                return choice
            if self.judge.stable(self._delay_line):
                why = self._why_delay_line() + self._speed_caution(self._delay_line)
                return _choice(self._delay_line.form, why, self.rejected)
            if found := _eased(self.spec, self.gains, self.judge, self._delay_line):
                line, how = found
                return _choice(line.form, how + self._speed_caution(line), self.rejected)
            trouble = "the delay line is not stable"
        return self._first_good(math.inf) or self._least_bad(trouble)

    def _first_good(self, cost: float) -> Choice | None:
        """Doubles the size until it is good enough or costs too much, then looks half a step back."""
        for smaller, states in zip([None, *self.sizes], self.sizes, strict=False):
            if cost < math.inf and self._form(states).stepper().matrix.entries >= cost:
                break
            if self._is_good(states):
                if smaller and self._is_good(between := (smaller + states) // 2):
                    states = between
                why = "it is the cheapest that keeps two thirds of the exact design's decay and margins"
                return _choice(self._form(states), why, self.rejected)
        return None

    def _is_good(self, states: int) -> bool:
        if states not in self.rejected:
            progress.report(f"trying a state space of {states} states")
            fault = self.acceptance.too_coarse(states) or self.acceptance.shortfall(self._model(states))
            if fault:
                self.rejected[states] = fault
        return states not in self.rejected

    def _why_delay_line(self) -> str:
        if not self.rejected:
            return "it is exact, and cheaper than the smallest state space"
        states = max(self.rejected)
        return f"it is exact, and a cheaper state space, of {states} states, {self.rejected[states]}"

    def _speed_caution(self, line: Compensator) -> str:
        """The price of being exact, which few users would think to ask about."""
        if all(self.judge.tolerates(line, speed=1 + error) for error in (SPEED_ERROR, -SPEED_ERROR)):
            return ""
        return (
            f". It is not stable if the wave speeds are {100 * SPEED_ERROR:g} % off; if yours are less sure, "
            "compare its margins with those of a small `states` in `pdeloop analyse`"
        )

    def _least_bad(self, trouble: str) -> Choice:
        for states in reversed(self.sizes):
            if self.rejected[states] != Acceptance.UNSTABLE and self.judge.stable(self._model(states)):
                why = f"it is the largest stable one, but it {self.rejected.pop(states)}; {trouble}"
                return _choice(self._form(states), why, self.rejected)
        why = f"none of up to {self.sizes[-1]} states is stable, and {trouble}"
        return replace(
            _choice(self._form(default_states(covered(self.spec.plant))), why, self.rejected),
            none_stable=True,
        )

    def _form(self, states: int) -> StateSpace:
        if states not in self._forms:
            self._forms[states] = state_space(self.spec, self.gains, states)
        return self._forms[states]

    def _model(self, states: int) -> Compensator:
        return Compensator(self._form(states), self.spec.loop.rate_hz)

    @cached_property
    def _delay_line(self) -> Compensator:
        progress.report("trying the delay line")
        return Compensator(delay_line(self.spec, self.gains), self.spec.loop.rate_hz)

    @cached_property
    def _exact(self) -> Compensator:
        rate = REFERENCE_TICKS / self.gains.t_o / (2 if self.too_long else 1)
        if self.spec.loop.rate_hz <= rate:
            return self._delay_line
        latency = round(self.spec.loop.latency_ticks * rate / self.spec.loop.rate_hz)
        slower = self.spec.with_(loop={"rate_hz": rate, "latency_ticks": latency})
        return Compensator(delay_line(slower, self.gains), rate)
