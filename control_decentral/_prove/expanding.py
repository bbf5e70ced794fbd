"""The search for an expansion on one cell: solve with a padding, see what padding that leads to, repeat."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._base.adi import Pencil, pencil_of
from .._base.arrays import Array, in_form, join, row_norms, scaled, to_dense
from .._base.lyapunov import Lyapunov
from .._check.expansion import DENSE_ORDER, ExpandedCell, Expansion, ExpansionInequality, prepared
from .._lmi.relaxation import dyads_of
from .._loop.affine import AffineLoop, Dyads
from .._loop.condition import Condition
from .._loop.feedback import Loop
from .._measure.exact import units_of

logger = logging.getLogger(__name__)

#: The noise and the weight that every state gets where the Gramians serve as norms, beside the loop's own.
FAINT = 1e-3
#: The rows of a metric, and the mixtures of the terms that choose the pivots. Both are good to about 10 %.
METRIC_ROWS, PROBES = 48, 4
#: The pivots leave this share of the first-order terms to the padding, unless they are this many.
LEFTOVER, MOST_PIVOTS = 3e-4, 100
#: The next pivot is chosen in the span of what is left and of this many of the latest factors.
RECENT = 3
#: The parameters by which the loop and its dual are compared.
SAMPLED = 24
#: A round asks for this share more than the padding that it found, and as much again spread over all states.
#: What the last round's padding lacks of that is added to it the second times over.
RAISE, AHEAD = 0.02, 1.3
#: The most rounds. They end sooner if each unit of padding calls for the second much more.
ROUNDS, DIVERGING = 30, 0.93
#: Each state gets a noise that adds this share to the variance in all, to make the inequality strict.
STRICT = 1e-6
#: A term under this share of the largest is rounding, and is left to the slack.
NEGLIGIBLE = 1e-13


class Expanded(NamedTuple):
    """The end of the rounds. `parameters` are those of the affine loops that the `outcome` speaks of."""

    cell: Expansion
    outcome: ExpandedCell
    parameters: Array


class Expander:
    """Expands affine loops, or their duals."""

    def __init__(self, loops: AffineLoop, condition: Condition) -> None:
        self._loops, self._condition = loops, condition
        centred = loops.centred(condition, condition.discrete)
        sizes = centred.blocks(centred.sizes)
        units = units_of(sizes if centred.order > DENSE_ORDER else sizes.map(to_dense))
        # Powers of two keep a matrix exactly symmetric.
        self._units, self._rates = 2.0 ** np.round(np.log2(units.states)), units.rates
        self._centre: Loop = centred.blocks(centred.centre).in_units(self._units)
        self._equations = Lyapunov(to_dense(self._centre.X), condition.region.curvature)

    def expanded(
        self, test: Callable[[ExpansionInequality], ExpandedCell], pause: Callable[[], object]
    ) -> Expanded | None:
        """Return an expansion that passes the `test`, or else the first that was given up.

        Return None if the centre itself does not meet the condition's region, or barely does.
        """
        ends = list[Expanded]()
        with suppress(np.linalg.LinAlgError):
            for rounds in self._starts(pause) if self._equations.stable else ():
                ends.append(rounds.run(test))
                if ends[-1].outcome.holds:
                    return ends[-1]
        return ends[0] if ends else None

    def _starts(self, pause: Callable[[], object]) -> list["Rounds"]:
        """Return the rounds on the loops and on their duals, the more promising first."""
        _, B, C, _ = self._centre
        W = self._equations.covariance(self._with_faint(B))
        pause()
        P = self._equations.cost_to_go(self._with_faint(C.T))
        if not min(W.diagonal().min(), P.diagonal().min()) > 0 or not np.isfinite(W + P).all():
            return []
        dyads, t = self._dyads(W.diagonal(), P.diagonal()), self._units
        sides = (False, W, P, t, self._equations.covariance), (True, P, W, 1 / t, self._equations.cost_to_go)
        found, level = [], float(np.vdot(W, self._with_faint(C.T)))
        for transposed, gramian, dual, units, solve in sides:
            pause()
            # In these units the dual Gramian has a diagonal near 1, so a noise costs the same on each state.
            own = 2.0 ** np.round(np.log2(units / np.sqrt(dual.diagonal())))
            ratios = own / units
            metric = _root(scaled(dual, ratios, ratios))
            cell = Expansion(
                dyads, transposed, own, scaled(gramian, 1 / ratios, 1 / ratios), np.ones(1), metric
            )
            found.append(Rounds(self._loops, self._condition, cell, solve, ratios, level))
        return sorted(found, key=lambda each: each.outlook)

    def _with_faint(self, B: Array) -> Array:
        level = float(np.mean(row_norms(B) ** 2 / self._rates)) or 1.0
        return to_dense(B @ B.T) + np.diag(FAINT * level * self._rates)

    def _dyads(self, variances: Array, prices: Array) -> Dyads:
        """Factor the directions, in units in which each entry counts by its effect on the cost.

        The rows of z are factored apart, so that no term links w to z unless the loops do.
        """
        n, (height, width), rate = self._loops.order, self._loops.centre.shape, np.median(self._rates)
        _, row, column, value = entries = self._loops.dyads.entries()
        rows = np.r_[self._units[:n] / np.sqrt(prices[:n]), np.full(height - n, rate**-0.5)]
        columns = np.r_[self._units[:n] * np.sqrt(variances[:n]), np.full(width - n, rate**0.5)]
        sizes = (
            abs(value) * columns[column] / rows[row] * (self._condition.noisy | (np.maximum(row, column) < n))
        )
        kept = sizes > NEGLIGIBLE * sizes.max(initial=0)
        top, bottom = (
            dyads_of(tuple(each[kept & side] for each in entries), rows, columns)
            for side in (row < n, row >= n)
        )
        return Dyads(join([[top.b, bottom.b]]), join([[top.c, bottom.c]]), np.r_[top.owners, bottom.owners])


class Rounds:
    """The rounds on one side, from a first `cell` whose variance with the faint weight is `level`.

    `solve` gives Gramians in units that are those of the cell over `ratios`.
    """

    def __init__(
        self,
        loops: AffineLoop,
        condition: Condition,
        cell: Expansion,
        solve: Callable[[Array], Array],
        ratios: Array,
        level: float,
    ) -> None:
        self._loops, self._condition = prepared(loops, condition, cell), condition
        self._solve, self._ratios, self._level = solve, ratios, level
        X, self._B, *_ = self._loops.blocks(in_form(self._loops.centre, self._loops.order > DENSE_ORDER))
        pencil = pencil_of(X, condition.region.curvature)
        self._cell = cell._replace(pivots=np.array(_pivots(pencil, self._probes(cell), cell.metric), complex))
        #: What a typical parameter adds to the variance.
        self.outlook = ExpansionInequality(self._loops, condition, self._cell).sample(SAMPLED)

    def run(self, test: Callable[[ExpansionInequality], ExpandedCell]) -> Expanded:
        """Return the first round that passes the `test`, or else the last."""
        cell, noise, n = self._cell, to_dense(self._B @ self._B.T), self._loops.order
        # A pole region has no noise of its own, so it gets about that of the first round.
        floor = (STRICT if self._condition.noisy else 1.0) * self._level / n
        padding, given, prices = np.zeros((n, n)), [0.0], list[float]()
        for round_ in range(ROUNDS):
            inequality = ExpansionInequality(self._loops, self._condition, cell)
            outcome = test(inequality)
            prices.append(self._price(outcome.padding))
            logger.info("an expansion's padding adds about %.3g to a variance", prices[-1])
            is_diverging = round_ > 1 and prices[-1] - prices[-2] > DIVERGING * (given[-1] - given[-2])
            # The first round's matrix has the faint noise, which would loosen a cost.
            is_done = outcome.holds and (round_ or not self._condition.noisy)
            if is_done or is_diverging or not np.isfinite(outcome.padding).all():
                break
            wanted = (1 + RAISE) * outcome.padding
            wanted[np.diag_indices(n)] += RAISE * prices[-1] / n + floor
            padding += AHEAD * _positive_part(wanted - padding) if round_ else wanted
            given.append(self._price(padding))
            cell = cell._replace(W=self._gramian(padding + noise))
        return Expanded(inequality.cell, outcome, inequality.parameters)

    def _gramian(self, noise: Array) -> Array:
        ratios = self._ratios
        return np.asarray(scaled(self._solve(scaled(noise, ratios, ratios)), 1 / ratios, 1 / ratios))

    def _price(self, padding: Array) -> float:
        """Return about what a padding adds to the variance."""
        return float(np.vdot(self._cell.metric @ padding, self._cell.metric))

    def _probes(self, cell: Expansion) -> Array:
        """Return mixtures of the b, and as many of the W c, with each term's two vectors of one length."""
        (left, right, owners), n = self._loops.dyads, self._loops.order
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(owners), PROBES))
        lengths = row_norms(left[:n].T), row_norms(right[:n].T * np.sqrt(cell.W.diagonal()))
        weights = np.sqrt((lengths[1] + 1e-100) / (lengths[0] + 1e-100))[:, None]
        weights[lengths[0] * lengths[1] == 0] = 1
        g = cell.W @ (right[:n] @ (signs / weights)) + self._B @ (right[n:] @ (signs / weights))
        return np.hstack([left[:n] @ (signs * weights), g])


def _positive_part(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    root = vectors[:, values > 0] * np.sqrt(values[values > 0])
    return np.asarray(root @ root.T)


def _root(P: Array) -> Array:
    """Return M with M'M near P. For a large P it has few rows, and keeps each length only roughly."""
    n = len(P)
    root = np.linalg.cholesky(P + 1e-9 * n * np.eye(n)).T
    if n <= METRIC_ROWS:
        return np.ascontiguousarray(root)
    return np.asarray(
        np.random.default_rng(0).choice([-1.0, 1.0], (METRIC_ROWS, n)) @ root / METRIC_ROWS**0.5
    )


def _pivots(pencil: Pencil, probes: Array, metric: Array) -> list[complex]:
    """Return pivots under which the probes die out. Each is the best for what is left, in a Krylov space."""

    def size(columns: Array) -> Array:
        return np.sqrt(((metric @ columns) ** 2).reshape(len(metric), 2, -1).sum(axis=(0, 2))) + 1e-300

    probes = probes / np.repeat(size(probes), PROBES)
    pivots, recent = list[complex](), [pencil.X @ probes, pencil.solve(0.0, probes)]
    while len(pivots) < MOST_PIVOTS and (not pivots or size(probes).prod() > LEFTOVER):
        basis = np.linalg.qr(np.hstack([probes, *recent[-RECENT:]]))[0]
        pivots.append(_best_pivot(basis.T @ (pencil.X @ basis), basis.T @ probes, pencil.curvature))
        factors, probes = pencil.step(pivots[-1], probes)
        recent += factors
    return pivots


def _best_pivot(X: Array, noise: Array, curvature: float) -> complex:
    """Return the mirrored pole of a small X that takes most of a noise, for each factor that it adds."""
    poles, modes = np.linalg.eig(X)
    poles = poles / (1 + curvature * poles / 2)
    poles = np.maximum(abs(poles.real), 1e-6 * abs(poles)) + 1j * poles.imag
    parts = np.linalg.lstsq(modes, noise)[0]
    products = (modes.conj().T @ modes) * (parts @ parts.conj().T).T
    pivots = np.r_[poles[poles.imag > 0.2 * poles.real], abs(poles)][:, None]
    kept = (poles - pivots) / (poles + pivots.conj())
    kept *= np.where(pivots.imag, (poles - pivots.conj()) / (poles + pivots), 1)
    left = abs(((kept.conj() @ products) * kept).sum(axis=1)) / (noise**2).sum()
    best = pivots[np.argmin(np.where(pivots[:, 0].imag, np.sqrt(left), left)), 0]
    return complex(best) if best.imag else float(best.real)
