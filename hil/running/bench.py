"""Runs a test's plant and scenario, on the emulator or on a port, and keeps the log."""

import hashlib
import inspect
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hil.criteria.trace import NeedsEmulator
from hil.emulator.faults.host_side import emulator_only
from hil.emulator.faults.scenario import ScenarioLike, check_applied, never_started, read_scenario
from hil.emulator.serving.record import EmulatorRecord
from hil.running import runs
from hil.targets import Target, TargetLike
from offline_design.errors import suggestion
from runtime.compensator import Compensator
from runtime.errors import InputError
from runtime.log.reader import Log
from runtime.loop.settings import Settings


@dataclass(frozen=True, eq=False, repr=False)
class BenchLog(Log):
    """A log, with what the emulator saw. That is None on a port."""

    emulator: EmulatorRecord | None = None


@dataclass
class Bench:
    """Where the tests of one session run. Each plant is designed once."""

    port: str | None = None
    baud: int | None = None
    clock: str | None = None
    _designs: dict[object, Compensator] = field(default_factory=dict)

    def run(
        self,
        log: Path,
        target: TargetLike,
        scenario: ScenarioLike = None,
        *,
        realtime: bool = False,
        rate: float | None = None,
        parameters: Mapping[str, float] | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> BenchLog:
        """Run to the end or to the first trip. `options` are those of `hil.run`."""
        for key in options.keys() & {"port", "baud", "clock", "log"}:
            option = "output" if key == "log" else key
            raise InputError(f"{key}: is for whoever runs the tests to choose; use --pdeloop-{option}")
        takers: list[Any] = [self.run, runs.start, Settings]
        known = {key for taker in takers for key in inspect.signature(taker).parameters} - {"options"}
        for key in sorted(options.keys() - known):
            raise InputError(f"{key}: is not an option of hil_run; {suggestion(key, sorted(known))}")
        clock = self.clock or ("host" if self.port else "lockstep")
        clock = "host" if realtime and clock == "lockstep" else clock
        source = Target(target, rate)
        plant = source.spec if source.has_spec else self._design(source, rate)
        duration = Settings(duration=options.get("duration", runs.DEFAULT_DURATION_S)).duration
        if scenario is not None:
            scenario = read_scenario(scenario, plant, seed)
            rate_hz = plant.rate_hz if isinstance(plant, Compensator) else plant.loop.rate_hz
            for sentence in never_started(scenario, rate_hz, duration).values():
                raise InputError(sentence)
            if self.port and (kinds := [kind for fault in scenario.faults if (kind := emulator_only(fault))]):
                raise NeedsEmulator(f"only the emulator can have the fault {', '.join(kinds)}")
        elif not self.port:
            scenario = read_scenario(None, plant, seed)
        if self.port and parameters:
            raise NeedsEmulator("only the emulator can have other parameters")
        if parameters and scenario is not None and source.has_spec:
            check_applied(parameters, scenario, source.spec, duration)
        if self.baud is not None:
            options["baud"] = self.baud
        options.setdefault("thread", clock == "lockstep")
        log.parent.mkdir(parents=True, exist_ok=True)
        result = runs.run(
            self._design(source, rate),
            port=self.port,
            clock=clock,
            log=os.fspath(log),
            scenario=scenario,
            parameters=parameters,
            seed=seed,
            **options,
        )
        return BenchLog(result.log.file, result.log.records, result.emulator)

    def _design(self, source: Target, rate: float | None) -> Compensator:
        if source.is_stored:
            return source.compensator
        key: object
        if source.has_spec:
            key = (source.spec.name, source.spec.text, *source.spec.tables.items())
        else:
            key = (source.path, rate)
        files = tuple(hashlib.sha256(path.read_bytes()).digest() for path in source.files)
        if (key, files) not in self._designs:
            self._designs[key, files] = source.compensator
        return self._designs[key, files]
