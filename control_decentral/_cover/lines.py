"""A model is probed along one parameter until it is resolved: a polynomial on each of a few pieces.

The piece that fits worst is halved first. A narrow resonance is found because its tails spoil the fit of the
piece that holds it, and spoil it the more the shorter that piece becomes.
"""

import heapq
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .axes import line_points, scales_for
from .gauge import Gauge
from .moving import Moving
from .polynomials import chebyshev, nodes, to_chebyshev

#: A piece is probed at the nodes of the first degree, and must be a polynomial of the second.
_PROBED, _FITTED = 16, 12
#: The misfit that is allowed, as a fraction of the spread: on the whole line, and at most on a short piece.
#: It grows as a piece shrinks, because the tails of a resonance do, while a kink fades.
_STRICT, _LENIENT = 1e-9, 1e-5
#: The pieces that a line may take, and the misfit that is accepted when they are used up.
_MOST_PIECES, _LAST_RESORT = 400, 1e-3
#: With this many pieces waiting, of which none has more than a tiny misfit, that misfit is noise.
_NOISY_PIECES = 12
#: The shortest piece, as a fraction of the line, and the most decades that a first piece spans.
_SHORTEST, _DECADES = 2.0**-40, 2
#: A feature whose pieces are shorter than this stands out from the trend around it.
_NARROW = 1 / 32
#: A jump is one step between probes that holds this share of an entry's movement on a piece.
_JUMP = 0.9
#: A jump below this share of the most that passes for noise is noise.
_FAINT = 0.03
#: A pole makes the model grow by this factor between a piece and one that is this much shorter.
_GROWTH, _ZOOM = 1.2, 2.0**-16

_NODES = nodes(_PROBED)
_MISFIT = chebyshev(_NODES, _PROBED)[:, _FITTED + 1 :] @ to_chebyshev(_PROBED)[_FITTED + 1 :]


class Line(NamedTuple):
    """Probes along parameter `k`, in rising order with both ends.

    `roughest` is the point where the model is furthest from smooth, and `roughness` grows as that feature
    narrows. `finest` is the share of the line that its shortest piece takes, or 1 if the first pieces
    sufficed. `jumps` says that the model is not continuous.
    """

    k: int
    points: Array
    rows: Array
    roughest: Array
    roughness: float
    finest: float
    jumps: bool


class _Piece(NamedTuple):
    """Ordered so that the piece with the largest misfit, as a share of the spread, comes first."""

    priority: float
    start: float
    end: float
    rows: Array
    misfit: Array


def resolve(model: Moving, gauge: Gauge, base: Array, k: int, pieces: int = 1) -> Line:
    """Probe the line through `base` along parameter k, from at least so many pieces on. Refuse a pole."""
    return _Resolver(model, gauge, base, k).run(pieces)


class _Resolver:
    """The work on one line. Places on it are shares from 0 to 1."""

    def __init__(self, model: Moving, gauge: Gauge, base: Array, k: int) -> None:
        self.model, self.gauge, self.base, self.k = model, gauge, base, k
        self.ends = float(model.low[k]), float(model.high[k])
        self.scale = scales_for(*self.ends)[-1]
        self.anchor = self.scale.shares(base[k, None], *self.ends)
        self.probes: dict[float, Array] = {}
        self.waiting: list[_Piece] = []
        self.roughest, self.roughness, self.finest, self.jumps = base, 0.0, 1.0, False
        self.focus: _Piece | None = None

    def run(self, pieces: int) -> Line:
        if self.scale.kind == "log":
            pieces = max(pieces, int(np.ceil(abs(np.log10(self.ends[1] / self.ends[0])) / _DECADES)))
        for index in range(pieces):
            self._examine(index / pieces, (index + 1) / pieces)
        while self.waiting and not self._only_noise_is_left():
            piece = heapq.heappop(self.waiting)
            if len(self.probes) > _MOST_PIECES * _PROBED:
                self._require_settled(piece)
                break
            self._split(piece)
        shares = np.array(sorted(self.probes))
        points, rows = self._points(shares), np.array([self.probes[share] for share in shares.tolist()])
        if self.focus is not None and self.finest < _NARROW:
            self.roughest = points[self._summit(self.focus, shares, rows)]
        return Line(self.k, points, rows, self.roughest, self.roughness, self.finest, self.jumps)

    def _summit(self, piece: _Piece, shares: Array, rows: Array) -> int:
        """Return the probe near a piece that stands out most from the chord across its surroundings."""
        reach = 4 * (piece.end - piece.start)
        near = np.flatnonzero((piece.start - reach <= shares) & (shares <= piece.end + reach))
        values = rows[near, (piece.misfit / self.gauge.unit).argmax()]
        chord = np.interp(shares[near], shares[near[[0, -1]]], values[[0, -1]])
        return int(near[abs(values - chord).argmax()])

    def _points(self, shares: Array) -> Array:
        return line_points(self.base, self.k, self.scale.values(shares, *self.ends))

    def _rows(self, shares: Array) -> Array:
        rows = self.model.rows(self._points(shares))
        self.probes.update(zip(shares.tolist(), rows, strict=True))
        self.gauge.see(rows)
        return rows

    def _examine(self, start: float, end: float) -> None:
        """Probe a piece, and let it wait if it is not resolved."""
        shares = _places(start, end)
        rows = self._rows(shares)
        misfit = abs(_MISFIT @ (rows - rows[0]))
        if start < self.anchor[0] < end:  # the base may have hit a feature that all nodes miss
            weights = chebyshev((self.anchor - start) / (end - start), _PROBED) @ to_chebyshev(_PROBED)
            surprise = abs(self.model.rows(self.base) - rows[0] - weights @ (rows - rows[0]))
            shares, misfit = np.r_[shares, self.anchor], np.vstack([misfit, surprise / 4])
            self.gauge.see(self.model.rows(self.base[None]))
        # Each stair is no feature of its own. The hull still has to hold every probe.
        misfit = np.maximum(misfit - 2 * self.gauge.steps, 0)
        size, worst = self.gauge.size_of(rows), misfit.max(axis=0)
        failed = worst > self.gauge.tolerance(size, min(_STRICT / (end - start), _LENIENT))
        # A misfit that passes may still point the way to a peak that lies off this line.
        telling = failed if failed.any() or self.finest < 1 else worst > self.gauge.floor(size)
        if not telling.any():
            return
        relative = (misfit[:, telling] / self.gauge.spread[telling]).max(axis=1)
        piece = _Piece(-relative.max(), start, end, rows, worst)
        if failed.any():
            heapq.heappush(self.waiting, piece)
            self.finest = min(self.finest, (end - start) / 2)
        # A smooth function's misfit falls with this power of the length, so the quotient is its own.
        roughness = relative.max() / (end - start) ** _FITTED
        if roughness > self.roughness:
            self.roughest, self.roughness, self.focus = (
                self._points(shares)[relative.argmax()],
                roughness,
                piece,
            )

    def _split(self, piece: _Piece) -> None:
        first, last = self._points(np.array([piece.start, piece.end]))[:, self.k]
        if piece.end - piece.start <= _SHORTEST or last - first <= _SHORTEST * abs(first):
            self._require_bounded(piece)
            self.jumps |= -piece.priority > _LAST_RESORT
            return
        middle = (piece.start + piece.end) / 2
        before, after = self._jump(piece) or (middle, middle)
        for start, end in (piece.start, before), (after, piece.end):
            if start < end:
                self._examine(start, end)

    def _jump(self, piece: _Piece) -> tuple[float, float] | None:
        """Return the places just before and after a jump, if bisection finds one."""
        entry = (piece.misfit / self.gauge.unit).argmax()
        values = piece.rows[:, entry]
        steps = abs(np.diff(values))
        gap = int(steps.argmax())
        if steps[gap] < _JUMP * steps.sum():
            return None
        places, sides = _places(piece.start, piece.end)[gap : gap + 2], values[gap : gap + 2].copy()
        while places[1] - places[0] > _SHORTEST:
            value = self._rows(places.mean(keepdims=True))[0, entry]
            side = abs(sides - value).argmin()
            if abs(sides[side] - value) > (1 - _JUMP) * abs(sides[1] - sides[0]):
                return None
            places[side], sides[side] = places.mean(), value
        # A difference quotient jumps by its rounding where a variable passes a power of two.
        before, after = self._rows(places)
        faint = abs(after - before) <= _FAINT * self.gauge.most_noise
        self.gauge.noise = np.maximum(self.gauge.noise, 4 * abs(after - before) * faint)
        self.jumps |= bool(abs(after - before)[entry] > self.gauge.most_noise[entry])
        return float(places[0]), float(places[1])

    def _only_noise_is_left(self) -> bool:
        """Return whether the misfit is tiny and all over the line. If so, count it as noise from now on."""
        if len(self.waiting) < _NOISY_PIECES:
            return False
        misfit = np.array([piece.misfit for piece in self.waiting])
        if (misfit > self.gauge.noise + self.gauge.most_noise / 4).any():
            return False
        self.gauge.noise = np.maximum(self.gauge.noise, 4 * np.median(misfit, axis=0))
        self.waiting = [piece for piece in self.waiting if (piece.misfit > self.gauge.noise).any()]
        heapq.heapify(self.waiting)
        return not self.waiting

    def _require_bounded(self, piece: _Piece) -> None:
        reach = (piece.end - piece.start) / _ZOOM
        around = self._rows(_places(max(piece.start - reach, 0), min(piece.end + reach, 1)))
        near, far = (np.median(abs(rows - self.model.origin), axis=0) for rows in (piece.rows, around))
        if ((near > _GROWTH * far) & (near > self.gauge.size)).any():
            name, place = self._where(piece)
            raise ValueError(
                f"the model of uncertainty appears unbounded near {place}, so no set of vertices covers it; "
                f"narrow the range of {name!r}"
            )

    def _require_settled(self, piece: _Piece) -> None:
        if -piece.priority > _LAST_RESORT:
            name, place = self._where(piece)
            raise ValueError(
                f"the model of uncertainty does not settle along {name!r}: after {len(self.probes):,} probes "
                f"it is still not resolved near {place}, so its plants there are not known; narrow the range "
                f"of {name!r}, or make the term that changes so fast a parameter of its own"
            )

    def _where(self, piece: _Piece) -> tuple[str, str]:
        name = self.model.names[self.k]
        return name, f"{name}={self._points(np.array([piece.start]))[0, self.k]:.3g}"


def _places(start: float, end: float) -> Array:
    return start * (1 - _NODES) + end * _NODES
