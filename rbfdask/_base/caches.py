"""Caches that keep threads from repeating work, and from waiting without need."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future
from typing import Any, Generic, TypeVar

Made = TypeVar("Made")


class SharedCache(Generic[Made]):
    """Like ``lru_cache``, but no two threads make the same thing."""

    def __init__(self, function: Callable[..., Made], maxsize: int) -> None:
        self._function, self._maxsize = function, maxsize
        self._entries: OrderedDict[Hashable, Future[Made]] = OrderedDict()
        self._lock = threading.Lock()

    def __call__(self, *args: Any) -> Made:
        return self._started(args).result()

    def each(self, calls: Iterable[tuple[Any, ...]]) -> list[Made]:
        """A thread passes over what another is making, and so they share the work."""
        return [entry.result() for entry in list(map(self._started, calls))]

    def _started(self, args: tuple[Any, ...]) -> Future[Made]:
        with self._lock:
            if (entry := self._entries.get(args)) is not None:
                self._entries.move_to_end(args)
                return entry
            entry = self._entries[args] = Future()
            if len(self._entries) > self._maxsize:
                self._entries.popitem(last=False)
        try:
            entry.set_result(self._function(*args))
        except BaseException as error:
            with self._lock:
                self._entries.pop(args, None)
            entry.set_exception(error)
            raise
        return entry


def shared_cache(maxsize: int) -> Callable[[Callable[..., Made]], SharedCache[Made]]:
    return lambda function: SharedCache(function, maxsize)


class unshared_property(Generic[Made]):
    """As ``cached_property``, whose one lock in Python 3.11 lets no two objects compute at once."""

    def __init__(self, method: Callable[[Any], Made]) -> None:
        self._method = method

    def __get__(self, instance: Any, owner: type) -> Made:
        vars(instance)[self._method.__name__] = made = self._method(instance)
        return made
