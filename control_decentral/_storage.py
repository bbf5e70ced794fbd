"""The stored form of results, which every later release must open.

A pickle names `restore` in this module, so neither may ever move or be renamed. The rest of it is plain data:
dicts, lists, numbers, strings and numpy arrays. Any other value becomes ``{tag: content}``, and the content
of a class is its constructor's arguments by name. Whoever changes those must raise `VERSION`, convert the
older content in `restore`, and add a stored file to the tests.
"""

from functools import cache
from importlib import import_module
from inspect import signature
from typing import Any

import numpy as np
from scipy import sparse

from ._check.certificate import Certificate
from ._check.proof import Dependence, Proof, Relaxation
from ._design.assessment import Assessment
from ._model.condition import Condition
from ._model.plant import Labels, Plant
from ._model.sets import BoxSet, Plants, VertexSet
from ._model.system import Blueprint
from ._model.task import Task
from .conic import Residuals, Solution, Status

VERSION = 1

CLASSES: dict[str, type] = {
    "assessment": Assessment,
    "blueprint": Blueprint,
    "box": BoxSet,
    "certificate": Certificate,
    "condition": Condition,
    "dependence": Dependence,
    "labels": Labels,
    "plant": Plant,
    "plants": Plants,
    "proof": Proof,
    "relaxation": Relaxation,
    "residuals": Residuals,
    "solution": Solution,
    "task": Task,
    "vertices": VertexSet,
}
_TAGS = {cls: tag for tag, cls in CLASSES.items()}


def stored(kind: str, **state: Any) -> tuple[Any, ...]:
    """Return what `__reduce__` returns for the public class `kind`, whose `_restored` takes the state."""
    return restore, (VERSION, kind, _encoded(state))


def restore(version: int, kind: str, state: Any) -> Any:
    """Rebuild a stored result."""
    if version > VERSION:
        raise ValueError(
            f"This {kind} was stored in format {version} by a later release of control-decentral, and this "
            f"release reads formats up to {VERSION}; upgrade the package to open it"
        )
    return getattr(import_module("control_decentral"), kind)._restored(**_decoded(state))


@cache
def _arguments(cls: type) -> tuple[str, ...]:
    return tuple(signature(cls).parameters)


def _encoded(value: Any) -> Any:
    cls: type = type(value)
    if cls in _TAGS:
        prefix = "_" if cls is Certificate else ""
        return {_TAGS[cls]: {name: _encoded(getattr(value, prefix + name)) for name in _arguments(cls)}}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float | np.ndarray):
        return value
    if isinstance(value, Status):
        return {"status": value.value}
    if sparse.issparse(value):
        rows = value.tocsr()
        return {"sparse": [value.format, [*map(int, value.shape)], rows.data, rows.indices, rows.indptr]}
    if cls is dict:
        return {"dict": {str(key): _encoded(item) for key, item in value.items()}}
    if cls in (list, tuple):
        items = [_encoded(item) for item in value]
        return items if cls is list else {"tuple": items}
    raise TypeError(f"a value of type {cls.__name__} has no stored form")


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "tuple":
        return tuple(_decoded(content))
    if tag == "status":
        return Status(content)
    if tag == "sparse":
        layout, shape, *arrays = content
        return sparse.csr_array(tuple(arrays), shape=tuple(shape)).asformat(layout)
    items = {name: _decoded(item) for name, item in content.items()}
    return items if tag == "dict" else CLASSES[tag](**items)
