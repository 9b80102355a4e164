import functools

import pytest

from offline_design import design, discretise, loads
from runtime.errors import InputError

SPEC = loads("""
[plant]
Lambda = [1, -1]
Q0 = 0.5
Q1 = 0.5
F = 0.1
B = 1
C2 = 1
[design]
controller_poles = [-1]
observer_poles = [-2]
""")


@functools.cache
def gains():
    return design(SPEC)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plant": {"F": None, "B": None, "C2": None}, "design": None}, "plant: is not the one"),
        ({"plant": {"length": 2}}, "plant: is not the one"),
        ({"plant": {"Q1": 0.51}}, "plant: is not the one"),
        ({"plant": {"A": [[0, 0.01], [0, 0]]}}, "plant: is not the one"),
        ({"design": {"controller_poles": [-1.1]}}, "other poles of F - B K"),
        ({"design": {"observer_poles": None, "observer_Q": 1}}, "other poles of F - L_xi C_xi"),
        ({"controller": {"kp": 1}, "design": None}, "takes the place of the gains"),
    ],
)
def test_the_gains_of_another_spec_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        discretise(SPEC.with_(**changes), gains())


def test_gains_serve_another_loop():
    spec = SPEC.with_(loop={"rate_hz": 20.3, "states": 9}, design={"tolerance": 1e-8})
    assert discretise(spec, gains()).n_states == 9
