"""A proof by one Lyapunov matrix for a whole hull, and the matrix that it must make positive definite.

That matrix is concave in the loop, so what holds at the vertices holds in their hull. It is given as a
list of blocks H, to be summed as H + H'. No block holds a subtraction, so the same formulas applied to
absolute values bound the rounding error.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, Matrix, diagonal, scaled, transpose
from .._loop.condition import Condition
from .._loop.feedback import Loop


class Relaxation(NamedTuple):
    """Each direction of a box's A is the sum of b c' over the columns of `b` and `c` that it owns.

    For any multiplier l > 0, theta (b g' + g b') is at most l b b' + g g' / l. That covers all corners at
    once. `multipliers` has a row for each row of the condition's M.
    """

    b: Matrix
    c: Matrix
    owners: Array
    multipliers: Array


class Dependence(NamedTuple):
    """The Lyapunov matrix of a plant is W plus the sum of `slopes` weighted by the plant's point.

    The `slack`, shaped (2n, n), takes the product of plant and Lyapunov matrix apart (Finsler's lemma).
    """

    slopes: Array
    slack: Array


class Block(NamedTuple):
    """One summand of H, with its place among the block rows and columns."""

    row: int
    column: int
    value: Matrix


@dataclass(frozen=True, eq=False)
class Proof:
    """A Lyapunov matrix for one condition, in the user's coordinates. A large one may be sparse."""

    condition: Condition
    W: Matrix
    relaxation: Relaxation | None = None
    dependence: Dependence | None = None

    def times(self, factor: float) -> "Proof":
        """Return the proof whose matrix, the noise aside, is a multiple of this one's."""
        relaxation, dependence = self.relaxation, self.dependence
        return Proof(
            self.condition,
            factor * self.W,
            relaxation and relaxation._replace(multipliers=factor * relaxation.multipliers),
            dependence and Dependence(factor * dependence.slopes, factor * dependence.slack),
        )

    def magnitudes(self) -> "Proof":
        """Return entrywise bounds on the numbers, over the whole set."""
        if self.dependence:
            slopes, slack = self.dependence
            return Proof(
                self.condition, abs(self.W) + abs(slopes).sum(axis=0), None, Dependence(slopes, abs(slack))
            )
        relaxation = self.relaxation
        relaxation = relaxation and relaxation._replace(b=abs(relaxation.b), c=abs(relaxation.c))
        return replace(self, W=abs(self.W), relaxation=relaxation)

    def sizes(self, outputs: int) -> list[int]:
        """Return the orders of the block rows."""
        condition, states = self.condition, [self.W.shape[-1]] * len(self.condition.region.M)
        lifted = condition.region.curvature or self.dependence
        return states + [outputs] * (condition.gamma is not None) + states * bool(lifted)

    def blocks(self, loop: Loop, W: Matrix) -> Iterator[Block]:
        """Yield the part of H that is linear in the proof. `W` is the Lyapunov matrix of those loops.

        Their X is that of the condition, with its shift taken off.
        """
        if self.dependence:
            yield from _separated(self.condition, loop, W, self.dependence.slack)
            return
        condition, product = self.condition, loop.X @ W
        count, bordered = len(condition.region.M), condition.gamma is not None
        output = loop.C @ W if bordered else None
        for row, weights in enumerate(condition.region.M):
            # The quadratic term enters as a Schur complement, in block rows of its own.
            columns, lifted = dict(enumerate(weights)), count + bordered + row
            if condition.region.curvature:
                columns[lifted] = condition.region.curvature**0.5
                yield Block(lifted, lifted, W / 2)
            for column, weight in columns.items():
                yield Block(row, column, -weight * product)
                if output is not None:
                    yield Block(count, column, -weight * output)
            if self.relaxation:
                yield from _relaxed(self.relaxation, row, columns, W)


def _relaxed(relaxation: Relaxation, row: int, columns: dict[int, float], W: Matrix) -> Iterator[Block]:
    b, multipliers, g = relaxation.b, relaxation.multipliers[row], relaxation.c.T @ W
    spread = scaled(b, columns=multipliers) @ b.T
    yield Block(row, row, -(spread.toarray() if isinstance(g, np.ndarray) else spread) / 2)
    square = g.T @ scaled(g, rows=0.5 / multipliers)
    for first, left in columns.items():
        for second, right in columns.items():
            yield Block(first, second, -left * right * square)


def _separated(condition: Condition, loop: Loop, W: Array, slack: Array) -> Iterator[Block]:
    """Multiplying by [I, X] on the left and its transpose on the right removes the slack."""
    yield Block(0, 1, -W)
    yield Block(1, 1, -condition.region.curvature / 2 * W)
    for row, part in enumerate(np.split(slack, 2)):
        yield Block(row, 0, part @ loop.X.mT)
        yield Block(row, 1, -part)


def noise_blocks(condition: Condition, B: Matrix, D: Matrix) -> Iterator[Block]:
    """Yield the rest of H, which is concave in B and D."""
    if condition.noisy:
        yield Block(0, 0, -B @ transpose(B) / 2)
    if condition.gamma is not None:
        yield Block(1, 0, -D @ transpose(B))
        yield Block(1, 1, -D @ transpose(D) / 2)
        yield Block(1, 1, diagonal(np.full(D.shape[-2], condition.gamma**2 / 2), D))
