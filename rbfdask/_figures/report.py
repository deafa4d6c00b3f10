"""The report's text. It has no script, and loads nothing."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._base.names import axis_names, variable_names
from rbfdask._base.skew import IN_WORDS
from rbfdask._base.transforms import Classes
from rbfdask._figures import report_charts as figures
from rbfdask._figures.notebook import image_as_html
from rbfdask._figures.options import PictureOptions
from rbfdask._model.grid.request import GridRequest
from rbfdask._model.summary import model_lines
from rbfdask._model.surface import Surface
from rbfdask._model.totals.adding import Adding
from rbfdask._model.totals.options import PartOptions
from rbfdask._model.totals.result import as_rows, units_of_totals
from rbfdask._model.totals.wording import explanation_of_totals, totals_in_words
from rbfdask._runtime.runtime import Runtime
from rbfdask._store.model_record import ModelRecord
from rbfdask.kernels._names import describe_kernel

_MOST_OUTLIERS = 50
# The page should not take much longer than its map, so its totals draw only so many.
_REALISATIONS = 32
_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 76rem; margin: 2rem auto; padding: 0 1rem }
.pair { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(28rem, 100%), 1fr)) }
section { padding-right: 2rem }
img { max-width: 100%; max-height: 36rem }
table { border-collapse: collapse; margin: 1rem 0; display: block; overflow-x: auto }
th, td { padding: 0.15rem 0.7rem; border-bottom: 1px solid #ddd; text-align: right }
</style>
"""


def report_page(
    runtime: Runtime, surface: Surface, request: GridRequest, options: PictureOptions
) -> str:
    """Write the report of a model's first column, on the grid of this request."""
    record, report = surface.record, surface.record.report
    title = escape(f"A map of {record.column_names[0]}")
    facts = [
        f"{report.points_used:,} points, of {report.points_read:,} rows",
        f"Kernel: {describe_kernel(record.kernel)}",
        *model_lines(report),
        f"Solved to a relative residual of {report.residual:.1e}",
    ]
    surface_map = figures.surface_map(surface, request, options)
    dots = "Dots are the outliers." if report.outliers and options.dots else ""
    parts = [
        f"<title>{title}</title><h1>{title}</h1>",
        "<ul>" + "".join(f"<li>{escape(fact)}</li>" for fact in facts) + "</ul>",
        '<div class="pair">',
        _section("The map", surface_map, f"Nodes that are masked are left white. {dots}"),
        *_uncertainty(surface, request, options),
        *_checks(record),
        "</div>",
        _totals(runtime, surface, request),
        _offsets(record),
        _outliers(record),
    ]
    return _HEAD + "\n".join(parts) + "\n</html>\n"


def outlier_columns(record: ModelRecord) -> tuple[str, ...]:
    axes, names = record.coordinate_names or axis_names(len(record.bounds)), record.column_names
    return variable_names(["row", *axes, *names, *(f"{name}_expected" for name in names)])


def _uncertainty(surface: Surface, request: GridRequest, options: PictureOptions) -> list[str]:
    if isinstance(surface.record.transform, Classes):
        return []
    picture = figures.uncertainty(surface, request, options)
    return [_section("Its uncertainty", picture, "One standard deviation of the surface.")]


def _checks(record: ModelRecord) -> list[str]:
    if record.validation is None:
        return ["<p>The points are too few to hold any out.</p>"]
    found = record.validation["first_column"]
    scale = f" These are of the {IN_WORDS[record.fitted_as]}." if record.fitted_as else ""
    if record.transform:
        is_class = isinstance(record.transform, Classes)
        scale = f" These are of {'the first class, as 1 or 0' if is_class else 'the cosine'}."
    coverage = _table(
        ["Interval", *(f"{level:.0%}" for level in found["levels"])],
        [["Held-out rows within it", *(f"{share:.1%}" for share in found["coverage"])]],
    )
    fifths = ", ".join(f"{share:.0%}" for share in found["coverage_by_width"])
    return [
        _section(
            "The variogram",
            figures.variogram(found),
            "The line should follow the dots up to the width of the gaps. Distances are after any "
            f"anisotropy, and the values are less their trend.{scale}",
        ),
        _section(
            "Held-out errors",
            figures.held_out_errors(found),
            "Each row was predicted across a gap like the map's own. From the narrowest fifth of "
            f"the 95% intervals to the widest, they hold {fifths}.{scale}",
            coverage,
        ),
    ]


def _totals(runtime: Runtime, surface: Surface, request: GridRequest) -> str:
    """Add up the map within its bounds and its mask, and the parts above its thresholds."""
    record, box = surface.record, np.array(request.grid.bounds)
    if record.transform or not np.ptp(box, axis=1).all():
        return ""
    asked = PartOptions(cutoffs=request.exceeds, realisations=_REALISATIONS, seed=request.seed)
    rasters = {each.name: each for each in request.covariates} or None
    try:
        given = None, rasters, request.mask, request.masks_beyond_survey
        totals = Adding.of(runtime, surface, box, asked, *given).totals(runtime)
    except InputError as error:
        return f"<h2>Totals</h2><p>There are none. {escape(str(error))}</p>"
    rows = as_rows(["the map"], totals, record.column_names)
    table = _table(*totals_in_words(rows, units_of_totals(record, rows[0])))
    caption = ["A total is the size times the mean.", *explanation_of_totals(rows)]
    return f"<h2>Totals</h2><p>{escape(' '.join(caption))}</p>{table}"


def offset_rows(record: ModelRecord) -> list[dict[str, Any]]:
    """List each group's label and count of rows, and then each column's offset and its error."""
    names = record.column_names
    heads = variable_names([f"{name}_{end}" for end in ("offset", "offset_std") for name in names])
    return [
        {"group": "" if each["group"] is None else str(each["group"]), "rows": each["rows"]}
        | dict(zip(heads, np.ravel([each["offset"], each["std"]]).tolist(), strict=True))
        for each in record.report.offsets or ()
    ]


def _offsets(record: ModelRecord) -> str:
    if not (rows := [[*each.values()] for each in offset_rows(record)]):
        return ""
    largest = sorted(rows, key=lambda row: -abs(row[2]))[:_MOST_OUTLIERS]
    cells = [[row[0], f"{row[1]:,}", *(f"{entry:.4g}" for entry in row[2:])] for row in largest]
    caption = f"The map is free of the offsets of {len(rows):,} groups. The largest are first."
    return f"<h2>Offsets</h2><p>{caption}</p>{_table([*offset_rows(record)[0]], cells)}"


def _outliers(record: ModelRecord) -> str:
    if record.outliers is None:
        return "<h2>Outliers</h2><p>None were sought. The option robust looks for them.</p>"
    count, columns = len(record.outliers), len(record.column_names)
    misses = record.outliers[:, -2 * columns] - record.outliers[:, -columns]
    worst = record.outliers[np.argsort(-np.abs(misses))[:_MOST_OUTLIERS]]
    rows = [[f"{row[0]:.0f}", *(f"{entry:.8g}" for entry in row[1:])] for row in worst]
    listed = "The largest are below. Rows count from 0." if count else ""
    table = _table(outlier_columns(record), rows) if count else ""
    return f"<h2>Outliers</h2><p>{count:,} rows were left out as blunders. {listed}</p>{table}"


def _section(heading: str, picture: bytes, caption: str, more: str = "") -> str:
    image = image_as_html(picture, heading)
    return f"<section><h2>{heading}</h2>{image}<p>{escape(caption)}</p>{more}</section>"


def _table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{line('th', heads)}{''.join(line('td', row) for row in rows)}</table>"
