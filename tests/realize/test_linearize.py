import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_decentral._realize.linearize import Linearizer

UNITS = 10.0 ** np.arange(-9, 10, 3)


def linearized(model, x, u=(0,), **values):
    with np.errstate(all="ignore"):
        return Linearizer(model)(np.array(x, dtype=float), np.array(u, dtype=float), values, "p=1")


def scalar(function, unit, **options):
    return ct.nlsys(lambda t, x, u, p: unit * function(x / unit) + u, None, states=1, inputs=1, **options)


@pytest.mark.parametrize(
    "function, point, slope",
    [
        (np.sin, 0, 1),
        (np.sin, np.pi, -1),
        (lambda x: np.exp(x) - 1 + 0.3 * x, 0, 1.3),
        (lambda x: np.tanh(x) + x, 0, 2),
        (lambda x: np.clip(x, -1, 1) + x, 0, 2),
        (lambda x: x + (x > 1), 0, 1),
        (lambda x: x * abs(x), 0, 0),
        (lambda x: np.cos(x) - 1, 0, 0),
        (lambda x: x**1.5, 0, 0),
        (lambda x: 2 - np.sqrt(x), 4, -0.25),
        (lambda x: np.sin(x + 0.5) - np.sin(0.5), 1e-17, np.cos(0.5)),
    ],
)
def test_slopes_in_any_unit(function, point, slope):
    for unit in UNITS:
        linear = linearized(scalar(function, unit), [point * unit])
        assert_allclose(
            [linear.A, linear.B, linear.C, linear.D], np.reshape([slope, 1, 1, 0], (4, 1, 1)), 1e-8
        )


def test_steps_are_found_anew_when_a_parameter_changes_the_scale():
    linearize = Linearizer(ct.nlsys(lambda t, x, u, p: np.exp(x / p["w"]) - 1 + u, None, states=1, inputs=1))
    for width in 1, 1e-6, 1e6, 1.1:
        with np.errstate(all="ignore"):
            assert_allclose(linearize(np.zeros(1), np.zeros(1), {"w": width}, "").A, 1 / width, 1e-8)


def test_a_fine_time_step_keeps_its_digits():
    linear = linearized(scalar(lambda x: x + 1e-7 * (2 - np.sqrt(x)), 1, dt=True), [4])
    assert_allclose(linear.A - 1, -0.25e-7, 1e-4)


@pytest.mark.parametrize("function", [lambda x: x + np.sign(x), np.sqrt])
def test_a_model_without_a_derivative_is_refused(function):
    with pytest.raises(ValueError, match=r"no derivative with respect to 'x\[0\]'"):
        linearized(scalar(function, 1), [0])


@pytest.mark.parametrize("unit", UNITS)
def test_the_equilibrium_is_judged_in_any_unit(unit):
    with pytest.raises(ValueError, match="no equilibrium"):
        linearized(scalar(lambda x: np.exp(x) - 1.001, unit), [0])

    def swing(t, x, u, p):
        return [x[1], -unit * np.sin(x[0] / unit) + u[0]]

    pendulum = ct.nlsys(swing, None, states=2, inputs=1)
    assert_allclose(linearized(pendulum, [1e-11 * unit, 1e-12 * unit]).A, [[0, 1], [-1, 0]], 1e-8)
    with pytest.raises(ValueError, match="no equilibrium"):
        linearized(pendulum, [0, 1e-3 * unit])


def test_the_model_and_its_parts_are_left_as_they_were():
    names = {"states": 1, "inputs": "u", "outputs": "y"}
    part = ct.nlsys(lambda t, x, u, p: u - p["drag"] * np.sin(x), None, params={"drag": 1.0}, **names)
    inner = ct.interconnect([part], inputs="u", outputs="y")
    outer = ct.interconnect([inner, ct.ss(-1, 1, 1, 0, inputs="y", outputs="z")], inputs="u", outputs="z")
    systems = [outer, *outer.syslist, *outer.syslist[0].syslist]
    before = [repr(vars(system)) for system in systems]
    assert_allclose(linearized(outer, [0, 0], drag=3.0).A, [[-3, 0], [1, -1]], 1e-9)
    assert [repr(vars(system)) for system in systems] == before


def test_no_state_is_dropped(monkeypatch):
    monkeypatch.setitem(ct.config.defaults, "statesp.remove_useless_states", True)
    model = ct.nlsys(lambda t, x, u, p: [u[0] - x[0], 0], None, states=2, inputs=1)
    assert linearized(model, [0, 0]).A.shape == (2, 2)
