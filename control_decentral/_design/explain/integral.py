"""Whether integral action can work at all.

A steady state that holds the integrated signals at zero against any offset needs [[A, B2], [C2, D22]], over
their rows and with A - I in discrete time, to have full row rank. If that matrix is square and its
determinant changes sign on a connected set, it is singular at some plant between.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.linalg import block_diag

from ..._base.arrays import Array, join, nonzeros, stacked, to_dense
from ..._base.checks import listing
from ..._call.errors import InfeasibleError
from ..._call.run import Run
from ..._loop.channels import Outage, Poles
from ..._loop.condition import Condition
from ..._loop.sets import ScenarioSet
from ..._measure.exact import units_of
from ..._measure.regions import Place, Region, nominal_place, own_regions
from ..._measure.worst import sample_points
from ..._read.problem import Problem
from ..._tune.forms import Form
from ..verdicts import loop_at
from .diagnosis import place_name
from .fixed_modes import distance_to_singular, pole_name

#: The matrix is examined at as many corners as this much work allows, as a count times n^3, up to the second.
WORK, CORNERS = 3e8, 64
#: The halvings that close in on a change of sign.
BISECTIONS = 50
#: The matrix is singular if changing each entry by this share can make it so; where a change of sign has been
#: closed in on, by the second.
SINGULAR, CROSSING = 1e-13, 1e-7
#: A zero is next to the origin if it is this much slower than the slowest lag, and at the origin but
#: for rounding if by the second.
SLOW, ROUNDED = 1e-6, 1e-9


def require_integrity(problem: Problem, form: Form, conditions: Sequence[Condition]) -> None:
    """Raise if no signs of the integral gains suit all the outages (Niederlinski's test, for any stations).

    A stable loop has det(-X) > 0. Where each station integrates as many signals as it has controls, that
    determinant is one of the plant's times one for each running station, whose sign can be chosen.
    """
    task, stations = problem.task, form.stations
    outages = {each.channel.lost: each for each in conditions if isinstance(each.channel, Outage)}
    if not outages or form.architecture.kind not in ("PI", "PID") or nonzeros(task.plant.D22):
        return
    is_integrator = (form.pattern.A == 0).all(axis=1)
    if any(is_integrator[each.states].sum() != len(each.controls) for each in stations):
        return
    controller = form.controller(np.random.default_rng(0).uniform(0.1, 0.9, form.size))

    def sign(lost: Iterable[int]) -> float:
        loop, terms = (
            each.map(to_dense)
            for each in loop_at(nominal_place(problem), controller, Outage(tuple(lost), Poles()))
        )
        return float(np.linalg.slogdet(-loop.in_units(units_of(terms).states).X)[0])

    # Switching one station off shows whether its sign must change.
    whole = sign(())
    changes = {int(each.controls[0]): whole * sign(each.controls.tolist()) for each in stations}
    if all(
        sign(lost) * math.prod(change for first, change in changes.items() if first not in lost) > 0
        for lost in [(), *outages]
    ):
        return
    name = next(iter(outages.values())).name.partition(" without ")[0]
    raise InfeasibleError(
        f"No controller with integral action in these stations has {name}: at the nominal plant, no signs of "
        "the integral gains keep the loop stable both whole and in each outage. A negative relative gain "
        "does that, and so can a mode that only one station stabilizes. Pair the signals differently, "
        "integrate fewer of them, or leave Integrity out."
    )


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
    # Sampling or converting a plant moves such a zero by rounding. No loop could settle in any useful time.
    if (task.discrete or task.layout.transfer) and (text := zero_near_origin(problem, form, ROUNDED)):
        raise InfeasibleError(text)


def zero_near_origin(problem: Problem, form: Form, nearness: float = SLOW) -> str:
    """Name a zero that is this much slower than the slowest lag; nothing if there is none."""
    task, plants = problem.task, problem.task.plants
    signals, controls = form.integrated, np.flatnonzero(form.mask.any(axis=1))
    regions = plants.members if isinstance(plants, ScenarioSet) else [nominal_place(problem).region]
    for place in (Place(region, region.centre) for region in regions if region.nominal.order**3 < WORK):
        P = place.plant.in_form(False).shifted(task.discrete)
        mixing = _squaring(len(controls), len(signals))
        steady = np.block(
            [[P.A, P.B2[:, controls] @ mixing], [P.C2[signals], P.D22[np.ix_(signals, controls)] @ mixing]]
        )
        try:  # The reciprocals of the zeros are the eigenvalues of this block.
            slowest = 1 / abs(np.linalg.eigvals(np.linalg.inv(steady)[: P.order, : P.order])).max()
        except np.linalg.LinAlgError:
            slowest = 0.0
        rates = abs(np.linalg.eigvals(P.A))
        if slowest < nearness * rates[rates > SLOW * rates.max()].min(initial=np.inf) < np.inf:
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
    mixing = block_diag(np.eye(region.nominal.order), _squaring(len(controls), len(signals)))

    def is_singular(matrix: Array, tolerance: float) -> bool:
        return distance_to_singular(matrix @ mixing, sizes @ abs(mixing)) <= tolerance

    for point, matrix in zip(points, found, strict=True):
        if is_singular(matrix, SINGULAR):
            return point
    if len(signals) < len(controls) or np.ptp(signs := np.linalg.slogdet(found)[0]) == 0:
        return None
    low, high = points[np.argmin(signs)], points[np.argmax(signs)]
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if np.linalg.slogdet(matrices(middle[None]))[0][0] < 0 else (low, middle)
    # A model that jumps changes its sign without passing through zero.
    return high if is_singular(matrices(high[None])[0], CROSSING) else None


def _squaring(controls: int, signals: int) -> Array:
    """Return a random mix of any spare controls, which keeps the zeros that all mixes have."""
    return (
        np.random.default_rng(0).normal(size=(controls, signals)) if controls > signals else np.eye(signals)
    )
