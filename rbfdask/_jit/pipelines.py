"""Numba's pipelines for a loop that Python calls, and for a *callee*, which only other loops do."""

from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_CACHE_LINE = 64


class _LoopLibrary(JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            is_own = not (function.is_declaration or function.linkage)
            if is_own and "alwaysinline" not in function.attributes:
                # Not yet vectorised, a loop looks small enough to inline, and is then slower.
                function.attributes.add("noinline")
                # A vector that spills across two pages of the stack can double a loop's time.
                function.attributes.alignstack = _CACHE_LINE
        super().add_ir_module(module)


class _CalleeLibrary(_LoopLibrary):
    """Numba links a copy of a callee into each caller, and optimises it there.

    It would also optimise the callee alone, and make machine code of it that nothing runs.
    """

    def _optimize_final_module(self) -> None:
        """Keep a copy of the functions for the callers, and let LLVM discard the originals."""
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == Linkage.external:
                function.linkage = Linkage.linkonce_odr
        self._shared_module = self._final_module.clone()
        super()._optimize_final_module()


class LoopCompiler(Compiler):
    library_class = _LoopLibrary

    def compile_extra(self, function: Any) -> Any:
        library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        library.enable_object_caching()
        self.state.library = library
        return super().compile_extra(function)


class CalleeCompiler(LoopCompiler):
    library_class = _CalleeLibrary
