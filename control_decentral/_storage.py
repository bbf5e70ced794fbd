"""Opens stored results. Every pickle names `restore` in this module, so neither may move or be renamed."""

from typing import Any

from ._base.wrapper import wrapped
from ._results import format_1, stored
from ._results.analysis import Analysis
from ._results.controller import restored_controller
from ._results.path import SparsityPath


def restore(version: int, kind: str, state: Any) -> Any:
    """Rebuild a result from its stored form."""
    if version > stored.VERSION:
        raise ValueError(
            f"This {kind} was stored in format {version} by a later release of control-decentral, and this "
            f"release reads formats up to {stored.VERSION}; upgrade the package to open it"
        )
    if version == 1:
        state = format_1.upgraded(kind, state)
    if kind == "Analysis":
        return wrapped(Analysis, stored.load_assessment(state))
    if kind == "SparsityPath":
        return SparsityPath(map(restored_controller, state["controllers"]))
    return restored_controller(state)
