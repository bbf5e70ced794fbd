"""The search for a cell proof of the cost of large sparse loops.

Here a Gramian or a test takes seconds. So all corners share one padding and are solved once, and a cell's
only test is the checker's own, which a `Ledger` remembers.
"""

import logging
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from .._base.adi import ritz_values
from .._base.arrays import Array
from .._base.squaring import COPIES
from .._base.workers import results
from .._call.run import Run
from .._check.cells import CHECK_COPIES, Cell, CellInequality, CellProof, holds_sparse
from .._check.ledger import Ledger
from .._loop import bernstein
from .._loop.bernstein import Edge, Shape
from .._loop.condition import Condition
from .._loop.feedback import Loop
from .._loop.loops import LoopSet
from .._loop.net import Net
from .._measure.exact import exact_cost, units_of
from .._measure.sketch import FEW_MIXTURES, STEPS, is_worth_sketching, sketch_for
from .cell_trial import can_halve
from .cells import TIGHT_ORDER, WORK, CellOutcome, Corner
from .paddings import UnfitCornerError
from .sparse_paddings import Recipe, ShiftedPadding

logger = logging.getLogger(__name__)

#: The paddings, in the order of trial. A shift suits loops whose modes are damped alike. So it comes last if
#: the responses last more than the second times as long as a typical state takes to move.
RECIPES = Recipe(True, 0.92), Recipe(False, 0.92), Recipe(True, 0.0), Recipe(False, 0.0)
SLOW = 20.0
#: The bound must be within the first share of the worst cost up to `TIGHT_ORDER` states, and the second
#: above.
PROMISED = 0.01, 0.05
#: The padding aims at this part of that, as sketches choose it.
AIM = 0.96
#: Up to this order a lone plant gets the first of these shares that rounding allows.
EXACT_ORDER, EXACT = 2500, (1e-8, 1e-6, 1e-4)
#: The largest share that is tried where the goal is out of reach.
LOOSEST = 10.0
#: A cell that needs at most this many times its padding is halved before any other padding is tried.
HALVABLE = 6.0
#: The operations of one Gramian over n^3, and of one product of the check over n^2.
GRAMIAN_WORK, PRODUCT_WORK = 12.0, 400.0
#: Halving may take this many times the work of the first cell, and at least the second.
HALVING, LEAST_WORK = 8.0, 1e12
#: The first cell may take this much work, or the second times n^3 if that is more.
MOST_WORK, MOST_CUBES = 5e12, 500.0
#: The dense matrices that are allowed for, beside those that are counted.
SPARE_COPIES = 1
#: The steps of Arnoldi's iteration that estimate what an edge needs.
NEED_STEPS = 12


def is_large(loops: LoopSet) -> bool:
    """Whether a set's loops are large and sparse enough for this search."""
    if not holds_sparse(loops) or any(piece.is_quadratic for piece in loops.pieces):
        return False
    return is_worth_sketching(loops.pieces[0].sizes(True).X)


def numbers_needed(corners: int, order: int, discrete: bool) -> float:
    """Return the numbers of double precision that the proof of one cell holds at once."""
    return (corners / 2 + max(CHECK_COPIES[discrete], COPIES / 2, corners / 2) + SPARE_COPIES) * order**2


def fits(loops: LoopSet, memory_limit: float) -> bool:
    """Whether each piece of a set can be proved as one cell."""
    shapes, order = [piece.shape for piece in loops.pieces], max(piece.order for piece in loops.pieces)
    corners = sum(bernstein.size(bernstein.linear(shape)) * (1 if shape else 2) for shape in shapes)
    most = max(MOST_WORK, MOST_CUBES * order**3)
    if corners > most / order**3 or sum(_work(shape, order) for shape in shapes) > most:
        return False
    filled = _filled_numbers(loops.pieces[0].sizes(True), corners)
    return 8 * (numbers_needed(corners, order, loops.discrete) + filled) <= memory_limit


def _filled_numbers(sizes: Loop, corners: int) -> float:
    """Return the numbers that the sparse products B B' and C'C take. One dense output can fill them."""
    counts = np.r_[(sizes.B != 0).sum(axis=0), (sizes.C != 0).sum(axis=1)].astype(float)
    return (2 * corners + 8) * min(float(counts @ counts), sizes.X.shape[0] ** 2)


def _work(shape: Shape, order: int) -> float:
    corners, coefficients = map(bernstein.size, _shapes(shape))
    products = corners * bernstein.size(shape)
    return (GRAMIAN_WORK * corners + coefficients / 3) * order**3 + PRODUCT_WORK * products * order**2


def _shapes(shape: Shape) -> tuple[Shape, Shape]:
    """Return the shapes of a cell's matrices and of its coefficients."""
    return bernstein.linear(shape), tuple((vertices, degree + 1) for vertices, degree in shape)


class _Cover(NamedTuple):
    """The tree of some cells that have passed, and their bound."""

    tree: list[Edge | Cell]
    bound: float


class _Failure(NamedTuple):
    """What each edge of a failed cell needs, as a multiple of the padding, unless rounding is to blame."""

    needs: Array
    rounding: bool = False


class _TooShiftedError(UnfitCornerError):
    """The padding does not suit the loop at a corner."""

    def __init__(self, point: Array, loop: Loop) -> None:
        self.point, self.loop = point, loop


class LargeSearch:
    """Proves the cost of each piece of a set. `highest` is a cost that some plant is known to have."""

    def __init__(self, loops: LoopSet, condition: Condition, run: Run, highest: float = 0.0) -> None:
        self._loops, self._condition, self._run, self._highest = loops, condition, run, highest
        self.ledger = Ledger()

    def search(self) -> CellOutcome:
        """Return the best proof that the work and the memory allow."""
        covers, worst, held = list[_Cover](), Corner(0, np.zeros(0), 0.0), 0.0
        for index, piece in enumerate(self._loops.pieces):
            net = piece.net(True).centred(self._condition, self._loops.discrete)
            search = _PieceSearch(net, self._condition, self._loops.discrete, self._run, self.ledger, held)
            try:
                cover = search.cover()
            except UnfitCornerError as error:
                return CellOutcome(None, Corner(index, error.point), refuted=True)
            if cover is None:
                return CellOutcome(None, None)
            covers.append(cover)
            held += sum(node.W.nbytes for node in cover.tree if isinstance(node, Cell))
            worst = max(worst, Corner(index, *search.worst()), key=lambda each: each.cost)
        proof = CellProof(self._condition, tuple(tuple(each.tree) for each in covers))
        promise = PROMISED[net.order > TIGHT_ORDER]
        tight = max(each.bound for each in covers) <= (1 + promise) * max(worst.cost, self._highest)
        return CellOutcome(proof, worst, tight=tight, limit="" if tight else WORK)


class _PieceSearch:
    """The search on one centred net. Other pieces already take `held` bytes."""

    def __init__(
        self, net: Net, condition: Condition, discrete: bool, run: Run, ledger: Ledger, held: float
    ) -> None:
        self._net, self._condition, self._discrete, self._run = net, condition, discrete, run
        self._ledger = ledger
        self._room = run.settings.memory_limit - held - 8 * _filled_numbers(net.sizes, len(net.points))
        units = units_of(net.sizes)
        self._units, self._rates = 2.0 ** np.round(np.log2(units.states)), units.rates
        self._budget = max(HALVING * _work(net.shape, net.order), LEAST_WORK)
        #: The matrices of the present padding, by their corners, and those of the cells that have passed.
        self._solved, self._held = dict[bytes, Array](), list[Array]()
        self._precise = not net.shape and net.order <= EXACT_ORDER and self._has_room(2)

    def cover(self) -> _Cover | None:
        """Return cells that tile the piece, under the least padding that is found to serve."""
        if (recipes := self._prepared()) is None:
            return None
        goal = AIM * PROMISED[self._net.order > TIGHT_ORDER and bool(self._net.shape)]
        if not self._net.shape:
            # A lone plant's own matrix is the one that its user gets to see.
            shares = [*EXACT * self._precise, goal]
            outcomes = (self._attempt(share, Recipe(False, 0.0)) for share in shares)
            return next((each for each in outcomes if isinstance(each, _Cover)), None)
        shortfalls = {}
        for recipe in recipes:
            if isinstance(outcome := self._attempt(goal, recipe, HALVABLE), _Cover):
                return outcome
            shortfalls[recipe] = outcome
        recipe = min(shortfalls, key=shortfalls.__getitem__)
        share, outcome = goal, shortfalls[recipe]
        if HALVABLE < outcome < np.inf:
            outcome = self._attempt(goal, recipe, np.inf)
        while not isinstance(outcome, _Cover):
            if share >= LOOSEST or outcome == np.inf:
                return None
            share = min(share * max(1.5 * outcome, 2), LOOSEST)
            outcome = self._attempt(share, recipe)
        return outcome

    def worst(self) -> tuple[Array, float]:
        """Return the costliest corner of the last cover, and its cost; above some order, an estimate."""
        cost, point, loop = self._costliest
        if self._net.order <= TIGHT_ORDER and self._net.shape:
            return point, exact_cost(loop, self._discrete)
        if loop is self._model or (growth := self._growth(loop)) is None:
            growth = self._padding.growth
        return point, cost / growth

    def _prepared(self) -> tuple[Recipe, ...] | None:
        """Find the corner by which to choose paddings. Return them in order, if it can be sketched."""
        net, best = self._net, None
        for point, loop in zip(net.points, _corner_loops(net), strict=True):
            self._run.remaining()
            balanced = loop.in_units(self._units)
            if best is None:
                sketch = replace(
                    sketch_for(balanced, self._rates, self._discrete, FEW_MIXTURES), steps=4 * STEPS
                )
            if (response := sketch(balanced)) is None:
                self._refute(point, loop)
                return None
            sketch = replace(sketch, plan=response.factors.plan)
            if best is None or response.cost > best.cost:
                best, self._model = response, loop
        assert best is not None
        is_slow = best.duration * np.median(self._rates) > SLOW
        return RECIPES[2:] + RECIPES[:2] if is_slow else RECIPES

    def _refute(self, point: Array, loop: Loop) -> None:
        """Raise if a loop that could not be sketched is unstable."""
        if exact_cost(loop, self._discrete, self._run.remaining) == np.inf:
            raise UnfitCornerError(point)

    def _padding_for(self, share: float, recipe: Recipe) -> ShiftedPadding | None:
        loop, units = (
            (self._model, self._units) if recipe.transposed else (self._model.transposed(), 1 / self._units)
        )
        loop = loop.in_units(units)
        sketch = replace(sketch_for(loop, self._rates, self._discrete), steps=4 * STEPS)
        return ShiftedPadding.adding(share, recipe, loop, units, sketch, self._precise)

    def _growth(self, loop: Loop) -> float | None:
        """Return the factor by which the padding raises the cost of a loop, by estimate."""
        padding = self._padding
        loop = (loop if padding.transposed else loop.transposed()).in_units(1 / padding.units)
        sketch = replace(sketch_for(loop, self._rates, self._discrete), steps=4 * STEPS)
        plain = sketch(loop)
        shifted = plain and padding.sketched(replace(sketch, plan=plain.factors.plan))(loop)
        return float(shifted.cost + padding.E @ shifted.variances) / plain.cost if plain and shifted else None

    def _attempt(self, share: float, recipe: Recipe, halvable: float = 0.0) -> _Cover | float:
        """Return a cover under one padding, or how many times that padding the whole piece would need."""
        for _ in range(3):
            if (padding := self._padding_for(share, recipe)) is None:
                break
            self._padding, self._solved, self._held = padding, {}, []
            self._costliest = 0.0, self._net.points[0], self._model
            try:
                outcome = self._tested(self._net)
                if isinstance(outcome, _Cover):
                    return outcome
                if not outcome.rounding:
                    shortfall = max(float(outcome.needs.sum()), 1.0)
                    return (shortfall <= halvable and self._halved(self._net, outcome, 0)) or shortfall
                if self._precise or not self._has_room(2):
                    break
                self._precise = True
            except _TooShiftedError as error:
                self._refute(error.point, error.loop)
                self._model = error.loop
        return np.inf

    def _halved(self, net: Net, failure: _Failure, depth: int) -> _Cover | None:
        """Cover the two halves of a cell, and halve those again as long as work and memory last."""
        edges = bernstein.edges(net.shape) if can_halve(net.shape) else []
        # What the needs do not explain is a bend of the loop or of its outputs, along an unknown edge.
        index = np.argmax(failure.needs) if failure.needs.sum() > 0.5 else depth % max(len(edges), 1)
        if not edges or failure.rounding:
            return None
        tree, bound = list[Edge | Cell]([edges[index]]), 0.0
        for half in net.halves(edges[index]):
            self._budget -= _work(net.shape, net.order) / 2
            if self._budget < 0 or not self._has_room(1 + self._precise):
                return None
            outcome = self._tested(half)
            cover = outcome if isinstance(outcome, _Cover) else self._halved(half, outcome, depth + 1)
            if cover is None:
                return None
            tree, bound = tree + cover.tree, max(bound, cover.bound)
        return _Cover(tree, bound)

    def _has_room(self, singles: int) -> bool:
        """Whether one more cell fits, with numbers that are so many times the size of single precision."""
        n, corners = self._net.order, len(self._net.points)
        bases = [W.base for W in self._solved.values() if W.base is not None]
        stacks = {id(each): each.nbytes for each in (*self._held, *bases)}
        return sum(stacks.values()) + 8 * numbers_needed(singles * corners, n, self._discrete) <= self._room

    def _tested(self, net: Net) -> _Cover | _Failure:
        """Solve the corners of a cell, and have it checked."""
        cell = Cell(self._matrices(net), self._padding.transposed)
        inequality, corners = CellInequality(net, self._condition, cell, self._discrete), net.points
        variances = inequality.variances()
        own = bernstein.corners(_shapes(net.shape)[1])
        costs = np.broadcast_to(variances, own[-1] + 1)[own]
        worst = int(np.argmax(costs))
        if costs[worst] >= self._costliest[0]:
            loop = _corner_loops(net)[worst]
            is_model = not abs(loop.X - self._model.X).sum()
            self._costliest = float(costs[worst]), corners[worst], self._model if is_model else loop
        failed = self._ledger.first_failure(inequality, self._run.executor, self._report)
        logger.info(
            "a large cell with the bound %.6g %s", variances.max(), "holds" if failed is None else "fails"
        )
        # Where the outputs vary, the bound can be higher between the corners.
        close = variances.max() <= self._costliest[0] * (1 + (1 - AIM) / 2 * (self._padding.growth - 1))
        if failed is None and close:
            self._held.append(cell.W)
            return _Cover([cell], float(variances.max()))
        corner = range(own[worst], own[worst] + 1)
        if failed is not None and (
            failed in own or failed < 0 or (net is self._net and not inequality.holds(corner))
        ):
            return _Failure(np.zeros(0), rounding=True)
        return _Failure(self._needs(net, cell.W, worst))

    def _matrices(self, net: Net) -> Array:
        """Return the matrices of a cell's corners. New ones are solved on the executor, if there is one."""
        run, loops, keys = self._run, _corner_loops(net), [point.tobytes() for point in net.points]
        new = [index for index, key in enumerate(keys) if key not in self._solved]
        solve = partial(self._padding.solve, pause=run.remaining if run.executor is None else bool)
        run.progress.show("solving the corners", 0, len(new))
        with closing(results(solve, [loops[index] for index in new], run.executor, run.remaining)) as found:
            for done, (index, W) in enumerate(zip(new, found, strict=True), 1):
                if W is None:
                    raise _TooShiftedError(net.points[index], loops[index])
                self._solved[keys[index]] = W
                run.progress.show("solving the corners", done, len(new))
        stack = np.array([self._solved[key] for key in keys])
        # Each corner is a view of the latest stack, so a failed cell's is freed once its halves have theirs.
        self._solved.update(zip(keys, stack, strict=True))
        return stack

    def _needs(self, net: Net, W: Array, corner: int) -> Array:
        """Return the multiple of the padding that each edge needs, for the changes in X times W's."""
        shape, net = bernstein.linear(net.shape), net.transposed() if self._padding.transposed else net
        edges = bernstein.edges(shape) if can_halve(shape) else [(0, 0, 1)]
        X, needs = net.loops.X[bernstein.corners(net.shape)], np.full(len(edges), np.inf)
        with suppress(np.linalg.LinAlgError):
            root = cholesky(self._padding.spare(W[corner]).T, overwrite_a=True, check_finite=False)
            for index, edge in enumerate(edges):
                lines = bernstein.lines(shape, edge)
                first, last = lines[np.argmax((lines == corner).any(axis=1))]
                needs[index] = _largest_defect(X[last] - X[first], W[last] - W[first], root)
        return needs

    def _report(self, done: int, total: int) -> None:
        self._run.remaining()
        self._run.progress.show("checking the proof", done, total)


def _largest_defect(X: Array, W: Array, root: Array) -> float:
    """Return about the largest eigenvalue of -(X W + W X') / 2 against root' root."""

    def defect(vector: Array) -> Array:
        vector = solve_triangular(root, vector.astype(W.dtype), check_finite=False)
        image = X @ (W @ vector) + W @ (X.T @ vector).astype(W.dtype)
        return solve_triangular(root, image.astype(W.dtype), trans=1, check_finite=False) / -2.0

    start = np.random.default_rng(0).standard_normal(len(W))
    return max(float(ritz_values(defect, start, NEED_STEPS).real.max()), 0.0)


def _corner_loops(net: Net) -> list[Loop]:
    return [net.pick(index) for index in bernstein.corners(net.shape)]
