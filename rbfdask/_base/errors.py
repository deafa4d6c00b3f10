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
TOO_NOISY = (
    "The usual cause is noisy values at nearly equal places, or a kernel too smooth for their "
    "layout. Add some smoothing, average close points, or use a rougher kernel such as linear."
)


class _Marked(Exception):
    """An exception whose text spells options as arguments. ``marked_text`` has their marks."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(as_arguments(each) if isinstance(each, str) else each for each in args))
        self._marked = args[0] if len(args) == 1 and isinstance(args[0], str) else None


def marked_text(problem: object) -> str:
    """Return the message of any error or warning, with its options still marked."""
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


class PartlyWrittenError(RBFDaskError):
    """The output is in place, and a file beside it is not. Trying again would not mend that."""


class SchedulerLostError(RBFDaskError):
    pass


class AccuracyWarning(_Marked, UserWarning):
    """A result is returned, but may be wrong. Its subclasses are in ``rbfdask.findings``."""

    __module__ = "rbfdask"


Collector = Callable[[AccuracyWarning], None]

_collector: ContextVar[Collector | None] = ContextVar("collector", default=None)


def current_collector() -> Collector | None:
    return _collector.get()


@contextmanager
def collecting_warnings(collect: Collector | None) -> Iterator[None]:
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


def warn_of_accuracy(finding: AccuracyWarning) -> None:
    """Warn at the line that called into the package."""
    if collect := _collector.get():
        return collect(finding)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("rbfdask."):
        frame, level = frame.f_back, level + 1
    return warnings.warn(finding, stacklevel=level)
