import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hil.commands.offline.design_summary import describe, summarise
from hil.simulation.closed_loop import simulate
from offline_design.backstepping.gains.synthesis import design
from offline_design.errors import PlantError
from offline_design.linear.controllers import pid
from offline_design.methods import discretise
from offline_design.plant.physical.conversion import physical_plant
from offline_design.plant.response.transfer import Transfer
from offline_design.plantfile.reading import loads
from offline_design.plantfile.spec import Spec

S = np.array([0.3 + 0.5j, 0.1 + 4j])

# A line of speed c(z) and impedance Z(z), driven at z = 0, with a capacitor at its far end.
LINE = """
[parameters]
L = 1
T = 1
c = "L/T*(1 + 0.5*z/L)"
Z = "2*exp(0.6*z/L)"
[signals]
w = ["v [V]", "i [A]"]
xi = ["vc [V]"]
u = ["source [V]"]
y = ["meter [A]"]
[plant]
length = "L"
Lambda = [[0, "-c*Z"], ["-c/Z", 0]]
A = [[0, 0], [0, "-0.4/T"]]
boundary = ["v(0) = source - i(0)", "v(length) = vc"]
ode = ["0.5*T*vc' = i(length)"]
sensor = ["meter = i(length)"]
[design]
controller_poles = ["-2/T"]
observer_poles = ["-3/T"]
[loop]
rate_hz = "100/T"
[emulator]
x0 = ["sin(pi*z/L)^2", 0]
"""
# The same, by hand: v = x1 + x2 and Z i = x1 - x2, with z running from the capacitor to the source.
BY_HAND = """
[parameters]
c = "1.5 - 0.5*z"
Z = "2*exp(0.6*(1 - z))"
[plant]
Lambda = ["c", "-c"]
A = [["0.3*c - 0.2", "0.2 - 0.3*c"], ["0.3*c + 0.2", "-0.3*c - 0.2"]]
Q0 = -1
C2 = 1
Q1 = "-1/3"
G_u = "2/3"
F = "-2/Z(0)"
B = "4/Z(0)"
M_y = "2/Z(0)"
N_y = "-1/Z(0)"
[design]
controller_poles = [-2]
observer_poles = [-3]
[loop]
rate_hz = 100
[emulator]
x0 = ["sin(pi*z)^2/2", "sin(pi*z)^2/2"]
"""


def response(plant, s=S):
    return Transfer(plant, tolerance=1e-9)(s)[1]


def test_physical_and_riemann_forms_give_the_same_response():
    np.testing.assert_allclose(response(loads(LINE).plant), response(loads(BY_HAND).plant), rtol=1e-12)


@pytest.mark.parametrize("closed", [False, True])
def test_physical_and_riemann_forms_give_the_same_y(closed):
    physical, by_hand = (
        simulate(spec, discretise(spec, design(spec)) if closed else None, 4.0, snapshots=0).y
        for spec in map(loads, (LINE, BY_HAND))
    )
    print("y differs by", np.abs(physical - by_hand).max() / np.abs(by_hand).max())
    assert np.abs(physical - by_hand).max() < 1e-9 * np.abs(by_hand).max()


@pytest.mark.parametrize("L", [1e-3, 1e6])
@pytest.mark.parametrize("T", [1e-3, 300])
def test_units_do_not_matter(L, T):
    spec = loads(LINE, parameters={"L": L, "T": T})
    np.testing.assert_allclose(response(spec.plant, S / T), response(loads(LINE).plant), rtol=1e-12)
    residual = design(spec).certificate.residual
    print("residual", residual)
    assert residual < 1e-6


def test_the_user_sees_their_own_variables():
    spec, z_user = loads(LINE), np.linspace(0, 1, 7)
    z, T = spec.plant.user_view(z_user)
    np.testing.assert_allclose(z, 1 - z_user, rtol=0, atol=1e-13)
    w = np.einsum("kij,kj->ki", T, spec.x0(z))
    np.testing.assert_allclose(w, np.column_stack([np.sin(np.pi * z_user) ** 2, 0 * z]), rtol=0, atol=1e-13)
    assert [signal.label for signal in spec.signals.w] == ["v [V]", "i [A]"]


def test_a_physical_plant_is_rebuilt_from_its_text():
    plant = pickle.loads(pickle.dumps(loads(LINE, parameters={"L": 3}).plant))
    spec = Spec.from_plant(plant)
    again = loads(spec.text, tables=spec.tables)
    assert again.signals.y[0] == ("meter", "A")
    np.testing.assert_allclose(response(again.plant), response(plant), rtol=1e-12)
    np.testing.assert_allclose(again.plant.user_view(1.0)[1], plant.user_view(1.0)[1], rtol=1e-12)


def combination(row, names):
    return " ".join(f"{factor:+}*{name}" for factor, name in zip(row.tolist(), names, strict=True))


@pytest.mark.parametrize(
    ("seed", "speeds", "actuated"),
    [
        (0, [2, -1], 1),
        (1, [2, 1, -1], 0),
        (2, [1, 2.5, -1.5], 1),
        (3, [1, 1, -2, -2], 0),
        (4, [1, 1, 2, -1], 1),
    ],
)
def test_against_a_direct_solve_of_the_physical_equations(seed, speeds, actuated):
    """Eigenvectors that turn with z, units far apart, repeated speeds, C1, and a kink."""
    rng, n = np.random.default_rng(seed), len(speeds)
    p = sum((speed > 0) == bool(actuated) for speed in speeds)
    units = 10.0 ** rng.integers(-4, 5, n)
    V0, V1, A = (
        np.linalg.qr(rng.normal(size=(n, n)))[0],
        rng.normal(size=(n, n)) / 5,
        rng.normal(size=(n, n)) / 2,
    )
    A, C1 = A * units[:, None] / units, rng.normal(size=(n, 1)) * units[:, None]
    H, D, Bw, Cw = (rng.normal(size=(rows, n + 1)) / [*units, 1] for rows in (p, n - p, 1, p))

    def Lambda(z):
        V = units[:, None] * (V0 + V1 * np.sin(2 * z + abs(z - 0.4)))
        return V * speeds * (1 + 0.3 * z) @ np.linalg.inv(V)

    near, far = ([f"w{k}({end})" for k in range(n)] for end in (actuated, 1 - actuated))
    plant = physical_plant(
        signals={"w": [f"w{k}" for k in range(n)], "xi": ["q"], "u": [f"u{k}" for k in range(p)]},
        Lambda=Lambda,
        A=A,
        C1=C1,
        breaks=[0.4],
        boundary=[f"{combination(row[:n], near)} = u{k}" for k, row in enumerate(H)]
        + [f"{combination(row, [*far, 'q'])} = 0" for row in D],
        ode=[f"q' = {combination(Bw[0], [*far, 'q'])}"],
        sensor=[combination(row, [*far, "q"]) for row in Cw],
    )
    s, start = S[0], np.diag([*units, 1]).astype(complex)

    def slope(z, flat):
        w = flat.reshape(n, n + 1)
        return np.linalg.solve(Lambda(z), s * w - A @ w - C1 @ start[n:]).ravel()

    end = solve_ivp(slope, (1 - actuated, actuated), start[:n].ravel(), rtol=1e-10, atol=1e-14).y[:, -1]
    system = np.vstack([H[:, :n] @ end.reshape(n, n + 1), D @ start, s * start[n:] - Bw @ start])
    expected = Cw @ start @ np.linalg.inv(system)[:, :p]
    np.testing.assert_allclose(response(plant)[0], expected, rtol=0, atol=3e-8 * np.abs(expected).max())


def test_a_bundle_of_like_cables_is_certified():
    inductance = np.array([[1, 0.3], [0.3, 1]])
    plant = physical_plant(
        signals={"w": ["v1", "v2", "i1", "i2"], "u": ["u1", "u2"]},
        Lambda=-np.block([[np.zeros((2, 2)), inductance], [np.linalg.inv(inductance), np.zeros((2, 2))]]),
        A=np.diag([0, 0, -0.2, -0.7]),
        boundary=["v1(0) = u1", "v2(0) = u2", "v1(1) = 3*i1(1)", "v2(1) = 0.5*i2(1)"],
        sensor=["v1(1)", "v2(1)"],
    )
    np.testing.assert_allclose(plant.speeds(0), [[1, 1, -1, -1]], rtol=0, atol=1e-13)
    assert design(Spec.from_plant(plant)).certificate.residual < 1e-5


def test_the_position_of_a_free_mass_cannot_be_seen_from_the_arriving_wave():
    string = physical_plant(
        signals={"w": ["force", "velocity"], "xi": ["position", "speed"], "u": ["push"]},
        Lambda=[[0, 4], [1, 0]],
        boundary=["velocity(0) = speed", "force(length) = push"],
        ode=["position' = speed", "3*speed' = force(0)"],
        sensor=["force(0) + 2*velocity(0)"],
    )
    spec = Spec.from_plant(string, design={"controller_poles": [-1, -2], "observer_poles": [-3, -4]})
    with pytest.raises(PlantError, match="cannot be seen") as refusal:
        design(spec)
    print(refusal.value)
    mended = spec.with_(plant={"sensor": ["force(0) + position"]})
    assert design(mended).certificate.residual < 1e-6


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"-c*Z"', '"c*Z"', "Lambda: .*not hyperbolic"),
        ('[[0, "-c*Z"], ["-c/Z", 0]]', "[[1, 2], [2, 4]]", "Lambda: speed . vanishes"),
        ('[[0, "-c*Z"], ["-c/Z", 0]]', '[["2*z", 1], [1, "2*z"]]', "Lambda: speed . vanishes .* z = 0.5"),
        ("2*exp(0.6*z/L)", "2 + tanh(1e4*(z - 0.3))", "Lambda: changes too sharply near z = 0.(3|29)"),
        ("source - i(0)", "source + 2*i(0)", "boundary: .*z = 0 do not fix the waves"),
        ("source - i(0)", "0", "boundary: no input"),
        ("source - i(0)", "source + 1", "boundary: .*constant term"),
        ("source - i(0)", "source*i(0)", "boundary: .*not linear"),
        ("source - i(0)", "sin(source)", "boundary: .*not linear"),
        ("source - i(0)", "sourse", "boundary: .*did you mean 'source'"),
        ("source - i(0)", "source - i(2)", r"boundary: .*i\(2\) is outside"),
        ('[[0, "-c*Z"], ["-c/Z", 0]]', "[[3, 1], [1, 3]]", "boundary: has 1 cond.* z = 0, where 0 wave"),
        ("source - i(0)", "source - i", r"boundary: .*write i\(0\) or i\(length\)"),
        ("source - i(0)", "source - Z*i(0)", r"boundary: .*depends on z.*name\(0\)"),
        ("v(length) = vc", "v(length) = vc'", "boundary: .*rate of an ODE state"),
        ("v(length) = vc", "v(length)", "boundary: .*not an equation"),
        (', "v(length) = vc"', "", "boundary: has 0 condition.* z = length, where 1 wave"),
        ("vc' = i(length)", "vc = i(length)", "ode: does not give the rate"),
        ("meter = i(length)", "metre = i(length)", "sensor: .*'meter' in signals.y"),
        ('"source [V]"', '"my source"', "signals.u: .*cannot stand in an equation"),
        ('"source [V]"', '"Z"', "signals.u: 'Z' already names"),
        ('w = ["v [V]", "i [A]"]', "", "signals.w: is missing"),
        ("[design]", "Q0 = 1\n[design]", "Q0: belongs to the Riemann form"),
    ],
)
def test_a_malformed_model_is_refused(old, new, message):
    assert old in LINE
    with pytest.raises(PlantError, match=message):
        loads(LINE.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2*exp(0.6*z/L)", "2 + step(z - 0.25)", "no jump in Lambda.*has one at z = 0.25"),
        ("source - i(0)", "source - i(0.5)", "no inner point.*has one at z = 0.5"),
        ("source - i(0)", "source - i(length)", "joins the two ends"),
        ("source - i(0)", "source - vc", "couples the ODE to the actuator's end, z = 0"),
        ("v(length) = vc", "v(length) = source", "has an input in its ODE"),
        ("vc' = i(length)", "vc' = source", "has an input in its ODE"),
        ("meter = i(length)", "i(0)", "sensor at the far end, z = length, but .* reads the actuator's end"),
        ("meter = i(length)", "v(length)", "the waves that arrive at z = length follow, but"),
        ("meter = i(length)", "vc", "reads only what the ODE"),
        ('"source [V]"', '"source", "spare"', "each of the 1 wave.* has 2 input"),
    ],
)
def test_backstepping_says_which_assumption_fails(old, new, message):
    spec = loads(LINE.replace(old, new))
    with pytest.raises(PlantError, match=f"backstepping needs .*{message}"):
        design(spec)


@pytest.mark.parametrize("seed", range(6))
def test_a_defective_lambda_is_refused(seed):
    V = np.random.default_rng(seed).normal(size=(3, 3)) if seed else np.eye(3)
    with pytest.raises(PlantError, match="full set of eigenvectors"):
        physical_plant(
            signals={"w": ["a", "b", "c"], "u": ["u1", "u2"]},
            Lambda=V @ [[1, 1, 0], [0, 1, 0], [0, 0, -1]] @ np.linalg.inv(V),
            boundary=["a(1) = u1", "b(1) = u2", "c(0) = 0"],
            sensor=["a(0)", "b(0)"],
        )


def test_parameters_in_python_mean_what_they_do_in_a_file():
    line = {
        "signals": {"w": ["v", "i"], "u": ["source"]},
        "Lambda": [[0, -4.0], [-1.0, 0]],
        "boundary": ["v(0) = source", "v(length) = 50*i(length)"],
        "sensor": ["v(length)"],
    }
    assert physical_plant(**line, parameters={"length": "2*half", "half": 10}).length == 20
    with pytest.raises(PlantError, match="differs from the parameter"):
        physical_plant(**line, length=2, parameters={"length": 20})
    with pytest.raises(PlantError, match="'z' cannot be a name"):
        physical_plant(**line, parameters={"z": 3})


def along_the_line(s, w, forcing, weight):
    """w at z = 0 from w at z = 1, and the integral of `weight` w, by LINE's own equations."""

    def slope(z, state):
        c, Z, w = 1 + 0.5 * z, 2 * np.exp(0.6 * z), state[:2]
        rest = s * w + [0, 0.4 * w[1]] - forcing(z)
        return [*np.linalg.solve([[0, -c * Z], [-c / Z, 0]], rest), -weight(z) @ w]

    return np.split(solve_ivp(slope, (1, 0), [*w, 0], rtol=1e-8, atol=1e-10).y[:, -1], [2])


def test_the_physical_gains_give_the_physical_equations_their_poles():
    gains = design(loads(LINE)).physical
    # The closed loop's mode at -2, with vc = 1.
    w, integral = along_the_line(-2, [1, -1], lambda z: 0, lambda z: gains.K_x(z)[0, 0])
    assert -gains.K_end @ w - gains.K_xi[0] - integral == pytest.approx(w.sum(), rel=1e-7)
    # The observer error's mode at -3. Its vc is 1, and v - Z i is the wave that leaves the capacitor.
    e, Z = gains.C_xi.item(), 2 * np.exp(0.6)
    assert -gains.L_xi.item() * e == pytest.approx(-3, rel=1e-12)
    w, _ = along_the_line(
        -3, [1 + Z * e / 2, e / 2], lambda z: -gains.L(z)[0, :, 0] * e, lambda z: np.zeros(2)
    )
    assert w[0] == pytest.approx(-w[1], rel=2e-8)


def test_weights_are_in_the_units_of_u_and_y():
    weights = {"controller_poles": None, "observer_poles": None, "controller_Q": 1, "observer_Q": 1}
    plain = design(loads(LINE).with_(design=weights))
    milli = LINE.replace("= source", "= source/1e3").replace("meter = i", "meter = 1e3*i")
    gains = design(loads(milli).with_(design=weights | {"controller_R": 1e-6, "observer_R": 1e6}))
    assert gains.physical.K_xi == pytest.approx(1e3 * plain.physical.K_xi, rel=1e-12)
    assert gains.physical.L_xi == pytest.approx(1e-3 * plain.physical.L_xi, abs=1e-15)


def test_the_printout_converts_the_gains_and_names_a_section_that_is_not_used():
    gains, controller = design(loads(LINE)), pid(100, kp=1)
    text = describe(summarise(controller, gains, None))
    assert f"L_xi, per y   {gains.physical.L_xi.item(): .6g}\n" in text
    assert "\nM_y " in text
    both = replace(controller, plant_text=LINE + "[controller]\nkp = 1\n")
    assert "[design] is not used" in describe(summarise(both, None, None))
    assert "Note" not in describe(summarise(controller, None, None))
