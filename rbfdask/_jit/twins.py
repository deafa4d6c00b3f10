"""When the loops' twins in NumPy stand in for them.

The twins finish a small job before Numba could be imported, let alone compile. They serve only a
process's first job, on that job's own threads, and only until any loop is loaded.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial


@dataclass
class Choices:
    """What the plans of one job have chosen. Before the first plan, ``uses_twins`` is None."""

    uses_twins: bool | None = None
    compiles_in_parallel: bool = False


_job: ContextVar[Choices | None] = ContextVar("job", default=None)
# The first job takes this lock and keeps it. Later jobs load the loops, which are faster.
_first_job = threading.Lock()
loops_are_loaded = threading.Event()


@contextmanager
def twins_allowed() -> Iterator[Choices]:
    """Let the plans of the job within choose the twins. A job within a job is part of it."""
    job = _job.get() or (Choices() if _first_job.acquire(blocking=False) else None)
    token = _job.set(job)
    try:
        yield job or Choices()
    finally:
        _job.reset(token)


def follow_plan(uses_twins: bool, compiles_in_parallel: bool) -> None:
    """Record a plan's choices. This thread's job uses the twins while all its plans do."""
    if job := _job.get():
        job.uses_twins = uses_twins and job.uses_twins is not False
        job.compiles_in_parallel |= compiles_in_parallel


def joining_this_job() -> Callable[[], object]:
    """Return a function that makes the thread that calls it a part of this thread's job."""
    return partial(_job.set, _job.get())


def is_on() -> bool:
    job = _job.get()
    return job is not None and bool(job.uses_twins) and not loops_are_loaded.is_set()
