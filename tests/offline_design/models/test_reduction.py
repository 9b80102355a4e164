"""What a plant gives python-control, against closed forms and the exact response."""

import control
import numpy as np
import pytest

import pdeloop
from tests.support.networks import TEE, network_text, nodal_response

TEE_KEYS = (TEE, {"a": (0.3, 0), "c": (0.1, 0.05), "d": (0.5, 0)}, "a", ["b", "c"])


def error(spec, model, top):
    s = 1j * np.linspace(0.003, 1, 300) * top
    exact, reduced = spec.plant.frequency_response(s), model(s, squeeze=False).transpose(2, 0, 1)
    return (np.linalg.norm(exact - reduced, 2, axis=(1, 2)) / np.linalg.norm(exact, 2, axis=(1, 2))).max()


def default_bandwidth(plant, order):
    return np.pi / 2 * (order - plant.n_xi) / plant.transit_times.sum()


def test_the_response_data_of_a_network_is_that_of_nodal_analysis():
    spec, omega = pdeloop.loads(network_text(*TEE_KEYS)), np.array([0.1, 2, 30])
    for data in (spec.to_frd(omega[::-1]), spec.plant.to_frd(omega)):
        assert isinstance(data, control.FrequencyResponseData)
        assert data.frdata.transpose(2, 0, 1) == pytest.approx(
            nodal_response(*TEE_KEYS, 1j * omega), rel=1e-9
        )
        assert data.input_labels == ["u"]
        assert data.output_labels == [signal.name.replace(".", "_") for signal in spec.signals.y]
    assert spec.plant.signals == spec.signals


@pytest.mark.parametrize("omega", [[], [1j], [np.nan], "fast"])
def test_frequencies_must_be_real(omega):
    with pytest.raises(pdeloop.PlantError, match="omega: give"):
        pdeloop.Plant(Lambda=[1, -1], Q0=0.5, Q1=1).to_frd(omega)


@pytest.mark.parametrize(
    ("name", "bound"),
    {
        "pneumatic_line": 0.01,
        "transmission_line": 0.01,
        "drill_string": 0.01,
        "coupled4": 0.02,
        "tee": 0.1,
    }.items(),
)
def test_the_reduced_model_follows_the_exact_response_and_keeps_its_unstable_poles(name, bound):
    spec = pdeloop.loads(network_text(*TEE_KEYS)) if name == "tee" else pdeloop.Target(name).spec
    model, unstable = pdeloop.reduced_model(spec, 24), pdeloop.analyse(spec).open_loop_unstable_poles
    assert (model.nstates, model.dt) == (24, 0)
    assert model.input_labels == [signal.name for signal in spec.signals.u]
    assert error(spec, model, default_bandwidth(spec.plant, 24)) < bound
    kept = model.poles()[model.poles().real > 0]
    assert len(kept) == len(unstable)
    assert all(np.abs(kept - pole).min() < 1e-6 * abs(pole) for pole in unstable)


def test_a_narrower_band_is_followed_more_closely():
    spec = pdeloop.Target("heavy_rope").spec
    top = default_bandwidth(spec.plant, 12) / 4
    narrow, wide = (pdeloop.reduced_model(spec, 12, bandwidth=band) for band in (top, None))
    assert error(spec, narrow, top) < 0.1 * error(spec, wide, top)


def test_the_steady_gain_is_exact():
    model = pdeloop.reduced_model(pdeloop.Plant(Lambda=[1, -1], Q0=0.5, Q1=1), 3)
    assert model.dcgain() == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "order", "keys", "message"),
    [
        ("drill_string", 3, {}, "at least 4 poles that do not decay"),
        ("paper", 100, {}, "infinitely many unstable poles"),
        ("canal", 2.5, {}, "whole number"),
        ("canal", 10**6, {}, "from 1 to 100"),
        ("canal", 4, {"bandwidth": np.nan}, "above zero"),
    ],
)
def test_what_cannot_be_reduced_is_refused(name, order, keys, message):
    with pytest.raises(pdeloop.PlantError, match=message):
        pdeloop.reduced_model(pdeloop.Target(name).spec, order, **keys)
