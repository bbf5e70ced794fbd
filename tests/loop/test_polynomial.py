"""Boxes, polytopes and patches as LFTs."""

import control as ct
import numpy as np
import pytest
from generated import described
from ported import response_of

import control_decentral as cd
from control_decentral._loop.feedback import Feedback
from control_decentral._loop.loops import LoopSet
from control_decentral._loop.polynomial import piece_lfts

GAIN = np.array([[0.2, 0.3]])


def oscillator(stiffness=1.0, mass=1.0, dt=0):
    """Its position is in units of 1e-6."""
    A = np.array([[0, 1e6], [-1e-6 * stiffness / mass, -0.1 / mass]])
    return ct.ss(A, [[0, 0], [1, 1 / mass]], [[1e-6, 0], [0, 0]], [[0, 0], [0, 1]], dt)


def plants_of(uncertainty, plant=None, **options):
    return described(plant or oscillator(), [[1, 1]], uncertainty, ncon=1, **options).task.plants


def pieces_of(*arguments, **options):
    return piece_lfts(LoopSet(plants_of(*arguments, **options), Feedback.static(GAIN * [1e-6, 1])))


def closed(A, B, dt=0):
    gain = GAIN * [1e-6, 1]
    return ct.ss(A - B[:, 1:] @ gain, B[:, :1], np.vstack([[1e-6, 0], -gain]), 0, dt)(
        np.exp(0.7j) if dt else 0.7j
    )


@pytest.mark.parametrize("count", [2, 3, 5])
@pytest.mark.parametrize("dt", [0, 1])
def test_a_polytope_is_covered_exactly(count, dt):
    rng = np.random.default_rng(count)
    vertices = [oscillator(*rng.uniform(0.5, 2, 2), dt) for _ in range(count)]
    ((lft, point),) = pieces_of(vertices, vertices[0])
    corners = {int(point(theta).argmax()) for theta in rng.choice([-1.0, 1], (100, count - 1))}
    assert corners == set(range(count)) and lft.blocks.size <= 2 * count
    for theta in rng.uniform(-1, 1, (3, count - 1)):
        A, B = (np.tensordot(point(theta), [getattr(each, name) for each in vertices], 1) for name in "AB")
        assert response_of(lft, theta, [0.7])[0] == pytest.approx(closed(A, B, dt), rel=1e-9)


def test_a_box_takes_one_port_for_each_rank():
    plant, u, v = oscillator(), np.array([[1e5], [0.3]]), np.array([[1e-7, 0.2]])
    directions = [u @ v, 0.01 * np.eye(2)]
    ((lft, point),) = pieces_of(cd.Box(directions))
    theta = np.array([0.3, -0.8])
    A = plant.A + np.tensordot(theta, directions, 1)
    assert list(lft.blocks.owners) == [0, 1, 1] and (point(theta) == theta).all()
    assert response_of(lft, theta, [0.7])[0] == pytest.approx(closed(A, plant.B), rel=1e-9)


def test_a_patch_is_followed():
    model = cd.Parameters(oscillator, {"stiffness": (0.5, 2), "mass": (0.8, 1.2)})
    patch = plants_of(model, constant=True).patches[0]
    lft, point = pieces_of(model, constant=True)[0]
    theta = np.array([-0.6, 0.9])
    plant = patch.at(point(theta)[None]).pick(0)
    assert response_of(lft, theta, [0.7])[0] == pytest.approx(
        closed(plant.A, np.c_[plant.B1, plant.B2]), rel=1e-9
    )
