"""One case: a simulation with the loop's trips, judged by the criteria. This is all that a worker does."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from hil.campaigns.plan import Plan
from hil.criteria.checks import Finding, Safe
from hil.criteria.trace import Trace
from hil.emulator.blueprint import spec_of
from hil.simulation.closed_loop import simulate
from runtime.compensator import Compensator
from runtime.errors import InputError
from runtime.loop.reasons import TRIPS

Job = tuple[str, bytes]  # the campaign in JSON, and the compensator file, which holds the plant


@dataclass(frozen=True)
class Case:
    """`outcome` is passed, failed, tripped, diverged or error. `met` and `figures` are by criterion."""

    number: int
    seed: int
    values: dict[str, float]
    outcome: str
    message: str = ""
    stop_reason: str = ""
    met: dict[str, bool] = field(default_factory=dict)
    figures: dict[str, float | None] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        return self.outcome == "passed"


def make_job(plan: Plan, compensator: bytes) -> Job:
    """All that a worker needs, so that it reads no file."""
    return json.dumps(plan.document), compensator


@lru_cache(maxsize=4)
def _opened(job: Job) -> tuple[Plan, Compensator]:
    compensator = Compensator.from_bytes(job[1])
    return Plan(json.loads(job[0]), spec_of(compensator) or compensator), compensator


def run_case(job: Job, number: int) -> Case:
    """Whatever goes wrong in a case fails that case alone."""
    plan, compensator = _opened(job)
    values = plan.values(number)
    try:
        trace = simulated(plan, compensator, number)
        return verdict(plan, number, trace, judge(plan, values, trace))
    except Exception as error:
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        return crashed(plan, number, f"{kind}{error}")


def simulated(plan: Plan, compensator: Compensator, number: int) -> Trace:
    """The simulation of a case."""
    values = plan.values(number)
    scenario = plan.scenario(values, plan.seed_of(number))
    plan.check_started(scenario, compensator.rate_hz)
    run = simulate(
        *(*plan.rig(values, compensator), plan.duration),
        scenario=scenario,
        parameters=plan.parameters(values),
        snapshots=0,
        trips=True,
    )
    return Trace.of_simulation(run, compensator)


def crashed(plan: Plan, number: int, message: str) -> Case:
    """A case that gave nothing to judge."""
    return Case(number, plan.seed_of(number), plan.values(number), "error", message)


def judge(plan: Plan, values: Mapping[str, float], trace: Trace) -> dict[str, Finding]:
    """Each criterion's finding, in the case with these `values`."""
    return {name: criterion.judge(trace) for name, criterion in plan.criteria_at(values).items()}


def verdict(plan: Plan, number: int, trace: Trace, findings: Mapping[str, Finding]) -> Case:
    """A case passes if it meets every criterion, and ran to its end or had a trip that was asked for."""
    t, reason = trace.left or (0.0, "done")
    failures = [f"{name}: {finding.message}" for name, finding in findings.items() if not finding.passed]
    may_trip = any(isinstance(c, Safe) for c in plan.criteria.values()) or all(
        getattr(c, "allow_trip", False) for c in plan.criteria.values()
    )
    if trace.failure:
        outcome, message = "diverged", trace.failure
    elif reason == "diverged":
        outcome, message = "diverged", f"the plant diverged at {t:g} s"
    elif reason in TRIPS and not may_trip:
        outcome, message = "tripped", f"the loop tripped at {t:g} s with {reason}"
    else:
        outcome, message = "failed" if failures else "passed", "; ".join(failures)
    return Case(
        *(number, plan.seed_of(number), plan.values(number), outcome, message, reason),
        met={name: finding.passed for name, finding in findings.items()},
        figures={
            name: float(finding.value) if finding.value is not None and math.isfinite(finding.value) else None
            for name, finding in findings.items()
        },
    )
