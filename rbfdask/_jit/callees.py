"""Compiling a function that only other loops call.

Numba links a copy of a callee into each caller, and optimises it there. It would also optimise the
callee alone and make machine code of it, which nothing runs.
"""

from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _CalleeLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """The callers get a copy. Here the functions may then be discarded, and so they are."""
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == Linkage.external:
                function.linkage = Linkage.linkonce_odr
                # Not yet vectorised, a loop looks small enough to inline, and is then slower.
                if b"alwaysinline" not in b" ".join(function.attributes):
                    function.add_function_attribute("noinline")
        self._shared_module = self._final_module.clone()
        super()._optimize_final_module()


class CalleeCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _CalleeLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)
