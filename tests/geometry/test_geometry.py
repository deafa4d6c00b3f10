import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import clustered
from scipy.spatial.distance import cdist, pdist
from scipy.stats import qmc

from rbfdask._geometry.curve import curve_depth, curve_keys, sort_along_curve
from rbfdask._geometry.halton import halton_points
from rbfdask._geometry.polynomials import choose_anchors, determined_polynomials
from rbfdask._geometry.repeats import label_repeats
from rbfdask._geometry.runs import OneRun
from rbfdask._geometry.top_tree import BLOCK_CAPACITY, TopTree, outline
from rbfdask._precond.ordering import ANCHOR_RANK, order_coarse_to_fine
from rbfdask._precond.stencils import find_stencils


def along_curve(points):
    order, keys = sort_along_curve(points)
    return points[order], keys


@pytest.mark.parametrize("dimension", [1, 2, 3, 5, 63])
def test_keys_interleave_the_bits(dimension):
    points, depth = np.random.default_rng(0).random((50, dimension)), curve_depth(dimension)
    for point, key in zip(points, curve_keys(points), strict=True):
        digits = [format(int(x * 2**depth), f"0{depth}b") for x in point]
        assert key == int("".join(map("".join, zip(*digits, strict=True))), 2)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_boxes_hold_their_points_and_blocks_tile_the_curve(dimension):
    points, keys = along_curve(clustered(60_000, dimension))
    top = TopTree.from_outlines([outline(keys, dimension)], dimension)
    for boxes in top.levels:
        for cell, start, stop in zip(boxes.cells, boxes.starts, boxes.stops, strict=True):
            inside = (np.floor(points * 2**boxes.level) == cell).all(axis=1)
            assert np.array_equal(np.flatnonzero(inside), np.arange(start, stop))
    assert top.block_edges[[0, -1]].tolist() == [0, len(points)]
    assert 0 < np.diff(top.block_edges).min() <= np.diff(top.block_edges).max() <= BLOCK_CAPACITY


@given(st.integers(1, 3), st.lists(st.integers(1, 19_999), unique=True, min_size=1, max_size=6))
def test_the_top_tree_does_not_depend_on_the_cuts(dimension, cuts):
    _, keys = along_curve(clustered(20_000, dimension))
    whole = TopTree.from_outlines([outline(keys, dimension)], dimension)
    outlines = [outline(run, dimension) for run in np.split(keys, sorted(cuts))]
    np.testing.assert_equal(TopTree.from_outlines(outlines, dimension), whole)


def test_early_points_are_spread_over_the_data():
    points, keys = along_curve(np.random.default_rng(0).random((20_000, 2)))
    ranks, coarse = order_coarse_to_fine(points, keys, np.array([5, 7]))
    assert np.flatnonzero(ranks == ANCHOR_RANK).tolist() == [5, 7]
    first = points[np.argsort(ranks)[:256]]
    assert cdist(points, first).min(axis=1).max() < 1.5 / 16
    assert coarse.mean() < 0.05


@pytest.mark.parametrize("dimension", [1, 2, 3, 7])
@pytest.mark.parametrize("on_lattice", [False, True], ids=["clustered", "ties"])
def test_stencils_hold_the_nearest_earlier_points(dimension, on_lattice):
    points = clustered(700, dimension)
    points, keys = along_curve(
        np.unique(np.floor(points * 128) / 128, axis=0) if on_lattice else points
    )
    ranks, _ = order_coarse_to_fine(points, keys, np.array([3]))
    edges, sizes, indices = find_stencils(points, ranks, 20, 0, len(points))
    squares, seen = cdist(points, points, "sqeuclidean"), [3]
    for stencil, size in zip(np.split(indices, edges[1:-1]), sizes, strict=True):
        members = stencil[-size:]
        earlier = np.flatnonzero(ranks < ranks[members[0]])
        nearest = np.argsort(squares[np.ix_(members, earlier)], kind="stable")[:, :20]
        assert sorted(stencil[:-size]) == sorted({3, *earlier[nearest].ravel()})
        seen += members.tolist()
    assert sorted(seen) == list(range(len(points)))


@given(st.integers(1, 4), st.integers(0, 2**32 - 1), st.sampled_from([0.0, 0.02, 0.2]))
def test_repeats_stay_near_their_place_in_any_order(dimension, seed, radius):
    generator = np.random.default_rng(seed)
    points = generator.random((60, dimension))[generator.integers(60, size=100)]
    labels, order = label_repeats(points, radius), generator.permutation(100)
    assert np.array_equal(label_repeats(points[order], radius), labels[order])
    same = labels[:, None] == labels
    assert cdist(points, points)[same].max() <= 2 * radius
    assert same[cdist(points, points) == 0].all()
    alone = np.bincount(labels)[labels] == 1
    assert (pdist(points[alone]) > radius).all()


def circle(t):
    return 0.5 + 0.4 * np.column_stack([np.cos(6 * t), np.sin(6 * t)])


@pytest.mark.parametrize(
    ("shape", "degree", "terms"),
    [
        (lambda t: np.column_stack([t, t[::-1]]), 3, 10),
        (lambda t: np.column_stack([t, 0.3 * t + 0.1]), 3, 4),
        (lambda t: np.column_stack([t, t[::-1], (t + t[::-1]) / 3]), 2, 6),
        (circle, 2, 5),
        (circle, 3, 7),
        (lambda t: np.column_stack([t, np.arange(len(t)) % 2]), 2, 5),
        (lambda t: t[:, None], 25, 26),
    ],
)
def test_polynomials_are_those_that_the_points_determine(shape, degree, terms):
    points = shape(np.random.default_rng(0).random(500))
    polynomials = determined_polynomials(OneRun(points), degree, np.full(points.shape[1], 1e-15))
    orthonormal = polynomials(points)
    np.testing.assert_allclose(orthonormal.T @ orthonormal, np.eye(terms), atol=1e-10)
    anchors = choose_anchors(OneRun(points), polynomials, np.arange(terms))
    assert np.linalg.cond(orthonormal[anchors]) < 100


@pytest.mark.parametrize("count", [0, 1, 17, 30_000])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_sorting_along_the_curve_is_a_stable_sort_of_the_keys(count, dimension):
    points = np.tile(clustered(30_000, dimension)[:count], (2, 1))
    order, keys = sort_along_curve(points)
    np.testing.assert_array_equal(order, np.argsort(curve_keys(points), kind="stable"))
    np.testing.assert_array_equal(keys, curve_keys(points)[order])


@pytest.mark.parametrize("dimension", [1, 3, 12])
def test_haltons_points_are_scipys(dimension):
    expected = qmc.Halton(dimension, scramble=False).random(501)[1:]
    np.testing.assert_allclose(halton_points(500, dimension), expected, rtol=1e-15)
