"""The threads that the driver of a job may use between its tasks. A task itself has only one."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from itertools import pairwise
from typing import TypeVar

from rbfdask._base.events import step_done

Item = TypeVar("Item")
Result = TypeVar("Result")

_lent: ContextVar[int] = ContextVar("threads", default=1)


@contextmanager
def lending_threads(count: int) -> Iterator[None]:
    token = _lent.set(count)
    try:
        yield
    finally:
        _lent.reset(token)


def sharing_threads(function: Callable[..., Result], tasks: int) -> Callable[..., Result]:
    """Wrap the function of so many tasks in this process, to lend them any threads left idle."""
    return lending_threads(max(_lent.get() // max(tasks, 1), 1))(function)


def threads_for(count: int, least: int) -> int:
    """Count the threads that can each have ``least`` of ``count`` things."""
    return max(min(_lent.get(), count // least), 1)


def side_by_side(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply the function to each item. Threads beyond one for each are lent on."""
    if (threads := threads_for(len(items), 1)) == 1:
        return [as_a_step(function(item)) for item in items]
    with lending_threads(_lent.get() // threads), ThreadPoolExecutor(threads, "rbfdask") as pool:
        started = [pool.submit(copy_context().run, function, item) for item in items]
        try:
            return [as_a_step(each.result()) for each in started]
        finally:
            pool.shutdown(cancel_futures=True)


def as_a_step(result: Result) -> Result:
    step_done()
    return result


def in_parts(function: Callable[[slice], Result], count: int, least: int) -> list[Result]:
    """Apply the function to a run of ``count`` things on each thread."""
    parts = threads_for(count, least)
    edges = (count * part // parts for part in range(parts + 1))
    return side_by_side(function, [slice(*ends) for ends in pairwise(edges)])
