"""From users' rows to distinct points: dropping what is missing and merging repeats."""

import numpy as np

from rbfdask._base.arrays import EPSILON, Floats, Integers, Mask
from rbfdask._base.errors import AccuracyWarning, InputError
from rbfdask._geometry.frame import bounding_box
from rbfdask._geometry.repeats import label_repeats
from rbfdask._geometry.spacing import typical_spacing
from rbfdask._library.arguments import Rows
from rbfdask._solvers.averages import weigh_by_smoothing
from rbfdask.kernels import Kernel
from rbfdask.kernels._families import ScaledKernel

DUPLICATE_RULES = ("mean", "first", "error")

# Two points are told apart if the kernel between them differs from that at zero by this share
# of its range, some fifty roundings.
_SEPARABLE = 1e-14
# Distinct points in one place are no repeated measurement if they are more than this many, or
# this share of all the rows, or span this share of an axis.
_CROWD, _CROWD_SHARE, _AXIS_SHARE = 100, 0.5, 1e-4


def finite_rows(*tables: Floats) -> Mask:
    keep = np.ones(len(tables[0]), dtype=bool)
    for table in tables:
        finite = np.isfinite(table)
        if not finite.all():
            keep &= finite.reshape(len(table), -1).all(axis=1)
    return keep


def select_rows(rows: Rows, which: Integers) -> Rows:
    points, values = (np.take(table, which, axis=0) for table in (rows.points, rows.values))
    return rows._replace(points=points, values=values, smoothing=rows.smoothing[which])


def merge_radius(kernel: Kernel, extent: float, unit: float) -> float:
    """The distance in the frame below which double precision cannot separate two points."""
    if isinstance(kernel, ScaledKernel) and kernel.scale != "auto":
        extent = min(extent, kernel.scale / unit)
    return extent * _SEPARABLE ** (1 / min(kernel._cusp, 2))


def distinct_spacing(points: Floats, radius: float) -> float:
    """The typical spacing of the places, which neither repeats nor the rows' order change."""
    return typical_spacing(points[_first_rows(label_repeats(points, radius))])


def merge_repeats(
    rows: Rows, radius: float, rule: str, row_numbers: Integers
) -> tuple[Rows, AccuracyWarning | None]:
    """One row for each place. ``row_numbers`` say where the rows were in the user's input."""
    labels = label_repeats(rows.points, radius)
    firsts = _first_rows(labels)
    merged = select_rows(rows, firsts)
    repeats = np.flatnonzero(firsts[labels] != np.arange(len(labels)))
    if not len(repeats):
        return merged, None
    if rule == "error":
        first, again = row_numbers[firsts[labels[repeats[0]]]], row_numbers[repeats[0]]
        raise InputError(
            f"{len(repeats):,} points repeat another's place; the first is row {again}, a repeat "
            f"of row {first} (counting from 0). Remove them, or set duplicates to 'mean' or "
            "'first'."
        )
    offsets = rows.points - merged.points[labels]
    warning = _lost_detail_warning(merged.points, labels, offsets, radius)
    if rule == "first":
        return merged, warning

    # These weights give the very fit that the separate rows would.
    weights, smoothing = weigh_by_smoothing(rows.smoothing, labels)

    def mean(differences: Floats) -> Floats:
        return np.column_stack([np.bincount(labels, weights * column) for column in differences.T])

    return merged._replace(
        points=merged.points + mean(offsets),
        values=merged.values + mean(rows.values - merged.values[labels]),
        smoothing=smoothing,
    ), warning


def _first_rows(labels: Integers) -> Integers:
    firsts = np.full(labels.max() + 1, len(labels))
    np.minimum.at(firsts, labels, np.arange(len(labels)))
    return firsts


def _lost_detail_warning(
    places: Floats, labels: Integers, offsets: Floats, radius: float
) -> AccuracyWarning | None:
    """Warn if merging took away the survey's own detail, and not just repeated measurements."""
    moved = labels[offsets.any(axis=1)]
    if not len(moved):
        return None
    low, high = bounding_box(places)
    spans = np.abs(offsets).max(axis=0)
    # An offset at the level of rounding is no detail, even along an axis without extent.
    spans_an_axis = ((spans > _AXIS_SHARE * (high - low)) & (spans > 16 * EPSILON)).any()
    is_crowded = np.bincount(moved).max() > min(_CROWD, _CROWD_SHARE * len(labels))
    if not (spans_an_axis or is_crowded or typical_spacing(places) <= 10 * radius):
        return None
    return AccuracyWarning(
        f"{len(moved):,} distinct points were merged with their neighbours, as double precision "
        "cannot separate them at the extent of the whole data. Look for a stray point far from "
        "the rest or, if the axes are in different units, set the anisotropy."
    )
