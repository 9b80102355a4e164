"""A plant in absolute values: its steady state, the linear plant about that, and what is refused."""

import numpy as np
import pytest

import pdeloop
from hil.boards.firmware import ingredients
from offline_design.errors import PlantError
from offline_design.expressions.programs import SLOPES, Compiler
from offline_design.expressions.scope import Scope
from offline_design.expressions.syntax import parse

PIPE = """
[parameters]
f = 0.4
k = 2e-4
[signals]
w = ["p [Pa]", "q [m^3/s]"]
xi = ["opening"]
u = ["command"]
y = ["pressure [Pa]"]
[plant]
length = 600
Lambda = [[0, -7.2e9], [-2e-4, 0]]
source = [0, "-f*q*abs(q)"]
boundary = ["p(0) = 2e6", "q(length) = valve(p(length))"]
ode = ["0.5*opening' = command - opening"]
sensor = ["p(length)"]
[plant.laws]
"valve(drop)" = "k*opening*sqrt(drop)"
[operating_point]
"q(0)" = 0.25
"""
PRESSURE = 2e6 - 0.4 * 0.25**2 * 600 / 2e-4
OPENING = 0.25 / (2e-4 * PRESSURE**0.5)
VALVE = f"q(length) = {0.25 / OPENING}*opening + {0.125 / PRESSURE}*p(length)"
S = np.array([0.1, 1 + 3j, 20j])


def changed(old, new):
    assert old in PIPE
    return pdeloop.loads(PIPE.replace(old, new))


@pytest.mark.parametrize(
    "given",
    [
        '"q(0)" = 0.25',
        f"pressure = {PRESSURE}",
        f"command = {OPENING}",
        f'"p(0) - p(300)" = {(2e6 - PRESSURE) / 2}\nguess = {{ q = 1 }}',
        f'"q(0)" = 0.25\nopening = {OPENING:.4f}',
    ],
)
def test_any_value_fixes_the_steady_state(given):
    point = changed('"q(0)" = 0.25', given).operating_point
    assert point["y"] == pytest.approx({"pressure": PRESSURE}, rel=1e-9)
    assert [point["u"]["command"], point["xi"]["opening"]] == pytest.approx([OPENING] * 2, rel=1e-8)


def test_the_linear_plant_is_the_one_derived_by_hand():
    spec = pdeloop.loads(PIPE)
    plant = {"source": None, "laws": None, "A": [[0, 0], [0, -0.2]], "boundary": ["p(0) = 0", VALVE]}
    by_hand = spec.with_(plant=plant, operating_point=None)
    assert spec.plant.frequency_response(S) == pytest.approx(by_hand.plant.frequency_response(S), rel=1e-9)


def test_slopes_that_vary_along_the_line_give_the_true_static_gain():
    def spec(u):
        return pdeloop.loads(f"""
            signals = {{ w = ["c"], u = ["feed"] }}
            plant = {{ Lambda = [-1], source = ["-c^2"], boundary = ["c(0) = feed"], sensor = ["c(1)"] }}
            operating_point.feed = {u}
            """)

    assert spec(2).operating_point["y"]["y1"] == pytest.approx(2 / 3, rel=1e-5)
    assert spec(2).plant.frequency_response([0]).item() == pytest.approx(1 / 9, rel=1e-4)


@pytest.mark.parametrize(("source", "outlet"), [("-1000*c^2", 1 / 1001), ("-12*c", np.exp(-12))])
def test_a_steep_profile_gets_more_cells(source, outlet):
    spec = pdeloop.loads(f"""
        signals = {{ w = ["c"], u = ["feed"] }}
        plant = {{ Lambda = [-1], source = ["{source}"], boundary = ["c(0) = feed"], sensor = ["c(1)"] }}
        operating_point.feed = 1
        """)
    assert spec.operating_point["y"]["y1"] == pytest.approx(outlet, rel=1e-4)


def test_a_profile_that_no_cells_resolve_is_told_with_a_cure():
    """Its ends are right on any cells."""
    text = """
        signals = { w = ["c"], u = ["feed"] }
        operating_point.feed = 1
        [plant]
        Lambda = [-1]
        source = ["-3000*(c^3 - 0.1)"]
        boundary = ["c(0) = feed"]
        sensor = ["c(1)"]
    """
    (warning,) = pdeloop.loads(text).linearisation.warnings
    assert warning.startswith("The steady profile is too steep for 4096 cells")
    assert "breaks = [0.01]" in warning
    assert pdeloop.loads(text + "breaks = [0.01]").linearisation.warnings == ()


def test_rounding_in_a_signal_that_is_zero_is_not_taken_for_a_steep_profile():
    spec = pdeloop.loads("""
        signals = { w = ["a", "b"], xi = ["x", "v"], u = ["u"] }
        operating_point.u = 4
        [plant]
        Lambda = [-1, -1]
        source = ["-60*(a*a - 1)", 0]
        boundary = ["a(0) = u", "b(0) = v"]
        ode = ["x' = a(1) - x", "v' = a(1) - 1 - v"]
        sensor = ["a(1)", "b(1)"]
    """)
    assert spec.linearisation.warnings == ()


def test_each_slope_is_that_of_its_values():
    for name in SLOPES:
        call = f"{name}(x, 0.5*x^2 + 0.3)" if name in ("min", "max") else f"{name}(x)"
        text = f"x*{call}" if name.isidentifier() else f"(x + 2) {name} x"
        program = Compiler(Scope(), {}, ["x"], lambda tree: tree.text).program(parse(text))
        x = np.random.default_rng(0).uniform(0.1, 0.9, 20)
        above, below = (program.tangent([x + step], x).value for step in (1e-6, -1e-6))
        assert program.tangent([x], x).slopes[0] == pytest.approx((above - below) / 2e-6, abs=1e-6), text


def test_a_signal_stands_for_its_operating_value_in_the_other_sections():
    spec = pdeloop.loads(PIPE).with_(loop={"u_min": "0 - command", "u_max": "1 - command"})
    assert np.ravel([spec.loop.u_min, spec.loop.u_max]) == pytest.approx([-OPENING, 1 - OPENING])


def test_a_linear_form_by_hand_is_used_and_held_against_its_law():
    spec = pdeloop.loads(PIPE)
    right = spec.with_(plant={"linearised": {"boundary": ["", VALVE], "source": [0, "-0.2*q"]}})
    assert right.linearisation.warnings == ()
    assert right.plant.frequency_response(S) == pytest.approx(spec.plant.frequency_response(S), rel=1e-9)
    wrong = spec.with_(
        plant={"linearised": {"ode": ["-opening' = opening - 2*command"], "source": [0, "-q"]}}
    )
    ode, source = wrong.linearisation.warnings
    assert ode.endswith("opening has -1 where the law gives -2")
    assert source.endswith("q has -1 where the law gives -0.2")
    assert wrong.plant.boundary.F.item() == pytest.approx(-1)
    step = {"faults": [{"kind": "disturbance", "value": -0.5}]}
    ours, true = (pdeloop.simulate(own, None, 2, scenario=step, snapshots=0).y for own in (wrong, spec))
    assert np.abs(ours - true).max() < 1e-3 * np.abs(true).max()


def test_a_corner_at_the_operating_point_is_told():
    text = PIPE.replace("= command -", "= min(command, 1) -").replace('"q(0)" = 0.25', "command = 1")
    (warning,) = pdeloop.loads(text).linearisation.warnings
    assert "has a corner or a jump at the operating point" in warning


@pytest.mark.parametrize("law", ["max(3*command - 0.3, 0)", "max(3*command, 0.3)", "abs(3*command - 0.3)/2"])
def test_a_corner_is_met_to_rounding(law):
    """3*0.1 is not 0.3."""
    text = PIPE.replace("= command -", f"= command + {law} -").replace('"q(0)" = 0.25', "command = 0.1")
    own = pdeloop.loads(text).linearisation
    assert "has a corner" in own.warnings[0]
    assert own.plant.boundary.B_u.item() == pytest.approx(2 if "abs" in law else 5)


@pytest.mark.parametrize(("law", "count"), [("sign(q)", 1), ("max(q, 0)", 1), ("q*abs(q)", 0)])
def test_a_corner_of_a_source_is_told(law, count):
    text = PIPE.replace("q*abs(q)", law).replace('"q(0)" = 0.25', "command = 0")
    warnings = pdeloop.loads(text).linearisation.warnings
    assert [own.startswith(f"plant.source: '-f*{law}' has a corner") for own in warnings] == [True] * count


def test_an_input_without_a_slope_is_told_until_it_is_given_one():
    text = PIPE.replace("= command -", "= min(command, 1) -").replace('"q(0)" = 0.25', "command = 2")
    spec = pdeloop.loads(text)
    assert spec.linearisation.warnings[0].startswith("The input command has no effect")
    by_hand = spec.with_(plant={"linearised": {"ode": ["0.5*opening' = command - opening"]}})
    assert not any("no effect" in warning for warning in by_hand.linearisation.warnings)


def test_a_measurement_may_be_named_as_the_variable_that_it_reads():
    text = PIPE.replace("pressure [Pa]", "p [Pa]").replace('"q(0)" = 0.25', f"p = {PRESSURE}")
    assert pdeloop.loads(text).operating_point["u"]["command"] == pytest.approx(OPENING, rel=1e-8)


def test_a_dead_band_is_crossed_in_the_search():
    spec = changed("= command -", "= max(command - 5e3, 0) + min(command + 5e3, 0) -")
    assert spec.operating_point["u"]["command"] == pytest.approx(5e3 + OPENING, rel=1e-10)


def test_the_verdict_is_for_the_linear_plant_and_linear_models_refuse(tmp_path):
    spec = pdeloop.loads(PIPE).with_(controller={"kp": -1e-8}, loop={"rate_hz": 50})
    compensator = pdeloop.discretise(spec)
    assert "This verdict is for the linear plant" in compensator.verdict["reason"]
    assert compensator.notes["operating_point"] == spec.operating_point
    with pytest.raises(PlantError, match="the matched model is linear, and this plant is not"):
        spec.with_(emulator={"model": "matched"})
    with pytest.raises(PlantError, match="an exported plant is linear, and this plant is not"):
        ingredients(pdeloop.Target(spec), "plant")
    linear = spec.with_(emulator={"model": "matched", "linear": True, "xi0": [0.1]})
    assert pdeloop.simulate(linear, None, 0.1, snapshots=0).model == "matched"


DOUBLING = "\n".join(f'"a{k}(x)" = "a{k + 1}(x) + a{k + 1}(x)"' for k in range(40)) + '\n"a40(x)" = "x"'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('[operating_point]\n"q(0)" = 0.25', "", r"plant.source: .*give the file an \[operating_point\]"),
        ('"q(0)" = 0.25', "", "does not fix one steady state.*give 1 more"),
        ('"q(0)" = 0.25', '"q(0)" = 0.25\nopening = 0.5', "opening is given as 0.5, but .* make it 0.9"),
        ('"q(0)" = 0.25', '"q(0)" = 5', "no steady state was found.*valve"),
        ('"q(0)" = 0.25', "q = 0.25", "q needs a position"),
        ('"q(0)" = 0.25', "comand = 1", "did you mean 'command'"),
        ('"q(0)" = 0.25', "f = 1", "is not a signal"),
        ('"q(0)" = 0.25', 'command = "z"', "depends on z"),
        ('"q(0)" = 0.25', "command = 1\nguess = { r = 1 }", "guess.r: is not a signal"),
        ("= command -", "= command + sqrt(abs(opening')) -", "no finite slope.*linearised"),
        ('"p(0) = 2e6", ', "", "boundary: has 1 equation"),
        ("-f*q*abs(q)", "-f*q*command", "source: .*cannot read command"),
        ('source = [0, "-f*q*abs(q)"]', 'A = [[0, 0], [0, "-f*abs(q)"]]', "plant.A: .*signal q.*`source`"),
        ("-7.2e9", '"-3600*p"', "plant.Lambda: .*signal p; wave speeds stay constant"),
        ("-f*q*abs(q)", "-f*q(0)", "with no position"),
        ('[0, "-f*q*abs(q)"]', '"-f*q"', "source: .*give a list of 2"),
        ("valve(p(length))", "valve(p(length), 1)", "valve takes 1 value"),
        ("valve(p(length))", "valv(p(length))", "did you mean 'valve'"),
        ("valve(p(length))", "k(p(length))", r"write k\*"),
        ("sqrt(drop)", "valve(drop)", "depends on itself"),
        ('"valve(drop)" =', '"k(drop)" =', "names something else"),
        ('"valve(drop)" =', '"valve(2)" =', "is not a name with its arguments"),
        ('sqrt(drop)"', f'a0(drop)"\n{DOUBLING}', "over the limit of 1000 parts"),
        ("sqrt(drop)", "__import__(drop)", "is not a function"),
        ("[plant.laws]", '[plant.linearised]\node = ["", ""]\n[plant.laws]', "give one for each of the 1"),
        ("[plant.laws]", '[plant.linearised]\nsource = [0, "q^2"]\n[plant.laws]', "is not linear"),
        ("[plant.laws]", "[plant.linearised]\nA = 1\n[plant.laws]", "linearised.A: is not a known key"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals_name_their_cause(old, new, message):
    with pytest.raises(PlantError, match=message):
        changed(old, new)
