"""The method's entry point: from a Spec to a tuned compensator."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from offline_design import progress
from offline_design.analysis import Judge
from offline_design.analysis.counting.controller import ControllerResponse
from offline_design.analysis.uncertainty_set import UncertaintySet
from offline_design.analysis.worst_case import try_member, worst_case
from offline_design.errors import PlantError
from offline_design.linear.controllers import pid
from offline_design.models.galerkin import Galerkin
from offline_design.plant.response.magnus import Real
from offline_design.plantfile.spec import Spec
from offline_design.robust.objective import Controller
from offline_design.robust.obstacles import obstacle
from offline_design.robust.problem import Problem
from offline_design.robust.realisation import pid_gains, state_space
from offline_design.robust.samples import Sampler
from offline_design.robust.search import KEPT_DECAY, Held, Search, first_members, no_controller, own_decay
from offline_design.robust.starts import ObserverGains, Starts
from offline_design.robust.structures import Family, pid_family
from offline_design.robust.tuner import Tuner
from offline_design.set_points import Stabiliser, with_set_points
from runtime.compensator import Compensator

USUAL_SET = {"wave_speed": 0.05, "gain": 0.1}  # tuned for if the file has no [uncertainty]
MOST_STATES = 12  # unless the file asks for more
_WORTH_WHILE = 0.99  # the share of the open loop's cost below which feedback is used at all
_INTEGRAL_TIMES = 2.0 ** np.arange(-1, 9)  # in round trips


def tune(spec: Spec, judge: Judge, other: ObserverGains | None = None) -> Compensator:
    """The controller for the set of `spec`, or for the largest part of it. `other` is a design to start from.

    Raises PlantError if it finds none even for the file's own plant.
    """
    progress.report("sampling the set")
    assert judge.plants
    if not judge.fast_decay > 0:
        raise PlantError(obstacle(spec, judge))
    plants = judge.plants if spec.uncertainty.is_used else UncertaintySet(spec.with_(uncertainty=USUAL_SET))
    problem = Problem.of(spec)
    sampler = Sampler(problem, plants)
    is_pid = spec.design.method in ("pi", "pid")
    held = _pid(problem, plants, sampler) if is_pid else _free(problem, plants, sampler, other)
    if held is None and is_pid and spec.reference.integrates:
        raise PlantError("reference.integral: no stable PID with an integrator was found; remove it")
    if held is None:
        raise PlantError(obstacle(spec, judge))
    notes: dict[str, Any] = {
        "held_share": held.share,
        "held": plants.part(held.share).ranges,
        "worst_cost": held.cost,
    }
    notes |= held.compensator.notes | {"idle": not (is_pid or len(held.controller.A))}
    compensator = held.compensator.copy(limits=spec.loop.limits, notes={"tuning": notes}, **spec.identity)
    if not is_pid:
        return _with_set_points(compensator, held, problem, plants)
    if spec.reference.outputs or spec.reference.rejects or spec.reference.integral_time:
        raise PlantError("reference: a PID holds y, so it takes no outputs, rejects or integral_time")
    return replace(compensator, schedule=spec.reference.over_time(compensator.n_r))


def _free(
    problem: Problem, plants: UncertaintySet, sampler: Sampler, other: ObserverGains | None
) -> Held | None:
    """Any controller of the order that the file asks for, or else of the usual one and then the highest."""
    spec, starts = problem.spec, Starts(problem)
    n_y, n_u = spec.plant.n_y, spec.plant.n_u
    members = first_members(plants, 0)
    own = own_decay(sampler, members)
    useful = _useful_decay(problem, plants, 0.3)
    decays = (useful, useful / 2, 0.0) if own is None else (KEPT_DECAY * own,)
    search = Search(problem, plants, sampler, partial(_as_state_space, problem), decays)
    order = spec.design.order or min(MOST_STATES, 6 + 2 * max(n_y, n_u))
    first = [starts.idle(order, 0, decays[0]), starts.sound_lqg(order)]
    held = search.attempt(Family(first[0]), first)
    if own is not None:
        idle = (
            Tuner(sampler, held.members if held else members)
            .objective()
            .costs(none := no_controller(n_y, n_u))
        )
        if held is None or held.cost > _WORTH_WHILE * idle.max():
            held = search.judged(none, members, float(idle.max())) or held
    if held is None:
        order = spec.design.order or MOST_STATES
        more = [starts.idle(order, 1), *(starts.lqg(order, caution) for caution in (1, 30, 1000))]
        more += [starts.from_gains(other, order)] if other else []
        held = search.largest_part(Family(more[0]), more)
    return held


def _useful_decay(problem: Problem, plants: UncertaintySet, per_round_trip: float) -> float:
    """A decay rate to ask of every mode, well within that of the waves which no controller reaches."""
    fast = min(plants.sampled(member, problem.period).fast_decay for member in first_members(plants, 0))
    return max(min(per_round_trip / problem.time, 0.7 * fast), 0)


def _as_state_space(problem: Problem, controller: Controller) -> Compensator:
    return Compensator(state_space(problem, controller), problem.spec.loop.rate_hz)


def _pid(problem: Problem, plants: UncertaintySet, sampler: Sampler) -> Held | None:
    """With an integrator, at a useful rate if that can be had; without one if the plant bears none."""
    spec, tick = problem.spec, problem.period / problem.unit
    n_y, n_u = spec.plant.n_y, spec.plant.n_u
    lag = max(5 * tick, 0.1) if spec.design.method == "pid" else None
    kinds = [True] * (n_u <= n_y) + [False] * (not spec.reference.integrates)
    for integral in kinds:
        family = pid_family(n_y, n_u, tick, integral, lag)
        search = Search(problem, plants, sampler, partial(_as_pid, problem, family, integral, lag))
        starts = _scattered(family, Tuner(sampler, first_members(plants, 0)))
        guarded = replace(search, decays=(_useful_decay(problem, plants, 0.05),))
        if held := (integral and guarded.attempt(family, starts)) or search.largest_part(family, starts):
            return held
    return None


def _scattered(family: Family, tuner: Tuner) -> list[Controller]:
    """Next to no gains, and the best of many drawn over four decades, as a PID's good regions are small."""
    assert family.basis is not None
    random, size = np.random.default_rng(0), (300, family.basis.shape[1])
    drawn = [
        family.controller(x) for x in 10 ** random.uniform(-2, 2, size) * random.choice([-1, 1, 1], size)
    ]
    for rung in (0, 6, 12):
        values = np.array([tuner.objective(rung)(controller)[0] for controller in drawn])
        if np.isfinite(values).any():
            break
    return [family.controller(np.full(size[1], 1e-4)), *(drawn[k] for k in np.argsort(values)[:3])]


def _as_pid(
    problem: Problem, family: Family, integral: bool, lag: float | None, controller: Controller
) -> Compensator:
    gains, loop = pid_gains(problem, family.numbers(controller), integral, lag), problem.spec.loop
    return pid(
        loop.rate_hz,
        **gains,
        latency_ticks=loop.latency_ticks,
        n_y=problem.spec.plant.n_y,
        notes={"gains": gains},
    )


def _with_set_points(
    compensator: Compensator, held: Held, problem: Problem, plants: UncertaintySet
) -> Compensator:
    """The integrator is the quickest that leaves the set held, with half of its distance from instability."""
    spec, part = problem.spec, plants.part(held.share)
    at_rest = compensator.frequency_response([1])[0].real

    def feedback(model: Galerkin) -> Real:
        return np.asarray(
            -np.linalg.solve(np.eye(len(at_rest)) - at_rest @ model.D, at_rest @ model.C), float
        )

    def layered(time: float, spec: Spec = spec) -> Compensator:
        return with_set_points(spec, compensator, Stabiliser(feedback, problem.time, time))

    def clears(candidate: Compensator, distance: float) -> bool:
        response = ControllerResponse(candidate)
        first = (try_member(part, member, response) for member in held.members[:3])
        return (
            all(trial.distance > distance for trial in first)
            and worst_case(part, response).trial.distance > distance
        )

    given = spec.reference.integral_time
    if not spec.reference.integrates or (given and clears(layered(given), 0)):
        return layered(problem.time)
    free = spec.with_(reference={"integral_time": None, "integral": True}) if given else spec
    for trips in _INTEGRAL_TIMES:
        time = float(f"{trips * problem.time:.3g}")
        progress.report(f"trying an integral time of {time:g} s")
        enough = 0 if trips == _INTEGRAL_TIMES[-1] else min(0.5 * held.worst.trial.distance, 0.3)
        if clears(found := layered(time, free), enough):
            if given:
                raise PlantError(
                    f"reference.integral_time: the set that is tuned for is not stable with {given:g} s; "
                    f"{time:g} s holds"
                )
            return found
    raise PlantError("reference.integral: no integral time leaves the loop stable on the set; remove it")
