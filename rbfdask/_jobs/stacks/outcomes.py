"""Telling the user how a stack's maps went, in a few lines and in one report."""

from collections.abc import Mapping

import numpy as np

from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._base.events import Notice, emit
from rbfdask._base.remarks import grouped
from rbfdask._base.report import Report
from rbfdask._jobs.stacks.one_map import Outcome
from rbfdask._jobs.summary import model_lines

_MOST_NAMED = 8


def announce(outcomes: Mapping[str, Outcome]) -> None:
    """They are by their maps' titles. If every map is blank, that is an error."""
    failures = {title: each.failure for title, each in outcomes.items() if each.failure}
    if len(failures) == len(outcomes):
        title, failure = next(iter(failures.items()))
        raise InputError(f"None of the {len(outcomes):,} maps can be made. {title}: {failure}")
    for title, outcome in outcomes.items() if len(outcomes) <= _MOST_NAMED else ():
        for line in model_lines(outcome.report) if outcome.report else ():
            emit(Notice(f"{title}: {line}"))
    emit(Notice(f"Maps: {len(outcomes) - len(failures):,} made, {len(failures):,} blank"))
    for own in grouped(failures.items()):
        warn_of_accuracy(f"Left blank: {_listed([*own])}. {_first_of(own)}")
    for own in grouped((t, text) for t, each in outcomes.items() for text in each.warnings):
        warn_of_accuracy(f"In {_listed([*own])}. {_first_of(own)}")


def joined_report(outcomes: list[Outcome], seconds: float) -> Report:
    """Counts are totals, and the residual and the iterations are the worst."""
    reports = [each.report for each in outcomes if each.report]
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
    )


def _listed(titles: list[str]) -> str:
    more = len(titles) - _MOST_NAMED
    return ", ".join(titles[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")


def _first_of(texts: dict[str, str]) -> str:
    title, text = next(iter(texts.items()))
    return text if len(set(texts.values())) == 1 else f"For {title}: {text}"
