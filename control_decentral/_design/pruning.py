"""Removes communication links in the order of their effect on the cost, and refines what is left."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._call.run import Run
from .._check.certificate import Certificate
from .._model.sets import Plants
from .._model.task import Task
from .._tune.descent import RowMetric, Value
from .._tune.search import LocalSearch, WarySearch, imitation
from .fixed_modes import fixed_mode
from .refinement import Refinement

#: A step removes up to this share of the links, and as many as would raise the cost by this share of itself.
SHARE, RISE = 0.3, 0.05
#: It removes at least this share, so that the path of a large plant has few points.
LEAST_SHARE = 0.08
#: Where links go one at a time, this many are tried in a small plant, or until one costs under the second.
RIVALS, NEGLIGIBLE = 4, 0.005
#: The path ends when this many single links leave no stabilizing gain, or the second no certificate.
UNSTABLE, UNCERTIFIED = 12, 4


def links_in_use(task: Task, gain: Array) -> Array:
    """Return the labels of the links that carry a nonzero entry."""
    return np.unique(task.links[gain != 0])


def sparser(task: Task, refinement: Refinement, certificate: Certificate, run: Run) -> Iterator[Certificate]:
    """Yield certified gains with fewer and fewer links.

    A state that the noise barely reaches would make its links look free. So the patterns are chosen for a
    guide: a gain that is designed with some noise on every state.
    """
    local, guide, needed = WarySearch(task, run, refinement.units), certificate._gain, set[int]()
    while True:
        links = links_in_use(task, certificate._gain)
        mask = np.isin(task.links, links)
        if not (optima := local.optima([guide * mask], mask)):
            return
        for proposal in _proposals(task, local, optima[0].gain, links, needed):
            if found := refinement.within(proposal.mask, proposal.gain):
                certificate, guide = found, proposal.gain
                yield certificate
                break
        else:
            return


class _Proposal(NamedTuple):
    """A narrower mask, a gain within it, and its worst cost's logarithm."""

    mask: Array
    gain: Array
    log: float


def _proposals(
    task: Task, local: LocalSearch, gain: Array, links: Array, needed: set[int]
) -> Iterator[_Proposal]:
    """Yield patterns with a stabilizing gain, the most promising first, until the caller takes one.

    A link that cannot go on its own is noted as `needed`.
    """
    plant, spare, value = task.plant, np.setdiff1d(links, list(needed)), local.cost(gain)(gain)
    if not len(spare) or value is None:
        return

    def without(removed: Array | int) -> _Proposal | None:
        mask = np.isin(task.links, np.setdiff1d(links, removed))
        if fixed_mode(plant, Plants(plant.A, plant.B2, plant.B1), mask, plant.Cy, local.units):
            return None
        optima = local.optima([imitation(gain @ value.covariance, mask, value.covariance), gain * mask], mask)
        return _Proposal(mask, *optima[0]) if optima else None

    rises = _rises(task.links, gain, value)[spare]
    spare, least = spare[np.argsort(rises, kind="stable")], LEAST_SHARE * len(links)
    count = int(np.clip(np.searchsorted(np.cumsum(np.sort(rises)), RISE), least, SHARE * len(links)))
    while count > 1:
        proposal = without(spare[:count])
        if proposal and (proposal.log < value.log + 2 * RISE or count <= least):
            yield proposal
        count //= 2
    untried, rivals, unstable, uncertified = spare.tolist(), dict[int, _Proposal](), 0, 0
    while (untried or rivals) and uncertified < UNCERTIFIED:
        best = min(rivals, key=lambda link: rivals[link].log, default=None)
        enough = len(rivals) >= (RIVALS if local.is_small else 1) or not untried
        if best is not None and (enough or rivals[best].log < value.log + NEGLIGIBLE):
            yield rivals.pop(best)
            needed.add(best)
            uncertified += 1
        elif proposal := without(link := untried.pop(0)):
            rivals[link] = proposal
        else:
            needed.add(link)
            if (unstable := unstable + 1) >= UNSTABLE:
                untried.clear()


def _rises(links: Array, gain: Array, value: Value) -> Array:
    """Predict how much the cost's logarithm rises without each link, once the other entries have adapted.

    For the entries k of one link in one row, that is k' inv(their block of the inverse Hessian) k / 2.
    """
    metric = RowMetric(gain != 0, value.weights, value.covariance)
    labels = np.where(metric.free, np.take_along_axis(links, metric.columns, 1), -1)
    entries = np.take_along_axis(gain, metric.columns, 1)
    blocks = metric.inverse * (labels[:, :, None] == labels[:, None, :])
    shares = entries * np.linalg.solve(blocks, entries[..., None])[..., 0] / 2
    return np.bincount(labels[metric.free], shares[metric.free], links.max() + 1)
