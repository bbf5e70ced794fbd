"""Which route a call takes, as docs/architecture.md tells it."""

import control as ct
import numpy as np
import pytest

import control_decentral as cd
from control_decentral._base.wrapper import unwrapped
from control_decentral._design.routes import Route

CARTS, LOCAL = ct.ss([[1, 0.5], [0.5, 2]], np.eye(2), np.eye(2), 0), np.eye(2)
MANY = cd.Box(A=0.005 * np.random.default_rng(0).normal(size=(11, 2, 2)))
MODEL = cd.ss([[cd.Uncertain("a", 1, percent=10), 0.5], [0.5, 2]], np.eye(2), np.eye(2), 0)


@pytest.mark.parametrize(
    "sys, structure, options, route",
    [
        (CARTS, LOCAL, {}, Route.CONVEX),
        (CARTS, LOCAL, {"refine": True}, Route.CONVEX_THEN_SEARCH),
        (CARTS, np.ones((2, 2)), {"refine": True}, Route.CONVEX),
        (CARTS, LOCAL, {"dynamics": cd.PI()}, Route.SEARCH),
        (
            CARTS,
            LOCAL,
            {"refine": True, "uncertainty": MANY, "lyapunov": "parameter-dependent"},
            Route.SEARCH,
        ),
        (MODEL, LOCAL, {}, Route.SEARCH),
    ],
)
def test_a_result_records_its_route(sys, structure, options, route):
    K = cd.decentralized_h2(sys, structure, Q=1, R=1, **options)
    assert unwrapped(K).route is route and ("Local descent" in K.summary()) == (route is not Route.CONVEX)


def test_a_large_sparse_plant_is_sketched():
    grid = cd.plants.power_grid(100)
    K = cd.decentralized_h2(grid.sys, grid.structure, Q=1, R=1, refine=True)
    assert unwrapped(K).route is Route.SKETCHED_SEARCH
    assert not any("dense matrices" in note for note in unwrapped(K).notes)
