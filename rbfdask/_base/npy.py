"""NumPy's array files, read on any thread."""

import threading
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

_BYTES_AT_ONCE = 1 << 20
# A header is parsed as Python, and in Python 3.11 two threads that parse at once can both fail.
_PARSING = threading.Lock()


def read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type."""
    is_first = npy.read_magic(stream) == (1, 0)
    with _PARSING:
        header = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(stream)
    if header[2].hasobject:
        raise ValueError("it holds Python objects, which are never unpickled")
    return header


def read_array(stream: Any) -> np.ndarray:
    shape, is_fortran, dtype = read_header(stream)
    array = np.empty(shape, dtype, order="F" if is_fortran else "C")
    content = array.ravel(order="K").view(np.uint8)
    for start in range(0, len(content), _BYTES_AT_ONCE):
        if stream.readinto(part := content[start : start + _BYTES_AT_ONCE]) < len(part):
            raise EOFError("it is truncated")
    return array
