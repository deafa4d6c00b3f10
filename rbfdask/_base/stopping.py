"""Stopping a run from another thread, as Ctrl-C stops one from the terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Stopped(BaseException):
    """The run is to be continued later."""


class Cancelled(Stopped):
    """The run was cancelled, and its unfinished work is not wanted."""


_check: ContextVar[Callable[[], None] | None] = ContextVar("check", default=None)


def check_stop() -> None:
    if check := _check.get():
        check()


@contextmanager
def stoppable(check: Callable[[], None]) -> Iterator[None]:
    """``check`` is called often by the work that this thread drives, and raises to stop it."""
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)
