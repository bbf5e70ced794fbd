"""The proof by frequency intervals as plain data."""

import numpy as np

from ..._check.frequency.inequality import Scalings
from ..._check.frequency.proof import FrequencyProof
from ..._check.frequency.tiling import Tiling
from ..._loop.condition import Condition
from ..._loop.loops import LoopSet
from .arrays import Data, load_array


def dump_frequency(proof: FrequencyProof) -> Data:
    """Return the tilings."""
    return {"tilings": [*map(dump_tiling, proof.tilings)]}


def load_frequency(data: Data, condition: Condition, loops: LoopSet) -> FrequencyProof:
    """Undo `dump_frequency`."""
    return FrequencyProof(condition, tuple(map(load_tiling, data["tilings"])))


def dump_tiling(tiling: Tiling) -> Data:
    """Return the boxes and their scalings."""
    edges, axes, cuts, groups, (L, G) = tiling
    return {"edges": edges, "axes": axes, "cuts": cuts, "groups": groups, "L": L, "G": G}


def load_tiling(data: Data) -> Tiling:
    """Undo `dump_tiling`. Whether its parts fit together is for the check to say."""
    L = load_array(data["L"], None, None, dtype=np.complex128)
    return Tiling(
        load_array(data["edges"], None, finite=False),
        load_array(data["axes"], None, dtype=np.integer),
        load_array(data["cuts"], None),
        load_array(data["groups"], None, dtype=np.integer),
        Scalings(L, load_array(data["G"], *L.shape, dtype=np.complex128)),
    )
