"""Whether the loops' twins in NumPy stand in for them.

For a small job the twins are done before Numba could be imported, let alone compile. They round
differently, so only a process that runs one job turns them on: in a library, the same call should
always give the same bits. They are off for good once any loop is compiled or loaded.
"""


class _Switch:
    is_on = False
    has_ended = False


def begin() -> None:
    _Switch.is_on = not _Switch.has_ended


def end() -> None:
    _Switch.is_on, _Switch.has_ended = False, True


def is_on() -> bool:
    return _Switch.is_on
