"""Cliques cover their pattern, and those that cannot fit are never built."""

import numpy as np
import pytest
from scipy import sparse

from control_decentral._base.memory import TooLargeError
from control_decentral._lmi import chordal, cliques
from control_decentral._lmi.inequalities import Lmi
from control_decentral.conic import Settings
from control_decentral.operators._packing import Packing


@pytest.mark.parametrize("largest", [5, 300])
@pytest.mark.parametrize("seed", range(3))
def test_each_entry_has_its_own_slot(seed, largest, monkeypatch):
    monkeypatch.setattr(cliques, "LARGEST", largest)
    half = sparse.random_array((80, 80), density=0.03, random_state=seed) + sparse.eye_array(80)
    rows, columns = (half + half.T).nonzero()
    tree = cliques.Cliques(half)
    slots = tree.slots(rows, columns)
    assert len(set(slots)) == len(rows) and slots.min() >= 0 and slots.max() < tree.total
    assert (tree.sizes.tolist() == [80]) == (largest == 5)


def test_cliques_that_exceed_the_memory_limit_are_refused_before_they_are_built(monkeypatch):
    monkeypatch.delattr(cliques.Cliques, "overlaps")
    n = 600
    identity = sparse.eye_array(n, format="csr")
    band = sparse.csr_array(sum(sparse.eye_array(n, k=k) for k in range(6)))
    conditions = [([Lmi([(band, identity)], -identity, None)], 0)]
    with pytest.raises(TooLargeError, match=r"cliques of up to.*memory_limit"):
        chordal.split_over_cliques(conditions, Packing.of_pattern(np.eye(n)), Settings(memory_limit=1e6))
