"""The graph of the stations: which of them the plant couples, and which read each other's signals."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ..._base.arrays import Array, Matrix, to_sparse
from ..record import Record


class Network(NamedTuple):
    """Symmetric sparse patterns, (stations, stations), with nothing on the diagonal."""

    coupling: Matrix
    communication: Matrix


def network_of(record: Record) -> Network:
    """Return the graph of a design on its nominal plant.

    Each state belongs to the station whose controls reach it first. Two stations are coupled if the states or
    controls of one drive the states of the other. The outputs of a transfer function are coupled to all the
    controls that move them, and so are the stations that read those.
    """
    task, stations = record.task, record.architecture.stations
    A, B2, C2 = (abs(to_sparse(each)) for each in (task.plant.A, task.plant.B2, task.plant.C2))
    drives = B2 @ _membership([each.controls for each in stations], B2.shape[1]).T
    senses = _membership([each.reads for each in stations], C2.shape[0]) @ C2
    owns = _owned(A, drives)
    coupling, reading = owns @ A @ owns.T + owns @ drives, senses @ owns.T
    if task.layout.transfer:
        read = _membership([each.reads for each in stations], C2.shape[0])
        return Network(_edges(coupling + reading), _edges(read @ read.T))
    return Network(_edges(coupling), _edges(reading))


def _membership(members: list[Array], count: int) -> Matrix:
    """Return the pattern with one row for each list of indices."""
    starts = np.r_[0, np.cumsum([len(each) for each in members])]
    return sparse.csr_array((np.ones(starts[-1]), np.concatenate(members), starts), (len(members), count))


def _owned(A: Matrix, drives: Matrix) -> Matrix:
    """Return which station owns which state. A state that no control reaches goes to a neighbour's."""
    owners = np.where(drives.sum(axis=1) > 0, np.ravel(drives.argmax(axis=1)), -1)
    # scipy's searches take only 32-bit indices before version 1.15.
    flow = sparse.csr_array(A.T)
    flow = sparse.csr_array((flow.data, flow.indices.astype(np.int32), flow.indptr.astype(np.int32)), A.shape)
    for directed in (True, False):
        if len(known := np.flatnonzero(owners >= 0)):
            nearest = dijkstra(flow, directed, known, True, unweighted=True, min_only=True)[2]
            owners = np.where(nearest >= 0, owners[nearest.clip(0)], -1)
    states = np.flatnonzero(owners >= 0)
    return sparse.csr_array((np.ones(len(states)), (owners[states], states)), drives.shape[::-1])


def _edges(weights: Matrix) -> Matrix:
    upper = sparse.triu(weights + weights.T, 1, format="csr") > 0
    return sparse.csr_array(upper + upper.T)
