"""The plan that is made before the work, and by which a job that cannot fit is refused."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, emit
from rbfdask._jit import twins
from rbfdask._runtime.resources import STOPPED_AT, Resources

# A thread's time for one pair of points in a direct sum.
PAIR_SECONDS = 0.8e-9
# In space, the FMM's operators take so many seconds to make.
OPERATORS_SECONDS = 1.5
# The libraries and the compiled loops take so long to load.
STARTING_SECONDS = 0.8
# The memory of Python, the libraries and the compiled loops.
PROCESS_BYTES = 330e6
# NumPy sums so many pairs of points in about the time that Numba takes to load.
_MOST_PAIRS_FOR_TWINS = 1 << 27
# The direct solver goes through the pairs about so many times.
_DIRECT_PASSES = 4
# A smaller output is never refused. If it cannot be written, the write's own error says why.
_SMALL_OUTPUT = 10**8
# Workers spill to disks whose size is not known here. Beyond this many times their memory, a job
# would do little else.
_MOST_SPILLED = 4
_USE_WORKERS = "Run it on Dask workers (``client=``), which can spill to disk, or on a cluster"


class Cost(NamedTuple):
    tiles: int = 0
    # Bytes that all the workers hold together, and that each thread needs besides.
    held: float = 0.0
    working: float = 0.0
    written: float = 0.0
    # The seconds of all the threads together.
    seconds: float = 0.0
    # The part of ``held`` that can instead be read from the store whenever it is used.
    rereadable: float = 0.0
    # Further seconds, which more threads hardly shorten.
    alone: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What a job is expected to take, in bytes and seconds. A limit is None if there is none."""

    points: int
    solver: str | None
    tiles: int
    targets: int
    chunks: int
    workers: int
    threads: int
    memory_per_worker: int
    memory_limit: int | None
    spills: bool
    bytes_written: int
    bytes_free: int | None
    seconds: float
    # Why the job cannot run, with the remedy.
    obstacle: str | None

    def __str__(self) -> str:
        work = []
        if self.solver:
            work.append(
                f"{counted(self.points, 'point')} in {counted(self.tiles, 'tile')} by {self.solver}"
            )
        if self.targets:
            work.append(f"{counted(self.targets, 'target')} in {counted(self.chunks, 'tile')}")
        limit = "" if self.memory_limit is None else f" of {size(self.memory_limit)}"
        free = "" if self.bytes_free is None else f" with {size(self.bytes_free)} free"
        return (
            f"{', then '.join(work)}, on {counted(self.threads, 'thread')} in "
            f"{counted(self.workers, 'worker')}; memory {size(self.memory_per_worker)}{limit} a "
            f"worker{', and the rest on disk' * self.spills}; {size(self.bytes_written)} "
            f"written{free}; roughly {duration(self.seconds)}"
        )

    @property
    def uses_twins(self) -> bool:
        """Whether the loops' twins in NumPy would finish the work before Numba could load."""
        pairs = self.points * (self.targets + (_DIRECT_PASSES * self.points if self.solver else 0))
        return self.solver != "cg" and pairs <= _MOST_PAIRS_FOR_TWINS

    @property
    def compiles_in_parallel(self) -> bool:
        """Whether the work needs the loops of CG in this process, and has cores to spare."""
        return self.solver == "cg" and self.threads > self.workers == 1

    def announce(self) -> None:
        """Adopt the plan: tell the listeners, and let it choose between the loops and the twins."""
        emit(Planned(f"Plan: {self}", self))
        twins.follow_plan(self.uses_twins, self.compiles_in_parallel)

    def refuse_if_too_large(self) -> None:
        if self.obstacle:
            raise InputError(f"{self.obstacle} The plan: {self}.")


@dataclass(frozen=True)
class Planned(Notice):
    """Announces a plan. Nothing is written yet, so a listener may refuse or delay the work."""

    plan: Plan


def make_plan(
    resources: Resources,
    points: int,
    *,
    solver: str | None = None,
    fit: Cost | None = None,
    targets: int = 0,
    evaluation: Cost | None = None,
    free: float = math.inf,
) -> Plan:
    fit, evaluation = fit or Cost(), evaluation or Cost()
    unheld = unheld_share(fit, resources)
    fit = fit._replace(held=fit.held - unheld * fit.rereadable)
    threads = resources.threads_per_worker
    working = [min(threads, cost.tiles) * cost.working for cost in (fit, evaluation)]
    needed = PROCESS_BYTES + max(fit.held / resources.workers + working[0], working[1])
    least = needed
    if resources.can_spill:
        running = min(threads, fit.tiles) * fit.held / max(fit.tiles, 1) + working[0]
        least = max(PROCESS_BYTES + min(max(running, working[1]), needed), needed / _MOST_SPILLED)
        least = min(least, needed)
    # This is an upper bound, since a fit's working files are deleted before the grid begins.
    written = fit.written + evaluation.written
    obstacle = None
    or_by_cg = (
        "; or use ``solver='cg'``, which gives the same model" if solver == "cholesky" else ""
    )
    if least > resources.memory * (STOPPED_AT if resources.can_spill else 1):
        more = "Give the workers more, or add some" if resources.can_spill else _USE_WORKERS
        obstacle = f"The job needs more memory than there is. {more}{or_by_cg}."
    elif written > max(free, _SMALL_OUTPUT):
        remedy = f"Use another disk{or_by_cg}"
        if evaluation.written > fit.written:
            remedy = "Check the spacing and the bounds, or use another disk"
        obstacle = f"The job needs more disk space than there is. {remedy}."
    # Outside Dask, a few chunks share all the threads.
    lent = 0 if resources.can_spill else threads
    return Plan(
        points=points,
        solver=solver,
        tiles=fit.tiles,
        targets=targets,
        chunks=evaluation.tiles,
        workers=resources.workers,
        threads=resources.threads,
        memory_per_worker=round(needed),
        memory_limit=_finite(resources.memory),
        spills=unheld > 0 or (resources.can_spill and needed > _room(resources)),
        bytes_written=round(written),
        bytes_free=_finite(free),
        seconds=STARTING_SECONDS
        + sum(
            cost.alone + cost.seconds / max(min(resources.threads, busy), 1)
            for cost, busy in ((fit, fit.tiles), (evaluation, max(evaluation.tiles, lent)))
        ),
        obstacle=obstacle,
    )


def unheld_share(cost: Cost, resources: Resources) -> float:
    """Return the share of the rereadable bytes that must stay on disk for the rest to fit."""
    working = min(resources.threads_per_worker, cost.tiles) * cost.working
    excess = cost.held - (_room(resources) - PROCESS_BYTES - working) * resources.workers
    return min(max(excess / cost.rereadable, 0.0), 1.0) if cost.rereadable else 0.0


def _room(resources: Resources) -> float:
    return resources.target_share * resources.memory


def size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{math.ceil(count / 1e6)} MB"


def _finite(number: float) -> int | None:
    return round(number) if math.isfinite(number) else None


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def duration(seconds: float) -> str:
    for unit, length in (("day", 86_400), ("hour", 3_600), ("minute", 60)):
        if seconds >= 2 * length:
            return counted(round(seconds / length), unit)
    return counted(max(round(seconds), 1), "second")
