"""Where tile tasks run. The tasks are the same on threads and on a cluster."""

import operator
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that it is found and limited too)
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from rbfdask._base.events import Progress, emit

# A task's result, to be passed to other tasks (alone or in a list) or gathered.
Handle = Any


class Runtime(ABC):
    """Runs pure functions. Tasks with the same ``tile`` are kept together where that matters."""

    threads: int

    @abstractmethod
    def submit(self, function: Callable[..., Any], *args: Any, tile: int | None = 0) -> Handle:
        """Start a task; with ``tile=None``, wherever there is room."""

    @abstractmethod
    def put(self, value: Any, tile: int = 0) -> Handle:
        """Make a value available to tasks."""

    @abstractmethod
    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        """Wait for results and fetch them."""

    @abstractmethod
    def close(self) -> None:
        """Drop the tasks that have not started."""

    def submit_parts(
        self, parts: int, function: Callable[..., Any], *args: Any, tile: int
    ) -> list[Handle]:
        """Start a task that returns a tuple, whose parts can then travel separately."""
        whole = self.submit(function, *args, tile=tile)
        return [self.submit(operator.getitem, whole, part, tile=tile) for part in range(parts)]

    def gather_with_progress(self, stage: str, handles: Sequence[Handle]) -> list[Any]:
        results: list[Any] = []
        emit(Progress(stage, 0, len(handles)))
        for handle in handles:
            results += self.gather([handle])
            emit(Progress(stage, len(results), len(handles)))
        return results


class Threads(Runtime):
    """Threads in this process. Tasks start in the order given, so none waits on a queued one."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or CPU_COUNT
        self._pool = ThreadPoolExecutor(self.threads, thread_name_prefix="rbfdask")

    def submit(self, function: Callable[..., Any], *args: Any, tile: int | None = 0) -> Handle:
        return self._pool.submit(lambda: run_task(function, *map(_resolve, args)))

    def submit_parts(
        self, parts: int, function: Callable[..., Any], *args: Any, tile: int
    ) -> list[Handle]:
        # As tasks of their own, the parts would hold threads idle while the whole is computed.
        handles: list[Future[Any]] = [Future() for _ in range(parts)]

        def distribute(whole: Future[Any]) -> None:
            for part, handle in enumerate(handles):
                try:
                    handle.set_result(whole.result()[part])
                except BaseException as error:
                    handle.set_exception(error)

        self.submit(function, *args).add_done_callback(distribute)
        return handles

    def put(self, value: Any, tile: int = 0) -> Handle:
        handle: Future[Any] = Future()
        handle.set_result(value)
        return handle

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        return [handle.result() for handle in handles]

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


def _resolve(argument: Any) -> Any:
    if type(argument) is list:
        return [_resolve(item) for item in argument]
    return argument.result() if isinstance(argument, Future) else argument


def run_task(function: Callable[..., Any], *args: Any) -> Any:
    with single_threaded_blas():
        return function(*args)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _BlasLimit:
    lock = threading.Lock()
    holders = 0
    limiter: Any = None


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Tasks supply the threads. The limit is the process's, so the last one out lifts it."""
    with _BlasLimit.lock:
        if _BlasLimit.holders == 0:
            _BlasLimit.limiter = _controller().limit(limits=1, user_api="blas")
        _BlasLimit.holders += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.holders -= 1
            if _BlasLimit.holders == 0:
                _BlasLimit.limiter.restore_original_limits()
