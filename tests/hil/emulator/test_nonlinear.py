"""The emulator's nonlinear terms, against closed forms and solvers that share nothing with it."""

import json
import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pdeloop
from hil.emulator.blueprint import draw_up
from hil.emulator.models._rig import Rig
from hil.emulator.serving.record import EmulatorRecord
from offline_design.expressions.programs import SLOPES

RHO, SOUND, AREA, LENGTH, FRICTION, SUPPLY, VALVE = 1000.0, 1200.0, 0.2, 600.0, 0.4, 2e6, 2e-4
PUMPED_OUT = {"faults": [{"kind": "disturbance", "value": -3}]}
PIPE = f"""
[parameters]
rho = {RHO}
bulk = {RHO * SOUND**2}
area = {AREA}
f = {FRICTION}
supply = {SUPPLY}
k = {VALVE}
[signals]
w = ["p [Pa]", "q [m^3/s]"]
u = ["opening"]
[plant]
length = {LENGTH}
Lambda = [[0, "-bulk/area"], ["-area/rho", 0]]
source = [0, "-f*q*abs(q)"]
boundary = ["p(0) = supply", "q(length) = k*opening*root(p(length))"]
sensor = ["p(length)", "q(0)", "q(length)"]
[plant.laws]
"root(x)" = "sign(x)*sqrt(abs(x))"
[operating_point]
opening = 1
[loop]
rate_hz = 200
"""


def respond(spec, inputs):
    """y in absolute values, for inputs that are absolute too."""
    point = {group: np.array(list(own.values())) for group, own in spec.operating_point.items()}
    return point["y"] + Rig(draw_up(spec)).model.respond(np.reshape(inputs, (len(inputs), -1)) - point["u"])


def with_ode(ode, xi, point, sensor=None, rate_hz=100, **emulator):
    """These equations in the input u, beside a line that does nothing."""
    return pdeloop.loads(f"""
        signals = {{ w = ["v"], xi = {json.dumps(xi)}, u = ["u"] }}
        operating_point = {{ {point} }}
        loop.rate_hz = {rate_hz}
        [plant]
        Lambda = [-1]
        boundary = ["v(0) = 0"]
        ode = {json.dumps(ode)}
        sensor = {json.dumps(sensor or xi)}
        """).with_(emulator=emulator)


def textbook_pipe(openings, friction):
    """The method of characteristics on a fixed grid, in heads and flows, with 5 steps to a tick."""
    step, impedance = 1e-3, RHO * SOUND / AREA
    z = np.linspace(0, LENGTH, round(LENGTH / SOUND / step) + 1)
    flow = np.sqrt(SUPPLY / (1 / VALVE**2 + friction * RHO * LENGTH / AREA))
    p, q = SUPPLY - friction * RHO / AREA * flow**2 * z, np.full(len(z), flow)
    rows = []
    for opening in openings:
        rows.append((p[-1], q[0], q[-1]))
        for _ in range(5):
            push = impedance * (q - friction * step * q * np.abs(q))
            down, up = (p + push)[:-1], (p - push)[1:]
            p[1:-1], q[1:-1] = (down[:-1] + up[1:]) / 2, (down[:-1] - up[1:]) / (2 * impedance)
            q[0], c = (SUPPLY - up[0]) / impedance, (VALVE * opening) ** 2
            q[-1] = np.sign(down[-1]) * (
                np.sqrt((c * impedance / 2) ** 2 + c * abs(down[-1])) - c * impedance / 2
            )
            p[-1] = down[-1] - impedance * q[-1]
    return np.array(rows)


@pytest.mark.parametrize("friction", [0, FRICTION])
def test_a_valve_that_shuts_at_once_gives_joukowskys_rise(friction):
    y = respond(pdeloop.loads(PIPE, parameters={"f": friction}), np.zeros(390))
    rise = RHO * SOUND * y[0, 2] / AREA
    error = np.abs((y[1 : 2 if friction else 195, 0] - y[0, 0]) / rise - 1).max()
    print(f"Joukowsky, friction {friction}: {error:.1e}")
    assert error < (2e-3 if friction else 1e-9)
    assert np.abs(y[1:, 2]).max() < 1e-9 * y[0, 2]


@pytest.mark.parametrize("friction", [FRICTION, 10 * FRICTION])
def test_a_slow_closure_with_quadratic_friction_agrees_with_a_textbook_solve(friction):
    openings = np.clip(1 - np.arange(2000) / 700, 0, 1)
    ours = respond(pdeloop.loads(PIPE, parameters={"f": friction}), openings)
    theirs = textbook_pipe(openings, friction)
    errors = np.abs(ours - theirs).max(axis=0) / np.ptp(theirs, axis=0)
    print(f"slow closure, friction {friction}: {errors}")
    assert errors.max() < 5e-3


def test_small_signals_tend_to_the_linear_plant_at_first_order():
    spec = pdeloop.loads(PIPE)
    wiggle = np.random.default_rng(1).uniform(-1, 1, 40).repeat(20)[:, None]
    errors = []
    for size in (1e-1, 1e-3, 1e-5):
        true, linear = (
            Rig(draw_up(spec.with_(emulator={"linear": flag}))).model.respond(size * wiggle)
            for flag in (False, True)
        )
        errors.append((np.abs(true - linear).max(axis=0) / np.abs(linear).max(axis=0)).max() / size)
    print("difference over size", errors)
    assert 0.05 < errors[0] < 2
    assert errors[1:] == pytest.approx([errors[0]] * 2, rel=0.2)


def test_a_plant_at_its_operating_point_stays_there_to_the_bit():
    assert not Rig(draw_up(pdeloop.loads(PIPE))).model.respond(np.zeros((500, 1))).any()


@pytest.mark.parametrize("changed", [{"f": 1.0}, {"supply": 1.5e6}, {"k": 3e-4}, {"area": 0.1}])
def test_a_mismatch_moves_the_plant_to_its_new_steady_state(changed):
    """The signals stay deviations from the operating point of the design."""
    spec = pdeloop.loads(PIPE)
    fault = {"kind": "mismatch", "parameters": changed, "start": 1}
    result = pdeloop.simulate(spec, None, 30, scenario={"faults": [fault]}, snapshots=0)
    before, after = (
        np.array(list(own.operating_point["y"].values())) for own in (spec, spec.with_(parameters=changed))
    )
    assert not result.y[:200].any()
    assert before + result.y[-1] == pytest.approx(after, rel=1e-4)


def test_a_network_with_a_check_valve_and_an_inner_sensor():
    segment = """
        w = ["p", "q"]
        length = 100
        Lambda = [[0, -1e6], [-1, 0]]
        source = [0, "-drag(q)"]
    """
    spec = pdeloop.loads(f"""
        parameters.f = "0.02*(1 + z/length)"
        signals.u = ["pump"]
        operating_point = {{ "a.q(0)" = 10 }}
        loop.rate_hz = 500
        [plant]
        laws = {{ "drag(x)" = "f*x*abs(x)" }}
        boundary = ["a.p(0) = pump - 900*a.q(0)", "a.q(length) = b.q(0)",
                    "b.q(0) = max(a.p(length) - b.p(0), 0)/50", "b.p(length) = 1e4 + 900*b.q(length)"]
        sensor = ["b.q(0)", "a.p(50)"]
        [plant.segments.a]
        {segment}
        [plant.segments.b]
        {segment}
        """)

    def pump(q):
        return 1e4 + 1850 * q + 6 * q**2

    assert spec.operating_point["u"]["pump"] == pytest.approx(pump(10), rel=1e-9)
    y = respond(spec, np.repeat([pump(25), 5e3], 1500))
    assert y[1499] == pytest.approx([25, pump(25) - 900 * 25 - 1.25 * 25**2], rel=1e-4)
    assert y[-1] == pytest.approx([0, 5e3], abs=1e-2)
    assert y[:, 0].min() > -1e-6


def test_a_tank_of_varying_area_and_a_nonlinear_sensor():
    spec = with_ode(["(1 + h^2)*h' = u - sqrt(h)"], ["h"], "h = 1", ["h", "h^3 + u*h"])
    y = respond(spec, np.full(1001, 3.0))
    exact = solve_ivp(lambda t, h: (3 - np.sqrt(h)) / (1 + h**2), (0, 10), [1.0], rtol=1e-11, atol=1e-12)
    h = exact.y[0, -1]
    assert y[-1] == pytest.approx([h, h**3 + 3 * h], rel=1e-4)


@pytest.mark.parametrize("law", ["sign(w)", "tanh(w/1e-7)", "w/(abs(w) + 1e-9)"])
def test_stiff_friction_stops_a_mass_holds_it_and_lets_it_go(law):
    spec = with_ode([f"w' = u - 2*{law} - w"], ["w"], "w = 1")
    w = respond(spec, np.repeat([0.5, -1.5, -3], 100))[:, 0]
    t = np.arange(100) / 100
    assert w[:100] == pytest.approx(np.maximum(2.5 * np.exp(-t) - 1.5, 0), abs=1e-5)
    assert np.abs(w[60:200]).max() < 1e-6
    assert w[200:] == pytest.approx(np.exp(-t) - 1, abs=1e-3)


@pytest.mark.parametrize("law", ["sign(w)", "tanh(w/1e-4)", "tanh(w/1e-8)"])
def test_friction_that_is_steep_at_the_operating_point_adds_no_damping_away_from_it(law):
    """Under Coulomb friction, each half swing is a cosine about a centre that the friction shifts."""
    spec = with_ode(["x' = w", f"w' = u - 100*x - 2*{law}"], ["x", "w"], "x = 0, u = 0")
    t = np.arange(300) / 100
    swing = np.floor(10 * t / np.pi)
    exact = 0.5 - 0.02 * (-1) ** swing - (0.48 - 0.04 * swing) * np.cos(10 * t)
    assert respond(spec, np.full(300, 50.0))[:, 0] == pytest.approx(exact, abs=5e-4)


def test_a_stiff_clutch_keeps_the_momentum():
    law = "tanh((a - b)/1e-5)"
    stiff = with_ode([f"a' = u - {law}", f"3*b' = {law} - 0.1*b"], ["a", "b"], "b = 1", xi0=[2, 0])
    a, b = respond(stiff, np.full(400, 0.1)).T
    assert a[100] == pytest.approx(3 - 0.9, abs=1e-3)
    assert np.abs(a - b)[200:].max() < 1e-5
    assert a[-1] + 3 * b[-1] - 6 == pytest.approx(0.1 * np.trapezoid(1 - b, dx=0.01), abs=2e-4)


@pytest.mark.parametrize(
    "ode",
    [
        ["a' = u - sign(a - b) - a", "3*b' = sign(a - b) - 3*b"],
        ["a' = u + sign(b - a) - a", "b' = sign(2*a - 2*b)/3 - b"],
        ["a' = u - 2*step(a - b) + 1 - a", "3*b' + 3*b + 1 = step(a - b)*2"],
    ],
)
def test_a_dry_clutch_locks_carries_what_it_must_and_slips_again(ode):
    """Locked, it carries 3/4 of u. The lock begins and ends on a tick."""
    u = 4 / 3 - (8 / 3) / np.expm1(1)
    a, b = respond(with_ode(ode, ["a", "b"], "u = 4"), np.repeat([u, 1.2, 2], 100)).T

    def lag(start, end):
        return end + (start - end) * np.exp(-np.arange(100) / 100)

    locked = lag(1 / 3, 0.3)
    last = 0.3 + (1 / 3 - 0.3) / np.e
    assert a == pytest.approx([*lag(3, u - 1), *locked, *lag(last, 1)], abs=1e-5)
    assert b == pytest.approx([*[1 / 3] * 100, *locked, *lag(last, 1 / 3)], abs=1e-5)
    assert np.abs(a - b)[101:200].max() < 1e-12


def test_a_light_disc_sticks_to_a_heavy_one():
    """The heavy one's equation keeps the jump, so that the two cannot be solved in turn."""
    ode = ["a' = u - sign(a - b) - a", "1e-4*b' = sign(a - b) - b*abs(b)"]
    a, b = respond(with_ode(ode, ["a", "b"], "u = 4", xi0=[-2.5, -0.5]), np.full(101, 0.0)).T
    together = solve_ivp(lambda t, w: -(w + w**2) / 1.0001, (0, 1), [0.5], rtol=1e-10).y[0, -1]
    assert [a[-1], b[-1]] == pytest.approx([together] * 2, rel=1e-3)


@pytest.mark.parametrize(
    ("law", "floor"), [("sign(a - b)", "0.2*sign(b)"), ("(a - b)/abs(a - b)", "0.2*tanh(b/0.01)")]
)
def test_a_jump_that_cannot_be_shared_is_named_with_a_cure_that_works(law, floor):
    def simulated(law):
        ode = [f"a' = u - {law} - 0.1*sign(a) - a", f"3*b' = {law} - {floor} - 3*b"]
        spec = with_ode(ode, ["a", "b"], "u = 4, guess = { a = 3, b = 0.3 }")
        return pdeloop.simulate(spec, None, 8, scenario=PUMPED_OUT, snapshots=0)

    failure = simulated(law).failure
    assert "on which another equation sticks" in failure
    cured = simulated(re.search("as in (.*) for sign", failure)[1])
    assert np.array([2.9, 0.8 / 3]) + cured.y[-1] == pytest.approx([(1 - 0.1 - 0.2) / 4] * 2, abs=1e-3)


def test_a_jump_that_two_sources_share_is_named_and_can_be_smoothed():
    def rig(law):
        spec = pdeloop.loads(f"""
            signals = {{ w = ["a", "b"], u = ["u"] }}
            operating_point.u = 4
            loop.rate_hz = 100
            [plant]
            Lambda = [-1, -1]
            source = ["-{law}", "{law}/3"]
            boundary = ["a(0) = u", "b(0) = 1"]
            sensor = ["a(1) + 3*b(1)"]
            """)
        own = Rig(draw_up(spec))
        return own.model.respond(np.full((130, 1), -2.6))[-1, 0], own.failure(100)

    assert "on which another equation sticks" in rig("sign(a - b)")[1]
    assert rig("tanh((a - b)/0.001)") == (pytest.approx(-2.6, abs=1e-3), "")


def test_stribeck_friction_sticks_and_breaks_away_when_an_event_driven_solve_does():
    """A spring pulls a mass, and its far end slows from 1 to 0.1."""
    ode = ["x' = u - w", "w' = 25*x - (1 + exp(-abs(w)/0.2))*sign(w)"]
    spec, t = with_ode(ode, ["x", "w"], "u = 1", xi0=[0, -0.7]), np.arange(400) / 100

    def slipping(t, state):
        return 0.1 - state[1], 25 * state[0] - 1 - np.exp(-state[1] / 0.2)

    def stops(t, state):
        return state[1]

    stops.terminal, stops.direction = True, -1
    exact, start, state = np.zeros(len(t)), 0, [(1 + np.exp(-5)) / 25, 0.3]
    while start < t[-1]:
        slip = solve_ivp(slipping, (start, 9), state, events=stops, dense_output=True, rtol=1e-9, atol=1e-12)
        during = (start <= t) & (t < slip.t[-1])
        exact[during] = slip.sol(t[during])[1]
        start, state = slip.t[-1] + (2 / 25 - slip.y[0, -1]) / 0.1, [2 / 25, 0]
    w = respond(spec, np.full(len(t), 0.1))[:, 1]
    print(
        f"Stribeck with sign: {np.abs(w - exact).max() / np.ptp(exact):.1e}, stuck for {(exact == 0).mean()}"
    )
    assert w == pytest.approx(exact, abs=1e-3)
    assert np.array_equal(np.abs(w) < 1e-12, exact == 0)


def on_a_stop(stiffness, point, **emulator):
    ode = ["x' = w", f"w' = u - 1e-6*x - {stiffness}*max(x - 0.1, 0)"]
    return with_ode(ode, ["x", "w"], point, **emulator)


@pytest.mark.parametrize(("stiffness", "least", "most"), [(1e5, 0.998, 1.002), (1e10, 0.3, 0.8)])
def test_a_stop_is_elastic_if_the_steps_resolve_it_and_takes_energy_if_it_is_hard(stiffness, least, most):
    spec = on_a_stop(stiffness, "x = 0")
    for speed in (1.0, 1.1, 1.2, 1.3):
        w = respond(spec.with_(emulator={"xi0": [0, speed]}), np.zeros(15))[-1, 1]
        assert least < -w / speed < most


@pytest.mark.parametrize("stiffness", [1e7, 1e10])
def test_a_mass_that_rests_on_a_hard_stop_leaves_it_freely(stiffness):
    y = respond(on_a_stop(stiffness, "u = 1"), np.full(101, -1.0))
    assert y[-1] == pytest.approx([0.1 - 0.5, -1], abs=1e-3)


@pytest.mark.parametrize("stiffness", [1e8, 1e10])
def test_a_hard_stop_gives_way_by_the_load_over_its_stiffness(stiffness):
    x = respond(on_a_stop(stiffness, "u = 1"), np.full(10, 3.0))[-1, 0]
    assert (x - 0.1) * stiffness == pytest.approx(3, rel=1e-3)


def test_a_light_body_that_sticks_reads_its_spring_where_it_is():
    """It creeps until the load and the spring differ by the friction."""
    spec = with_ode(["x' = w", "1e-6*w' = u - x - x**3 - 1e-3*w - sign(w)"], ["x", "w"], "u = 0")
    x = respond(spec, np.linspace(0, 3, 301))[-1, 0]
    assert x + x**3 == pytest.approx(2.99 - 1, abs=5e-3)


@pytest.mark.parametrize("law", ["sign(v)", "tanh(v/1e-6)"])
def test_stiff_friction_along_a_line_brings_it_to_rest_without_chatter(law):
    spec = pdeloop.loads(f"""
        signals = {{ w = ["v"], u = ["u"] }}
        plant = {{ Lambda = [-1], source = ["-2*{law}"], boundary = ["v(0) = u"], sensor = ["v(length)"] }}
        operating_point.u = 3
        loop.rate_hz = 200
        """)
    scenario = {"faults": [{"kind": "disturbance", "value": -2}]}
    result = pdeloop.simulate(spec, None, 3, scenario=scenario, snapshots=2)
    shots = result.snapshots
    v = 3 - 2 * shots.z + shots.w[-1, :, 0]
    assert v == pytest.approx(np.maximum(1 - 2 * shots.z, 0), abs=1e-2)
    assert np.ptp(result.y[-200:]) < 1e-8


@pytest.mark.parametrize("width", [0.3, 0.1, 1e-2, 1e-6])
def test_a_source_that_is_steep_at_the_operating_point_is_right_away_from_it(width):
    spec = pdeloop.loads(f"""
        signals = {{ w = ["v"], u = ["u"] }}
        plant = {{ Lambda = -1, source = ["-2*tanh(v/{width})"], boundary = ["v(0) = u"], sensor = ["v(1)"] }}
        operating_point.u = 0
        loop.rate_hz = 50
        """)
    assert respond(spec, np.full(70, 5.0))[-1, 0] == pytest.approx(3, rel=1e-2)


def test_each_operation_has_numpys_value():
    x = np.random.default_rng(2).uniform(0.1, 0.9, 50)
    own = {"min": np.minimum, "max": np.maximum, "step": lambda a: 1.0 * (a >= 0)}
    own |= {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}
    cases = {"(u + 2)*u/(3 - u)^u": (x + 2) * x / (3 - x) ** x}
    for name in filter(str.isidentifier, SLOPES):
        shift, other = 0.4 * (name in ("abs", "sign", "step")), [0.3] * (name in ("min", "max"))
        text = f"u + {name}(u - {shift}{', 0.3' * len(other)})"
        cases[text] = x + (own.get(name) or getattr(np, name))(x - shift, *other)
    for first in range(0, len(cases), 8):
        texts = list(cases)[first : first + 8]
        y = respond(with_ode(["s' = u - s"], ["s"], "u = 0.5", texts), [*x, 0.5])
        assert pytest.approx(np.array([cases[text] for text in texts]), rel=1e-9, abs=1e-9) == y[1:].T


DRAINED = {"ode": ["h' = u - sqrt(h)"], "xi": ["h"], "point": "h = 1"}
NAMED = 'plant.ode: "h\' = u - sqrt(h)" turned to NaN or infinity at 0.38 s'


def test_a_term_that_turns_to_nan_stops_a_simulation_and_is_named():
    spec = with_ode(**DRAINED).with_(scenario=PUMPED_OUT)
    result = pdeloop.simulate(spec, None, 5)
    assert result.diverged
    assert result.failure.startswith(NAMED)
    assert result.t[-1] == pytest.approx(0.38)


def test_a_source_that_turns_to_nan_is_named():
    spec = pdeloop.loads(PIPE.replace("q*abs(q)", "q^1.75"))
    result = pdeloop.simulate(spec, None, 5, scenario={"faults": [{"kind": "disturbance", "value": -1}]})
    assert result.failure.startswith("plant.source: '-f*q^1.75' turned to NaN")


def test_it_trips_a_run_even_behind_a_stuck_sensor(tmp_path):
    faults = [*PUMPED_OUT["faults"], {"kind": "stuck"}]
    spec = with_ode(**DRAINED).with_(controller={"kp": 1e-9})
    result = pdeloop.run(spec, clock="lockstep", duration=5, scenario={"faults": faults}, thread=True)
    assert (result.summary["stop_reason"], result.summary["ok"]) == ("y_not_finite", False)
    assert result.summary["failure"].startswith(NAMED)
    result.emulator.save(tmp_path / "record.npz")
    assert EmulatorRecord.load(tmp_path / "record.npz").failure == result.summary["failure"]
