"""The other end of the control socket. It starts without NumPy, so that a stop is quick."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from firmware_bridge.errors import LinkError
from runtime.control import sockets
from runtime.control.messages import MAX_ANSWER_BYTES, Connection, MessageError
from runtime.errors import InputError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from runtime.compensator import Compensator
    from runtime.log.layout import Records

Status = dict[str, Any]

SWAP_TIMEOUT_S = 300.0
MAX_PAYLOAD_BYTES = 1 << 30


class NoAnswerError(LinkError):
    """The loop's process is there, and does not answer."""


class Control:
    """The client of a loop that runs in another process and serves its control socket.

    Each command returns the loop's status, as a dictionary, once it has been carried out. A command that
    the loop refuses raises `InputError`, and a loop that cannot be reached raises `LinkError`.

    Parameters
    ----------
    path : str or path, optional
        The socket. The default is that of the only loop that is running.
    timeout_s : float, default 10
        The seconds to wait for an answer.
    run : str, optional
        The ``run`` of a status. The client then addresses that run, and no later one.

    Attributes
    ----------
    path : pathlib.Path
        The socket.
    """

    def __init__(
        self, path: str | os.PathLike[str] | None = None, *, timeout_s: float = 10.0, run: str | None = None
    ) -> None:
        self.path = sockets.find() if path is None else Path(path)
        self._timeout_s, self._run = timeout_s, {} if run is None else {"run": run}

    def status(self) -> Status:
        """The state and its reason, the counts, the times, and the newest y, u and reference."""
        return self._request("status")

    def arm(self) -> Status:
        """Begin to send commands. A loop that trips at once says so in the status."""
        return self._request("arm")

    def disarm(self) -> Status:
        """Go to the safe state. The loop then ends, unless it was told to stay."""
        return self._request("disarm")

    def stop(self) -> Status:
        """Go to the safe state, and end the loop."""
        return self._request("stop")

    def set_reference(self, values: "ArrayLike | None") -> Status:
        """Go to a new set point from the next tick on.

        Parameters
        ----------
        values : array_like of shape ``(n_r,)``, or None
            The set point. None returns to the compensator's schedule.

        Returns
        -------
        dict
            The status.
        """
        import numpy as np

        try:
            numbers = None if values is None else np.atleast_1d(np.asarray(values, float)).tolist()
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"the set point is {values!r}; give numbers") from None
        return self._request("set", values=numbers)

    def swap(self, compensator: "Compensator") -> Status:
        """Change the compensator between two ticks. One that is refused leaves the old one running.

        Parameters
        ----------
        compensator : Compensator
            The new one.

        Returns
        -------
        dict
            The status.
        """
        return self._request("swap", compensator.to_bytes())

    def compensator(self) -> "Compensator":
        """A copy, at rest, of the compensator that runs now."""
        from runtime.compensator import Compensator

        return Compensator.from_bytes(self._ask({"command": "compensator"})[1], str(self.path))

    def watch(
        self, count: int | None = None, since: int = 0, *, buckets: bool = True
    ) -> tuple[Status, "Records"]:
        """The status, and the records of the latest ticks.

        Parameters
        ----------
        count : int, optional
            The most records to fetch. The default is all that the loop keeps.
        since : int, default 0
            The first tick that is wanted.
        buckets : bool, default True
            Whether to fetch the histogram of wake-up times, which is most of the loop's work for this.

        Returns
        -------
        status : dict
            With ``events`` and ``wakeup_buckets``.
        records : structured ndarray
            A row for each tick, as in `Log.records`.
        """
        import numpy as np

        from runtime.log.layout import record_dtype

        request = {"command": "watch", "count": None if count is None else int(count), "since": int(since)}
        status, data = self._ask(request | {"buckets": buckets})
        channels = (len(status["signals"][group]) for group in ("y", "u", "r"))
        return status, np.frombuffer(data, record_dtype(*channels))

    def _request(self, command: str, payload: bytes = b"", **details: Any) -> Status:
        return self._ask({"command": command, **details}, payload)[0]

    def _ask(self, request: dict[str, Any], payload: bytes = b"") -> tuple[Status, bytes]:
        timeout_s = max(self._timeout_s, SWAP_TIMEOUT_S) if payload else self._timeout_s
        try:
            with sockets.connect(self.path, timeout_s) as stream:
                connection = Connection(stream, timeout_s)
                connection.send(request | self._run, payload)
                answer = connection.header(MAX_ANSWER_BYTES)
                data = connection.payload(answer, MAX_PAYLOAD_BYTES)
        except (OSError, MessageError) as error:
            raise self._unreachable(error, timeout_s) from error
        if "refused" in answer:
            raise InputError(answer["refused"])
        if "status" not in answer:
            raise LinkError(answer.get("failed", f"{self.path}: is not the control socket of a loop"))
        return answer["status"], data

    def _unreachable(self, error: Exception, timeout_s: float) -> LinkError:
        if isinstance(error, TimeoutError | BlockingIOError):
            return NoAnswerError(
                f"{self.path}: the loop did not answer within {timeout_s:g} s; "
                "see whether its process is suspended, then ask for its status"
            )
        if isinstance(error, FileNotFoundError | ConnectionRefusedError):
            return LinkError(f"{self.path}: no loop is running there; start one, or check the path")
        if isinstance(error, PermissionError):
            return LinkError(f"{self.path}: may not be opened by this user; join the group that owns it")
        if isinstance(error, ConnectionError):
            return LinkError(f"{self.path}: the loop hung up before it answered; ask for its status")
        return LinkError(f"{self.path}: is not the control socket of a loop ({error})")
