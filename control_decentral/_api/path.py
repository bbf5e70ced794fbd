"""The trade between guaranteed cost and communication."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal, overload

from control import StateSpace
from numpy.typing import ArrayLike

from .._call.run import OutOfTimeError, running
from .._design.pruning import links_in_use, sparser
from .._design.steps import is_dependent, refined_design
from .._model.describe import describe_design
from .._model.requirements import Requirement, read_requirements
from .._results.controller import Controller, Record
from .._results.summaries import path_report
from .._storage import stored
from ..conic import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SparsityPath(Sequence[Controller]):
    """Certified controllers, from the most links to the fewest. `sparsity_path` returns it.

    It prints as a table. It pickles, and a pickle opens in every later release.
    """

    def __init__(self, controllers: Iterable[Controller]) -> None:
        self._controllers = tuple(controllers)

    @property
    def links(self) -> list[int]:
        """The number of links that each controller uses."""
        return [len(links_in_use(each._record.task, each.gain)) for each in self]

    @property
    def cost_bounds(self) -> list[float]:
        """Each controller's guaranteed cost."""
        return [each.cost_bound for each in self]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the guaranteed cost against the number of links.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from .._results.plot_costs import plot_path

        return plot_path(self.links, self.cost_bounds, ax)

    @overload
    def __getitem__(self, index: int) -> Controller: ...

    @overload
    def __getitem__(self, index: slice) -> "SparsityPath": ...

    def __getitem__(self, index: int | slice) -> "Controller | SparsityPath":
        return (
            SparsityPath(self._controllers[index]) if isinstance(index, slice) else self._controllers[index]
        )

    def __len__(self) -> int:
        return len(self._controllers)

    def __repr__(self) -> str:
        return path_report(self).text()

    def _repr_html_(self) -> str:
        return path_report(self).html()

    def __reduce__(self) -> tuple[Any, ...]:
        return stored("SparsityPath", controllers=[each._state() for each in self])

    @classmethod
    def _restored(cls, controllers: list[dict[str, Any]]) -> "SparsityPath":
        return cls(Controller._restored(**state) for state in controllers)


def sparsity_path(
    sys: StateSpace,
    structure: Any,
    uncertainty: Any = None,
    *,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    ncon: int | None = None,
    nmeas: int = 0,
    requirements: Iterable[Requirement] | Requirement = (),
    lyapunov: Literal["common", "parameter-dependent"] = "common",
    settings: Settings | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> SparsityPath:
    """Find out which communication links are worth building.

    It starts from the refined design for the whole `structure`, and removes the links that matter least to
    the cost. Each pattern is refined and certified. A link is one entry of the gain, or a whole block of a
    `Structure` made by `Structure.blocks` or `Structure.from_graph`. The search is greedy, so a better
    pattern with as many links may exist.

    Parameters
    ----------
    sys, structure, uncertainty, Q, R, N, ncon, nmeas, requirements, lyapunov, progress, executor
        As in `decentralized_h2`.
    settings : Settings, optional
        As in `decentralized_h2`. At a time limit, the path ends with the last certified pattern.

    Returns
    -------
    SparsityPath
        A sequence of `Controller`, down to the sparsest that could be certified.

    Examples
    --------
    >>> import control as ct
    >>> import control_decentral as cd
    >>> carts = ct.ss([[1, 0.5], [0.5, 2]], [[1, 0], [0, 1]], [[1, 0], [0, 1]], 0)
    >>> cd.sparsity_path(carts, [[1, 1], [1, 1]], Q=1, R=1).links
    [4, 3, 2]
    """
    dependent = is_dependent(lyapunov)
    with running(settings, progress, executor) as run:
        memory = run.settings.memory_limit
        task = describe_design(
            sys, structure, uncertainty, Q=Q, R=R, N=N, ncon=ncon, nmeas=nmeas, memory_limit=memory
        )
        design, refinement = refined_design(task, read_requirements(requirements, task.plant), dependent, run)
        records = [Record(task, *design, True, run.elapsed)]
        with suppress(OutOfTimeError):
            for certificate in sparser(task, refinement, design.certificate, run):
                seconds = run.elapsed - sum(record.seconds for record in records)
                records.append(Record(task, certificate, None, True, seconds))
        return SparsityPath(map(Controller, records))
