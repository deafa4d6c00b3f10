from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander
from oracles import between, clustered, kernel_sum

from rbfdask._fmm import chebyshev, m2l
from rbfdask._fmm.expansion import Expansion
from rbfdask._fmm.field import Field
from rbfdask._fmm.m2l import M2L, M2LPairs, demand_of
from rbfdask._fmm.m2m_l2l import l2l, m2m
from rbfdask._fmm.p2m_l2p import l2p, p2m
from rbfdask._fmm.p2p import NearBlocks, add_double_sum, direct_sum
from rbfdask._fmm.plan import plan_sum
from rbfdask._fmm.summary import Summary
from rbfdask._fmm.top_multipoles import block_multipoles, combine_multipoles
from rbfdask._fmm.traversal import Targets, blocks_needed, criteria_of
from rbfdask._geometry.boxes import Boxes
from rbfdask._geometry.centres import HeldCentres
from rbfdask._geometry.curve import sort_along_curve
from rbfdask._geometry.top_tree import TopTree, outline
from rbfdask.kernels import BSpline, Gaussian, Multiquadric, Polyharmonic, Sobolev, Wendland

KERNELS = [
    Polyharmonic(1),
    Polyharmonic(2),
    Polyharmonic(5),
    Sobolev(1.5, 0.003),
    Sobolev(2.5, 2.0),
    Wendland(0, 0.02),
    Wendland(2, 0.45),
    Wendland(4, 5.0),
    Gaussian(0.05),
    Multiquadric(0.01),
    Multiquadric(0.3, -2),
    Sobolev(1.2, 0.05),
]


def problem(kernel, sources, tolerance, columns=1):
    order, keys = sort_along_curve(sources)
    weights = np.random.default_rng(1).standard_normal((len(sources), columns))
    dimension = sources.shape[1]
    expansion = Expansion.within(kernel._profile(dimension, 1.0), dimension, tolerance)
    return expansion, sources[order], keys, weights


def plan_for(expansion, sources, keys, run):
    top = TopTree.from_outlines([outline(keys, expansion.dimension)], expansion.dimension)
    targets = Targets.in_unit_cube(sources[run], keys[run])
    loaded = blocks_needed(criteria_of(expansion), top, targets)
    rows = top.points_of(loaded)
    offset = int(np.searchsorted(rows, run.start))
    return top, rows, plan_sum(expansion, top, targets, loaded, sources[rows], offset)


def near_pairs(blocks):
    sources = np.append(0, np.cumsum(np.diff(blocks.source_runs)))[blocks.edges]
    return np.diff(blocks.target_runs).ravel() @ np.diff(sources)


@pytest.mark.parametrize("dimension", [1, 2, 3, 5])
@pytest.mark.parametrize("count", [1, 33, 640, 1500])
def test_direct_sum_and_its_gradient(dimension, count):
    generator, kernel = np.random.default_rng(0), Polyharmonic(3)
    targets, sources = generator.random((7, dimension)), generator.random((count, dimension))
    weights, profile = generator.standard_normal((count, 3)), kernel._profile(dimension, 1.0)
    expected = kernel_sum(kernel, targets, sources, weights)
    np.testing.assert_allclose(direct_sum(profile, targets, sources, weights)[..., 0], expected)
    steps = targets[:, None] - sources
    expected = np.einsum("ts,tsa,sc->tca", 3 * np.linalg.norm(steps, axis=2), steps, weights)
    np.testing.assert_allclose(direct_sum(profile, targets, sources, weights, 1), expected)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_p2m_and_l2p_are_sums_of_chebyshev_terms(dimension):
    generator, length = np.random.default_rng(0), int(chebyshev.series_lengths(dimension)[20])
    points, weights = generator.random((75, dimension)), generator.standard_normal((75, 19))
    box, terms = Boxes.root(0, dimension, 75), terms_at(points, length)
    multipoles = p2m(box, points, weights, length)
    np.testing.assert_allclose(multipoles[0], weights.T @ terms, atol=1e-12)
    out = np.zeros((75, 19, 1))
    l2p(box, multipoles, points, 0, out)
    np.testing.assert_allclose(out[..., 0], terms @ multipoles[0].T, atol=1e-10)


@pytest.mark.parametrize(
    ("kernel", "dimension"),
    [
        *((kernel, dimension) for kernel in KERNELS for dimension in (1, 2, 3)),
        (BSpline(Polyharmonic(2), "hexagonal", 0.003), 2),
        (BSpline(Polyharmonic(1), ([(0, 0), (3, 1)], [1, -1]), 0.002, 2), 2),
        (BSpline(Wendland(2, 0.4), "laplacian", 0.01), 2),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_a_tiles_product_is_within_the_tolerance(kernel, dimension, tile_size):
    tile_size(1000)
    tolerance = 1e-8 if dimension == 3 else 1e-11
    expansion, sources, keys, weights = problem(kernel, clustered(20_000, dimension), tolerance, 2)
    top, rows, plan = plan_for(expansion, sources, keys, slice(5_001, 14_000))
    shares = [
        block_multipoles(expansion, top, start, sources[start:stop], weights[start:stop])
        for start, stop in [(0, 7_777), (7_777, 20_000)]
    ]
    product = plan.apply(weights[rows], combine_multipoles(top, shares))[::20, :, 0]
    error = product - kernel_sum(kernel, sources[5_001:14_000:20], sources, weights)
    assert np.sqrt(np.mean(error**2)) < tolerance * np.sqrt(len(sources))


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.slow
def test_field_inside_and_far_outside_the_data(kernel, dimension, monkeypatch):
    monkeypatch.setattr("rbfdask._fmm.field._DIRECT_PAIRS", {dimension: 0})
    expansion, sources, keys, weights = problem(kernel, clustered(12_000, dimension), 1e-12)
    top = TopTree.from_outlines([outline(keys, dimension)], dimension)
    multipoles = combine_multipoles(top, [block_multipoles(expansion, top, 0, sources, weights)])
    summary, generator = Summary(expansion, top, multipoles), np.random.default_rng(2)
    field = Field(
        expansion.profile, HeldCentres(sources, weights, 0 * weights[:, 0]), 1, lambda: summary
    )
    spreads = np.repeat([1e-6, 0.3, 2.0, 100.0, 1e5, 1e9], 1500)[:, None]
    targets = sources[0] + spreads * generator.standard_normal((len(spreads), dimension))
    for order, share in [(0, 1e-9), (1, 1e-5)]:
        found = field(targets, order)[::10].reshape(6, -1)
        expected = direct_sum(expansion.profile, targets[::10], sources, weights, order)
        expected = expected.reshape(6, -1)
        assert (np.abs(found - expected).max(axis=1) < share * (1 + np.abs(expected).max(1))).all()


@pytest.mark.parametrize("kernel", [Polyharmonic(2), Polyharmonic(3), Sobolev(1.5, 0.1)], ids=repr)
def test_series_reach_rounding_at_every_level(kernel):
    """Noise in the last terms must not be taken for a series that does not converge."""
    expansion = Expansion.within(kernel._profile(2, 1.0), 2, 1e-17)
    assert [expansion.rule(level).least_gap for level in range(2, 31)] == [1.0] * 29


def test_series_lengthen_toward_the_root():
    expansion = Expansion.within(Polyharmonic(2)._profile(2, 1.0), 2, 1e-13)
    lengths = [expansion.rule(level).length for level in (2, 6, 10)]
    assert lengths[0] > lengths[1] > lengths[2]


@pytest.mark.parametrize("kernel", [Wendland(2, 0.005), Sobolev(1.5, 0.0002)], ids=repr)
def test_a_short_kernel_has_no_far_field(kernel):
    expansion, sources, keys, _ = problem(
        kernel, np.random.default_rng(0).random((100_000, 2)), 1e-9
    )
    _, _, plan = plan_for(expansion, sources, keys, slice(0, len(sources)))
    assert plan.far == []
    assert sum(near_pairs(each.level.blocks) for each in plan.near.parts) < 300 * len(sources)


@pytest.mark.parametrize(
    "layout", [clustered, lambda n, d: np.random.default_rng(0).random((n, d))]
)
def test_near_blocks_are_sparse_and_a_tile_needs_only_its_surroundings(layout):
    expansion, sources, keys, _ = problem(Polyharmonic(2), layout(300_000, 2), 1e-12)
    _, rows, plan = plan_for(expansion, sources, keys, slice(100_000, 150_000))
    one_way, both_ways = (
        sum(
            near_pairs(each.level.blocks) for each in plan.near.parts if each.is_mutual == is_mutual
        )
        for is_mutual in (False, True)
    )
    assert one_way + both_ways < 1_000 * 50_000
    assert both_ways > one_way
    assert len(rows) < 150_000


def terms_at(points, length):
    degrees = chebyshev.term_degrees(points.shape[1])[:length]
    table = chebvander(2 * points - 1, degrees.max())
    return table[:, np.arange(points.shape[1]), degrees].prod(axis=2)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_m2m_and_l2l_keep_their_expansions(dimension):
    generator, length = np.random.default_rng(0), int(chebyshev.series_lengths(dimension)[20])
    cells, rows = generator.integers(0, 2, (21, dimension)), np.arange(21)
    points, parents = generator.random((21, dimension)), generator.standard_normal((21, 2, length))
    own, above = terms_at(points, length), terms_at((points + cells) / 2, length)
    l2l(parents, rows, children := np.zeros_like(parents), rows, cells)
    found, expected = (
        np.einsum("bct,bt->bc", *pair) for pair in ((children, own), (parents, above))
    )
    np.testing.assert_allclose(found, expected, atol=1e-12)
    m2m(own[:, None].copy(), rows, multipoles := np.zeros((1, 1, length)), 0 * rows, cells)
    np.testing.assert_allclose(multipoles[0, 0], above.sum(axis=0), atol=1e-12)


@pytest.mark.parametrize("uses", [0, 10**6], ids=["plain", "shared basis"])
@pytest.mark.parametrize(
    ("kernel", "dimension"),
    [
        *((Polyharmonic(power), 2) for power in (1, 2, 2.5, 4)),
        *((Polyharmonic(power), 3) for power in (1, 2)),
        (Sobolev(1.5, 0.1), 2),
        (BSpline(Polyharmonic(1), ([(0, 0), (3, 1)], [1, -1]), 0.002, 2), 2),
    ],
    ids=repr,
)
def test_m2l_gives_the_kernel_between_two_boxes(kernel, dimension, uses):
    generator, level, tolerance = np.random.default_rng(0), 4, 1e-9 if dimension == 3 else 1e-12
    expansion = replace(
        Expansion.within(kernel._profile(dimension, 1.0), dimension, tolerance), uses=uses
    )
    length, offsets = (
        expansion.rule(level).length,
        np.array([[2, 0, 1], [-1, 3, -2], [3, -3, 0]])[:, :dimension],
    )
    targets, sources = generator.random((2, 30, dimension))
    multipoles, series = terms_at(sources, length)[:, None].copy(), np.zeros((90, 1, length))
    steps = np.abs(offsets) if expansion.profile.is_mirrored else offsets
    reflections, rows = chebyshev.reflection_of(steps != offsets), np.arange(30, dtype=np.uint32)
    m2l_pairs = [
        M2LPairs(tuple(step), rows, rows + 30 * i, np.repeat(reflections[i], 30))
        for i, step in enumerate(steps.tolist())
    ]
    m2l = M2L(expansion, demand_of(expansion, level, m2l_pairs, 1), m2l_pairs, 30, 1)
    for first, stop in [(0, 7), (7, 30)]:
        m2l.add_multipoles(first, multipoles[first:stop])
    for first, stop in [(0, 41), (41, 90)]:
        m2l.add_local_expansions(first, series[first:stop])
    for offset, own in zip(offsets, np.split(series[:, 0], 3), strict=True):
        expected = between(kernel, (targets + offset) / 2**level, sources / 2**level)
        assert np.std(terms_at(targets, length) @ own.T - expected) < tolerance


@pytest.mark.parametrize("uses", [0, 10**6], ids=["plain", "shared basis"])
@pytest.mark.parametrize(("power", "level", "tolerance"), [(1, 3, 1e-10), (5, -18, 1e-12)])
def test_single_precision_adds_little_to_an_m2l_error(power, level, tolerance, uses, monkeypatch):
    """Whatever the sizes of the columns and of the kernel, which are here beyond its range."""
    generator, kernel, offset = np.random.default_rng(0), Polyharmonic(power), (0, 2, 3)
    expansion = replace(Expansion.within(kernel._profile(3, 1.0), 3, tolerance), uses=uses)
    length, sizes = expansion.rule(level).length, np.array([1e-200, 0.0, 1.0, 1e200])
    targets, sources = generator.random((2, 40, 3))
    multipoles, rows = (
        terms_at(sources, length)[:, None] * sizes[:, None],
        np.arange(40, dtype=np.uint32),
    )
    m2l_pairs = [M2LPairs(offset, rows, rows, np.zeros(40, dtype=np.uint8))]
    expected = between(kernel, (targets + offset) / 2**level, sources / 2**level)

    def forget_operators():
        m2l._operator._entries.clear()
        m2l._operators.cache_clear()

    def errors(is_mixed):
        forget_operators()
        translation, series = (
            M2L(expansion, demand_of(expansion, level, m2l_pairs, 4), m2l_pairs, 40, 4),
            np.zeros(multipoles.shape),
        )
        assert translation._has_singles == is_mixed
        translation.add_multipoles(0, multipoles)
        translation.add_local_expansions(0, series)
        assert not series[:, 1].any()
        found = [terms_at(targets, length) @ series[:, i].T / sizes[i] for i in (0, 2, 3)]
        return np.std(found - expected, axis=(1, 2))

    mixed = errors(True)
    monkeypatch.setattr(m2l, "_FEW_ENTRIES", np.inf)
    assert (mixed < 1.2 * errors(False)).all()
    forget_operators()


def test_the_far_field_does_not_depend_on_how_many_boxes_are_taken_at_once(monkeypatch):
    expansion, sources, keys, weights = problem(Polyharmonic(2), clustered(20_000, 2), 1e-11, 3)
    top, rows, plan = plan_for(expansion, sources, keys, slice(5_001, 14_000))
    multipoles = combine_multipoles(top, [block_multipoles(expansion, top, 0, sources, weights)])
    whole = plan.apply(weights[rows], multipoles)
    monkeypatch.setattr("rbfdask._fmm.passes._SERIES_AT_ONCE", 3 * 7)
    np.testing.assert_allclose(plan.apply(weights[rows], multipoles), whole, rtol=0, atol=1e-12)


@pytest.mark.parametrize("power", [1, 2, 2.5])
@pytest.mark.parametrize(("dimension", "columns"), [(2, 1), (2, 5), (3, 1), (3, 2)])
def test_mutual_blocks_count_both_ways(power, dimension, columns):
    generator, kernel = np.random.default_rng(0), Polyharmonic(power)
    points, weights = generator.random((707, dimension)), generator.standard_normal((707, columns))
    blocks = NearBlocks.from_pairs(np.array([[0, 7, 7, 40], [0, 7, 40, 707]]))
    sums = np.zeros((*weights.shape, 1))
    add_double_sum(kernel._profile(dimension, 1.0), blocks, points, points, weights, True, sums)
    found = sums[..., 0]
    matrix = between(kernel, points[:7], points[7:])
    np.testing.assert_allclose(found, np.vstack([matrix @ weights[7:], matrix.T @ weights[:7]]))


def test_near_blocks_take_roots_to_the_last_place():
    distances = np.append(0.0, np.exp(np.random.default_rng(0).uniform(-340, 340, 199)))
    sources, profile = np.column_stack([distances, 0 * distances]), Polyharmonic(1)._profile(2, 1.0)
    found = direct_sum(profile, np.zeros((1, 2)), sources, np.eye(200))[0, :, 0]
    np.testing.assert_allclose(found, -distances, rtol=4e-16, atol=0)
