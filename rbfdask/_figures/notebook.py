"""A map as a notebook shows it: a small picture, beside the main facts."""

import base64
import itertools
from collections.abc import Mapping
from html import escape

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import describe_crs
from rbfdask._base.report import Report
from rbfdask._figures.options import PictureOptions
from rbfdask._figures.panels import with_unit
from rbfdask._figures.pictures import figure_of
from rbfdask._io.raster import Raster
from rbfdask._model import summary

# The picture is stored in the notebook's file, so it is kept small.
_DPI = 64


def map_as_html(
    raster: Raster,
    reports: Mapping[str, Report],
    options: PictureOptions,
    points: Floats | None = None,
) -> str:
    """Describe a grid, and its fit or the fits of its many maps, which are known by title."""
    variables = [
        with_unit(name, raster.attributes.get(name, {}).get("units")) for name in raster.variables
    ]
    sizes = [f"{len(nodes):,} along {name}" for name, nodes in reversed(raster.axes.items())]
    spacing = raster.spacing or raster.plane[1] or []
    facts = {
        "Variables": summary.some_of(variables),
        "Nodes": ", ".join(sizes),
        "Spacing": ", ".join(f"{step:.6g}" for step in spacing),
        "CRS": raster.crs and describe_crs(raster.crs),
    }
    if len(reports) == 1:
        facts |= summary.fit_facts(next(iter(reports.values())))
    tables = summary.facts_as_html("Map", facts) + (_fits(reports) if len(reports) > 1 else "")
    picture = figure_of(raster, options, points).as_bytes(dpi=_DPI)
    return (
        '<div style="display: flex; flex-wrap: wrap; gap: 1em; align-items: flex-start">'
        f"{image_as_html(picture, 'The map')}<div>{tables}</div></div>"
    )


def image_as_html(png: bytes, description: str) -> str:
    content = base64.b64encode(png).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{content}">'


def _fits(reports: Mapping[str, Report]) -> str:
    listed = dict(itertools.islice(reports.items(), summary.MOST_LISTED))
    rows = [
        [
            str(title),
            f"{report.points_used:,}",
            "" if report.validated_error is None else summary.rms_errors(report.validated_error),
        ]
        for title, report in listed.items()
    ]
    if more := len(reports) - len(listed):
        rows.append([f"and {more:,} more", "", ""])
    heads = ["Fit", "Points", "Validated error"][: 2 + any(row[2] for row in rows)]
    return summary.table_as_html(heads, [row[: len(heads)] for row in rows])
