"""Fetching the few rows that a search needs from points that no one process holds.

Neither the units nor the cuts between the runs change which rows those are.
"""

from typing import Protocol

import numpy as np

from rbfdask._base.arrays import Floats, Integers, join_columns
from rbfdask._geometry.nearest import search_tree
from rbfdask._geometry.runs import Runs
from rbfdask._geometry.spacing import Lottery
from rbfdask._local.likelihood import Patches
from rbfdask._selection.patches import Budget, Level, cut_patches, plan_levels
from rbfdask._solvers.condition import Probe, probed_rows, tightest_rows


class Rows(Runs, Protocol):
    """Runs of distinct points that also have values and a smoothing."""

    def select(self, rows: Integers) -> tuple[Floats, Floats, Floats]:
        """Fetch the points, the values and the smoothing of these ascending rows."""


def gather_patches(data: Rows, budget: Budget) -> Patches:
    """Cut patches whose weights make each level stand for all of its points."""
    count, lottery = int(data.edges[-1]), Lottery.of(data)
    levels = plan_levels(count, lottery.draw(data, max(budget.most, budget.fewest)), budget)
    # No patch reaches farther than it would within one run, so the runs send only nearer rows.
    radii = [np.min(own, axis=0) for own in zip(*data.each(_radii, lottery, levels), strict=True)]
    wanted = [
        np.concatenate([rows + start for rows, start in zip(by_run, data.edges, strict=False)])
        for by_run in zip(*data.each(_rows_within, lottery, levels, radii), strict=True)
    ]
    return join_columns(
        [
            cut_patches(level, search_tree(points), values, smoothing, count / level.stride)
            for level, (points, values, smoothing) in zip(levels, _fetch(data, wanted), strict=True)
        ]
    )


def gather_probes(data: Rows) -> list[Probe]:
    """Fetch the sets of points from which a condition number is estimated."""
    offers = [
        [(length, row + start) for length, row in own]
        for own, start in zip(data.each(tightest_rows), data.edges.tolist(), strict=False)
    ]
    tightest = [min(rivals)[1] for rivals in zip(*offers, strict=True)]
    wanted, strides = zip(*probed_rows(int(data.edges[-1]), tightest), strict=True)
    return [
        Probe(points, smoothing, stride)
        for (points, _, smoothing), stride in zip(_fetch(data, list(wanted)), strides, strict=True)
    ]


def _fetch(data: Rows, wanted: list[Integers]) -> list[list[Floats]]:
    """Fetch several sets of rows in one pass over the runs."""
    rows = np.unique(np.concatenate(wanted))
    tables = data.select(rows)
    return [[table[np.searchsorted(rows, own)] for table in tables] for own in wanted]


def _members(points: Floats, lottery: Lottery, levels: list[Level]) -> list[Integers]:
    """List the rows of each level. The first centre is in every level, so that none is empty."""
    keys, first = lottery(points), lottery(levels[0].centres[:1])[0]
    return [np.flatnonzero((keys < 1 / level.stride) | (keys <= first)) for level in levels]


def _radii(points: Floats, lottery: Lottery, levels: list[Level]) -> list[Floats]:
    return [
        search_tree(points[rows]).query(level.centres, [level.size + 1])[0][:, 0]
        for level, rows in zip(levels, _members(points, lottery, levels), strict=True)
    ]


def _rows_within(
    points: Floats, lottery: Lottery, levels: list[Level], radii: list[Floats]
) -> list[Integers]:
    near = []
    for level, rows, radius in zip(levels, _members(points, lottery, levels), radii, strict=True):
        distances, found = search_tree(points[rows]).query(level.centres, level.size + 1)
        near.append(rows[np.unique(found[(distances <= radius[:, None]) & (found < len(rows))])])
    return near
