"""How loops are compiled: serial, without the GIL, and cached on disk."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core import event
from numba.core.types import unliteral

from rbfdask._jit import intrinsics
from rbfdask._jit.cache import cache_for
from rbfdask._jit.compiler import Loop, at_first_compilation, log
from rbfdask._jit.pipelines import CalleeCompiler, LoopCompiler


class _FirstCompilation(event.Listener):
    """Any thread may be the one that compiles, so this goes to a logger and is no event of ours."""

    has_said = False

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if not self.has_said and dispatcher.py_func.__module__.startswith("rbfdask."):
            self.has_said = True
            log.info("Compiling the loops that this run needs. Later runs reuse them")
            for callback in at_first_compilation if dispatcher.stats.cache_path else ():
                callback()

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _FirstCompilation())


def dispatcher_of(function: Callable[..., Any], options: dict[str, Any], is_callee: bool) -> Any:
    """That of a callee serves other loops, and not Python."""
    # Numba's cache notices edits to a function's own file only. It names its files after the
    # function, so a digest of the loops that the file imports goes into the name.
    name = f"{function.__name__}_{'callee_' * is_callee}{_digest_of_imports(function)}"
    function = FunctionType(function.__code__, function.__globals__, None, function.__defaults__)
    function.__qualname__ = name
    usual: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    usual["pipeline_class"] = CalleeCompiler if is_callee else LoopCompiler
    usual["no_cpython_wrapper"] = is_callee
    dispatcher: Any = numba.njit(fastmath={"contract"}, **usual, **options)(function)
    # Numba would compile a helper anew for each constant that it is called with.
    for_types = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: for_types(tuple(map(unliteral, args)), kws)
    with suppress(RuntimeError):  # if no folder is writable, each process compiles for itself
        dispatcher._cache = cache_for(function)
    return dispatcher


def _digest_of_imports(function: Callable[..., Any]) -> str:
    common = (
        __file__,
        inspect.getfile(Loop),
        inspect.getfile(LoopCompiler),
        intrinsics.__file__,
        Path(__file__).with_name("simd.py"),
    )
    digest = hashlib.sha256(b"".join(map(_source, common)))
    for value in list(function.__globals__.values()):
        if isinstance(value, Loop) and value.function.__module__ != function.__module__:
            digest.update(_digest_of_imports(value.function).encode())
            digest.update(_source(inspect.getfile(value.function)))
    return digest.hexdigest()[:8]


@cache
def _source(path: str | Path) -> bytes:
    return Path(path).read_bytes()
