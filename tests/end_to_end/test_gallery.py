"""Each gallery plant against a formula written from its physics, and in closed loop."""

import json

import numpy as np
import pytest
from scipy.special import iv, kv

from hil.examples import gallery
from hil.simulation.closed_loop import simulate
from hil.targets import EXAMPLES
from offline_design.backstepping.gains.synthesis import design
from offline_design.methods import discretise
from offline_design.plant.response.transfer import Transfer
from offline_design.plantfile.reading import load
from runtime.errors import InputError


def load_flow(series, shunt, length, load, source=0):
    """The flow into a load per unit of source effort, through a uniform line: its two-port formula."""
    angle, impedance = np.sqrt(series * shunt) * length, series / np.sqrt(series * shunt)
    return 1 / ((load + source) * np.cosh(angle) + (impedance + load * source / impedance) * np.sinh(angle))


def drill_torsion(s, length, G, rho, J, drag, inertia, weakening, **_):
    return load_flow(s / (G * J), rho * J * (s + drag), length, 1 / (inertia * s - weakening))


def pneumatic_line(s, length, rho, bulk, area, viscosity, diameter, volume, **_):
    poiseuille = 128 * viscosity / (np.pi * diameter**4)
    return load_flow(s * rho / area + poiseuille, s * area / bulk, length, bulk / (s * volume))


def transmission_line(s, length, R, L, G, C, R_source, R_load, L_load, C_load):
    load = R_load + s * L_load + 1 / (s * C_load)
    return load * load_flow(R + s * L, G + s * C, length, load, R_source)


def heavy_rope(s, length, g, mu, mass, drag):
    """The velocity is a I0(r) + b K0(r), with r = 2 sqrt(s (s + drag) (z + mass/mu) / g)."""
    low, top = (2 * np.sqrt(s * (s + drag) * (z + mass / mu) / g) for z in (0, length))
    pull = g * mu * low / (2 * s)
    a, b = pull * kv(1, low) + mass * s * kv(0, low), pull * iv(1, low) - mass * s * iv(0, low)
    return mass * s * (a * iv(0, low) + b * kv(0, low)) / (a * iv(0, top) + b * kv(0, top))


def canal(s, length, g, width, H0, slope, manning, head, Q0, **_):
    """Saint-Venant's equations in area and discharge, linearised by differences: q is a sum of exp(r z)."""

    def friction(area, Q):
        return g * area * (slope - (manning * Q / area) ** 2 * ((width + 2 * area / width) / area) ** (4 / 3))

    area, V = width * H0, Q0 / (width * H0)
    by_area, by_flow = friction(area + 1e-20j, Q0).imag * 1e20, friction(area, Q0 + 1e-20j).imag * 1e20
    r = np.roots([(V**2 - g * H0) / s, 2 * V + by_area / s, s - by_flow])
    flow, level = np.exp(r * length), -r / (s * width) * np.exp(r * length)
    return level @ np.linalg.solve([[1, 1], flow - 1.5 * Q0 / head * level], [1, 0])


def input_impedance(series, shunt, length, load):
    """That of a uniform line which ends in the impedance `load`."""
    own, tangent = series / np.sqrt(series * shunt), np.tanh(np.sqrt(series * shunt) * length)
    return own * (load + own * tangent) / (own + load * tangent)


def top_drive(s, length, G, rho, J, drag, drive, inertia, weakening):
    string = input_impedance(rho * J * (s + drag), s / (G * J), length, inertia * s - weakening)
    return 1 / (drive * s + string)


def water_hammer(s, length, rho, bulk, young, diameter, wall, darcy, speed, lag, area, **_):
    compliance = area * (1 / bulk + diameter / (young * wall))
    main = input_impedance(rho / area * (s + darcy * speed / diameter), s * compliance, length, 0)
    return -main / (1 + lag * s)


def pipe_network(s, _, rho, c, friction, trunk_area, branch_area, p0, air, draw):
    def pipe(area, length, load):
        return input_impedance(rho / area * (s + friction), s * area / (rho * c**2), length, load)

    riser, spur = pipe(branch_area, 150, 1.4 * p0 / (air * s)), pipe(branch_area, 260, 2 * p0 / draw)
    return 1 / pipe(trunk_area, 400, riser * spur / (riser + spur))


EXACT = {f.__name__: f for f in (drill_torsion, heavy_rope, pneumatic_line, canal, transmission_line)}
UNCERTAIN = {f.__name__: f for f in (top_drive, water_hammer, pipe_network)}
GALLERY = EXACT | UNCERTAIN


@pytest.mark.parametrize("name", GALLERY)
def test_response_agrees_with_the_formula(name):
    spec = load(EXAMPLES / f"{name}.toml")
    s = (0.02 + 1j * np.geomspace(0.05, 30, 12)) / spec.plant.transit_times.max()
    expected = [GALLERY[name](point, spec.plant.length, **spec.parameters) for point in s]
    found = Transfer(spec.plant, tolerance=1e-9)(s)[1][:, 0, 0]
    print(name, np.abs(found / expected - 1).max())
    np.testing.assert_allclose(found, expected, rtol=2e-8)


@pytest.mark.parametrize("name", EXACT)
def test_the_loop_is_stable_and_beats_open_loop(name):
    spec = load(EXAMPLES / f"{name}.toml")
    gains = design(spec)
    compensator = discretise(spec, gains)
    assert gains.certificate.residual < 1e-6
    assert (compensator.verdict["verdict"], spec.emulator.model) == ("stable", "independent")
    duration = 6 * spec.plant.transit_times.sum()
    runs = [simulate(spec, c, duration, snapshots=0) for c in (compensator, None)]
    closed, opened = (run.norm[run.t > duration * 5 / 6].max() / run.norm[0] for run in runs)
    print(name, gains.certificate.residual, duration, closed, opened, closed / opened)
    assert closed < opened / 20


@pytest.mark.parametrize("name", UNCERTAIN)
def test_a_tuned_loop_beats_open_loop_on_the_worst_plant_of_its_set(name):
    compensator = discretise(spec := load(EXAMPLES / f"{name}.toml"))
    assert (compensator.notes["method"], compensator.verdict["verdict"]) == ("robust", "stable")
    worst, duration = compensator.verdict["uncertainty"]["worst"], 20 * spec.plant.round_trip
    errors = {"speed": worst["wave_speed"], "gain": worst["gain"], "delay": worst["delay_s"]}
    runs = [
        simulate(spec, c, duration, snapshots=0, parameters=worst["parameters"], **errors)
        for c in (compensator, None)
    ]
    closed, opened = (run.norm[run.t > duration * 0.95].max() for run in runs)
    print(name, closed / opened)
    assert closed < opened / 3


def test_new_copies_an_example_and_overwrites_nothing(cli, tmp_path):
    assert GALLERY.keys() <= json.loads(cli("new", "--json").stdout)["examples"].keys()
    assert json.loads(cli("new", "canal", "-o", "reach", "--json").stdout)["path"] == "reach.toml"
    copy = tmp_path / "reach.toml"
    assert (load(copy).name, load(copy).signals.u[0].unit) == ("reach", "m^3/s")
    assert "Saint-Venant" in copy.read_text()
    again = cli("new", "heavy_rope", "-o", "reach.toml")
    assert (again.returncode, "exists already" in again.stderr) == (2, True)
    assert "Saint-Venant" in copy.read_text()
    with pytest.raises(InputError, match="did you mean 'canal'"):
        gallery.copy("cannal", tmp_path)
    assert gallery.copy("canal", tmp_path).read_text() == (EXAMPLES / "canal.toml").read_text()
