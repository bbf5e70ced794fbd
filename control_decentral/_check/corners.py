"""The exact pass over a range of vertices. In a box, one test may clear a whole face."""

import numpy as np

from .._base.arrays import Array
from .definite import definite
from .inequality import VertexInequality

#: Numbers in one batch of matrices, which should fit the processor's cache; and the most in one chunk.
PASS_BATCH, CHUNK = 100_000, 30_000_000
#: A pass has this many chunks at least, unless they would be smaller than a batch.
CHUNKS = 16
#: Faces are tested in boxes with more corners than this.
FEW_CORNERS = 512
#: A face that fails its test is split along this many parameters.
SPLIT = 2
#: The fraction of the diagonal that is set aside for rounding in the test of a face.
FACE_MARGIN = 1e-10
#: The pass over a chunk reports at most this many failures.
REPORTED = 64


class CornerPass:
    """Finds vertices at which an inequality fails. It pickles, so that other machines can run it."""

    def __init__(self, inequality: VertexInequality) -> None:
        self._inequality = inequality
        self._batch = 1 if inequality.sparse else max(1, PASS_BATCH // inequality.order**2)
        size = np.clip(min(inequality.count // CHUNKS, CHUNK // inequality.order**2), self._batch, None)
        size = 1 << (int(size) - 1).bit_length()
        #: Each chunk's first index. In a box, the chunks are faces.
        self.chunks = range(0, inequality.count, min(size, inequality.count))
        self._faces = _Faces.of(inequality) if inequality.count > FEW_CORNERS else None

    def __call__(self, start: int) -> Array:
        """Return vertices that fail in one chunk; none only if all of them pass."""
        # Warning filters are shared by all threads, so a worker must leave them alone.
        with np.errstate(all="ignore"):
            if self._faces:
                return self._faces.failures(start, self.chunks.step.bit_length() - 1, self._batch)
            stop, found = min(start + self.chunks.step, self.chunks.stop), []
            for first in range(start, stop, self._batch):
                indices = np.arange(first, min(first + self._batch, stop))
                linear, noise = self._inequality.parts(indices)
                found.append(indices[~definite(linear + noise)])
            return np.concatenate(found)


class _Faces:
    """Branch and bound. If S_k >= Z_k and S_k >= -Z_k, then Z - sum S_k is below every Z + sum theta_k Z_k.

    The parameters are sorted so that the high bits of a position are those that matter most.
    """

    def __init__(self, centre: Array, slopes: Array, bounds: Array, order: Array) -> None:
        self._order, self._shape = order, centre.shape
        self._slopes = np.ascontiguousarray(slopes[order].reshape(len(order), -1).T)
        #: Entry j is the centre, less the bounds of the j lowest parameters.
        self._floors = centre - np.cumsum(np.concatenate([0 * centre[None], bounds[order]]), axis=0)

    @classmethod
    def of(cls, inequality: VertexInequality) -> "_Faces | None":
        """Return the faces of a dense box, if bounds on its slopes can be verified."""
        if inequality.pencil is None or not definite(centre := inequality.centre())[0]:
            return None
        slopes, root = inequality.pencil[1:], np.linalg.cholesky(centre[0])
        inverse = np.linalg.inv(root)
        values, vectors = np.linalg.eigh(inverse @ slopes @ inverse.T)
        vectors = root @ vectors
        bounds = (vectors * abs(values)[:, None, :]) @ vectors.mT
        margin = FACE_MARGIN * np.diag((centre[0] + bounds.sum(axis=0)).diagonal())
        bounds = (bounds + bounds.mT) / 2 + margin
        if not definite(np.concatenate([bounds - slopes, bounds + slopes])).all():
            return None
        return cls(centre[0], slopes, bounds + margin, np.argsort(abs(values).max(axis=1)))

    def failures(self, start: int, free: int, batch: int) -> Array:
        """Search the face whose `free` lowest parameters vary, depth first."""
        bits, pending = np.arange(len(self._order)), [(np.array([start]), free)]
        while pending:
            positions, free = pending.pop()
            theta = (positions >> bits[free:, None] & 1) * 2.0 - 1
            matrices = (self._slopes[:, free:] @ theta).reshape(*self._shape, -1)
            matrices += self._floors[free][..., None]
            positions = positions[~definite(matrices.transpose(2, 0, 1))]
            if len(positions) and not free:
                return ((positions[:REPORTED, None] >> bits & 1) << self._order).sum(axis=1)
            step = min(SPLIT, free)
            children = (positions[:, None] + (np.arange(1 << step) << free - step)).ravel()
            pending += [
                (children[first : first + batch], free - step) for first in range(0, len(children), batch)
            ]
        return np.zeros(0, int)
