"""Sparing a command the wait for its compiled loops.

A small job needs none. In a large fit's first run, two more processes compile the local solves and
the FMM while this one compiles the rest, since Numba compiles on one thread at a time.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from rbfdask._base.events import Event, listening
from rbfdask._jit import compiler, plain
from rbfdask._runtime.planning import Plan, Planned

# NumPy sums so many pairs of points in about the time that Numba takes to load.
_MOST_PLAIN_PAIRS = 1 << 27
# The direct solver goes through the pairs about so often.
_PASSES = 4
# What the other processes compile, and the loop at which a fit waits for each.
_SHARED_OUT = {"solves": "_solve_groups", "sums": "_p2m"}


@contextmanager
def starting_quickly() -> Iterator[None]:
    plans: list[Plan] = []

    def listener(event: Event) -> None:
        if isinstance(event, Planned):
            plans.append(event.plan)
            if len(plans) == 1 and _is_small(event.plan):
                plain.begin()
            else:
                plain.end()

    def share_compiling() -> None:
        if plans and plans[0].solver == "cg" and plans[0].threads > plans[0].workers == 1:
            with suppress(OSError):
                for part, first_loop in _SHARED_OUT.items():
                    stack.enter_context(_compiling(part, first_loop))

    with ExitStack() as stack, listening(listener):
        compiler.at_first_compilation.append(share_compiling)
        stack.callback(compiler.at_first_compilation.remove, share_compiling)
        stack.callback(plain.end)
        yield


@contextmanager
def _compiling(part: str, first_loop: str) -> Iterator[None]:
    """If this fails, the fit compiles for itself."""
    line, quiet = [sys.executable, "-P", "-m", "rbfdask._cli.compiling", part], subprocess.DEVNULL
    with subprocess.Popen(line, stdin=quiet, stdout=quiet, stderr=quiet) as process:
        compiler.awaited[first_loop] = process.wait
        try:
            yield
        finally:
            del compiler.awaited[first_loop]
            process.kill()


def _is_small(plan: Plan) -> bool:
    pairs = plan.points * (plan.targets + (_PASSES * plan.points if plan.solver else 0))
    return plan.solver != "cg" and pairs <= _MOST_PLAIN_PAIRS
