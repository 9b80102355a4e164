"""`pdeloop scope`: a live page for a loop that is running."""

from typing import Annotated

import typer

from hil.commands import _shared
from hil.commands.rig import _live


def command(
    socket: _live.Socket = None,
    port: Annotated[int, typer.Option(help="The port on 127.0.0.1; 0 takes a free one.")] = 0,
    as_json: _shared.Json = False,
) -> None:
    """Serve a live page of a running loop, until Ctrl-C. The loop goes on without it."""
    import os
    import signal
    from contextlib import suppress

    from runtime.realtime.scheduling import allowed_cpus, keep_off

    # First, since the imports below are a second's work. A loop takes the last CPU unless it is told another.
    cpus = allowed_cpus()
    os.nice(5)  # behind the loop's recorder
    keep_off(cpus[-1], cpus)

    from hil.scope.feed import Feed
    from hil.scope.server import ScopeServer

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        suppress(KeyboardInterrupt),
        Feed(socket, on_cpu=lambda cpu: keep_off(cpu, cpus)) as feed,
        ScopeServer(feed, port) as server,
    ):
        found = f"Watching {feed.snapshot.status['name']}" if feed.snapshot else f"Waiting: {feed.trouble}"
        text = f"{found}.\nOpen {server.url}\nCtrl-C ends the scope, and leaves the loop running."
        _shared.finish({"url": server.url, "socket": feed.path}, text, as_json)
        server.serve_forever()
