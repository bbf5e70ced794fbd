"""The proof of a variance by an integral as plain data."""

import numpy as np

from ..._base.arrays import Array
from ..._check.integral.bound import Partition, Piece
from ..._check.integral_proof import Band, Integral, IntegralProof
from ..._loop.condition import Condition
from ..._loop.loops import LoopSet
from .arrays import Data, expect, load_array, load_indices
from .frequency import dump_tiling, load_tiling


def dump_integrals(proof: IntegralProof) -> Data:
    """Return the integral of each part."""
    return {"integrals": [*map(_dump_integral, proof.integrals)]}


def load_integrals(data: Data, condition: Condition, loops: LoopSet) -> IntegralProof:
    """Undo `dump_integrals`. Whether its parts fit together is for the check to say."""
    return IntegralProof(condition, tuple(map(_load_integral, data["integrals"])))


def _dump_integral(integral: Integral) -> Data:
    """The pieces' panels are stored end to end, and so are the leaves' pieces."""
    halvings, pieces, leaves, bound = integral.partition
    cells, ends, discs = zip(*pieces, strict=True)
    return {
        "stability": dump_tiling(integral.stability),
        "bands": [[float(end), float(limit), dump_tiling(tiling)] for end, limit, tiling in integral.bands],
        "bound": float(bound),
        "halvings": halvings,
        "cells": np.array(cells),
        "panel_counts": np.array([*map(len, discs)]),
        "ends": np.vstack(ends),
        "discs": np.concatenate(discs).astype(np.int32),
        "piece_counts": np.array([*map(len, leaves)]),
        "leaves": np.concatenate(leaves).astype(np.int32),
    }


def _load_integral(data: Data) -> Integral:
    ends = load_array(data["ends"], None, 2, finite=False)
    discs = load_array(data["discs"], len(ends), dtype=np.integer)
    cells = load_indices(data["cells"], np.inf).tolist()
    pieces = zip(cells, _runs(ends, data["panel_counts"]), _runs(discs, data["panel_counts"]), strict=True)
    partition = Partition(
        load_array(data["halvings"], None, 2, dtype=np.integer),
        tuple(Piece(*each) for each in pieces),
        tuple(_runs(load_indices(data["leaves"], len(cells)), data["piece_counts"])),
        float(data["bound"]),
    )
    bands = tuple(Band(float(end), float(limit), load_tiling(tiling)) for end, limit, tiling in data["bands"])
    return Integral(load_tiling(data["stability"]), bands, partition)


def _runs(rows: Array, counts: Array) -> list[Array]:
    expect(load_indices(counts, len(rows) + 1).sum() == len(rows), "counts that add up")
    return np.split(rows, np.cumsum(counts)[:-1])
