"""How a public class hides its insides: it wraps a plain record, which the package may take out."""

from typing import Any, Generic, TypeVar

Record = TypeVar("Record")


class Wrapper(Generic[Record]):
    """A public object around a record. Its class shows users only what is promised to last."""

    _record: Record


def unwrapped(wrapper: Wrapper[Record]) -> Record:
    """Return the record inside a public object."""
    return wrapper._record


Public = TypeVar("Public", bound=Wrapper[Any])


def wrapped(cls: type[Public], record: Any) -> Public:
    """Return a public object around a record that is already checked, without its constructor."""
    wrapper = cls.__new__(cls)
    wrapper._record = record
    return wrapper
