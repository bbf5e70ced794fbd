"""The same convex design in cvxpy, with one small PSD variable a group and sparse data.

The map from the unknowns to each vertex's matrix is assembled in scipy, so cvxpy has little to compile.
"""

import itertools
from time import perf_counter

import cvxpy as cp
import numpy as np
from scipy import sparse


def design(arrays, solver, batched, threads, **options):
    """Go from arrays to a gain. Return the gain, the optimum and the solver's own seconds.

    The model has one constraint a vertex, or if `batched`, one three-dimensional constraint for them all.
    """
    n, m = arrays.B2.shape
    members = [np.r_[own, n + k] for k, own in enumerate(np.split(np.arange(n), arrays.groups.cumsum()[:-1]))]
    blocks = [cp.Variable((len(each), len(each)), PSD=True) for each in members]
    x = cp.hstack([cp.vec(block, order="C") for block in blocks])
    # x[k] is the entry of W at rows[k], columns[k].
    rows = np.concatenate([each.repeat(len(each)) for each in members])
    columns = np.concatenate([np.tile(each, len(each)) for each in members])
    nominal = _lyapunov(sparse.hstack([arrays.A, -arrays.B2]), rows, columns)
    slopes = [
        _lyapunov(sparse.hstack([dA, sparse.csr_array((n, m))]), rows, columns) for dA in arrays.directions
    ]
    maps = [nominal]
    for slope in slopes:
        maps = [each + sign * slope for each, sign in itertools.product(maps, (-1, 1))]
    if batched:
        constraints = [cp.reshape(sparse.vstack(maps) @ x, (len(maps), n, n), order="C") >> np.eye(n)]
    else:
        constraints = [cp.reshape(each @ x, (n, n), order="F") >> sparse.eye_array(n) for each in maps]
    prices = np.r_[arrays.weights, np.ones(m)][rows] * (rows == columns)
    problem = cp.Problem(cp.Minimize(prices @ x), constraints)

    options |= {"CLARABEL": {"max_threads": threads}, "SDPA": {"numThreads": threads}}.get(solver, {})
    data, chain, inverse = problem.get_problem_data(solver, solver_opts=options)
    started = perf_counter()
    answer = chain.solve_via_data(problem, data, solver_opts=options)
    seconds = perf_counter() - started
    problem.unpack_results(answer, chain, inverse)
    if problem.status not in cp.settings.SOLUTION_PRESENT:
        raise cp.SolverError(f"status {problem.status}")
    if problem.solver_stats.solve_time:
        seconds = problem.solver_stats.solve_time + (problem.solver_stats.setup_time or 0)

    gain = np.zeros((m, n))
    for row, each, W in zip(gain, members, (block.value for block in blocks), strict=True):
        row[each[:-1]] = np.linalg.solve(W[:-1, :-1], W[:-1, -1])
    return gain, problem.value, seconds


def _lyapunov(F, rows, columns):
    """Return the sparse map from x to -(F W V' + V W F'), flattened."""
    n = F.shape[0]
    read = np.flatnonzero(columns < n)
    entries = sparse.csc_array(F)[:, rows[read]].tocoo()
    i, k = entries.row.astype(np.int64), read[entries.col]
    places = np.r_[i * n + columns[k], columns[k] * n + i], np.r_[k, k]
    return sparse.csc_array((-np.r_[entries.data, entries.data], places), (n * n, len(rows)))
