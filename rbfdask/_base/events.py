"""Progress events. The engine emits them; bars and logs subscribe."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import StrEnum
from threading import get_ident
from typing import TypeVar

from rbfdask._base.stopping import check_stop


class Stage(StrEnum):
    """The stages of work, with the words that users see. Those of a fit come first, in order."""

    READING = "Reading"
    REDUCING_BLOCKS = "Reducing blocks"
    SCREENING = "Looking for blunders"
    SELECTING = "Choosing the model"
    CONSTRAINING = "Meeting the constraints"
    SORTING = "Sorting"
    TUNING = "Choosing parameters"
    ORDERING = "Ordering"
    BUILDING_PRECONDITIONER = "Building the preconditioner"
    LOADING_PRECONDITIONER = "Loading the preconditioner"
    FACTORISING = "Factorising"
    SOLVING = "Solving"
    CHECKING = "Checking the residual"
    ASSESSING = "Validating across gaps"
    SAVING = "Saving"
    SIMULATING = "Drawing realisations"
    CHECKING_TILES = "Checking the tiles already written"
    GRIDDING = "Gridding"
    STATING = "Finding the map's error"
    MAPPING = "Fitting and gridding each map"
    CONTOURING = "Contouring"
    EXPORTING = "Writing the file"
    PUBLISHING = "Putting the files in place"
    EVALUATING = "Evaluating"
    SUMMING = "Adding up the regions"
    WEIGHING_ERRORS = "Finding the totals' errors"
    TRANSFORMING = "Transforming"
    LEAVING_OUT = "Leaving out"
    COMPARING = "Comparing"
    ON_A_WORKER = "Running on a worker"
    WAITING_FOR_MEMORY = "Waiting for another job's memory"


@dataclass(frozen=True)
class Progress:
    """``done`` of ``total`` parts of a stage are finished; ``total`` is None where unknown."""

    stage: Stage
    done: float = 0
    total: float | None = None


class Estimate(Progress):
    """A guess at how far a stage of unknown length has come."""


@dataclass(frozen=True)
class Iteration:
    """Conjugate gradients finished an iteration. ``residual`` is its own, unchecked, estimate."""

    number: int
    residual: float
    tol: float


@dataclass(frozen=True)
class Notice:
    """Something was decided on the user's behalf."""

    words: str
    # How many things the words tell of. The counts of tasks with the same words are added.
    count: int = field(default=0, kw_only=True)

    @property
    def text(self) -> str:
        return f"{self.count:,} {self.words}" if self.count else self.words


class SolvedShare:
    """A measure of a solve's progress: the logarithm of the residual, which falls steadily."""

    def __init__(self) -> None:
        self._worst = 1.0

    def __call__(self, event: Iteration) -> float:
        if not 0 < event.residual < math.inf:
            return 0.0
        self._worst = worst = max(self._worst, event.residual)
        return min(math.log(worst / event.residual) / math.log(worst / event.tol), 0.99)


Event = Progress | Iteration | Notice
Listener = Callable[[Event], None]
Part = TypeVar("Part")

_listeners: ContextVar[tuple[Listener, ...]] = ContextVar("listeners", default=())


@dataclass
class _OpenStage:
    stage: Stage
    thread: int
    shown_at: float
    steps: int = 0


_open_stage: ContextVar[_OpenStage | None] = ContextVar("open stage", default=None)
# Steps are shown at most so often, and so many of them are guessed to be half of a stage.
_STEP_SECONDS, _STEPS_TO_HALF = 0.4, 6


def step_done() -> None:
    """Move the bar of the current stage a little, if the length of that is not known."""
    current, now = _open_stage.get(), time.monotonic()
    if current and current.thread == get_ident() and now > current.shown_at + _STEP_SECONDS:
        current.shown_at, current.steps = now, current.steps + 1
        emit(Estimate(current.stage, current.steps / (current.steps + _STEPS_TO_HALF), 1))


def emit(event: Event) -> None:
    check_stop()
    if isinstance(event, Progress) and event.total is None:
        _open_stage.set(_OpenStage(event.stage, get_ident(), time.monotonic()))
    elif not isinstance(event, Estimate | Notice):
        _open_stage.set(None)
    for listener in _listeners.get():
        listener(event)


def reported(stage: Stage, parts: Sequence[Part]) -> Iterator[Part]:
    """Yield a stage's parts, and report each as it is finished."""
    for done, part in enumerate(parts, 1):
        yield part
        emit(Progress(stage, done, len(parts)))


@contextmanager
def listening(listener: Listener, alone: bool = False) -> Iterator[None]:
    """Pass ``listener`` the events of the work that this thread drives."""
    token = _listeners.set((listener,) if alone else (*_listeners.get(), listener))
    outer = _open_stage.set(None)
    try:
        yield
    finally:
        _listeners.reset(token)
        _open_stage.reset(outer)
