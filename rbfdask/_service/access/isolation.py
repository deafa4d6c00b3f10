"""Work on users' files in a process of its own, whose crash or greed the service outlives."""

import logging
import multiprocessing
import os
import pickle
import queue
import signal
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import closing, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil

from rbfdask._base.errors import Collector, InputError, RBFDaskError, collecting_warnings
from rbfdask._base.events import Event, listening
from rbfdask._base.stopping import Stopped, stoppable
from rbfdask._runtime.planning import Planned, size

_POLL_SECONDS = 0.1
# A process that was told to stop is killed after so long, as one stuck in a reader must be.
_GRACE_SECONDS = 5.0
_PRELOADED = [
    "rbfdask._service.service",
    "rbfdask._runtime.dask.runtime",
    "rbfdask._jit.dispatchers",
]


def _context(is_light: bool) -> Any:
    """A fork server has the libraries loaded already, and none of the service's threads."""
    if is_light or "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_PRELOADED)
    return context


def run_isolated(
    function: Callable[[], Any],
    most_bytes: int,
    check: Callable[[], None],
    note: Callable[[Event], None] = lambda event: None,
    warn: Collector = lambda warning: None,
) -> Any:
    """Call a function in a new process, which ends with it."""
    with closing(Isolated(most_bytes)) as isolated:
        return isolated.run(function, check, note, warn)


class Isolated:
    """A process that calls one function after another, and is replaced if one goes wrong.

    A light one loads only what its functions need, and does not wait for the fork server to start.
    """

    def __init__(self, most_bytes: int, is_light: bool = False) -> None:
        self._most_bytes, self._is_light = most_bytes, is_light
        self._running: tuple[Any, Connection] | None = None

    def run(
        self,
        function: Callable[[], Any],
        check: Callable[[], None],
        note: Callable[[Event], None] = lambda event: None,
        warn: Collector = lambda warning: None,
    ) -> Any:
        """Return the function's result. Whatever ``check`` or ``note`` raises is raised in it."""
        process, pipe = self._start(function)
        reason: BaseException | None = None
        deadline, has_answered = float("inf"), False
        content: Any
        try:
            while time.monotonic() < deadline:
                try:
                    kind, content = pipe.recv() if pipe.poll(_POLL_SECONDS) else ("", "")
                except (EOFError, OSError):
                    process.join(_GRACE_SECONDS)
                    raise reason or _crash(process.exitcode) from None
                has_answered = kind in ("result", "error")
                if kind == "result":
                    return content
                if kind == "error":
                    raise content
                _check_memory(process.pid, self._most_bytes)
                if reason:
                    continue
                try:
                    check()
                    if kind:
                        (warn if kind == "warning" else note)(content)
                    if isinstance(content, Planned):
                        _tell(pipe, None)
                except (Stopped, RBFDaskError) as error:
                    reason, deadline = error, time.monotonic() + _GRACE_SECONDS
                    _tell(pipe, error)
            assert reason
            raise reason
        finally:
            if reason or not has_answered:
                self.close()

    def close(self) -> None:
        running, self._running = self._running, None
        if running:
            process, pipe = running
            pipe.close()
            process.kill()
            process.join(_GRACE_SECONDS)

    def _start(self, function: Callable[[], Any]) -> tuple[Any, Connection]:
        if self._running and self._running[0].is_alive():
            _tell(self._running[1], function)
            return self._running
        self.close()
        context = _context(self._is_light)
        pipe, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs, function), daemon=True)
        process.start()
        theirs.close()
        self._running = process, pipe
        return self._running


def _tell(pipe: Connection, order: Callable[[], Any] | BaseException | None) -> None:
    with suppress(OSError):  # its death shows at the next read
        pipe.send(order)


def _check_memory(pid: int, most_bytes: int) -> None:
    with suppress(psutil.Error):
        if psutil.Process(pid).memory_info().rss > most_bytes:
            raise _out_of_memory(f"It took over {size(most_bytes)}")


def _out_of_memory(how: str) -> InputError:
    return InputError(
        f"{how} of memory to read the input or to drive the work. Check the file, convert it to "
        "Parquet, or ask the service's operator to raise --max-driver-bytes."
    )


def _crash(code: int | None) -> RBFDaskError:
    how = f"by {signal.Signals(-code).name}" if code and code < 0 else f"with the status {code}"
    return RBFDaskError(
        f"Its process died {how}. The usual causes are a damaged input file and lack of memory. "
        "Check the file with rbfdask info."
    )


def _serve(pipe: Connection, function: Callable[[], Any]) -> None:
    _settle_in()
    orders: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
    calls: queue.SimpleQueue[Callable[[], Any]] = queue.SimpleQueue()
    stops: list[BaseException] = []

    def listen() -> None:
        with suppress(EOFError, OSError):
            while True:
                if callable(order := pipe.recv()):
                    calls.put(order)
                    continue
                if order is not None:
                    stops.append(order)
                orders.put(order)
        os._exit(1)  # the service is gone

    def check() -> None:
        if stops:
            raise stops[0]

    def note(event: Event) -> None:
        pipe.send(("event", event))
        if isinstance(event, Planned):  # the service may refuse it, or make it wait
            orders.get()
            check()

    threading.Thread(target=listen, daemon=True).start()
    while True:
        try:
            with (
                stoppable(check),
                listening(note),
                collecting_warnings(lambda warning: pipe.send(("warning", warning))),
            ):
                result = function()
            pipe.send(("result", result))
        except MemoryError:
            pipe.send(("error", _out_of_memory("There was a lack")))
        except BaseException as error:
            pipe.send(("error", _portable(error)))
        function = calls.get()


def _settle_in() -> None:
    # The service decides when its jobs stop, and its log has lines of JSON alone.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")
    with suppress(OSError):  # Linux then kills this first, when the machine's memory runs out
        Path("/proc/self/oom_score_adj").write_text("1000")


def _portable(error: BaseException) -> BaseException:
    trace = "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(trace)
    return error
