"""A task, together with the user's own systems."""

from dataclasses import dataclass, replace

from control import StateSpace

from .._base.memory import Limits
from .._loop.ports import Ports
from .._loop.task import Task
from .._spec.model import Model
from .family import Family
from .models import sampled_systems


@dataclass(frozen=True, eq=False)
class Problem:
    """A task, with what a stored result does not keep: the user's own systems, and any parametrized model.

    `systems` start with the nominal one, and are approximants where `models` has a model in the same place.
    `constant` says that the parameters do not change in time. `true_plants` are some that were given as Padé
    approximants, by name, with their true dead times.
    """

    task: Task
    systems: tuple[StateSpace, ...]
    family: Family | None
    constant: bool
    limits: Limits
    models: tuple[Model | None, ...] = ()
    #: Whether the plants are only some of a set, so that they can refute a claim, but prove none.
    is_sample: bool = False
    true_plants: tuple[tuple[str, Model], ...] = ()

    @property
    def has_own_matrices(self) -> bool:
        """Whether each plant may have a Lyapunov matrix of its own."""
        return self.constant or self.task.is_finite

    @property
    def ports(self) -> Ports:
        """What a requirement may refer to."""
        return Ports(self.task, self.systems, self._sampled)

    def approximated(self, order: int) -> "Problem":
        """Return the problem whose matrices hold Padé approximants of this order for any dead times."""
        return replace(self, task=replace(self.task, plants=self.task.plants.approximated(order)))

    def _sampled(self, count: int) -> list[StateSpace]:
        if self.family:
            return self.family.systems(count)
        return [system for model in self.models if model for system in sampled_systems(model, count)]

    def covered_again(self) -> "Problem":
        """Return the problem with a cover that holds the plants that the last one was found to miss."""
        assert self.family is not None
        plants, coverage = self.family.covered(self.constant, self.limits.memory)
        plants = replace(plants, caveat=self.task.plants.caveat)
        return replace(self, task=replace(self.task, plants=plants, coverage=coverage))
