"""Plant files of lossy transmission lines joined at nodes, and their response by nodal analysis.

A line is (from, to, length, speed, impedance, loss). The loss is its series resistance over its inductance.
"""

import numpy as np

TEE = [("a", "b", 300, 1000, 2.0, 0.4), ("b", "c", 170, 1200, 3.5, 0.2), ("d", "b", 240, 900, 1.2, 0.7)]
RING = [("a", "b", 300, 1000, 2.0, 0.4), ("b", "c", 170, 1200, 3.5, 0.2), ("c", "a", 240, 900, 1.2, 0.7)]


def network_text(lines, shunts, drive, sensors, extra=""):
    """A current u flows into the node `drive`.

    A shunt is (conductance, capacity), and y are nodes' voltages.
    """
    ends, tables = {}, ""
    for k, (start, end, length, speed, impedance, loss) in enumerate(lines):
        ends.setdefault(start, []).append((f"s{k}", "0", "-"))
        ends.setdefault(end, []).append((f"s{k}", "length", "+"))
        tables += f"""
[plant.segments.s{k}]
w = ["v [V]", "i [A]"]
length = {length}
Lambda = [[0, {-speed * impedance}], [{-speed / impedance}, 0]]
A = [[0, 0], [0, {-loss}]]
"""
    voltage = {node: "{}.v({})".format(*own[0]) for node, own in ends.items()}
    boundary, ode, xi = [], [], []
    for node, own in ends.items():
        conductance, capacity = shunts.get(node, (0, 0))
        inflow = " ".join(f"{sign} {name}.i({at})" for name, at, sign in own) + " + u" * (node == drive)
        boundary += [f"{name}.v({at}) = {voltage[node]}" for name, at, _ in own[1:]]
        if capacity:
            xi.append(f"v_{node}")
            boundary.append(f"{voltage[node]} = v_{node}")
            ode.append(f"{capacity}*v_{node}' = {inflow} - {conductance}*v_{node}")
        else:
            boundary.append(f"{inflow} = {conductance}*{voltage[node]}")
    return f"""
[signals]
u = ["u [A]"]
xi = {xi}
[plant]
boundary = {boundary}
ode = {ode}
sensor = {[voltage[node] for node in sensors]}
{tables}
{extra}"""


def nodal_response(lines, shunts, drive, sensors, s):
    """The same network by the two-port admittances of its lines, as (len s, sensors, 1)."""
    nodes = sorted({node for line in lines for node in line[:2]})
    Y = np.zeros((len(s), len(nodes), len(nodes)), complex)
    for start, end, length, speed, impedance, loss in lines:
        angle = np.sqrt(s * (s + loss)) * length / speed
        admittance = s * length / speed / impedance / angle
        i, j = nodes.index(start), nodes.index(end)
        for a, b in ((i, j), (j, i)):
            Y[:, a, a] += admittance / np.tanh(angle)
            Y[:, a, b] -= admittance / np.sinh(angle)
    for node, (conductance, capacity) in shunts.items():
        Y[:, nodes.index(node), nodes.index(node)] += conductance + s * capacity
    return np.linalg.inv(Y)[:, [nodes.index(node) for node in sensors], nodes.index(drive), None]


def tree(count, loss=0.5):
    """`count` lines of about 0.1 s each, as a main with a branch at every node."""
    rng = np.random.default_rng(count)
    return [
        (
            f"n{k - k % 2 - (k > 1)}",
            f"n{k + 1}",
            round(rng.uniform(70, 130), 1),
            1000,
            round(rng.uniform(1, 3), 2),
            loss,
        )
        for k in range(count)
    ]


def watcher(spec):
    """A gain on the error, whose state is the matched model under the applied input: it has a profile."""
    from offline_design.models.matched import matched_plant
    from runtime.compensator import Compensator
    from runtime.compensator.state_space import StateSpace

    m, gain = matched_plant(spec), np.full((1, 1), 0.1)
    readout = {"z": m.z, "profile": m.profile, "xi": m.xi}
    form = StateSpace(m.A, 0 * m.B, 0 * m.C, -gain, B_u=m.B, D_r=gain, latency=1, **readout)
    return Compensator(form, spec.loop.rate_hz, schedule=spec.reference.over_time(1), **spec.identity)
