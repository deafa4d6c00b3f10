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
from contextlib import suppress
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


def _context() -> Any:
    """A fork server has the libraries loaded already, and none of the service's threads."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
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
    """Return what the function does. Whatever ``check`` or ``note`` raises is raised within it."""
    context = _context()
    pipe, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, function), daemon=True)
    process.start()
    theirs.close()
    reason: BaseException | None = None
    deadline = float("inf")
    content: Any
    try:
        while time.monotonic() < deadline:
            try:
                kind, content = pipe.recv() if pipe.poll(_POLL_SECONDS) else ("", "")
            except (EOFError, OSError):
                process.join(_GRACE_SECONDS)
                raise reason or _crash(process.exitcode) from None
            if kind == "result":
                return content
            if kind == "error":
                raise content
            _check_memory(process.pid, most_bytes)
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
        pipe.close()
        process.kill()
        process.join(_GRACE_SECONDS)


def _tell(pipe: Connection, order: BaseException | None) -> None:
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
    stops: list[BaseException] = []

    def listen() -> None:
        with suppress(EOFError, OSError):
            while True:
                if (order := pipe.recv()) is not None:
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
