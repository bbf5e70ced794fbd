"""Plain data in one ZIP file: a JSON document, and the bytes of its arrays. Reading it runs no code.

In the document a dict is {"dict": {...}}, and an array is {"array": member, "dtype": ..., "shape": [...]}.
"""

import json
import math
import zipfile
import zlib
from typing import Any, BinaryIO

import numpy as np

from ..._base.memory import TooLargeError, require_memory
from .arrays import expect, plain

DOCUMENT = "control_decentral.json"
#: The types that an array may have, all little-endian.
DTYPES = {
    np.dtype(each).newbyteorder("<").str
    for each in ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8", "c8", "c16"]
}
#: The bytes that Python may take for each byte of the document.
PARSED = 40
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(ArithmeticError, AttributeError, LookupError, TypeError, ValueError),
)


def write(data: Any, file: BinaryIO) -> None:
    """Write dicts with strings for keys, lists, numbers, strings, None and arrays."""
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:

        def encoded(value: Any) -> Any:
            value = plain(value)
            if isinstance(value, np.ndarray) and value.dtype.newbyteorder("<").str in DTYPES:
                array = np.asarray(value, value.dtype.newbyteorder("<"), order="C")
                member = str(len(archive.filelist))
                archive.writestr(member, array.reshape(-1).view(np.uint8).data)
                return {"array": member, "dtype": array.dtype.str, "shape": array.shape}
            if isinstance(value, dict) and all(isinstance(key, str) for key in value):
                return {"dict": {key: encoded(each) for key, each in value.items()}}
            if isinstance(value, list | tuple):
                return [*map(encoded, value)]
            if value is None or isinstance(value, int | float | str):
                return value
            raise TypeError(
                f"result holds {value!r}, which cannot be saved; keep its params to plain numbers"
            )

        archive.writestr(DOCUMENT, json.dumps(encoded(data), separators=(",", ":")))


def read(file: BinaryIO, memory_limit: float) -> Any:
    """Undo `write`, or raise ValueError. Each member's checksum is tested as it is read."""
    try:
        with zipfile.ZipFile(file) as archive:
            unread = {each.filename: each for each in archive.infolist()}
            expect(DOCUMENT in unread, f"the member {DOCUMENT}")
            methods = {each.compress_type for each in unread.values()}
            expect(methods <= {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}, "deflated members")
            sizes = [each.file_size for each in unread.values()]
            size = sum(sizes) + max(sizes) + PARSED * unread[DOCUMENT].file_size
            require_memory(size / 8, memory_limit, "Unpacking the file", "see that it is the right one")

            def unpacked(member: str) -> bytes:
                # Each member is read once, and no further than its stated size, which was counted.
                info = unread.pop(member)
                with archive.open(info) as stream:
                    return stream.read(info.file_size + 1)

            def decoded(value: Any) -> Any:
                if isinstance(value, list):
                    return [*map(decoded, value)]
                if not isinstance(value, dict):
                    return value
                if "dict" in value:
                    return {key: decoded(each) for key, each in value["dict"].items()}
                expect(value["dtype"] in DTYPES, "an array of numbers")
                flat = np.frombuffer(unpacked(value["array"]), value["dtype"])
                expect(math.prod(value["shape"]) == flat.size, "as many numbers as the array has entries")
                return flat.astype(flat.dtype.newbyteorder("=")).reshape(value["shape"])

            return decoded(json.loads(unpacked(DOCUMENT)))
    except TooLargeError:
        raise
    except _DAMAGE as error:
        raise ValueError(f"path is damaged, or is no file that save has written: {error}") from error
