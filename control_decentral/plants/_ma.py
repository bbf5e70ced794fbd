"""The example of Ma, Cheng, Zhang, Tomizuka and Lee."""

import numpy as np

from .._base.checks import whole_number
from .._spec.structure import Structure
from .._spec.uncertainty import Box
from ._example import Example, generalized_plant, numbered

_A = ((0.1054, 0.6248, 0.1958), (0.2393, 0.6948, 0.6950), (0.4520, 0.3189, 0.8708))
_B2 = ((0.9315, 0.7939), (0.9722, 0.1061), (0.5317, 0.7750))
#: The order of the leading block of A that varies, for each count of vertices.
_VARYING_ORDER = {2: 1, 16: 2, 512: 3}


def ma_example(vertices: int = 512) -> Example:
    """Return the unstable three-state plant of the paper behind this package.

    The first control reads the first two states, and the second reads the third. Noise enters every
    state, and the cost is ``x1**2 + u1**2 + u2**2``.

    Parameters
    ----------
    vertices : {2, 16, 512}, optional
        Each entry of the leading 1 x 1, 2 x 2 or 3 x 3 block of A varies by 5 %, which gives this many
        vertices.

    Returns
    -------
    Example
        States ``x1`` to ``x3``, disturbances ``w1`` to ``w3``, and controls ``u1`` and ``u2``.

    References
    ----------
    J. Ma, Z. Cheng, X. Zhang, M. Tomizuka and T. H. Lee, "Optimal Decentralized Control for Uncertain
    Systems by Symmetric Gauss-Seidel Semi-Proximal ALM", arXiv:2001.00306.

    Examples
    --------
    >>> ma_example(16).sys.input_labels
    ['w1', 'w2', 'w3', 'u1', 'u2']
    """
    if whole_number(vertices, "vertices") not in _VARYING_ORDER:
        raise ValueError(f"vertices must be 2, 16 or 512, the cases of the paper, but is {vertices}")
    order, fraction = _VARYING_ORDER[vertices], np.zeros((3, 3))
    fraction[:order, :order] = 0.05
    sys = generalized_plant(
        "ma_example",
        A=np.array(_A),
        B1=np.eye(3),
        B2=np.array(_B2),
        C=np.eye(1, 3),
        effort=1,
        states=numbered(["x"], 3),
        disturbances=numbered(["w"], 3),
        controls=numbered(["u"], 2),
        outputs=["x1"],
    )
    return Example(sys, Structure.blocks(states=[2, 1], inputs=[1, 1]), Box.relative(A=fraction))
