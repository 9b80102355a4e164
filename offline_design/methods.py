"""Chooses the design method for a Spec, and attaches the verdict to what it gives."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from offline_design.analysis import Judge
from offline_design.analysis.open_loop import idle_verdict
from offline_design.backstepping import requirements
from offline_design.backstepping.gains.result import Gains
from offline_design.backstepping.gains.synthesis import design
from offline_design.backstepping.method import observer_gains, realise
from offline_design.errors import PlantError, located
from offline_design.linear.from_file import given_controller
from offline_design.models.galerkin import Galerkin
from offline_design.models.matched import matched_plant
from offline_design.plant.riemann import Plant
from offline_design.plantfile.spec import Spec
from runtime.compensator import Compensator
from runtime.compensator.realisation import Array


@dataclass(frozen=True)
class Design:
    """A compensator with its verdict, its `gains` if it is backstepping's, and its judge."""

    compensator: Compensator
    gains: Gains | None
    judge: Judge


def discretise(spec: Spec, gains: Gains | None = None) -> Compensator:
    """Make the sampled compensator of a plant, with its set points and its verdict on the exact PDE.

    It is the file's ``[controller]`` if there is one, and otherwise a design by the file's ``method``.

    Parameters
    ----------
    spec : Spec
        The plant. Its ``[loop]`` gives the rate, the latency and the realisation.
    gains : Gains, optional
        Backstepping's gains, from ``design(spec)``. By default they are computed if they are needed.

    Returns
    -------
    Compensator
        An unstable loop raises nothing, so read its `verdict`.

    Raises
    ------
    PlantError
        If the method does not cover the plant, or the gains are for another plant or other poles.

    Examples
    --------
    >>> import pdeloop
    >>> compensator = pdeloop.discretise(pdeloop.Target("heavy_rope").spec)
    >>> compensator.verdict["verdict"]
    'stable'
    """
    return make_design(spec, gains).compensator


def make_design(spec: Spec, gains: Gains | None = None, *, known: Gains | None = None) -> Design:
    """As `discretise`, with what was found on the way. `known` gains only save computing them again."""
    with located(f"{spec.source}: uncertainty."):
        spec.uncertainty.check_contains(spec.parameters)
    choice = _Choice(spec, gains)
    choice.gains = gains or known
    if gains is None and spec.controller.is_used:
        return choice.judged(_given(spec))
    if spec.design.method == "backstepping" or spec.controller.is_used:
        return choice.backstepping()
    return choice.auto() if spec.design.method == "auto" else choice.tuned("the file asks for it")


def backstepping_gains(spec: Spec) -> Gains | None:
    """The paper's gains, or None if the file gives a [controller] or the method has nothing to work on."""
    if spec.controller.is_used or (spec.design.method != "backstepping" and _inapplicable(spec)):
        return None
    return design(spec)


class _Choice:
    def __init__(self, spec: Spec, gains: Gains | None) -> None:
        self.spec, self.gains, self.judge = spec, gains, Judge(spec)
        loop = spec.loop
        # A caller who brings gains, or a file that sizes their realisation, has asked for backstepping.
        self.asked = bool(
            loop.states or loop.realisation != "auto" or (gains and not spec.uncertainty.is_used)
        )

    def auto(self) -> Design:
        """The paper's design where it is sound and holds the set; else the candidate that holds the most."""
        if not self.gains and (why := _inapplicable(self.spec)):
            return self.tuned(why)
        try:
            paper = self.backstepping()
        except PlantError as error:
            return self._in_place_of(error)
        beyond_reach = not self.judge.fast_decay > 0
        if _is_stable(paper) or beyond_reach or (self.asked and not self._is_stable_alone):
            return paper
        return self._better_than(paper)

    def _better_than(self, paper: Design) -> Design:
        """A tuned controller or backstepping for margin, if one holds the set; else what holds the most."""
        holds_own_plant = self.judge.stable(paper.compensator)
        why = "backstepping does not hold the set" if holds_own_plant else "backstepping's loop is not stable"
        try:
            tuned = self.tuned(why)
        except PlantError:
            found = self._for_margin(why)
            if not (found or holds_own_plant) and self._is_stable_alone:
                raise  # rather than harm the plant
            return found or paper
        if _is_stable(tuned):
            return tuned
        holds_more = tuned.compensator.notes["tuning"]["held_share"] > 0 or not holds_own_plant
        return self._for_margin(why) or (tuned if holds_more else paper)

    def backstepping(self) -> Design:
        self.gains = self.gains or design(self.spec)
        return self.judged(realise(self.spec, self.gains, self.judge), self.gains)

    def tuned(self, why: str) -> Design:
        from offline_design.robust.method import tune

        spec = self.spec
        with located(f"{spec.source}: "):
            compensator = tune(spec, self.judge, self._start)
        method = "robust" if spec.design.method == "auto" else spec.design.method
        model = matched_plant(spec) if spec.emulator.model == "matched" else None
        notes = {"method": method, "method_reason": why} | compensator.notes
        return self.judged(replace(compensator, notes=notes, plant_model=model))

    def judged(self, compensator: Compensator, gains: Gains | None = None) -> Design:
        with located(f"{self.spec.source}: "):
            compensator = self.spec.reference.limited(compensator)
        verdict = self.judge.verdict(compensator).as_dict()
        if self.spec.uncertainty.is_used and verdict["verdict"] == "stable":
            verdict["margins"] = {
                key: verdict["uncertainty"][key] for key in ("delay_s", "gain", "wave_speed")
            }
        compensator.verdict = verdict
        if point := self.spec.operating_point:
            compensator.notes |= {"operating_point": point}
        return Design(compensator, gains, self.judge)

    def _start(self, model: Galerkin) -> tuple[Array, Array] | None:
        """Backstepping's K and L on a model, for the tuning to start from."""
        with suppress(PlantError):
            self.gains = self.gains or backstepping_gains(self.spec)
        return observer_gains(self.gains, model) if self.gains else None

    def _in_place_of(self, error: PlantError) -> Design:
        """A tuned controller, if it is the plant that backstepping refused, and not a key of the file."""
        cause = str(error).removeprefix(f"{self.spec.source}: ")
        if cause.startswith("plant") and not (self.asked or self.gains):
            with suppress(PlantError):
                return self.tuned(f"backstepping refuses it ({cause.partition(';')[0]})")
        raise error

    def _for_margin(self, why: str) -> Design | None:
        """Backstepping with its freedom spent on margin, if it has any, and then holds the set."""
        if self.spec.plant.n_u == 1 or self.spec.design.optimise == "margin":
            return None
        with suppress(PlantError):
            gains = design(other := self.spec.with_(design={"optimise": "margin"}))
            compensator = realise(other, gains, self.judge).copy(plant_text=self.spec.text)
            compensator.notes |= {
                "method_reason": f'with optimise = "margin", as plain {why}, nor does a tuned one'
            }
            if _is_stable(found := self.judged(compensator, gains)):
                return found
        return None

    @cached_property
    def _is_stable_alone(self) -> bool:
        return idle_verdict(self.spec).verdict == "stable"


def _is_stable(found: Design) -> bool:
    return bool(found.compensator.verdict and found.compensator.verdict["verdict"] == "stable")


def _inapplicable(spec: Spec) -> str | None:
    if not isinstance(spec.plant, Plant):
        return requirements.unmet_assumption(spec.plant)
    return requirements.missing_key(spec) or requirements.hopeless(spec.plant)


def _given(spec: Spec) -> Compensator:
    n_y, n_u = spec.plant.n_y, spec.plant.n_u
    with located(f"{spec.source}: "):
        compensator = given_controller(
            spec.controller, spec.loop, spec.reference, spec.source, spec.tables, n_y=n_y
        )
        if compensator.n_u != n_u:
            raise PlantError(f"controller: has {compensator.n_u} output(s); give {n_u}, one for each input")
    plant_model = matched_plant(spec) if spec.emulator.model == "matched" else None
    return compensator.copy(plant_model=plant_model, **spec.identity | {"tables": compensator.tables})


def energy_ratio(found: Design) -> float:
    """The energy that impulses leave in a stable loop, over that in the stable plant alone."""
    from offline_design.robust import energy

    assert found.judge.spec
    return energy.energy_ratio(found.judge.spec, found.judge.loop(found.compensator))


def plot_design(folder: str | os.PathLike[str], spec: Spec, gains: Gains) -> list[Path]:
    """Write the method's own pictures of a design into `folder`."""
    from offline_design.backstepping import plots

    return plots.plot_design(folder, spec, gains)
