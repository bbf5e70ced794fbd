"""Q, R and N become a performance output, and every control is checked to have a weight.

Each test runs on a matrix normalised to a unit diagonal, so that a valid weight passes in any units. One
that fails gets a second chance, because cancellation leaves errors relative to the largest entry instead.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from control import ControlDimension
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from .._base.arrays import Array, Matrix, diagonal, join, scaled, to_dense, to_sparse, zeros
from .._base.checks import counted, finite, listing
from .._base.labelled import aligned

#: The error of a normalised entry that counts as rounding: a few operations in single precision.
_SINGLE_PRECISION = 2e-6
#: The error that cancellation may leave in any entry, relative to the largest.
_CANCELLATION = 2e-15
#: Multiples of the identity tried in turn on a semidefinite weight. Adding them can only raise the cost.
_SHIFTS = (0.0, *10.0 ** np.arange(-15, -5))
#: The eigenvalue of the normalised D'D below which a combination of controls counts as free of charge.
_SINGULAR = 1e-13
#: A matrix is handled as sparse when it has more entries than this, and at most a tenth are nonzero.
_SMALL = 100 * 100


class Weighting(NamedTuple):
    """z = C x + D u with z'z = x'Qx + u'Ru + 2 x'Nu, the names of z, and the weights as they were given.

    C and D are CSR arrays where the weights are large and mostly zero. Labelled weights are put in order.
    """

    C: Matrix
    D: Matrix
    outputs: tuple[str, ...]
    weights: dict[str, Array]


def read_cost(Q: Any, R: Any, N: Any, states: Sequence[str], controls: Sequence[str]) -> Weighting | None:
    """Check and factor the weights; return None if there are none."""
    given = {name: value for name, value in (("Q", Q), ("R", R), ("N", N)) if value is not None}
    if not given:
        return None
    if missing := [name for name in "QR" if name not in given]:
        raise ValueError(
            f"{' and '.join(given)} given without {' and '.join(missing)}: the weights replace the outputs "
            f"of sys as a whole, so give both Q and R ({missing[0]}=1 is the identity), or no weight at all"
        )
    signals = {"Q": (states, None), "R": (controls, None), "N": (states, controls)}
    weights = {name: finite(aligned(value, name, *signals[name]), name) for name, value in given.items()}
    n, m = len(states), len(controls)
    state_weight = _square(weights["Q"], "Q", states, "state")
    control_weight = _square(weights["R"], "R", controls, "control")
    cross = _cross(weights.get("N"), n, m)
    if cross is None:
        top, bottom = _root(state_weight, "Q", states), _root(control_weight, "R", controls)
        root = _assemble(top, None, bottom)
    else:
        # Blame Q and R before N.
        _root(state_weight, "Q", states)
        _root(control_weight, "R", controls)
        joint = _assemble(state_weight, cross, control_weight)
        root = _root(joint, "the joint weight [[Q, N], [N', R]]", [*states, *controls], "make N smaller")
    C, D = (
        part.copy() if isinstance(part, np.ndarray) else sparse.csr_array(part)
        for part in (root[:, :n], root[:, n:])
    )
    return Weighting(C, D, _output_names(root, [*states, *controls]), weights)


def missing_weight(D: Matrix, R: Array | None, controls: Sequence[str]) -> str | None:
    """Say which weight is missing, unless R, or D'D where there is no R, is positive definite."""
    if R is None:
        D = sparse.csr_array(D) if sparse.issparse(D) else _compact(D)
        weight = D.T @ D
        fault = "D12'D12 is singular, where D12 is the feedthrough of sys from the controls to z"
        remedy = "add outputs that weigh the controls, or give the weights Q and R"
    else:
        weight = _square(R, "R", controls, "control")
        fault, remedy = "R is singular", "make R positive definite"
    own = weight.diagonal()
    if own.min() <= 0:
        free = [controls[index] for index in np.flatnonzero(own <= 0).tolist()]
        return (
            f"no weight on the control{'s' * (len(free) > 1)} {listing(free)} ({fault}), so the best gain "
            f"is unbounded; {remedy}"
        )
    if _nonzeros(weight) > len(own) and _cholesky(_normalised(weight), -_SINGULAR) is None:
        return (
            f"no weight on a combination of the controls ({fault}), so the best gain is not unique or "
            f"unbounded; {remedy}"
        )
    return None


def _square(weight: Array, name: str, signals: Sequence[str], kind: str) -> Matrix:
    size = len(signals)
    if weight.shape == (size, size):
        return _compact(weight)
    if weight.shape not in ((), (size,)):
        raise ControlDimension(
            f"{name} has shape {weight.shape}, but sys has {counted(size, kind)} ({listing(signals)}); "
            f"give a scalar, {counted(size, 'diagonal entry', 'diagonal entries')} "
            f"or a {size} x {size} matrix"
        )
    values = np.full(size, weight)
    return sparse.diags_array(values, format="csr") if size * size > _SMALL else np.diag(values)


def _cross(N: Array | None, n: int, m: int) -> Matrix | None:
    if N is None or (N.ndim == 0 and N == 0):
        return None
    if N.ndim < 2 and min(n, m) == 1 and N.size == n * m:
        N = N.reshape(n, m)
    if N.shape != (n, m):
        remedy = "it looks transposed: pass N.T" if N.shape == (m, n) else "give a matrix of that shape"
        raise ControlDimension(f"N has shape {N.shape}, but must be (states, controls) = {(n, m)}; {remedy}")
    return _compact(N)


def _assemble(first: Matrix, cross: Matrix | None, second: Matrix) -> Matrix:
    """Return [[first, cross], [cross', second]], sparse if either diagonal block is."""
    if sparse.issparse(first) or sparse.issparse(second):
        first, second = sparse.csr_array(first), sparse.csr_array(second)
    if cross is None:
        cross = zeros(first.shape[0], second.shape[0], like=first)
    cross = sparse.csr_array(cross) if sparse.issparse(first) else to_dense(cross)
    return join([[first, cross], [cross.T, second]])


def _root(weight: Matrix, name: str, signals: Sequence[str], remedy: str = "check its entries") -> Matrix:
    """Return a square F with F'F = weight. A signal that is weighted alone has its plain root in its row."""
    try:
        return _factor(weight, name, signals, remedy)
    except ValueError:
        with suppress(ValueError):
            return _factor(_mended(weight), name, signals, remedy)
        raise


def _mended(weight: Matrix) -> Matrix:
    """Undo what cancellation can do: make the weight symmetric, and lift the diagonal where it may lack."""
    error = _CANCELLATION * abs(weight).max()
    if abs(weight - weight.T).max() <= error:
        weight = (weight + weight.T) / 2
    return weight + diagonal(error * (_coupled(weight) | (weight.diagonal() < 0)), like=weight)


def _coupled(weight: Matrix) -> Array:
    """Return which signals have a cross term."""
    present = weight != 0
    return present.sum(axis=0) + present.sum(axis=1) > 2 * (weight.diagonal() != 0)


def _factor(weight: Matrix, name: str, signals: Sequence[str], remedy: str) -> Matrix:
    own = weight.diagonal()
    if own.min() < 0:
        worst = int(own.argmin())
        raise ValueError(
            f"{name} is not positive semidefinite: its weight on {signals[worst]!r} is {own[worst]:.3g}; "
            "make that zero or positive"
        )
    if _nonzeros(weight) == np.count_nonzero(own):
        return diagonal(np.sqrt(own), like=weight)

    coupled = _coupled(weight)
    indices = np.flatnonzero(coupled)
    indefinite = f"{name} is not positive semidefinite, so the cost can be negative"
    if not own[indices].all():
        bare = signals[indices[own[indices].argmin()]]
        raise ValueError(f"{indefinite}: {bare!r} has a cross term but no weight of its own; {remedy}")
    unit = _normalised(weight[indices][:, indices])
    if abs(unit - unit.T).max() > _SINGLE_PRECISION * max(abs(unit).max(), 1):
        raise ValueError(f"{name} is not symmetric; pass its symmetric part, ({name} + {name}.T) / 2")
    norm = abs(unit).sum(axis=1).max()
    factor = next((F for shift in _SHIFTS if (F := _cholesky(unit, shift * norm)) is not None), None)
    if factor is None:
        raise ValueError(f"{indefinite}: its cross terms outweigh its diagonal; {remedy}")

    factor = sparse.coo_array(scaled(factor, columns=np.sqrt(own[indices])))
    placed = sparse.csr_array((factor.data, (indices[factor.row], indices[factor.col])), shape=weight.shape)
    root = placed + sparse.diags_array(np.sqrt(own) * ~coupled)
    return root if sparse.issparse(weight) else root.toarray()


def _normalised(weight: Matrix) -> Matrix:
    unit = 1 / np.sqrt(weight.diagonal())
    with np.errstate(over="ignore"):
        return scaled(weight, unit, unit)


def _cholesky(unit: Matrix, shift: float) -> Matrix | None:
    """Return F with F'F = the symmetric part plus shift I, or None if that is not positive definite."""
    matrix = (unit + unit.T) / 2 + diagonal(np.full(unit.shape[0], shift), like=unit)
    if isinstance(matrix, np.ndarray):
        factor, failed = lapack.dpotrf(matrix)
        return None if failed else factor
    try:
        lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    # Elimination that stays on the diagonal is L diag(pivots) L', with U = diag(pivots) L'.
    pivots = lu.U.diagonal()
    if not (np.array_equal(lu.perm_r, lu.perm_c) and pivots.min() > 0):
        return None
    return scaled(sparse.csr_array(lu.U), rows=1 / np.sqrt(pivots))[lu.perm_c][:, lu.perm_c]


def _output_names(root: Matrix, signals: Sequence[str]) -> tuple[str, ...]:
    """Name each row after its signal if it weighs that alone, and by its position otherwise."""
    mixed = ((root != 0).sum(axis=1) > 1).tolist()
    names = tuple(f"z[{row}]" if mixed[row] else signal for row, signal in enumerate(signals))
    return names if len(set(names)) == len(names) else tuple(f"z[{row}]" for row in range(len(names)))


def _compact(matrix: Array) -> Matrix:
    if matrix.size <= _SMALL:
        return matrix
    return to_sparse(matrix) if 10 * np.count_nonzero(matrix != 0) <= matrix.size else matrix


def _nonzeros(matrix: Matrix) -> int:
    return int(np.count_nonzero(matrix if isinstance(matrix, np.ndarray) else matrix.data))
