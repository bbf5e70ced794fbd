"""The facts of an analysis: the worst plant found, the certificate, and the costs to compare with."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._call.run import Run
from .._check.certificate import Certificate
from .._check.proof import Proof
from .._lmi.balance import balance
from .._lmi.scale import CARES, MeanPlant
from .._model.plant import Plant
from .._model.sets import Plants, VertexSet, single
from .._model.task import Family, Task
from .._prove.landscape import Landscape
from .._prove.prover import Prover
from .._prove.worst import Domain, FamilyBox, plant_at, search
from ..conic._settings import require_memory

#: An analysis holds about this many numbers for each entry of A.
COPIES = 60


class Assessment(NamedTuple):
    """`parameters` locate the `worst` plant, and `corners` and `interior` are the costs of sampled ones."""

    certificate: Certificate | None
    worst: Plants
    parameters: dict[str, float]
    worst_cost: float
    nominal_cost: float
    centralized_cost: float
    corners: Array
    interior: Array


def assess(
    task: Task, gain: Array, family: Family | None, dependent: bool, known: Sequence[Proof], run: Run
) -> Assessment:
    """Search the set, or the user's own model if there is one, and try to certify the gain."""
    plant, n = task.plant, len(task.plant.A)
    require_memory(COPIES * n**2, run.settings, f"The analysis of {n} states")
    units, domain = balance(plant, task.plants), task.plants if family is None else FamilyBox(family)
    landscape, nominal = (
        Landscape(plant, units.states, plant.state_gain(gain)),
        Plants(plant.A, plant.B2, plant.B1),
    )
    found, certificate = search(landscape, domain, pause=run.remaining), None
    point, nominal_cost = found.worst, _cost(landscape, nominal)
    cost = _cost(landscape, plant_at(domain, point))
    if max(cost, nominal_cost) < np.inf:
        certificate = Prover(task, run, units, dependent).cost(gain, known)
    if certificate is None and cost < np.inf:
        # A mode that the noise or the cost misses gives no warning on its way to instability.
        level = float(np.mean(units.noise**2 / units.rates)) or 1.0
        wary = replace(landscape, noise=level * units.rates, weight=units.rates)
        other = search(wary, domain, pause=run.remaining).worst
        if (other_cost := _cost(landscape, plant_at(domain, other))) > cost:
            point, cost = other, other_cost
    worst, parameters = plant_at(domain, point), _parameters(domain, point)
    if nominal_cost > cost * (1 + 1e-9):
        worst, parameters, cost = nominal, {}, nominal_cost
    cost, direct = max(cost, nominal_cost), float((plant.Dw**2).sum())
    limit = float(np.minimum(_centralized_cost(replace(plant, **worst._asdict(), Cy=None)), cost))
    return Assessment(
        certificate,
        worst,
        parameters,
        cost,
        nominal_cost,
        limit,
        found.corners + direct,
        found.interior + direct,
    )


def _cost(landscape: Landscape, plant: Plants) -> float:
    response = landscape.response(plant)
    return np.inf if response is None else response.cost + float((landscape.plant.Dw**2).sum())


def _centralized_cost(plant: Plant) -> float:
    """Return the cost of a plant's own LQR: inf if none stabilizes it, and NaN if a control is free."""
    units = balance(plant, single(plant))
    if np.linalg.matrix_rank(plant.D * units.inputs) < plant.D.shape[1]:
        return np.nan
    mean = MeanPlant(plant, single(plant), units)
    for care in CARES:
        if (gain := mean.regulator(care)) is not None:
            cost = _cost(Landscape(plant, units.states, gain), Plants(plant.A, plant.B2, plant.B1))
            if cost < np.inf:
                return cost
    return np.inf


def _parameters(domain: Domain, point: Array) -> dict[str, float]:
    if domain.count == 1 and not isinstance(domain, FamilyBox):
        return {}
    if isinstance(domain, VertexSet):
        return {domain.names[index]: float(point[index]) for index in np.flatnonzero(point > 0)}
    values = domain.values(point) if isinstance(domain, FamilyBox) else point
    return dict(zip(domain.names, values.tolist(), strict=True))
