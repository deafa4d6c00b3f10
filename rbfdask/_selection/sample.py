"""The rows on which a model is chosen, and their places in a metric."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rbfdask._base.arrays import Floats, Integers, Mask
from rbfdask._geometry.frame import bounding_box, transform
from rbfdask._geometry.nearest import nearest, search_tree
from rbfdask._local.likelihood import Patches

_THINNING = 4
_PATCH_SIZE, _WHOLE_PATCH = 64, 320
_MOST_PATCHES, _FEWEST_PATCHES, _OVERLAP = 96, 12, 1.5


class Sample(NamedTuple):
    """All the rows or, of many, a thin spread and some whole windows.

    They are in an order by lot that depends only on their places, so any leading part is an even
    thinning. On the sphere, places are in space.
    """

    points: Floats
    values: Floats
    # Each row's smoothing or, if that is to be chosen, its factor.
    smoothing: Floats
    # Whether the sample has all the data around a row.
    is_dense: Mask
    # Places spread evenly among the data, as the nodes of a map would be.
    probes: Floats
    # So many leading rows are spread as evenly as all the data.
    even: int

    def select(self, rows: Integers) -> "Sample":
        """Keep these ascending rows."""
        tables = (np.take(table, rows, axis=0) for table in self[:4])
        return Sample._make([*tables, self.probes, int(np.searchsorted(rows, self.even))])


class Layout:
    """A sample's places after a ``matrix``, scaled by ``unit`` to an extent of 1."""

    def __init__(self, sample: Sample, matrix: Floats) -> None:
        self.sample, self.matrix = sample, matrix
        self._origin = bounding_box(sample.points)[0]
        moved = transform(sample.points - self._origin, matrix)
        self.unit = float(np.ptp(moved, axis=0).max()) or 1.0
        self.places = moved / self.unit
        self.dense_rows: Integers = np.flatnonzero(sample.is_dense)

    def __call__(self, points: Floats) -> Floats:
        return transform(points - self._origin, self.matrix) / self.unit

    @cached_property
    def trees(self) -> list[KDTree]:
        """Of all the places, of the first quarter, and so on down to a few."""
        counts = [len(self.places)]
        while counts[-1] > _PATCH_SIZE:
            counts.append(counts[-1] // _THINNING)
        return [search_tree(self.places[:count]) for count in counts]

    @cached_property
    def spacing(self) -> float:
        """The median distance to the third nearest other place."""
        places = self.places[self.dense_rows[:2048]]
        distances = self.trees[0].query(places, 16)[0]
        is_other = np.isfinite(distances) & (distances > 1e-9)
        third = np.where(is_other & (is_other.cumsum(axis=1) <= 3), distances, 0.0).max(axis=1)
        return float(np.median(third[third > 0])) if third.any() else 1 / len(self.places) ** 0.5

    @cached_property
    def patch_rows(self) -> list[tuple[Integers, Integers, float]]:
        """For each thinning: its patches' rows, their sizes, and the weight of each row."""
        if (count := len(self.places)) <= _WHOLE_PATCH:
            return [(np.arange(count), np.array([count]), 1.0)]
        levels = []
        for level, tree in enumerate(self.trees):
            if tree.n <= 2 * _PATCH_SIZE:
                levels.append((np.arange(tree.n), np.array([tree.n]), 2.0**-level / tree.n))
                break
            most = max(_MOST_PATCHES >> level, _FEWEST_PATCHES)
            wanted = min(int(_OVERLAP * tree.n / _PATCH_SIZE) + 1, most)
            centres = self.places[self.dense_rows[:wanted] if level == 0 else slice(wanted)]
            _, rows, is_used = nearest(tree, centres, _PATCH_SIZE)
            levels.append((rows[is_used], is_used.sum(axis=1), 2.0**-level / is_used.sum()))
        return levels

    def patches(self, *others: "Layout") -> Patches:
        """Cut its own patches, and those that other layouts would."""
        levels = [level for layout in (self, *others) for level in layout.patch_rows]
        rows, sizes = (np.concatenate([level[part] for level in levels]) for part in (0, 1))
        shares = np.concatenate([np.full(len(own), weight) for _, own, weight in levels])
        return Patches(
            points=self.places[rows],
            values=self.sample.values[rows],
            smoothing=self.sample.smoothing[rows],
            is_inner=np.zeros(len(rows), dtype=bool),
            edges=np.append(0, np.cumsum(sizes)),
            shares=shares,
            is_finest=np.ones(len(sizes), dtype=bool),
        )
