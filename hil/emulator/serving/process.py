"""Runs the emulator beside its caller, on a new pseudo-terminal."""

import os
import pickle
import select
import subprocess
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any, Self

from firmware_bridge.errors import LinkError
from hil.emulator.blueprint import draw_up
from hil.emulator.serving.child import ChildSettings
from hil.emulator.serving.record import EmulatorRecord
from hil.emulator.serving.terminal import open_terminal
from runtime.compensator import Compensator
from runtime.realtime.scheduling import Grant, Realtime

if TYPE_CHECKING:
    from hil.emulator.faults.scenario import ScenarioLike
    from offline_design.plantfile.spec import Spec

PATIENCE_S = 60.0


class EmulatorProcess:
    """The emulator on a new pseudo-terminal. As a context manager, it stops when the block is left.

    Parameters
    ----------
    target : Spec or Compensator
        The plant, or a compensator that carries one.
    compensator : Compensator, optional
        With a Spec, the compensator that will run against it.
    scenario : Scenario, sequence of Fault, mapping or path, optional
        Faults, in place of the plant file's.
    seed : int, optional
        Replaces the scenario's seed.
    parameters : mapping, optional
        Other values of ``[parameters]`` for the plant alone, and not for the design.
    realtime : Realtime, optional
        What the emulator asks of the operating system.
    record : str or path, optional
        Where its record is saved, even if the caller is killed.
    thread : bool, default False
        Serve from a thread, which starts sooner than a process.

    Attributes
    ----------
    port : str
        The path that a host opens.
    grants : dict
        The answer to each real-time request.

    Raises
    ------
    InputError
        If there is no plant, or a fault or a parameter is refused.
    """

    def __init__(
        self,
        target: "Spec | Compensator",
        compensator: Compensator | None = None,
        *,
        scenario: "ScenarioLike" = None,
        seed: int | None = None,
        parameters: Mapping[str, float] | None = None,
        realtime: Realtime | None = None,
        record: str | os.PathLike[str] | None = None,
        thread: bool = False,
    ) -> None:
        spec, compensator = (None, target) if isinstance(target, Compensator) else (target, compensator)
        master, self.port = open_terminal()
        self._record: EmulatorRecord | None = None
        self._worker: _Thread | _Child = _Thread(master) if thread else _Child(master)
        try:
            # Meanwhile the child is importing NumPy.
            self.blueprint = draw_up(spec, compensator, scenario, seed=seed, parameters=parameters)
            path = None if record is None else str(Path(record).absolute())
            self._worker.start(ChildSettings(self.blueprint, master, self.port, realtime, path))
            self.grants: dict[str, Grant] = self._hear()
        except BaseException:
            self._worker.close()
            raise

    @property
    def pid(self) -> int:
        """The id of the process that serves."""
        return self._worker.pid

    def finish(self) -> EmulatorRecord:
        """Stop the emulator.

        Returns
        -------
        EmulatorRecord
            Its own record of the last session, with ``t``, the true ``y``, ``applied``, ``xi`` and ``norm``.

        Raises
        ------
        LinkError
            If it was killed or hangs.
        """
        if self._record is None:
            try:
                self._worker.stop()
                self._record = self._hear()
            finally:
                self._worker.close()
        return self._record

    def _hear(self) -> Any:
        answer = self._worker.hear()
        if isinstance(answer, Exception):
            raise answer
        return answer

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(LinkError):  # an emulator that died matters only to whoever wants its record
            self.finish()


class _Child:
    def __init__(self, master: int) -> None:
        # Its own session keeps Ctrl-C from it, and -P the current folder's modules.
        command = [sys.executable, "-P", "-c", "from hil.emulator.serving.child import main; main()"]
        places = [str(Path(__file__).parents[3]), *os.environ.get("PYTHONPATH", "").split(os.pathsep)]
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(filter(None, places)),
            "OPENBLAS_NUM_THREADS": "1",
        }
        try:
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=[master],
                env=environment,
                start_new_session=True,
            )
        finally:
            os.close(master)
        assert self._process.stdin and self._process.stdout
        self._orders, self._answers, self.pid = self._process.stdin, self._process.stdout, self._process.pid

    def start(self, orders: ChildSettings) -> None:
        self._say(pickle.dumps(orders))

    def stop(self) -> None:
        self._say(b".")

    def _say(self, data: bytes) -> None:
        with suppress(BrokenPipeError, ValueError):
            self._orders.write(data)
            self._orders.flush()

    def hear(self) -> object:
        with suppress(EOFError, ValueError, pickle.UnpicklingError):
            poller = select.poll()
            poller.register(self._answers, select.POLLIN)
            if poller.poll(PATIENCE_S * 1e3):
                return pickle.load(self._answers)
        return LinkError(f"the emulator (process {self.pid}) was killed or hangs, and has left no record")

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        for pipe in (self._orders, self._answers):
            with suppress(BrokenPipeError):
                pipe.close()


class _Thread:
    def __init__(self, master: int) -> None:
        self.pid, self._master = os.getpid(), master
        self._answers: SimpleQueue[object] = SimpleQueue()
        self._thread: threading.Thread | None = None

    def start(self, orders: ChildSettings) -> None:
        self._server = orders.server()
        self._thread = threading.Thread(target=self._serve, args=(orders,), name="emulator", daemon=True)
        self._thread.start()

    def _serve(self, orders: ChildSettings) -> None:
        try:
            self._answers.put(orders.carry_out(self._server, self._answers.put))
        except Exception as error:
            self._answers.put(error)
        self._answers.put(LinkError("the emulator has ended, and has left no record"))

    def stop(self) -> None:
        self._server.stop()

    def hear(self) -> object:
        return self._answers.get()

    def close(self) -> None:
        if self._thread is None:
            os.close(self._master)
        else:
            self.stop()
            self._thread.join()
