"""How loops are declared. Numba is slow to import, so that waits until one is called."""

import logging
import threading
from collections.abc import Callable
from functools import update_wrapper
from typing import Any, TypeVar, cast

from rbfdask._jit import twins

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger("rbfdask.compiler")
# Called when a loop is first found not to be cached, if there is a cache.
at_first_compilation: list[Callable[[], None]] = []
# By a loop's name: what waits for another process that is compiling it.
awaited: dict[str, Callable[[], object]] = {}
_building = threading.RLock()


class TuningError(Exception):
    """Our own pipeline or cache failed to compile a loop, which has therefore not run."""


class _Tuning:
    """Our pipeline and cache use private parts of Numba. Once they fail, plain njit takes over."""

    is_on = True


def _give_up_tuning(error: BaseException) -> None:
    with _building:
        if _Tuning.is_on:
            _Tuning.is_on = False
            log.warning(
                "This version of Numba does not work with rbfdask's compiler (%s). Results are "
                "right, but every run compiles afresh. Install rbfdask again to get a tested one",
                repr(error)[:200],
            )


class Loop:
    """Stands for Numba's dispatcher of a function, to Python and to other loops."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self.function, self._options = function, options
        # By whether it is a callee's. An untuned one serves all callers, and is under None.
        self._dispatchers: dict[bool | None, Any] = {}
        self.twin: Callable[..., Any] | None = None
        update_wrapper(self, function)

    def __call__(self, *args: Any) -> Any:
        if self.twin and twins.is_on() and (result := self.twin(*args)) is not NotImplemented:
            return result
        if wait := awaited.get(self.function.__name__):
            wait()
        try:
            return self.dispatcher(*args)
        except TuningError as error:
            _give_up_tuning(error.__cause__ or error)
        return self.dispatcher(*args)

    def __getattr__(self, name: str) -> Any:
        if name == "_numba_type_":  # Numba is compiling a loop that calls this one
            return self._dispatcher(is_callee=True)._numba_type_
        if name.startswith("_"):  # asked for by whatever inspects
            raise AttributeError(name)
        return getattr(self.dispatcher, name)

    def __reduce__(self) -> str:
        return self.function.__name__

    @property
    def dispatcher(self) -> Any:
        return self._dispatcher(is_callee=False)

    def _dispatcher(self, is_callee: bool) -> Any:
        key = is_callee if _Tuning.is_on else None
        if key not in self._dispatchers:
            from rbfdask._jit.dispatchers import tuned_dispatcher, untuned_dispatcher

            twins.loops_are_loaded.set()
            with _building:
                if key not in self._dispatchers:
                    self._dispatchers[key] = (
                        tuned_dispatcher(self.function, self._options, is_callee)
                        if key is not None
                        else untuned_dispatcher(self.function, self._options)
                    )
        return self._dispatchers[key]


def compiled(function: Function) -> Function:
    """Compile a loop. Its arithmetic keeps its order, but may fuse a product with a sum."""
    return cast(Function, Loop(function))


def inlined(function: Function) -> Function:
    """Compile a helper into each compiled caller. It is not for Python to call.

    It must not allocate: it is built without reference counts, whose atomic updates would cost
    more than a small helper's own work.
    """
    return cast(Function, Loop(function, forceinline=True, _nrt=False))


def twin_of(loop: Any) -> Callable[[Function], Function]:
    """Declare a loop's twin in NumPy. For a case that it lacks, it returns ``NotImplemented``."""

    def declare(twin: Function) -> Function:
        loop.twin = twin
        return twin

    return declare
