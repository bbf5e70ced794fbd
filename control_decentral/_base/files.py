"""Writes a file whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a new file, which takes the place of any at `path` once it is written."""
    path = Path(os.path.realpath(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"path lies in {str(path.parent)!r}, which is no folder; make it first")
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def checked_path(path: object) -> Path:
    """Return the `path` argument, or refuse it."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a path, but is of type {type(path).__name__}")
    return Path(path)
