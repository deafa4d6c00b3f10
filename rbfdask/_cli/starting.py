"""Sparing a command the wait for its compiled loops.

Numba compiles on one thread at a time. So in a large fit's first run, two more processes compile
the local solves and the FMM while this one compiles the rest. Only the command does this, since
in another program ``sys.executable`` need not be Python.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from rbfdask._jit import compiler, twins

# What the other processes compile, and the loop at which a fit waits for each.
_COMPILED_ELSEWHERE = {"solves": "_solve_groups", "sums": "_p2m"}


@contextmanager
def starting_quickly() -> Iterator[None]:
    """Let a small job use NumPy in place of Numba, and a large one compile on three cores."""

    def start_compilers() -> None:
        if job.compiles_in_parallel:
            with suppress(OSError):
                for part, first_loop in _COMPILED_ELSEWHERE.items():
                    stack.enter_context(_compiling(part, first_loop))

    with ExitStack() as stack, twins.twins_allowed() as job:
        compiler.at_first_compilation.append(start_compilers)
        stack.callback(compiler.at_first_compilation.remove, start_compilers)
        yield


@contextmanager
def _compiling(part: str, first_loop: str) -> Iterator[None]:
    """Compile some loops in another process. If that fails, the fit compiles them itself."""
    line, quiet = [sys.executable, "-P", "-m", "rbfdask._cli.compiling", part], subprocess.DEVNULL
    with subprocess.Popen(line, stdin=quiet, stdout=quiet, stderr=quiet) as process:
        compiler.awaited[first_loop] = process.wait
        try:
            yield
        finally:
            del compiler.awaited[first_loop]
            process.kill()
