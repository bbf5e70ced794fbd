"""Whether integral action can work at all.

A steady state that holds the integrated signals at zero against any offset needs [[A, B2], [C2, D22]], over
their rows and with A - I in discrete time, to have full row rank. If that matrix is square and its
determinant changes sign on a connected set, it is singular at some plant between.
"""

import numpy as np
from scipy.linalg import lapack

from ..._base.arrays import Array, join, stacked
from ..._base.checks import listing
from ..._call.errors import InfeasibleError
from ..._call.run import Run
from ..._loop.sets import ScenarioSet
from ..._measure.regions import Place, Region, nominal_place, own_regions
from ..._measure.worst import sample_points
from ..._read.problem import Problem
from ..._tune.forms import Form
from .diagnosis import place_name
from .fixed_modes import distance_to_singular, pole_name

#: The matrix is examined at as many corners as this much work allows, as a count times n^3, up to the second.
WORK, CORNERS = 3e8, 64
#: The halvings that close in on a change of sign.
BISECTIONS = 50
#: After equilibration, a matrix counts as singular below this ratio of its singular values; where a change of
#: sign has been closed in on, below the second.
SINGULAR, CROSSING = 1e-14, 1e-9
#: A long cascade has such a ratio too, so changing each entry by this many times it must make it singular.
ENTRYWISE = 100
#: A zero is next to the origin if it is this much slower than the slowest lag.
SLOW = 1e-6


def require_integral_action(problem: Problem, form: Form, run: Run) -> None:
    """Raise if a plant of the user's own rules out the form's integrators."""
    task = problem.task
    signals, controls = form.integrated, np.flatnonzero(form.mask.any(axis=1))
    if (count := int(min(WORK / task.plant.order**3, CORNERS))) < 2:
        return
    nominal = nominal_place(problem).region
    for region in (nominal, *own_regions(problem)):
        run.remaining()
        if (point := _singular_point(region, signals, controls, count)) is not None:
            names = listing(task.labels.measurements[index] for index in signals)
            where, rate = place_name(Place(region, point)), "A - I" if task.discrete else "A"
            narrow = "" if region is nominal else ", or narrow the set to leave that plant out"
            raise InfeasibleError(
                f"No controller with integral action on {names} can stabilize every plant: at {where}, the "
                f"matrix [[{rate}, B2], [C2, D22]] over those signals is singular. That is a zero at "
                f"{pole_name(complex(task.discrete), task.discrete)}, so the controls cannot set them all "
                f"at a steady state. Integrate fewer or other signals{narrow}."
            )


def zero_near_origin(problem: Problem, form: Form) -> str:
    """Name a zero that is at the origin but for rounding, as in a sampled or converted plant.

    That explains a failure, but proves nothing.
    """
    task, plants = problem.task, problem.task.plants
    signals, controls = form.integrated, np.flatnonzero(form.mask.any(axis=1))
    regions = plants.members if isinstance(plants, ScenarioSet) else [nominal_place(problem).region]
    for place in (Place(region, region.centre) for region in regions if region.nominal.order**3 < WORK):
        P = place.plant.in_form(False).shifted(task.discrete)
        # Spare controls are mixed at random, which keeps the zeros that all mixes have.
        mixing = np.random.default_rng(0).normal(size=(len(controls), len(signals)))
        mixing = mixing if len(controls) > len(signals) else np.eye(len(controls))
        steady = np.block(
            [[P.A, P.B2[:, controls] @ mixing], [P.C2[signals], P.D22[np.ix_(signals, controls)] @ mixing]]
        )
        try:  # The reciprocals of the zeros are the eigenvalues of this block.
            slowest = 1 / abs(np.linalg.eigvals(np.linalg.inv(steady)[: P.order, : P.order])).max()
        except np.linalg.LinAlgError:
            slowest = 0.0
        rates = abs(np.linalg.eigvals(P.A))
        if slowest < SLOW * rates[rates > SLOW * rates.max()].min(initial=np.inf) < np.inf:
            names = listing(task.labels.measurements[index] for index in signals)
            return (
                f"From the controls to {names}, {place_name(place)} has a zero at or next to "
                f"{pole_name(complex(task.discrete), task.discrete)}, which cancels integral action. "
                "Integrate fewer or other signals."
            )
    return ""


def _singular_point(region: Region, signals: Array, controls: Array, count: int) -> Array | None:
    def matrices(points: Array) -> Array:
        P = region.at(points).shifted(region.discrete)
        return join(
            [
                [stacked(P.A, len(points)), P.B2[..., controls]],
                [P.C2[..., signals, :], P.D22[..., signals, :][..., controls]],
            ]
        )

    points = np.vstack(sample_points(region, count, count // 4))
    found = matrices(points)
    sizes = abs(found).max(axis=0)
    rows, columns = _equilibrated(sizes)
    # Spare controls are mixed at random, which makes the matrix square and keeps its rank.
    mixing, n = np.eye(len(columns), len(rows)), len(rows) - len(signals)
    mixing[len(rows) :, n:] = np.random.default_rng(0).normal(size=mixing[len(rows) :, n:].shape)
    mixing *= columns[:, None]

    def singular(stack: Array, ratio: float) -> int | None:
        values = np.linalg.svd(stack * rows[:, None] * columns, compute_uv=False)
        for index in np.flatnonzero(values[:, -1] <= ratio * values[:, 0]):
            if distance_to_singular(stack[index] @ mixing, sizes @ abs(mixing)) <= ENTRYWISE * ratio:
                return int(index)
        return None

    if (index := singular(found, SINGULAR)) is not None:
        return points[index]
    if len(signals) < len(controls) or np.ptp(signs := np.linalg.slogdet(found)[0]) == 0:
        return None
    low, high = points[np.argmin(signs)], points[np.argmax(signs)]
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if np.linalg.slogdet(matrices(middle[None]))[0][0] < 0 else (low, middle)
    # A model that jumps changes its sign without passing through zero.
    return None if singular(matrices(high[None]), CROSSING) is None else high


def _equilibrated(sizes: Array) -> tuple[Array, Array]:
    """Return factors for the rows and the columns that bring the nonzeros as near to 1 as they can be."""
    present, logs = sizes > 0, np.log(np.where(sizes > 0, sizes, 1))
    normal = np.block(
        [[np.diag(present.sum(axis=1)), present], [present.T, np.diag(present.sum(axis=0))]]
    ) + 1e-9 * np.eye(sum(sizes.shape))
    factors = np.exp(-lapack.dposv(normal, np.r_[logs.sum(axis=1), logs.sum(axis=0)])[1])
    return factors[: len(sizes)], factors[len(sizes) :]
