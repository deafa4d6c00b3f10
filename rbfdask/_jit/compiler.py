"""How loops are compiled: serial, without the GIL, and cached on disk."""

import hashlib
import inspect
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import is_jitted

from rbfdask._jit.cache import cache_for

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger("rbfdask.compiler")


class _FirstCompilation(event.Listener):
    """Any thread may be the one that compiles, so this goes to a logger and is no event of ours."""

    has_said = False

    def on_start(self, started: Any) -> None:
        if not self.has_said and started.data["dispatcher"].py_func.__module__.startswith(
            "rbfdask."
        ):
            self.has_said = True
            log.info("Compiling the loops that this run needs. Later runs reuse them")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _FirstCompilation())


def compiled(function: Function) -> Function:
    """Compile a loop. Its arithmetic keeps its order, but may fuse a product with a sum."""
    return _compile(function)


def inlined(function: Function) -> Function:
    """Compile a helper into each compiled caller. Python cannot call it.

    It must not allocate: it is built without reference counts, whose atomic updates would cost
    more than a small helper's own work.
    """
    return _compile(function, forceinline=True, no_cpython_wrapper=True, _nrt=False)


def _compile(function: Function, **options: Any) -> Function:
    # Numba's cache notices edits to a function's own file only. It names its files after the
    # function, so a digest of the compiled functions that the file imports goes into the name.
    function.__qualname__ += "_" + _digest_of_imports(function)
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    dispatcher: Any = numba.njit(**options)(function)
    with suppress(RuntimeError):  # if no folder is writable, each process compiles for itself
        dispatcher._cache = cache_for(function)
    return cast(Function, dispatcher)


def _digest_of_imports(function: Callable[..., Any]) -> str:
    digest = hashlib.sha256(_source(__file__) + _source(Path(__file__).with_name("simd.py")))
    for value in function.__globals__.values():
        if is_jitted(value) and value.py_func.__module__ != function.__module__:
            digest.update(value.py_func.__qualname__.encode())
            digest.update(_source(inspect.getfile(value.py_func)))
    return digest.hexdigest()[:8]


@cache
def _source(path: str | Path) -> bytes:
    return Path(path).read_bytes()
