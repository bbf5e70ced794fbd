"""Uncertainty as a few separate plants."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from control import LTI, StateSpace, TransferFunction

from .._base.checks import counted
from .._base.wrapper import Wrapper
from .model import Model


class Scenarios(Wrapper[dict[str, Any]]):
    """A finite set of plants, with nothing between them: failures, outages or operating points.

    Parameters
    ----------
    systems : iterable of StateSpace, TransferFunction or Model, or a dict from names to such systems
        Each has the inputs and outputs of the nominal plant, which belongs to the set too. Under output
        feedback, each may have its own order. A `Model` brings its own parameters.

    Notes
    -----
    Each member gets its own exact proof, which says nothing of plants between the members, or of switching
    from one to another. Reports name the worst member: by its key, or as "scenario 0", "scenario 1" and so
    on. Without ``refine=True``, the gain is that of the convex design for the members' hull.

    Examples
    --------
    >>> import control as ct
    >>> Scenarios({"fouled": ct.tf(1, [2, 1]), "cold": ct.tf(0.5, [1, 2, 1])})
    <Scenarios: 2 systems>
    """

    def __init__(self, systems: Iterable[LTI | Model] | Mapping[str, LTI | Model]) -> None:
        if isinstance(systems, LTI | Model | str) or not isinstance(systems, Iterable):
            kind = type(systems).__name__
            raise TypeError(
                f"systems of Scenarios must be a list or a dict of systems, but is of type {kind}"
            )
        if isinstance(systems, Mapping):
            named = {str(name): system for name, system in systems.items()}
            if len(named) < len(systems):
                twice = Counter(map(str, systems)).most_common(1)[0][0]
                raise ValueError(
                    f"systems of Scenarios has several names that read {twice!r}; give each its own"
                )
        else:
            named = {f"scenario {index}": system for index, system in enumerate(systems)}
        if not named:
            raise ValueError("systems of Scenarios is empty; give at least one, or None for no uncertainty")
        for name, system in named.items():
            if not isinstance(system, StateSpace | TransferFunction | Model):
                raise TypeError(
                    f"systems of Scenarios must each be a StateSpace, a TransferFunction or a Model, but "
                    f"{name} is of "
                    f"type {type(system).__name__}"
                )
        self._record = {
            name: system if isinstance(system, Model) else system.copy(system.name)
            for name, system in named.items()
        }

    def __repr__(self) -> str:
        return f"<Scenarios: {counted(len(self._record), 'system')}>"
