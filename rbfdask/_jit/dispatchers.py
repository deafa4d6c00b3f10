"""How loops are compiled: serial, without the GIL, and cached on disk."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core import event

from rbfdask._jit import intrinsics  # noqa: F401  (registers the vectors with Numba)
from rbfdask._jit.compiler import Loop, TuningError, at_first_compilation, log

_ARITHMETIC: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_SHAPING_EVERY_LOOP = "dispatchers", "compiler", "pipelines", "intrinsics", "simd"


class _FirstCompilation(event.Listener):
    """Reports the first compilation, by a logger because it may happen on any thread."""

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


def untuned_dispatcher(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Use Numba's public options alone, and no cache: its own can give a loop another's code."""
    public = {name: value for name, value in options.items() if not name.startswith("_")}
    return numba.njit(**_ARITHMETIC, **public)(function)


@contextmanager
def _as_tuning_error() -> Iterator[None]:
    try:
        yield
    except (TuningError, MemoryError):
        raise
    except Exception as error:
        raise TuningError from error


@_as_tuning_error()
def tuned_dispatcher(function: Callable[..., Any], options: dict[str, Any], is_callee: bool) -> Any:
    """Use our pipeline and cache. The dispatcher of a callee serves other loops, and not Python."""
    from numba.core.types import unliteral

    from rbfdask._jit.pipelines import CalleeCompiler, LoopCompiler

    # Numba's cache notices edits to a function's own file only. It names its files after the
    # function, so a digest of the loops that the file imports goes into the name.
    name = f"{function.__name__}_{'callee_' * is_callee}{_digest_of_imports(function)}"
    function = FunctionType(function.__code__, function.__globals__, None, function.__defaults__)
    function.__qualname__ = name
    tuning: dict[str, Any] = {"no_cfunc_wrapper": True, "no_cpython_wrapper": is_callee}
    tuning["pipeline_class"] = CalleeCompiler if is_callee else LoopCompiler
    dispatcher: Any = numba.njit(**_ARITHMETIC, **tuning, **options)(function)
    # Numba would compile a helper anew for each constant that it is called with.
    for_types = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: for_types(tuple(map(unliteral, args)), kws)
    with suppress(RuntimeError):  # if no folder is writable, each process compiles for itself
        dispatcher._cache = cache_for(function)
    if not is_callee:  # a callee is compiled within its caller
        dispatcher.compile = _as_tuning_error()(dispatcher.compile)
    return dispatcher


def cache_for(function: Callable[..., Any]) -> Any:
    """Import our cache only now, so that this module loads without Numba's private classes."""
    from rbfdask._jit.cache import checked_cache

    return checked_cache(function)


def _digest_of_imports(function: Callable[..., Any]) -> str:
    common = (Path(__file__).with_name(f"{name}.py") for name in _SHAPING_EVERY_LOOP)
    digest = hashlib.sha256(b"".join(map(_source, common)))
    for value in list(function.__globals__.values()):
        if isinstance(value, Loop) and value.function.__module__ != function.__module__:
            digest.update(_digest_of_imports(value.function).encode())
            digest.update(_source(inspect.getfile(value.function)))
    return digest.hexdigest()[:8]


@cache
def _source(path: str | Path) -> bytes:
    return Path(path).read_bytes()
