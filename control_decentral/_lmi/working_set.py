"""Few vertices are active: solve on a working set, add those that fail, and repeat."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array, scaled
from .._call.run import Run
from .._check.corners import PASS_BATCH, CornerPass
from .._check.definite import definite, factorization_error
from .._check.inequality import VertexInequality
from .._check.proof import Proof
from .._check.verify import Verified
from ..conic import ConicProblem, Settings, Solution, Status
from .program import Candidate, Program
from .subject import Subject

logger = logging.getLogger(__name__)

#: A working set starts with this many vertices, or with as many as have `CHEAP_ROWS` rows, up to the last.
FEWEST, CHEAP_ROWS, MOST = 4, 300, 16
#: The local search in a box starts from this many eigenvectors of each corner, and takes this many steps.
DIRECTIONS, SEARCH_STEPS = 3, 3
#: Up to this many vertices, even a trial solve visits them all.
QUICK_PASS = 512
#: The slack that a given proof gets over its least multiple.
SLACK = 1e-9
#: The multiples of a sparse proof that are tried, by bisection.
MULTIPLES = 1 + 2.0 ** np.arange(-24, 8)


@dataclass(eq=False)
class Attempt:
    """The outcome of a solve. `candidate` passed at the working set, and `verified` everywhere.

    `residual` is the largest residual of the solution; inf if the problem was refuted.
    """

    solution: Solution
    working: Array
    residual: float
    candidate: Candidate | None = None
    verified: Verified | None = None

    @classmethod
    def of(cls, solution: Solution, working: Array) -> "Attempt":
        """Return the outcome of one call of the solver."""
        errors = [max(entry.errors.values()) for entry in solution.history if np.isfinite(solution.objective)]
        return cls(solution, working, min(errors, default=np.inf))

    @property
    def bound(self) -> float:
        """The certified cost."""
        return np.inf if self.verified is None else self.verified.bound


def first_vertices(subject: Subject) -> Array:
    """Return a working set to start from: the first and the last vertex, and a fixed draw of others."""
    if subject.relaxed:
        return np.zeros(1, int)
    size = int(np.clip(CHEAP_ROWS // subject.order**2, FEWEST, MOST))
    if subject.count <= 2 * size:
        return np.arange(subject.count)
    drawn = np.random.default_rng(0).integers(subject.count, size=size // 2)
    drawn[0] = 0
    return np.unique(np.r_[drawn, subject.count - 1 - drawn])


def screen(
    program: Program,
    settings: Settings,
    run: Run,
    working: Array,
    start: Solution | None = None,
    trial: bool = False,
) -> Attempt:
    """Solve until no vertex fails. A `trial` issues no certificate, and in a large box it only searches."""
    earlier = None
    while True:
        problem = program.problem(working)
        attempt = Attempt.of(run.solve(problem, settings, start and _extended(start, problem)), working)
        start = earlier = solution = attempt.solution = continued(earlier, attempt.solution)
        if attempt.residual == np.inf:
            return attempt
        candidate = tightened(program.read(solution.x), working, min(settings.tol, 1e-6))
        if candidate is None:
            return attempt
        missed = _missed(candidate, working, trial)
        if not len(missed):
            if trial:
                return replace(attempt, candidate=candidate)
            outcome = run.verify(*candidate)
            if isinstance(outcome, Verified):
                return replace(attempt, candidate=candidate, verified=outcome)
            missed = _worst(outcome.inequality, outcome.vertices, working) if outcome.inequality else missed
        if not len(missed) or solution.status is Status.MAX_ITERATIONS:
            return attempt
        logger.info("adding %d vertices to the working set of %d", len(missed), len(working))
        working = np.r_[working, missed]
        if settings.method == "auto" and solution.method == "interior":
            settings = replace(settings, method="interior")


def continued(earlier: Solution | None, later: Solution) -> Solution:
    """Return the later solution, with the iterations, the history and the time of both."""
    if earlier is None:
        return later
    done = earlier.iterations
    history = earlier.history + [replace(entry, iteration=done + entry.iteration) for entry in later.history]
    return replace(later, iterations=done + later.iterations, history=history, time=earlier.time + later.time)


def tightened(candidate: Candidate, vertices: Array, slack: float) -> Candidate | None:
    """Multiply a variance's proof by the least factor that makes it hold at some vertices, and by 1 + slack.

    Return None if there is no such factor, or if another proof fails there.
    """
    proofs = []
    for proof in candidate.proofs:
        inequality = _inequality(candidate, proof)
        if not inequality.admissible:
            return None
        batch = 1 if inequality.sparse else max(1, 10 * PASS_BATCH // inequality.order**2)
        batches = [vertices[start : start + batch] for start in range(0, len(vertices), batch)]
        if proof.condition.bounds_variance:
            factor = 0.0
            for indices in batches:
                factor = _least_factor(inequality, indices, factor)
            if not factor < np.inf:
                return None
            proof = proof.times(factor * (1 + slack))
        elif not all(definite(sum(inequality.parts(indices))).all() for indices in batches):
            return None
        proofs.append(proof)
    return Candidate(candidate.loops, proofs)


def least_multiple(candidate: Candidate, working: Array, run: Run) -> Verified | None:
    """Verify the least multiple of a candidate's proofs, if there is one, starting from some vertices."""
    vertices = working
    while multiple := tightened(candidate, vertices, SLACK):
        outcome = run.verify(*multiple)
        if isinstance(outcome, Verified):
            return outcome
        if not len(np.setdiff1d(outcome.vertices, vertices)) or len(vertices) > 16 * len(working):
            break
        vertices = np.union1d(vertices, outcome.vertices)
    return None


def _inequality(candidate: Candidate, proof: Proof) -> VertexInequality:
    return VertexInequality(candidate.loops.of(proof.condition.channel).hulls[0], proof)


def _least_factor(inequality: VertexInequality, indices: Array, least: float) -> float:
    """Return the least s >= `least` with s linear + noise > 0, by twice the margins that the check wants."""
    linear, noise = inequality.parts(indices, caution=2)
    if inequality.sparse:
        low, high = int(np.searchsorted(MULTIPLES, least)), len(MULTIPLES)
        trial = low
        while low < high:
            low, high = (low, trial) if definite(MULTIPLES[trial] * linear + noise)[0] else (trial + 1, high)
            trial = min((low + high) // 2, low + 3)
        return float(np.r_[MULTIPLES, np.inf][low])
    unit, index = inequality.unit, np.arange(inequality.order)
    linear, noise = scaled(linear, unit, unit), scaled(noise, unit, unit)
    linear[:, index, index] *= 1 - 3 * factorization_error(inequality.order)
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(linear))
        factor = -np.linalg.eigvalsh(inverse @ noise @ inverse.mT).min()
    except np.linalg.LinAlgError:
        return np.inf
    # Without any noise, every multiple holds.
    return max(float(factor), least, 1e-30) if np.isfinite(factor) else np.inf


def _missed(candidate: Candidate, working: Array, trial: bool) -> Array:
    """Look for failing vertices more cheaply than the exact check would."""
    found = [np.zeros(0, int)]
    for proof in candidate.proofs:
        inequality = _inequality(candidate, proof)
        if len(working) >= inequality.count:
            break
        failed = np.zeros(0, int)
        if trial and (inequality.pencil is None or inequality.count <= QUICK_PASS):
            work = CornerPass(inequality)
            failed = np.concatenate([work(start) for start in work.chunks])
        found.append(_worst(inequality, failed, working))
    return np.unique(np.concatenate(found))


def _worst(inequality: VertexInequality, failed: Array, working: Array) -> Array:
    """Choose the vertices to add, from some that failed and from a local search around them."""
    count, failed = max(FEWEST, len(working)), np.setdiff1d(failed, working)
    if inequality.sparse:
        return failed[:: -(-len(failed) // count) or 1]
    most = max(count, 100 * PASS_BATCH // inequality.order**2)
    failed = failed[:: -(-len(failed) // most) or 1]
    if len(failed) > count:
        failed = failed[np.argsort(np.linalg.eigvalsh(_normalized(inequality, failed))[:, 0])[:count]]
    if inequality.pencil is None:
        return failed
    # Alternate between a corner's lowest eigenvector v and the corner theta_k = -sign(v' Z_k v).
    slopes, unit = inequality.pencil[1:], inequality.unit
    seen, lowest, corners = [], [], np.r_[failed, working]
    for step in range(SEARCH_STEPS + 1):
        values, vectors = np.linalg.eigh(_normalized(inequality, corners))
        seen.append(corners)
        lowest.append(values[:, 0])
        v = (vectors[..., : 1 if step else DIRECTIONS].mT * unit).reshape(-1, len(unit))
        corners = np.setdiff1d(
            2 ** np.arange(len(slopes)) @ (((v @ slopes) * v).sum(axis=2) < 0), np.hstack(seen)
        )
        if not len(corners):
            break
    corners, values = np.concatenate(seen), np.concatenate(lowest)
    new = ((values < 0) | np.isin(corners, failed)) & ~np.isin(corners, working)
    return corners[new][np.argsort(values[new])[:count]]


def _normalized(inequality: VertexInequality, indices: Array) -> Array:
    return np.nan_to_num(scaled(sum(inequality.parts(indices)), inequality.unit, inequality.unit))


def _extended(start: Solution, problem: ConicProblem) -> Solution | None:
    """Give the new vertices multipliers of zero. Cliques do not carry over."""
    sizes = [constraint.cone.size for constraint in problem.constraints]
    if len(start.x) != len(problem.cost) or len(sizes) != len(start.multipliers):
        return None
    return replace(
        start,
        multipliers=[
            np.r_[z, np.zeros(size)][:size] for z, size in zip(start.multipliers, sizes, strict=True)
        ],
    )
