"""The sampler of patches, as both searches use it."""

from contextlib import closing

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from rbfdask._geometry.spacing import median_spacing
from rbfdask._runtime.runtime import Threads
from rbfdask._runtime.tiles import Tile, Tiling
from rbfdask._selection.gathering import gather_patches
from rbfdask._selection.patches import Budget
from rbfdask._selection.sample import Sample, ScaledSample

BUDGET = Budget(most=20, fewest=4, size=64, whole=192)
POINTS = np.random.default_rng(0).random((5_000, 2))


def gathered(count, tiles):
    """Each point's value is its row."""
    parts = np.array_split(np.arange(count), tiles)
    own = [Tile(rows[0], POINTS[rows], 1.0 * rows[:, None], np.ones(len(rows))) for rows in parts]
    edges = np.array([*(rows[0] for rows in parts), count])
    with closing(Threads()) as runtime:
        return gather_patches(Tiling(runtime, runtime.put_tiles(own), edges), BUDGET)


def scaled_sample(count, matrix):
    rows = np.arange(count)
    sample = Sample(
        POINTS[rows], 1.0 * rows[:, None], np.ones(count), rows >= 0, POINTS, count, 2, False
    )
    return ScaledSample(sample, np.array(matrix))


def rows_of(patches):
    return np.split(patches.values[:, 0].astype(int), np.cumsum(patches.sizes)[:-1])


def test_the_densest_patches_are_the_nearest_points_to_their_centres():
    patches = gathered(5_000, tiles=3)
    assert patches.is_finest.sum() == BUDGET.most
    for rows in rows_of(patches)[: BUDGET.most]:
        np.testing.assert_array_equal(rows, cdist(POINTS[rows[:1]], POINTS)[0].argsort()[:64])


def test_each_level_stands_for_all_its_points():
    patches = gathered(5_000, tiles=1)
    assert patches.weights @ patches.sizes == pytest.approx(5_000 * (1 + 1 / 4 + 1 / 16 + 1 / 64))


def test_tiles_do_not_change_the_patches():
    for one, other in zip(gathered(5_000, tiles=1), gathered(5_000, tiles=7), strict=True):
        np.testing.assert_array_equal(one, other)


def test_few_points_are_one_patch():
    for patches, count in (
        (gathered(192, tiles=2), 192),
        (scaled_sample(320, np.eye(2)).patches, 320),
    ):
        [rows] = rows_of(patches)
        assert sorted(rows) == list(range(count))
        assert patches.is_inner.all()


def test_another_metrics_patches_are_measured_in_this_one():
    sheared, plain = scaled_sample(900, [[2.0, 1.0], [0.0, 0.5]]), scaled_sample(900, np.eye(2))
    patches = sheared.patches_with(plain)
    assert len(patches.sizes) == len(sheared.patches.sizes) + len(plain.patches.sizes)
    rows = np.concatenate(rows_of(patches))
    np.testing.assert_allclose(patches.points, sheared.places[rows], atol=1e-14)


def test_the_spacing_passes_over_rows_at_the_same_place():
    distances = np.array([[0, 1e-12, 1, 2, 3, 4], [0, 2, 5, np.inf, np.inf, np.inf]])
    assert median_spacing(distances, same_place=1e-9) == 4.0
    assert median_spacing(np.zeros((2, 4))) == 0.0
