"""The rows that breaklines and bounds add to the data, found by rounds of trial fits.

A trial is a whole fit on the same runtime, and starts from the one before.
"""

from contextvars import copy_context
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from rbfdask._base.arrays import join_columns
from rbfdask._base.errors import collecting_warnings
from rbfdask._base.events import Notice, Progress, Stage, emit, listening, step_done
from rbfdask._fit.assembly import centres_by_tile, describe_model
from rbfdask._fit.constraints.active_set import ActiveSet
from rbfdask._fit.constraints.breaklines import BreaklineRows
from rbfdask._fit.ingest.sources import Source
from rbfdask._fit.ingest.statistics import Batch, InputStatistics, with_rows
from rbfdask._fit.problem import build_problem
from rbfdask._fit.settings import Settings
from rbfdask._fit.solving import solve
from rbfdask._model.surface import Surface
from rbfdask._runtime.runtime import Runtime
from rbfdask._selection.lengths import has_open_lengths

# A bound is judged to within tol, which the solves must be well inside.
_TOL_SHARE = 0.01


class Refinement(Protocol):
    def rows(self) -> Batch: ...

    def revise(self, trial: Surface) -> bool:
        """Change the rows in the light of a fit to them, and say whether to try them too."""


class Constrained(NamedTuple):
    """What the last fit takes."""

    statistics: InputStatistics
    settings: Settings
    smoothing: float | None
    start: Surface | None
    active_bounds: int = 0


def with_constraint_rows(
    runtime: Runtime,
    source: Source,
    statistics: InputStatistics,
    settings: Settings,
    smoothing: float | None,
) -> Constrained:
    given = source.constraints
    state = Constrained(statistics, settings, smoothing, given.start)
    if not (given.breaklines or given.inequalities):
        return state
    emit(Progress(Stage.CONSTRAINING))
    refinements: list[Refinement] = []
    if given.breaklines:
        refinements.append(BreaklineRows(given.breaklines, statistics, settings))
    if given.inequalities:
        refinements.append(bounds := ActiveSet(given.inequalities, settings))
        settings = replace(settings, tol=_TOL_SHARE * settings.tol, tolerated=settings.tol)
    trial = given.start
    if smoothing is None and (has_open_lengths(settings.kernel) or settings.tunes_smoothing):
        # What is auto is chosen from the data alone, and then held.
        no_rows = refinements[0].rows().select(np.arange(0))
        trial = _trial(
            runtime, source, with_rows(runtime, statistics, no_rows), settings, None, trial
        )
        settings = replace(settings, kernel=trial.record.kernel, max_condition=None)
        smoothing = trial.record.report.smoothing if settings.tunes_smoothing else None
    changes, number = [True], 0
    while any(changes):
        rows = _rows_of(refinements)
        trial = _trial(
            runtime, source, with_rows(runtime, statistics, rows), settings, smoothing, trial
        )
        changes, number = [each.revise(trial) for each in refinements], number + 1
    rows = _rows_of(refinements)
    emit(Notice(f"The constraints add {len(rows.points):,} rows, found in {number} trial fits"))
    joined = with_rows(runtime, statistics, rows)
    statistics.batches.clear()
    active = len(bounds.rows().points) if given.inequalities else 0
    return Constrained(joined, settings, smoothing, trial, active)


def _rows_of(refinements: list[Refinement]) -> Batch:
    rows = join_columns([each.rows() for each in refinements])
    return rows._replace(numbers=np.arange(len(rows.points)))


def _trial(
    runtime: Runtime,
    source: Source,
    statistics: InputStatistics,
    settings: Settings,
    smoothing: float | None,
    start: Surface | None,
) -> Surface:
    """It says nothing, as the last fit will say the same."""
    outside = copy_context()
    with (
        listening(lambda _: outside.run(step_done), alone=True),
        collecting_warnings(lambda _: None),
    ):
        gradients = source.constraints.gradients
        problem = build_problem(runtime, statistics, settings, None, smoothing, gradients)
        solved = solve(problem, settings, None, start)
        record = describe_model(source, settings, statistics, problem, solved, np.zeros((0, 1)), {})
        return Surface(
            record, join_columns(runtime.gather(centres_by_tile(problem, solved.solution)))
        )
