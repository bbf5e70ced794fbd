"""Places a graph's nodes in the plane, so that distances there follow the numbers of edges between them.

It starts from pivot MDS (Brandes and Pich), and lowers the stress of the distances to pivots and neighbours.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from ..._base.arrays import Array, Matrix

#: Distances are measured from this many nodes, and the stress is lowered in this many sweeps.
PIVOTS, SWEEPS = 50, 60
#: A chain of more nodes than this is folded into rows.
STRAIGHT = 12
#: Nodes that share a neighbour are kept apart, unless it has more neighbours than this.
CROWDED = 30


def placed(edges: Matrix) -> Array:
    """Return positions shaped (nodes, 2) for a symmetric sparse pattern. They are the same every time."""
    count, degrees = edges.shape[0], np.diff(edges.indptr)
    graph = sparse.csr_array(
        (np.ones(edges.nnz), edges.indices.astype(np.int32), edges.indptr.astype(np.int32)), edges.shape
    )
    if not graph.nnz:
        return _folded(np.arange(count))
    if degrees.max() <= 2 and degrees.min() == 1 and connected_components(graph)[0] == 1:
        return _folded(dijkstra(graph, indices=degrees.argmin()).astype(int))
    pivots, distances = _pivots(graph)
    squares = distances**2 - (distances**2).mean(axis=0)
    points = np.linalg.svd(squares - squares.mean(axis=1)[:, None], full_matrices=False)[0][:, :2] @ [1, 1j]
    points *= distances.max() / abs(points).max() / 2
    points += np.random.default_rng(0).normal(0, 0.1, (count, 2)) @ [1, 1j]
    points = _relaxed(points, graph, pivots, distances)
    return np.column_stack([points.real, points.imag])


def _folded(ranks: Array) -> Array:
    """Lay nodes along a line that turns back at the end of each row."""
    width = len(ranks) if len(ranks) <= STRAIGHT else int(np.ceil(np.sqrt(1.3 * len(ranks))))
    row, column = np.divmod(ranks, width)
    return np.column_stack([np.where(row % 2, width - 1 - column, column), -row]).astype(float)


def _pivots(graph: Matrix) -> tuple[Array, Array]:
    """Return nodes that lie far apart, and every node's distances to them, (nodes, pivots)."""
    pivots, columns, nearest = [], [], np.full(graph.shape[0], np.inf)
    for _ in range(min(PIVOTS, graph.shape[0])):
        pivots.append(nearest.argmax())
        columns.append(dijkstra(graph, indices=pivots[-1]))
        nearest = np.minimum(nearest, columns[-1])
    distances = np.column_stack(columns)
    # Separate parts are drawn a little further apart than any connected nodes.
    return np.array(pivots), np.minimum(distances, distances[distances < np.inf].max() + 1)


def _relaxed(points: Array, graph: Matrix, pivots: Array, distances: Array) -> Array:
    """Move each point, a complex number, to the weighted mean of where the others would have it."""
    count = len(points)
    through = graph @ sparse.diags_array(1.0 * (np.diff(graph.indptr) <= CROWDED)) @ graph
    near = sparse.csr_array(2 * (through > 0)).maximum(3 * graph).tocoo()
    node = np.r_[near.row, np.repeat(np.arange(count), len(pivots))]
    other = np.r_[near.col, np.tile(pivots, count)]
    lengths = np.r_[4 - near.data, distances.ravel()]
    # A pivot stands for its share of the nodes.
    shares = np.r_[np.ones(near.nnz), np.minimum(count / len(pivots), distances.ravel())]
    node, other, lengths, shares = (each[node != other] for each in (node, other, lengths, shares))
    weights = shares / lengths**2
    weights /= np.bincount(node, weights)[node]
    mean = sparse.csr_array((weights + 0j, (node, np.arange(len(node)))), (count, len(node)))
    for _ in range(SWEEPS):
        anchors = points[other]
        away = points[node] - anchors
        points = mean @ (anchors + away * (lengths / (abs(away) + 1e-12)))
    return points
