"""What `sparsity_path` returns."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, overload

from .._base.wrapper import unwrapped
from .._design.path import links_in_use
from .controller import Controller
from .text.summaries import path_report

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
        return [
            len(links_in_use(each.task, each.verified.controller, each.architecture))
            for each in map(unwrapped, self)
        ]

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
        from .plots.costs import plot_path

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
        return path_report([*map(unwrapped, self)], self.links).text()

    def _repr_html_(self) -> str:
        return path_report([*map(unwrapped, self)], self.links).html()
