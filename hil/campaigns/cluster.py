"""Workers of a Dask cluster. They need pdeloop, but no file of the client's."""

import itertools
import uuid
from collections.abc import Iterator, Sequence
from typing import Any

from firmware_bridge.errors import LinkError
from hil.campaigns.cases import Case, Job, crashed, run_case
from hil.campaigns.plan import Plan
from hil.version import version
from runtime.errors import InputError

PATIENCE_S = 30
IN_FLIGHT = 2000


class DaskWorkers:
    """A connection to the scheduler at `address`, whose workers have been checked."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                "dask: is not installed; install it with `pip install 'pdeloop[dask]'`"
            ) from None
        self._address, self._dask = address, _untyped(distributed)
        try:
            self._client = self._dask.Client(address, timeout=PATIENCE_S, set_as_default=False)
        except (ValueError, TypeError) as error:
            raise InputError(f"dask: {address!r} is no address ({error}); give tcp://HOST:PORT") from None
        except OSError:
            raise LinkError(f"{address}: no Dask scheduler answers there; check the address") from None
        try:
            self._check_workers()
        except BaseException:
            self.close()
            raise

    def _check_workers(self) -> None:
        try:
            self._client.wait_for_workers(1, timeout=PATIENCE_S)
        except TimeoutError:
            raise LinkError(f"{self._address}: the cluster has no workers; start some") from None
        try:
            versions = self._client.run(version)
        except Exception as error:
            raise LinkError(f"{self._address}: a worker cannot load pdeloop ({error}); install it") from None
        for worker, theirs in versions.items():
            if theirs != version():
                raise LinkError(
                    f"{worker}: has pdeloop {theirs}, and this side {version()}; install the same"
                )

    def run(self, plan: Plan, job: Job, numbers: Sequence[int]) -> Iterator[Case]:
        """The cases, in the order in which they end."""
        name, waiting = f"pdeloop_{uuid.uuid4().hex}", iter(numbers)
        # As a task's result, unlike scattered data, the job is made again if its workers are lost.
        shared = self._client.submit(_job, *job, key=f"{name}-job")
        running: dict[str, int] = {}
        ending = self._dask.as_completed(loop=self._client.loop)

        def submit(count: int) -> None:
            for number in itertools.islice(waiting, count):
                running[key := f"{name}-{number}"] = number
                ending.add(self._client.submit(run_case, shared, number, key=key))

        try:
            submit(IN_FLIGHT)
            for future in ending:
                number = running.pop(future.key)
                try:
                    case = future.result()
                except self._dask.KilledWorker:
                    case = crashed(plan, number, "its process died on each worker that tried it")
                future.release()
                submit(1)
                yield case
        except Exception as error:
            raise LinkError(
                f"{self._address}: the cluster failed ({type(error).__name__}: {error}); "
                "run the campaign again to resume it"
            ) from error

    def close(self) -> None:
        self._client.close()


def _job(campaign: str, compensator: bytes) -> Job:
    return campaign, compensator


def _untyped(module: object) -> Any:
    """Dask's client is only partly annotated."""
    return module
