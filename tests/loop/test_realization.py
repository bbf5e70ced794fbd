import control as ct
import numpy as np
import pytest

from control_decentral._loop.lft import Blocks, Delay
from control_decentral._loop.realization import closed_ports, pade_approximant


@pytest.mark.parametrize("order", [1, 2, 5])
def test_the_approximant_is_pythons_own(order):
    assert ct.ss(*pade_approximant(order))(2j) == pytest.approx(ct.tf(*ct.pade(1, order))(2j))


@pytest.mark.parametrize("delays", [(), (Delay(1.0), Delay(2.0, 0.5, 1))])
def test_closed_ports_have_the_response_of_the_blocks(delays):
    rng, blocks, z = np.random.default_rng(0), Blocks(2, np.array([0, 1, 0]), delays), 0.4j
    n = 2 + blocks.size
    A, B, C, D = (0.3 * rng.normal(size=shape) for shape in ((n, n), (n, 2), (3, n), (3, 2)))
    points = rng.uniform(-1, 1, (4, 2))
    for point, *matrices in zip(points, *closed_ports(A, B, C, D, blocks, points, 7), strict=True):
        gains = np.r_[1 / z, 1 / z, point[blocks.owners], np.exp(-z * blocks.times(point))]
        assert np.allclose(ct.ss(*matrices)(z), D + C @ np.linalg.solve(np.diag(1 / gains) - A, B))
