"""What an example is, and the parts that all examples share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from control import StateSpace, TransferFunction
from scipy import sparse

from .._base.arrays import Matrix, to_dense
from .._base.checks import counted
from .._spec.parameters import Parameters
from .._spec.scenarios import Scenarios
from .._spec.structure import Structure
from .._spec.uncertainty import Box


@dataclass(frozen=True, eq=False, repr=False)
class Example:
    """A design problem, ready for ``decentralized_h2(e.sys, e.structure, e.uncertainty, **e.options)``.

    Attributes
    ----------
    sys : control.StateSpace or control.TransferFunction
        The plant in continuous time, with named signals. Its inputs are any disturbances and then the
        controls. Unless `options` holds weights, its outputs are z and then any measurements.
    structure : Structure
        Which control may read which state, or which measurement.
    uncertainty : Box, Parameters or Scenarios
        The set of plants.
    options : dict
        The further keyword arguments that the problem needs: ``Q``, ``R`` or ``nmeas``.
    """

    sys: StateSpace | TransferFunction
    structure: Structure
    uncertainty: Box | Parameters | Scenarios
    options: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        sys, controls = self.sys, counted(len(self.structure.mask), "control")
        size = (
            counted(sys.nstates, "state") if isinstance(sys, StateSpace) else counted(sys.noutputs, "output")
        )
        return f"<Example {sys.name}: {size}, {controls}, {self.uncertainty!r}>"


def generalized_plant(
    name: str,
    A: Matrix,
    B1: Matrix,
    B2: Matrix,
    C: Matrix,
    *,
    effort: float,
    states: Sequence[str],
    disturbances: Sequence[str],
    controls: Sequence[str],
    outputs: Sequence[str],
) -> StateSpace:
    """Return the plant from [w; u] to z = [C x; effort * u]. `outputs` names the rows of C."""
    m = len(controls)
    D = np.zeros((len(outputs) + m, len(disturbances) + m))
    np.fill_diagonal(D[-m:, -m:], effort)
    return StateSpace(
        to_dense(A),
        np.hstack([to_dense(B1), to_dense(B2)]),
        np.vstack([to_dense(C), np.zeros((m, len(states)))]),
        D,
        dt=0,
        name=name,
        states=list(states),
        inputs=[*disturbances, *controls],
        outputs=[f"z_{signal}" for signal in (*outputs, *controls)],
        remove_useless_states=False,
    )


def numbered(kinds: Sequence[str], count: int) -> list[str]:
    """Return the signal names of `count` nodes, node by node and counting from 1."""
    return [f"{kind}{node}" for node in range(1, count + 1) for kind in kinds]


def chain(nodes: int, states: int, hops: int) -> Structure:
    """Return the structure in which each node's one control reads the nodes up to `hops` away on a line."""
    return Structure.from_graph(sparse.eye_array(nodes, k=1) + sparse.eye_array(nodes, k=-1), states, 1, hops)


def dealt(count: int, groups: int) -> list[Matrix]:
    """Deal `count` parts into at most `groups` groups, in turn. Return each group's diagonal indicator."""
    owner = np.arange(count) % min(groups, count)
    return [sparse.diags_array(1.0 * (owner == group)) for group in range(min(groups, count))]


def read_spread(spread: float) -> float:
    """Return a fraction by which a positive quantity can vary and stay positive."""
    if isinstance(spread, bool) or not isinstance(spread, Real):
        raise TypeError(f"spread must be a number, but is {spread!r}")
    if not 0 <= spread < 1:
        raise ValueError(f"spread must be at least 0 and below 1, but is {spread}; for 20 %, pass 0.2")
    return float(spread)
