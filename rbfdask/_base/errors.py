"""The errors and the warning that rbfdask raises on purpose."""

import inspect
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rbfdask._base.spelling import as_arguments

TOO_FLAT = (
    "The kernel is too flat for the spacing of the points. Use a smaller scale, some smoothing, "
    "or a rougher kernel such as sobolev."
)


class _Marked(Exception):
    """Its text names options as Python's arguments. ``marked_text`` keeps their marks."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(as_arguments(each) if isinstance(each, str) else each for each in args))
        self._marked = args[0] if len(args) == 1 and isinstance(args[0], str) else None


def marked_text(problem: object) -> str:
    """The message of any error or warning, for ``spelling`` or to be part of another message."""
    return getattr(problem, "_marked", None) or str(problem)


class RBFDaskError(_Marked):
    """Base of every error that rbfdask raises on purpose."""

    __module__ = "rbfdask"


class InputError(RBFDaskError, ValueError):
    """The data, an option or a path cannot be used. The message gives cause and remedy."""

    __module__ = "rbfdask"


class ConvergenceError(RBFDaskError):
    """The system could not be solved accurately enough to return a model."""

    __module__ = "rbfdask"


class OutputBusyError(InputError):
    """Another run is writing the output, and may soon have done."""


class SchedulerLostError(RBFDaskError):
    pass


class AccuracyWarning(_Marked, UserWarning):
    """A result is returned, but it is less accurate than was asked for."""

    __module__ = "rbfdask"


_collector: ContextVar[Callable[[str], None] | None] = ContextVar("collector", default=None)


@contextmanager
def collecting_warnings(collect: Callable[[str], None]) -> Iterator[None]:
    """Divert the warnings of this thread's work. Python's own filters are shared by all threads."""
    token = _collector.set(collect)
    try:
        yield
    finally:
        _collector.reset(token)


_FILTERS_LOCK = threading.RLock()


@contextmanager
def ignoring(category: type[Warning]) -> Iterator[None]:
    """Silence a library's warnings. Threads take turns, or one would restore another's filters."""
    with _FILTERS_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield


def warn_of_accuracy(message: str) -> None:
    """Warn at the line that called into the package."""
    if collect := _collector.get():
        return collect(message)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("rbfdask."):
        frame, level = frame.f_back, level + 1
    return warnings.warn(AccuracyWarning(message), stacklevel=level)
