"""Where tile tasks run. The tasks are the same on threads and on a cluster."""

import itertools
import operator
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that it is found and limited too)
from threadpoolctl import OpenBLASController, ThreadpoolController

from rbfdask._base.events import Progress, Stage, emit
from rbfdask._base.threads import as_a_step, sharing_threads
from rbfdask._jit import twins
from rbfdask._runtime.planning import Plan
from rbfdask._runtime.resources import Resources

# A task's result, to be passed to other tasks (alone or in a list) or gathered.
Handle = Any

_QUEUED_PER_THREAD = 3


class PerTile(list[Any]):
    """A task argument that differs from tile to tile."""


class Routes:
    """For each tile, the tiles that send it a message, in order.

    A worker normally asks its neighbours for its messages, outside Dask's accounts. ``are_bulky``
    says that they are large enough to repay a task for each pair, which Dask can pace and spill.
    """

    def __init__(self, senders: list[list[int]], are_bulky: bool = False) -> None:
        self.senders, self.are_bulky = senders, are_bulky
        self._united: dict[range, set[int]] = {}

    def reversed(self, count: int | None = None) -> "Routes":
        """Return the routes back. Give the senders' ``count`` if they are not the receivers."""
        receivers: list[list[int]] = [[] for _ in range(count or len(self.senders))]
        for receiver, senders in enumerate(self.senders):
            for sender in senders:
                receivers[sender].append(receiver)
        return Routes(receivers, self.are_bulky)

    def senders_to(self, tiles: range) -> set[int]:
        if tiles not in self._united:
            self._united[tiles] = {sender for tile in tiles for sender in self.senders[tile]}
        return self._united[tiles]


class Inbox(NamedTuple):
    """A task argument that becomes the list of a tile's messages, in the order of their senders.

    ``sent`` has each sender's dict from receivers to messages.
    """

    sent: PerTile
    routes: Routes

    @classmethod
    def dealt(cls, messages: Handle, tiles: int, are_bulky: bool = False) -> "Inbox":
        """Make the inbox for one task's result, which has a message for every tile."""
        return cls(PerTile([messages]), Routes([[0]] * tiles, are_bulky))


def place_of(tile: int, count: int) -> float:
    return (tile + 0.5) / count


def count_tiles(args: Sequence[Any]) -> int:
    first = next(argument for argument in args if isinstance(argument, PerTile | Inbox))
    return len(first.routes.senders if isinstance(first, Inbox) else first)


class Runtime(ABC):
    """Runs pure functions.

    A task's ``place`` is a number from 0 to 1, and the threads share that range in order. So a
    tile's tasks meet its state, and neighbours along the curve mostly share a worker.
    """

    resources: Resources
    # The plan of the work in hand, once that is known.
    _plan: Plan | None = None

    def expect(self, plan: Plan) -> None:
        self._plan = plan

    @abstractmethod
    def submit(self, function: Callable[..., Any], *args: Any, place: float | None = 0) -> Handle:
        """Start a task; with ``place=None``, wherever there is room."""

    @abstractmethod
    def submit_parts(self, parts: int, function: Callable[..., Any], *args: Any) -> list[Handle]:
        """Start a task that returns a tuple, whose parts can then travel separately."""

    @abstractmethod
    def map_tiles(self, task: Callable[..., Any], *args: Any) -> PerTile:
        """Start a task for each tile."""

    @abstractmethod
    def map_tiles_in_parts(
        self, parts: int, task: Callable[..., Any], *args: Any, fleeting: bool = False
    ) -> list[PerTile]:
        """Start a task for each tile, and return a handle for each part of its tuple.

        A ``fleeting`` task is one whose results are soon dropped, and whose last part is a dict of
        messages. The messages travel without further tasks. The task's arguments are kept as long
        as its results, in case it must be run again.
        """

    def map_messages(self, task: Callable[..., dict[int, Any]], *args: Any) -> PerTile:
        """Start a fleeting task for each tile, which returns only messages."""
        return self.map_tiles(task, *args)

    def post(self, inbox: Inbox) -> Inbox:
        """Have these messages ready to travel before the tasks that take them are started."""
        return inbox

    def map_chunks(
        self,
        stage: Stage,
        task: Callable[..., Any],
        chunks: Sequence[Any],
        *args: Any,
        done: int = 0,
    ) -> list[Any]:
        """Run ``task(*args, chunk)`` for each chunk wherever there is room, and report progress."""
        handles = (self.submit(task, *args, chunk, place=None) for chunk in chunks)
        return list(self.in_order(stage, handles, done + len(chunks), done))

    @abstractmethod
    def put(self, value: Any, place: float = 0) -> Handle:
        """Make a value available to tasks."""

    def put_tiles(self, values: Sequence[Any]) -> PerTile:
        return PerTile(map(self.put, values))

    @abstractmethod
    def compute(self, lazy: Sequence[Any]) -> list[Handle]:
        """Start computing Dask's delayed objects."""

    @abstractmethod
    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        """Wait for results and fetch them."""

    @abstractmethod
    def wait(self, handles: Sequence[Handle]) -> None:
        """Wait for results, and leave them where they are."""

    @abstractmethod
    def on_every_worker(self, function: Callable[[], None]) -> None: ...

    @abstractmethod
    def close(self) -> None:
        """Drop the tasks that have not started."""

    def shares_of(self, count: int) -> list[range]:
        """List the *shares*: the runs of tiles that one task works on together."""
        return [range(count)]

    def pass_round_ring(
        self, steps: int, visit: Callable[..., Any], states: PerTile, visitors: PerTile, *args: Any
    ) -> PerTile:
        """Pass the visitors round the tiles, each tile getting the next one's first.

        ``visit(state, visitor, *args)`` gives a tile's new state. A visitor is handed on as a new
        result, since Dask keeps a copy of any living result wherever it was used.
        """
        count = len(visitors)
        shares = len(self.shares_of(count))
        # Several at a time, so that the rounds are as many as the shares.
        stride = -(-count // shares) if shares > 1 else 1
        for step in range(0, steps, stride):
            ahead = range(1, min(stride, steps - step) + 1)
            moved = PerTile([visitors[(tile + i) % count] for i in ahead] for tile in range(count))
            states, visitors = self.map_tiles_in_parts(2, _receive, visit, states, moved, *args)
        return states

    def totals(self, handles: Sequence[Handle]) -> list[Any]:
        """Fetch the tiles' tuples, and sum them term by term."""
        return [sum(terms) for terms in zip(*self.gather(handles), strict=True)]

    def in_order(
        self, stage: Stage, handles: Iterable[Handle], total: int, done: int = 0
    ) -> Iterator[Any]:
        """Yield the results in order, with progress, keeping a few tasks started ahead."""
        pending = iter(handles)
        running = deque(itertools.islice(pending, _QUEUED_PER_THREAD * self.resources.threads))
        emit(Progress(stage, done, total))
        while running:
            [result] = self.gather([running.popleft()])
            running.extend(itertools.islice(pending, 1))
            done += 1
            emit(Progress(stage, done, total))
            yield result

    def streamed(
        self, stage: Stage, task: Callable[[Any], Any], parts: Sequence[Any]
    ) -> Iterator[Any]:
        """Yield ``task(part)`` for each part, where the results are too large to hold together."""
        shared = self.put(task)
        handles = (self.submit(operator.call, shared, part, place=None) for part in parts)
        return self.in_order(stage, handles, len(parts))

    def wait_with_progress(self, stage: Stage, handles: Sequence[Handle], done: int = 0) -> None:
        total = done + len(handles)
        emit(Progress(stage, done, total))
        for finished, handle in enumerate(handles, start=done + 1):
            self.wait([handle])
            emit(Progress(stage, finished, total))

    def gather_with_progress(self, stage: Stage, handles: Sequence[Handle]) -> list[Any]:
        self.wait_with_progress(stage, handles)
        return self.gather(handles)


def _receive(
    visit: Callable[..., Any], state: Any, visitors: list[Any], *args: Any
) -> tuple[Any, Any]:
    for visitor in visitors:
        state = visit(state, visitor, *args)
    return state, visitors[-1]


class _Mail(NamedTuple):
    sent: list[Handle]
    receiver: int


def _by_tile(args: tuple[Any, ...]) -> Iterator[list[Any]]:
    def own(argument: Any, tile: int) -> Any:
        if isinstance(argument, Inbox):
            return _Mail([argument.sent[sender] for sender in argument.routes.senders[tile]], tile)
        return argument[tile] if isinstance(argument, PerTile) else argument

    return ([own(argument, tile) for argument in args] for tile in range(count_tiles(args)))


def thread_pool(threads: int) -> ThreadPoolExecutor:
    """Make a pool for the calling thread's job."""
    return ThreadPoolExecutor(threads, "rbfdask", twins.joining_this_job())


class Threads(Runtime):
    """Threads in this process. Tasks start in the order given, so none waits on a queued one."""

    def __init__(self) -> None:
        self.resources = Resources.of_this_process()
        self._pool = thread_pool(self.resources.threads)

    def submit(self, function: Callable[..., Any], *args: Any, place: float | None = 0) -> Handle:
        return self._pool.submit(lambda: run_task(function, *map(_resolve, args)))

    def submit_parts(self, parts: int, function: Callable[..., Any], *args: Any) -> list[Handle]:
        # As tasks of their own, the parts would hold threads idle while the whole is computed.
        handles = tuple(Future[Any]() for _ in range(parts))

        def distribute(whole: Future[Any]) -> None:
            for part, handle in enumerate(handles):
                try:
                    handle.set_result(whole.result()[part])
                except BaseException as error:
                    handle.set_exception(error)

        self.submit(function, *args).add_done_callback(distribute)
        return list(handles)

    def map_tiles(self, task: Callable[..., Any], *args: Any) -> PerTile:
        return PerTile(self.submit(task, *own) for own in _by_tile(args))

    def map_tiles_in_parts(
        self, parts: int, task: Callable[..., Any], *args: Any, fleeting: bool = False
    ) -> list[PerTile]:
        started = [self.submit_parts(parts, task, *own) for own in _by_tile(args)]
        return [PerTile(part) for part in zip(*started, strict=True)]

    def map_chunks(
        self,
        stage: Stage,
        task: Callable[..., Any],
        chunks: Sequence[Any],
        *args: Any,
        done: int = 0,
    ) -> list[Any]:
        shared = sharing_threads(task, len(chunks))
        return super().map_chunks(stage, shared, chunks, *args, done=done)

    def put(self, value: Any, place: float = 0) -> Handle:
        handle: Future[Any] = Future()
        handle.set_result(value)
        return handle

    def compute(self, lazy: Sequence[Any]) -> list[Handle]:
        import dask

        # Together, so that what they have in common is computed once.
        results = dask.compute(*lazy, scheduler="threads")
        return [self.put(result) for result in results]

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        return [as_a_step(handle.result()) for handle in handles]

    def wait(self, handles: Sequence[Handle]) -> None:
        self.gather(handles)

    def on_every_worker(self, function: Callable[[], None]) -> None:
        function()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


class ThisThread(Threads):
    """The calling thread alone, for work so small that handing it on would take longer."""

    def submit(self, function: Callable[..., Any], *args: Any, place: float | None = 0) -> Handle:
        return self.put(function(*map(_resolve, args)))


def _resolve(argument: Any) -> Any:
    if type(argument) is list:
        return [_resolve(item) for item in argument]
    if isinstance(argument, _Mail):
        return [sent.result()[argument.receiver] for sent in argument.sent]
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
def _on_any_thread() -> Iterator[None]:
    """Let any thread set a limit. From version 3.8, threadpoolctl heeds only the first to do so."""
    release = getattr(OpenBLASController, "clear_controlling_thread", lambda force: None)
    release(force=True)
    try:
        yield
    finally:
        release(force=True)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread, since the tasks supply the threads.

    The limit applies to the whole process, so the last holder to leave lifts it.
    """
    with _BlasLimit.lock:
        if _BlasLimit.holders == 0:
            with _on_any_thread():
                _BlasLimit.limiter = _controller().limit(limits=1, user_api="blas")
        _BlasLimit.holders += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.holders -= 1
            if _BlasLimit.holders == 0:
                with _on_any_thread():
                    _BlasLimit.limiter.restore_original_limits()
