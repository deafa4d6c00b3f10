"""What a model is, and what its fit chose and found: as lines of text, and as HTML."""

import shlex
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np

from rbfdask._base.crs import describe_crs
from rbfdask._base.names import axis_names
from rbfdask._base.report import Report
from rbfdask._base.skew import IN_WORDS
from rbfdask._base.spelling import listed
from rbfdask._store.model_record import ModelRecord
from rbfdask.kernels._names import describe_kernel

# A summary names this many items of a list, and counts the rest.
MOST_LISTED = 12

_SHOWN_OFFSETS = 4


def model_lines(report: Report) -> list[str]:
    lines = []
    if report.choice:
        lines.append(f"Chosen: {report.choice}")
    if report.validated_error is not None:
        lines.append(f"Validated error: {_rounded(report.validated_error, 3)} rms")
    if report.limits:
        ends = zip(("below", "above"), report.limits, strict=True)
        sides = " or ".join(f"{side} {end:g}" for side, end in ends if end is not None)
        lines.append(f"No value is {sides}, so nor is the surface")
    for name, slope in report.covariates.items():
        scale = f", in the {IN_WORDS[report.transform]}" if report.transform else ""
        lines.append(f"Covariate {name}: {_rounded(slope, 5)} for each unit{scale}")
    if report.offsets:
        largest = sorted(report.offsets, key=lambda each: -np.abs(each["offset"]).max())
        shown = (
            f"{each['group']}: {_rounded(each['offset'], 3)} ± {_rounded(each['std'], 2)}"
            for each in largest[:_SHOWN_OFFSETS]
        )
        lines.append(f"Largest of {len(largest):,} offsets: {'; '.join(shown)}")
    if report.outliers:
        lines.append(f"Blunders left out: {report.outliers:,}")
    if flags := _repeating_flags(report):
        lines.append(f"To repeat this fit: {' '.join(flags)}")
    return lines


def model_as_html(record: ModelRecord) -> str:
    """Describe a model for a notebook, without reading its centres."""
    axes = record.coordinate_names or axis_names(len(record.bounds))
    extents = [
        f"{name} from {low:.8g} to {high:.8g}"
        for name, (low, high) in zip(axes, record.bounds, strict=True)
    ]
    place = f"{len(axes)}-D" if not record.frame.is_spherical else "On the sphere"
    facts = {
        "Values": some_of(record.column_names) + ", fitted as logarithms" * record.log,
        "Coordinates": f"{place}: {some_of(extents)}",
        "CRS": record.crs and describe_crs(record.crs),
        "Kernel": describe_kernel(record.kernel),
        "Polynomial": f"Degree {record.degree}" if record.degree >= 0 else "None",
        "Limits": record.limits and "From {:g} to {:g}".format(*record.limits),
    }
    return facts_as_html("rbfdask.Model", facts | fit_facts(record.report))


def fit_facts(report: Report) -> dict[str, str | None]:
    """List the main facts of a fit by their headings. One that does not apply is None."""
    unused = {"merged": report.merged, "dropped": report.dropped}
    counts = [f"{report.points_used:,}", *(f"{n:,} {how}" for how, n in unused.items() if n)]
    error = report.validated_error
    return {
        "Points": "; ".join(counts),
        "Chosen": report.choice,
        "Smoothing": f"{report.smoothing:.3g}" if report.smoothing else None,
        "Covariates": some_of(list(report.covariates)),
        "Blunders left out": f"{report.outliers:,}" if report.outliers else None,
        "Validated error": None if error is None else f"{rms_errors(error)} rms",
        "Residual": f"{report.residual:.1e}",
    }


def rms_errors(errors: Any) -> str:
    return some_of([f"{error:.3g}" for error in np.ravel(errors)])


def facts_as_html(title: str, facts: dict[str, str | None]) -> str:
    return table_as_html([title], [(name, fact) for name, fact in facts.items() if fact])


def table_as_html(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Make a table for a notebook. The classes keep MathJax from taking a $ for a formula."""

    def line(tag: str, cells: Sequence[str]) -> str:
        start = f'<{tag} style="text-align: left"' + ' colspan="2"' * (len(cells) == 1)
        return "<tr>" + "".join(f"{start}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    return (
        '<table class="tex2jax_ignore mathjax_ignore">'
        f"<thead>{line('th', heads)}</thead><tbody>{body}</tbody></table>"
    )


def some_of(items: Sequence[str]) -> str:
    return listed(items, MOST_LISTED)


def _repeating_flags(report: Report) -> list[str]:
    flags = []
    if report.kernel:
        flags.append(f'--kernel "{report.kernel}"')
    if report.kernel and report.validated_error is not None:
        flags.append("--variance local")
        if report.smoothing is not None:
            flags.append(f"--smoothing {report.smoothing:g}")
    if report.degree:
        flags.append(f"--degree {report.degree}")
    if report.transform:
        flags.append(f"--transform {report.transform}")
    if report.limits:
        flags.append(
            "--limits=" + ",".join("" if end is None else f"{end:.15g}" for end in report.limits)
        )
    if report.anisotropy:
        flags.append(f"--anisotropy {_rounded(report.anisotropy, 6).replace(' ', '')}")
    flags += [f"--{name}" for name in ("geographic", "vectors") if flags and name in report.implied]
    if flags and (column := report.implied.get("groups")):
        flags.append(f"--groups {shlex.quote(column)}")
    return flags


def _rounded(numbers: Any, digits: int) -> str:
    return ", ".join(f"{number:.{digits}g}" for number in np.ravel(numbers))
