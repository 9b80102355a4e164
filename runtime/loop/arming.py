"""What must hold before a compensator may drive a plant."""

import numpy as np

from firmware_bridge.wire.link import Link, Peer, make_terms
from runtime.compensator import Compensator
from runtime.compensator.forgetting import memory_ticks, winds_up
from runtime.compensator.limits import Limits
from runtime.errors import InputError
from runtime.log.replay import feed
from runtime.loop.engine._ring import Ring
from runtime.loop.settings import Settings

TOO_SLOW = "takes too long a step to keep up with the loop; give it fewer states"
WARMING_ROUNDS = 8


def handshake(link: Link, compensator: Compensator, settings: Settings, limits: Limits) -> Peer:
    """Start a session, unarmed, or refuse a plant side or a link that does not suit the compensator."""
    c = compensator
    terms = make_terms(c.n_y, c.n_u, c.rate_hz, c.latency_ticks, settings.clock, limits.watchdog_s)
    peer = link.handshake(terms, limits.u_safe)
    check_verdict(compensator, peer, settings.allow_unstable)
    if settings.check_speed and settings.clock != "lockstep":
        link.check_speed()
    return peer


def check_verdict(compensator: Compensator, peer: Peer, allowed: bool) -> None:
    """Only a compensator that is known to be stable may drive something real, unless the user insists."""
    judged = compensator.verdict or {}
    if allowed or peer.is_simulated or judged.get("verdict") == "stable":
        return
    found = "has no stability verdict"
    if judged:
        reason = f" ({str(judged['reason']).rstrip('.')})" if judged.get("reason") else ""
        found = f"has the verdict {judged.get('verdict')}{reason}"
    raise InputError(
        f"{compensator.name}: {found}, and the other side is a real rig, so it was not armed; "
        "see `pdeloop analyse`, or accept the risk with --allow-unstable"
    )


def check_fit(running: Compensator, incoming: Compensator, settings: Settings) -> None:
    """Refuse a compensator that cannot take over from the running one within the same session."""
    wanted = {key: getattr(running, key) for key in ("n_y", "n_u", "n_r", "rate_hz", "latency_ticks")}
    given = {key: getattr(incoming, key) for key in wanted}
    if given == wanted:
        wanted, given = (vars(settings.limits_of(c)) | vars(c.set_point_limits) for c in (running, incoming))
    for group in ("y", "u", "r"):
        for i, pair in enumerate(zip(running.signals[group], incoming.signals[group], strict=False)):
            if all(signal["unit"] for signal in pair):
                key = f"the unit of {group}{i + 1}"
                wanted, given = wanted | {key: pair[0]["unit"]}, given | {key: pair[1]["unit"]}
    for key, value in wanted.items():
        if given[key] != value:
            raise InputError(
                f"{incoming.name}: has {key} = {given[key]}, and the running loop {value}; "
                "design it to match, or stop the loop and start again"
            )


def warm(incoming: Compensator, ring: Ring, armed: bool) -> tuple[int, int]:
    """Feed `incoming` the ticks in the ring, and those that pass meanwhile. Returns the range that it had."""
    first, records = ring.read(0)
    level, kept = first, len(records)
    for _ in range(WARMING_ROUNDS):
        demand = feed(incoming, records)
        if not np.isfinite(demand[-1:]).all():
            raise InputError(f"{incoming.name}: diverges on the recent ticks; see `pdeloop analyse`")
        level += len(records)
        start, records = ring.read(level)
        if start != level:
            raise InputError(f"{incoming.name}: {TOO_SLOW}")
        if len(records) <= 2:
            break
    if armed and memory_ticks(incoming) > kept and (first or winds_up(incoming)):
        raise InputError(
            f"{incoming.name}: remembers further back than the {kept / incoming.rate_hz:.3g} s that "
            "the loop has kept, so u could jump; swap it in while disarmed, or give it a shorter memory "
            "(a faster observer or integrator, or anti_windup)"
        )
    return first, level
