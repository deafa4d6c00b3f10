"""The rows on which a model is chosen and validated."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rbfdask._base.arrays import Booleans, Floats, Integers, join_columns, take_rows
from rbfdask._base.groups import NO_GROUP
from rbfdask._geometry.frame import bounding_box, transform
from rbfdask._geometry.nearest import nearest, search_tree
from rbfdask._geometry.spacing import median_spacing
from rbfdask._local.likelihood import Patches
from rbfdask._selection.covering import Layout
from rbfdask._selection.patches import PATCH_SIZE, THINNING, Budget, cut_patches, plan_levels

# Seven families are each scored about a hundred times, so the patches are few.
_BUDGET = Budget(most=96, fewest=12, size=PATCH_SIZE, whole=2 * PATCH_SIZE)
# The exact likelihood of so many rows costs little more than that of their patches.
_SMALL_SAMPLE = 320
# Rows that are closer than this share of the extent are at one place.
SAME_PLACE = 1e-9
# Groups lie among each other if the next is within so many usual gaps. Lines are four gaps apart.
_GROUPS_APART = 8
# So many rows show how far apart the groups are, and so many probes how wide the gaps are.
_PROBED_ROWS, _FEWEST_PROBES = 512, 32


class Sample(NamedTuple):
    """All the rows or, if there are many, a thin spread of them and some whole windows.

    The rows are in a pseudo-random order that depends only on their places, so the first rows are
    an even thinning of the rest. On the sphere, the points are in three dimensions.
    """

    points: Floats
    values: Floats
    # Each row's smoothing or, if the smoothing is to be chosen, its factor.
    smoothing: Floats
    # Whether the sample has all the data around a row.
    is_dense: Booleans
    # Places spread evenly among the data, as the nodes of a map would be.
    probes: Floats
    # The number of leading rows that are spread as evenly as all the data.
    even: int
    # How many of the coordinates are those of space. Any last one is that of faults or breaklines.
    dimension: int
    is_spherical: bool
    # Each row's group, if groups have offsets.
    groups: Integers | None = None
    # How many of the last coordinates are in units of their own, as time is.
    unlike: int = 0

    @property
    def place_count(self) -> int:
        """The number of distinct places. The rows of one place are next to each other."""
        return 1 + int(np.diff(self.points, axis=0).any(axis=1).sum())

    def select(self, rows: Integers) -> "Sample":
        """Keep these ascending rows."""
        tables = (np.take(table, rows, axis=0) for table in self[:4])
        even, groups = int((rows < self.even).sum()), take_rows(self.groups, rows)
        return Sample._make([*tables, *self[4:]])._replace(even=even, groups=groups)

    def with_exact_rows(self, points: Floats, values: Floats) -> "Sample":
        """Add rows that help to predict the others, and are never held out themselves."""
        rows = points, values, np.zeros(len(points)), np.zeros(len(points), dtype=bool)
        own: Sequence[np.ndarray] = self[:4]
        joined = Sample._make([*map(np.concatenate, zip(own, rows, strict=True)), *self[4:]])
        if self.groups is None:
            return joined
        return joined._replace(groups=np.append(self.groups, np.full(len(points), NO_GROUP)))

    def with_probes(self, is_mapped: Booleans) -> "Sample":
        """Keep the probes where the map will have values, unless hardly any are."""
        is_enough = is_mapped.sum() >= _FEWEST_PROBES
        return self._replace(probes=self.probes[is_mapped]) if is_enough else self

    def levelled(self, offsets: Floats | None) -> "Sample":
        """Take each group's offsets, (groups, columns), off the first columns."""
        if offsets is None or self.groups is None:
            return self
        table = np.pad(offsets, [(0, 1), (0, self.values.shape[1] - offsets.shape[1])])
        return self._replace(values=self.values - table[self.groups])


def interleaved(samples: Sequence[Sample]) -> Sample:
    """Join the samples of several sites, so that the leading rows are still spread over all."""
    if len(samples) == 1:
        return samples[0]

    def merged(tables: Sequence[np.ndarray], counts: Sequence[float]) -> np.ndarray:
        ranks = [np.arange(len(table)) / count for table, count in zip(tables, counts, strict=True)]
        return np.concatenate(tables)[np.argsort(np.concatenate(ranks), kind="stable")]

    columns, evens = list(zip(*samples, strict=True)), [sample.even for sample in samples]
    tables = [merged(column, evens) for column in columns[:4]]
    sizes = [np.ptp(sample.points, axis=0).max() ** 2 for sample in samples]
    probes = merged(columns[4], sizes)[: min(map(len, columns[4]))]
    joined = Sample._make([*tables, probes, sum(evens), *samples[0][6:]])
    groups = [sample.groups for sample in samples if sample.groups is not None]
    return joined._replace(groups=merged(groups, evens)) if groups else joined


class ScaledSample:
    """A sample whose points are multiplied by ``matrix`` and divided by their extent, ``unit``."""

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
        """Search trees of all the places, of the first quarter, and so on down to a few."""
        counts = [len(self.places)]
        while counts[-1] > PATCH_SIZE:
            counts.append(counts[-1] // THINNING)
        return [search_tree(self.places[:count]) for count in counts]

    @cached_property
    def spacing(self) -> float:
        """The data's spacing, measured where the sample is as dense as the data."""
        distances = self.trees[0].query(self.places[self.dense_rows[:2048]], 16)[0]
        return median_spacing(distances, SAME_PLACE) or 1 / len(self.places) ** 0.5

    @cached_property
    def layout(self) -> Layout:
        sample = self.sample
        points, probes = (
            transform(each, self.matrix)[:, : sample.dimension]
            for each in (sample.points, sample.probes)
        )
        spacing, dense = self.spacing * self.unit, points[self.dense_rows]
        return Layout(points, dense, probes, spacing, self.unit, sample.is_spherical)

    @cached_property
    def gaps(self) -> Floats:
        """The distances to the data from places spread as a map's nodes would be."""
        return self.layout.covered(np.inf)[1] / self.unit

    @cached_property
    def held_groups(self) -> Integers | None:
        """The rows' groups, if they lie among each other, and so can be held out whole.

        Without one that has a region to itself, nothing would be left there to predict from.
        """
        if (groups := self.sample.groups) is None:
            return None
        rows = self.dense_rows[:_PROBED_ROWS]
        gaps = np.full(len(rows), np.inf)
        for tree in self.trees:
            distances, nearby, is_found = nearest(tree, self.places[rows], PATCH_SIZE)
            is_other = is_found & (groups[np.where(is_found, nearby, 0)] != groups[rows, None])
            gaps = np.minimum(gaps, np.where(is_other, distances, np.inf).min(axis=1))
        usual = max(float(np.median(self.gaps)), self.spacing)
        return groups if np.median(gaps) <= _GROUPS_APART * usual else None

    @cached_property
    def patches(self) -> Patches:
        """Patches in which each level weighs half as much as the level before."""
        count, sample = len(self.places), self.sample
        budget = _BUDGET._replace(whole=count) if count <= _SMALL_SAMPLE else _BUDGET
        levels = plan_levels(count, self.places, budget)
        # Only within a window is the sample as dense as the data.
        dense = self.places[self.dense_rows[: len(levels[0].centres)]]
        levels[0] = levels[0]._replace(centres=dense)
        patches = join_columns(
            [
                cut_patches(level, tree, sample.values, sample.smoothing, level.stride**-0.5)
                for level, tree in zip(levels, self.trees, strict=False)
            ]
        )
        # A singular patch counts against a candidate at any level.
        return patches._replace(is_finest=np.ones_like(patches.is_finest))

    def patches_with(self, other: "ScaledSample") -> Patches:
        """Join its own patches and those of ``other``, so that two metrics are judged alike."""
        change = np.linalg.solve(other.matrix.T, self.matrix.T) * other.unit / self.unit
        moved = other.patches._replace(points=transform(other.patches.points, change.T))
        return join_columns([self.patches, moved])
