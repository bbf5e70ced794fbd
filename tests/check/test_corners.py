"""The pass over a box's corners, against the eigenvalues at every one of them."""

import numpy as np
import pytest
from generated import both_time_bases, feasible, few, seeds
from hypothesis import given

from control_decentral._check.corners import FEW_CORNERS
from control_decentral._check.proof import Proof
from control_decentral._check.verify import Verified, verify
from control_decentral._loop.condition import cost_condition


def least_multiples(case):
    """For each corner, by its index, the least s for which s I proves the known gain's cost."""
    count, identity = len(case.moves), np.eye(len(case.A))
    theta = (np.arange(2**count)[:, None] >> np.arange(count) & 1) * 2 - 1
    A, B1, B2 = case.split(case.nominal + np.tensordot(theta, case.moves, 1))
    A = A - B2 @ case.known
    decrease = identity - A @ A.mT if case.dt else -A - A.mT
    return np.linalg.eigvalsh(B1.mT @ np.linalg.solve(decrease, B1))[:, -1]


@both_time_bases
@pytest.mark.parametrize("parameters", [3, FEW_CORNERS.bit_length(), 14])
@few
@given(seeds)
def test_a_proof_that_fails_at_one_corner_alone_is_caught_there(discrete, parameters, seed):
    case = feasible(seed, discrete, moves=parameters)
    loops, needed = case.loops(), least_multiples(case)
    second, first = np.sort(needed)[-2:]

    def check(multiple):
        proof = Proof(cost_condition(discrete), multiple * np.eye(len(case.A)))
        return verify(loops, [proof])

    assert isinstance(check(first * (1 + 1e-8)), Verified)
    assert check((first + second) / 2)[1].tolist() == [needed.argmax()]
    failed = check(np.median(needed))[1]
    assert len(failed) and (needed[failed] > np.median(needed)).all()
