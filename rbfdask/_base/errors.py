"""The errors and the warning that rbfdask raises on purpose."""

import inspect
import warnings


class RBFDaskError(Exception):
    """Base of every error that rbfdask raises on purpose."""

    __module__ = "rbfdask"


class InputError(RBFDaskError, ValueError):
    """The data, an option or a path cannot be used. The message gives cause and remedy."""

    __module__ = "rbfdask"


class ConvergenceError(RBFDaskError):
    """The system could not be solved accurately enough to return a model."""

    __module__ = "rbfdask"


class AccuracyWarning(UserWarning):
    """A result is returned, but it is less accurate than was asked for."""

    __module__ = "rbfdask"


def warn_of_accuracy(message: str) -> None:
    """Warn at the line that called into the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("rbfdask."):
        frame, level = frame.f_back, level + 1
    warnings.warn(AccuracyWarning(message), stacklevel=level)
