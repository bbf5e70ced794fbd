"""Whether a model divides by zero anywhere within its ranges."""

from itertools import product

import numpy as np

from ..._base.arrays import Array
from ..._base.checks import listing
from ..._base.numerics import CANCELLED
from ..._loop.realization import Realization
from .diagram import RealizationError, strong_components, zero_division

#: An end that is infinite is taken at this many radii from the centre.
_FAR = 1e6
#: The most boxes into which the ranges of one algebraic loop are cut.
_MOST_BOXES = 5000
#: Up to this many ports in an algebraic loop, the corners of their ranges are tried first.
_MOST_PORTS = 12


def require_well_posed(realization: Realization) -> None:
    """Refuse a model unless I - Theta M is regular for all the parameters, with M the ports' feedthrough."""
    owners, parameters = realization.blocks.owners, realization.parameters
    ports = slice(realization.order, realization.order + len(owners))
    M = realization.A[ports, ports]
    for group in strong_components(M):
        loop = M[np.ix_(group, group)]
        if loop.any():
            used, own = np.unique(owners[group], return_inverse=True)
            members = [parameters[k] for k in used]
            ends = np.array([(np.array([p.low, p.high]) - p.centre) / p.radius for p in members])
            ends = ends.clip(-_FAR, _FAR)
            if len(loop) > _MOST_PORTS or not _keeps_its_sign(loop, ends[own]):
                _require_regular(loop, own, ends, [each.name for each in members])


def _keeps_its_sign(M: Array, ends: Array) -> bool:
    """Whether the determinant, which is affine in each port, has one sign at all their corners."""
    corners = np.array(list(product(*ends)))[:, :, None]
    matrices = np.eye(len(M)) - corners * M
    signs = np.linalg.slogdet(matrices)[0]
    if not (signs * signs[0] > 0).all():
        return False
    # To first order, this is the determinant's relative change if each entry is rounded.
    sensitivities = (abs(np.linalg.inv(matrices)).mT * (np.eye(len(M)) + abs(corners * M))).sum(axis=(1, 2))
    return bool(CANCELLED * sensitivities.max() < 1)


def _require_regular(M: Array, owners: Array, ends: Array, names: list[str]) -> None:
    """Halve the box until a small gain holds on each part, or the determinant changes its sign."""
    boxes, identity = [ends], np.eye(len(M))
    sign = np.linalg.slogdet(identity - ends.mean(axis=1)[owners, None] * M)[0]
    for _ in range(_MOST_BOXES):
        box = boxes.pop()
        centre, radius = box.mean(axis=1), (box[:, 1] - box[:, 0]) / 2
        matrix = identity - centre[owners, None] * M
        is_tiny = (radius <= CANCELLED * np.maximum(abs(centre), 1)).all()
        if is_tiny or np.linalg.slogdet(matrix)[0] * sign <= 0:
            raise zero_division(names)
        gains = abs(M @ np.linalg.inv(matrix)) * radius[owners]
        if abs(np.linalg.eigvals(gains)).max() >= 1 - 10 * CANCELLED:
            widest = (radius / (1 + abs(centre))).argmax()
            halves = np.array([box, box])
            halves[0, widest, 1] = halves[1, widest, 0] = centre[widest]
            boxes.extend(halves)
        if not boxes:
            return
    raise RealizationError(
        f"divides by something that could not be shown to stay away from zero within the range of "
        f"{listing(names)}; narrow the range"
    )
