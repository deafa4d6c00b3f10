"""How each map of a stack went: kept for a rerun, and told in a few lines and one report."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.errors import AccuracyWarning, InputError, warn_of_accuracy
from rbfdask._base.events import Notice, emit
from rbfdask._base.remarks import across_maps, warning_as_data, warning_from_data
from rbfdask._base.report import Report
from rbfdask._model.summary import model_lines
from rbfdask._model.surface import Surface
from rbfdask._store.checkpoints import CheckpointStore
from rbfdask._store.model_layout import as_state, from_state
from rbfdask.findings import BlankMaps

_MOST_NAMED = 8


class Outcome(NamedTuple):
    rows: int
    report: Report | None = None
    # How many of its chunks are stored. The others are masked.
    chunks: int = 0
    # Its model, if that is wanted.
    surface: Surface | None = None
    # Why the map is blank, if it is.
    failure: str | None = None
    warnings: Sequence[AccuracyWarning] = ()


def write_outcome(checkpoints: CheckpointStore, key: str, outcome: Outcome) -> None:
    surface, report = outcome.surface, outcome.report and asdict(outcome.report)
    state = as_state(surface.record, surface.centres) if surface else {}
    if arrays := {
        name: state.pop(name) for name in [*state] if isinstance(state[name], np.ndarray)
    }:
        checkpoints.write_arrays(key, **arrays)
    warnings = list(map(warning_as_data, outcome.warnings))
    checkpoints.write(
        key, outcome._asdict() | {"report": report, "surface": state, "warnings": warnings}
    )


def read_outcome(
    checkpoints: CheckpointStore, key: str, whole: int, total: int, needs_model: bool
) -> Outcome | None:
    """Return an earlier run's outcome, if enough of its map's ``total`` chunks are ``whole``."""
    if not (record := checkpoints.read(key)):
        return None
    expected = record.get("chunks", total)  # checkpoint format 1 stored the masked chunks too
    report, state = record["report"] and Report(**record["report"]), record.get("surface")
    if whole < expected or (needs_model and report and not state):
        return None
    surface = None
    if needs_model and state:
        surface = Surface(*from_state(state | checkpoints.read_arrays(key)))
    warnings = list(map(warning_from_data, record["warnings"]))
    return Outcome(record["rows"], report, whole, surface, record["failure"], warnings)


def announce(outcomes: Mapping[str, Outcome]) -> None:
    """Tell of the outcomes, which are by title. It is an error if every map is blank."""
    failures = {title: each.failure for title, each in outcomes.items() if each.failure}
    if len(failures) == len(outcomes):
        title, failure = next(iter(failures.items()))
        raise InputError(f"None of the {len(outcomes):,} maps can be made. {title}: {failure}")
    for title, outcome in outcomes.items() if len(outcomes) <= _MOST_NAMED else ():
        for line in model_lines(outcome.report) if outcome.report else ():
            emit(Notice(f"{title}: {line}"))
    emit(Notice(f"Maps: {len(outcomes) - len(failures):,} made, {len(failures):,} blank"))
    if failures:
        warn_of_accuracy(BlankMaps(titles=tuple(failures), reasons=tuple(failures.values())))
    for warning in across_maps({title: each.warnings for title, each in outcomes.items()}):
        warn_of_accuracy(warning)


def joined_report(
    outcomes: Sequence[Outcome], columns: Sequence[tuple[int, ...]], seconds: float
) -> Report:
    """Add the maps' counts, and take the worst residual. ``columns`` has each map's."""
    reports = [each.report for each in outcomes if each.report]
    if len(outcomes) == 1:
        return reports[0]
    unused = sum(each.rows for each in outcomes if not each.report)
    counts = {
        name: sum(getattr(report, name) for report in reports)
        for name in ("points_read", "points_used", "merged", "dropped", "outliers")
    }
    return Report(
        points_read=counts["points_read"] + unused,
        points_used=counts["points_used"],
        merged=counts["merged"],
        dropped=counts["dropped"] + unused,
        outliers=counts["outliers"],
        solver=max(reports, key=lambda report: report.points_used).solver,
        iterations=max(report.iterations for report in reports),
        residual=float(np.max([report.residual for report in reports])),
        seconds=seconds,
        validated_error=_joined_error(outcomes, columns),
    )


def _joined_error(outcomes: Sequence[Outcome], columns: Sequence[tuple[int, ...]]) -> Any:
    """Return the rms of each column's errors over its maps, or None if a column has none."""
    by_column: dict[tuple[int, ...], list[Any]] = {column: [] for column in columns}
    for column, each in zip(columns, outcomes, strict=True):
        if each.report and each.report.validated_error is not None:
            by_column[column].append(each.report.validated_error)
    if not all(by_column.values()):
        return None
    errors = [np.sqrt(np.mean(np.square(own), axis=0)).tolist() for own in by_column.values()]
    if len(errors) == 1:
        return errors[0]
    return np.hstack(errors)[np.argsort(np.concatenate([*by_column]))].tolist()
