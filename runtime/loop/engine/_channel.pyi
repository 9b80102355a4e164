from runtime.loop.engine._hooks import FaultHook

class Channel:
    empty_reads: int
    def __init__(
        self, fd: int, session: int, n_y: int, n_u: int, epoch: int, hook: FaultHook | None
    ) -> None: ...
