from collections.abc import Sequence

from hil.emulator.faults.plan import PlannedFault
from runtime.loop.engine import _hooks

class Injector:
    def __init__(self, planned: Sequence[PlannedFault]) -> None: ...

class HostInjector(_hooks.FaultHook):
    def __init__(self, injector: Injector, latency: int, request_bytes: int, sample_bytes: int) -> None: ...
