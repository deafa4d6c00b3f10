"""Progress bars and summaries. Progress goes to standard error."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich import progress as bars
from rich.console import Console
from rich.logging import RichHandler

from rbfdask._analysis.comparison import Comparison
from rbfdask._base.events import Event, Iteration, Notice, Progress, SolvedShare, Stage, listening
from rbfdask._base.report import Report
from rbfdask._base.tables import plain_table
from rbfdask._jit import compiler
from rbfdask._model.summary import model_lines
from rbfdask._model.totals.wording import explanation_of_totals, totals_in_words
from rbfdask._runtime.planning import Plan, counted, duration, size

# With a table to hold them all, so many rows of totals are printed.
_MOST_TOTALS = 20


@contextmanager
def showing_progress(spell: Callable[[str], str]) -> Iterator[None]:
    """Show progress as bars on a terminal, or as one line for each stage in a log."""
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    columns = (
        bars.TextColumn("{task.description}"),
        bars.BarColumn(),
        bars.TimeElapsedColumn(),
        bars.TextColumn("{task.fields[detail]}"),
    )
    display = bars.Progress(*columns, console=console, disable=not console.is_terminal)
    stages = _Stages(display, spell)
    with display, listening(stages.show), _passing_on(compiler.log, console):
        yield
        stages.finish()


@contextmanager
def _passing_on(logger: logging.Logger, console: Console) -> Iterator[None]:
    handler = RichHandler(console=console, show_time=False, show_level=False, show_path=False)
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(logging.NOTSET)


class _Stages:
    def __init__(self, display: bars.Progress, spell: Callable[[str], str]) -> None:
        self._display, self._spell = display, spell
        self._stage: Stage | None = None
        self._share_solved = SolvedShare()

    def show(self, event: Event) -> None:
        if isinstance(event, Notice):
            self._display.console.print(self._spell(event.text))
        elif isinstance(event, Iteration):
            detail = f"iteration {event.number}, residual {event.residual:.1e}"
            self._update(Progress(Stage.SOLVING, self._share_solved(event), 1.0), detail)
        else:
            self._update(event)

    def finish(self) -> None:
        if self._stage is not None:
            self._display.update(self._display.task_ids[-1], total=1, completed=1)

    def _update(self, progress: Progress, detail: str = "") -> None:
        if progress.stage != self._stage:
            self.finish()
            self._stage = progress.stage
            self._display.add_task(progress.stage, total=progress.total, detail=detail)
            if self._display.disable:
                self._display.console.print(f"{progress.stage}...")
        task = self._display.task_ids[-1]
        self._display.update(task, total=progress.total, completed=progress.done, detail=detail)


def summary(report: Report, output: str, seconds: float) -> str:
    facts = {"scale": report.scale, "smoothing": report.smoothing or None}
    parameters = [f"{name} {value:g}" for name, value in facts.items() if value is not None]
    parameters += [f"condition number about {report.condition:.0e}"] if report.condition else []
    wrote = f"Wrote {output}; total time {seconds:.1f} s"
    if not report.points_read:  # as for the contours of a stored grid
        return wrote
    return "\n".join(
        [
            f"Points fitted: {report.points_read:,} read, {report.points_used:,} used, "
            f"{report.merged:,} merged, {report.dropped:,} dropped",
            f"Fit: solver {report.solver}, {counted(report.iterations, 'iteration')}, "
            f"residual {report.residual:.1e}, {report.seconds:.1f} s",
            *([f"System: {', '.join(parameters)}"] if parameters else []),
            *model_lines(report),
            wrote,
        ]
    )


def plan_listing(plan: Plan) -> str:
    def within(used: int, most: int | None, word: str) -> str:
        return size(used) + ("" if most is None else f", of {size(most)} {word}")

    spills = "; the rest stays on disk" if plan.spills else ""
    chunks = counted(plan.chunks, "tile")
    return listing(
        {
            "points": f"{plan.points:,}",
            "fit": plan.solver and f"{counted(plan.tiles, 'tile')}, solver {plan.solver}",
            "targets": f"{plan.targets:,} in {chunks}" if plan.targets else None,
            "workers": f"{plan.workers}, with {counted(plan.threads, 'thread')} in all",
            "memory a worker": within(plan.memory_per_worker, plan.memory_limit, "there") + spills,
            "bytes written": within(plan.bytes_written, plan.bytes_free, "free"),
            "time": f"roughly {duration(plan.seconds)}",
            "would be refused": plan.obstacle,
        }
    )


def totals_listing(rows: list[dict[str, Any]], units: dict[str, str], output: str | None) -> str:
    heads, cells = totals_in_words(rows[:_MOST_TOTALS] if output else rows, units)
    lines = [plain_table(heads, cells), *explanation_of_totals(rows)]
    more = f", with all {len(rows):,} rows" * (len(rows) > _MOST_TOTALS)
    return "\n".join([*lines, *([f"Wrote {output}{more}"] if output else [])])


def comparison_listing(comparison: Comparison) -> str:
    numbers = [f"[{number}]" for number in range(1, len(comparison.kernels) + 1)]
    rows = [
        [f"{number} {kernel}", str(degree), *("-" if p is None else f"{p:.6g}" for p in powers)]
        for number, kernel, degree, powers in zip(numbers, *comparison[:3], strict=True)
    ]
    where = f"rms over {comparison.targets} targets" if comparison.targets > 1 else "at the target"
    how = "exact" if comparison.is_exact else "on local stencils"
    return (
        f"The power function ({where}, {how}) of each interpolant, down, on each space, across.\n"
        "Compare within a column: less is better.\n"
    ) + plain_table(["kernel", "degree", *numbers], rows)


def listing(description: dict[str, Any]) -> str:
    lines = []
    for key, value in description.items():
        if key == "columns":
            for number, column in enumerate(value, start=1):
                facts = {name: fact for name, fact in column.items() if name != "name"}
                lines.append(f"{number:>4} {column['name']:<19} {_plain(facts)}")
        elif value is not None and value is not False and value not in ((), {}):
            lines.append(f"{key.replace('_', ' '):<24} {_plain(value)}")
    return "\n".join(lines)


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(
            f"not {key}" if item is False else f"{key} {_plain(item)}"
            for key, item in value.items()
        )
    if isinstance(value, list | tuple):
        return ", ".join(map(_plain, value))
    return f"{value:.10g}" if isinstance(value, float) else str(value)
