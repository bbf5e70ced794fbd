"""The first metric of a descent: the cost's Gauss-Newton Hessian, so that steps do not depend on units."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._base.arrays import Array
from .jacobian import Jacobian

#: Up to this many parameters, the Hessian is inverted as a dense matrix.
DENSE = 250
#: Up to this many, its whole inverse is affordable once in a while.
ADAPTING = 2500
#: What is added to its unit diagonal.
RIDGE = 1e-9
#: The same for a gain's Hessian, which is a poorer model. Much less lets a step run along near-cancellations.
GAIN_RIDGE = 1e-2


class Metric:
    """The Hessian along row i of the stack is `weights[i]` times the covariance of the signals that it reads.

    `covariances` holds that covariance for the Jacobian's `pairs`, or for those that are given. Further
    parameters have a unit Hessian.
    """

    def __init__(
        self, jacobian: Jacobian, weights: Array, covariances: Array, pairs: tuple[Array, Array] | None = None
    ) -> None:
        (i, j), size, factors = pairs or jacobian.pairs, jacobian.size, jacobian.factors
        values = weights[jacobian.rows[i]] * factors[i] * factors[j] * covariances
        i, j = jacobian.parameters[i], jacobian.parameters[j]
        curvature = np.full(size, jacobian.curvature)
        values *= (curvature[i] == 0) & (curvature[j] == 0)
        squares = np.bincount(i, values * (i == j), size) + curvature
        self._unit = np.where(squares > 0, squares, 1.0) ** -0.5
        values = np.nan_to_num(values * self._unit[i] * self._unit[j])
        ridge = (GAIN_RIDGE if pairs else RIDGE) + ~(squares > 0) + curvature * self._unit**2
        if size <= DENSE:
            self._solve = np.linalg.inv(
                np.bincount(i * size + j, values, size**2).reshape(size, size) + np.diag(ridge)
            ).dot
        else:
            self._solve = splu(
                sparse.csc_array((values, (i, j)), (size, size)) + sparse.diags_array(ridge, format="csc")
            ).solve

    @classmethod
    def of(cls, jacobian: Jacobian, weights: Array, covariance: Array) -> "Metric":
        """Return the metric for the covariance matrix of all the stack's columns."""
        columns, (i, j) = jacobian.columns, jacobian.pairs
        return cls(jacobian, weights, covariance[columns[i], columns[j]])

    @classmethod
    def of_response(cls, jacobian: Jacobian, left: Array, right: Array) -> "Metric":
        """Return the mean squared change of a response, which at each frequency is left dK right."""
        rows, columns = jacobian.rows, jacobian.columns
        ahead = (left.conj().mT @ left)[:, rows[:, None], rows]
        behind = (right.conj() @ right.mT)[:, columns[:, None], columns]
        i, j = np.indices(ahead.shape[1:]).reshape(2, -1)
        return cls(jacobian, np.ones(left.shape[-1]), (ahead * behind).real.mean(axis=0).ravel(), (i, j))

    def __call__(self, gradients: Array) -> Array:
        """Apply the inverse Hessian to each row."""
        size, result = len(self._unit), gradients.copy()
        result[:, :size] = self._solve((gradients[:, :size] * self._unit).T).T * self._unit
        return result

    def removal_costs(self, parameters: Array, groups: Array) -> Array:
        """Predict how much the objective rises if each group of parameters is zero, and the others adapt.

        For one group's parameters k, that is k' inv(their block of the inverse Hessian) k / 2. Among too
        many, the others are taken to stay as they are.
        """
        if len(parameters) > ADAPTING:
            return np.bincount(groups, (parameters / self._unit) ** 2 / 2)
        blocks = self(np.eye(len(parameters))) * (groups[:, None] == groups)
        return np.bincount(groups, parameters * np.linalg.solve(blocks, parameters) / 2)
