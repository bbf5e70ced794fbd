"""The entries of a model that move. A large model has few of them, and only those are stored and studied."""

from timeit import repeat

import numpy as np

from .._base.arrays import Array
from .._base.budget import reserve_time
from .probing import BlackBox, Ranges

#: Rows up to this length are kept whole.
_SHORT_ROW = 2000
#: The random probes that show which entries of a longer row move.
_FIRST_PROBES = 8
#: Past this many corners, the model is timed before they are visited.
_QUICK_CORNERS = 1000
#: The bytes of rows that are kept, so that a point which comes up again costs no call.
_CACHE_BYTES = 2**25


class EntryMovedError(Exception):
    """An entry that seemed fixed has moved at `point`."""

    def __init__(self, point: Array) -> None:
        self.point = point


class Moving(Ranges):
    """A model whose rows hold only the `entries` that move at a few probes, which include `seen`."""

    def __init__(self, model: BlackBox, seen: Array, everything: bool) -> None:
        super().__init__(model.ranges)
        if (corners := 2 ** int(model.free.sum())) > _QUICK_CORNERS:
            reserve_time(corners * min(repeat(lambda: model.rows(model.low), repeat=3, number=1)))
        self._model, self._fixed = model, model.nominal
        self.entries = np.ones(len(model.nominal), dtype=bool)
        if len(model.nominal) > _SHORT_ROW and not everything:
            probes = np.vstack([model.high, model.draw(np.random.default_rng(1), _FIRST_PROBES), seen])
            self._fixed = model.rows(model.low)
            self.entries[1:] = False  # one stays, so that a row is never empty
            for point in probes:
                self.entries |= model.rows(point) != self._fixed
        self.nominal, self.origin = model.nominal[self.entries], model.origin[self.entries]
        self.derived, self.undeclared, self.pause = model.derived, model.undeclared, model.pause
        self._cache: dict[tuple[float, ...], Array] = {}

    def rows(self, points: Array) -> Array:
        """Evaluate the model at points shaped (..., parameters)."""
        rows = [self._row(tuple(point.tolist())) for point in points.reshape(-1, len(self.names))]
        return np.reshape(rows, (*points.shape[:-1], len(self.nominal)))

    def whole(self, rows: Array, fixed: Array | None = None) -> Array:
        """Return rows with the other entries put back, as the model has them or from `fixed`."""
        whole = np.tile(self._fixed if fixed is None else fixed, (len(rows), 1))
        whole[:, self.entries] = rows
        return whole

    def _row(self, point: tuple[float, ...]) -> Array:
        if point in self._cache:
            return self._cache[point]
        whole = self._model.row(point)
        if ((whole != self._fixed) & ~self.entries).any():
            raise EntryMovedError(np.array(point))
        row = whole[self.entries]
        if len(self._cache) * row.nbytes < _CACHE_BYTES:
            self._cache[point] = row
        return row
