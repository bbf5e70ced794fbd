"""Results in a file that runs no code when it is opened."""

import os
from typing import Any

from .._base.files import checked_path, replacing
from .._call.run import running
from .._results.analysis import Analysis
from .._results.controller import Controller
from .._results.digital import Digital
from .._results.path import SparsityPath
from .._results.stored import archive
from .._storage import restore, stored_form
from ..conic import Settings


def save(result: Controller | Analysis | SparsityPath | Digital, path: str | os.PathLike[str]) -> None:
    """Keep a result, with its proof, in one file. An existing file is replaced whole or not at all.

    Parameters
    ----------
    result : Controller, Analysis, SparsityPath or Digital
        What to keep. Every later release opens it.
    path : str or path-like
        The file, with any suffix. It is a ZIP archive of a JSON document and of arrays.
    """
    data = stored_form(result)
    with replacing(checked_path(path)) as file:
        archive.write(data, file)


def load(path: str | os.PathLike[str], *, settings: Settings | None = None) -> Any:
    """Open a file that `save` has written. Unlike a pickle, it runs no code.

    What a file says of itself is not checked here. For one from elsewhere, call ``certificate.verify()``.

    Parameters
    ----------
    path : str or path-like
        The file.
    settings : Settings, optional
        Its limit on memory applies.

    Returns
    -------
    Controller, Analysis, SparsityPath or Digital

    Raises
    ------
    ValueError
        For a damaged or foreign file, and for one that would unpack past the memory limit.

    Examples
    --------
    >>> import control as ct, tempfile
    >>> import control_decentral as cd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cd.save(cd.decentralized_h2(ct.ss(1, 1, 1, 0), [[1]], Q=1, R=1), f"{folder}/gain")
    ...     cd.load(f"{folder}/gain").certificate.verify()
    True
    """
    with running(settings, False, None) as run, open(checked_path(path), "rb") as file:
        data = archive.read(file, run.settings.memory_limit)
        if not (isinstance(data, list) and len(data) == 3):
            raise ValueError("path is damaged, or is no file that save has written: it holds no result")
        return restore(*data)
