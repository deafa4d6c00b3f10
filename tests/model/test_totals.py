"""A total is the model's integral, and its error is that of the dense formulas."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray
from expected_findings import warns_of
from fields import matern_field
from globe import cap, field
from oracles import dense_covariance, scattered, variance_of

import rbfdask
from rbfdask import findings, kernels
from rbfdask._model.totals import adding, variance

BOX = [(0.3, 0.55), (0.2, 0.5)]
SQUARE = np.array([[0, 0], [10, 0], [0, 10], [10, 10], [5, 5], [2, 7.0]])
PLANE = rbfdask.fit(SQUARE, 3 + 2 * SQUARE[:, 0] - SQUARE[:, 1])


def lattice(box, side):
    grid = rbfdask.Grid(box, shape=[side] * len(box), registration="cell")
    return np.stack(np.meshgrid(*grid.axes), axis=-1).reshape(-1, len(box))


@pytest.mark.parametrize(
    ("kernel", "count", "box", "smoothing"),
    [
        (kernels.Polyharmonic(1), 200, BOX, 0),
        (kernels.Polyharmonic(2), 200, [(0.8, 2.5), (0, 1)], 0),
        (kernels.Polyharmonic(3), 40, [(0.1, 0.7)], 0),
        (kernels.Sobolev(2.5, 0.1), 200, BOX, 0),
        (kernels.Sobolev(1.5, 0.3), 200, [*BOX, (0.4, 0.6)], 1e-3),
        (kernels.Wendland(2, 0.4), 200, BOX, 0.1),
        # With so many points, only those around the region take part.
        pytest.param(kernels.Polyharmonic(2), 2500, BOX, 0, marks=pytest.mark.slow),
        pytest.param(kernels.Sobolev(0.5, 0.05), 2500, BOX, 2.0, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_value_and_the_variance_are_the_dense_formulas(kernel, count, box, smoothing):
    points, values = scattered(count, len(box), noise=0.05)
    model = rbfdask.fit(points, values, kernel, smoothing=smoothing)
    total, nodes = model.total(box), lattice(box, {1: 2000, 2: 50, 3: 13}[len(box)])
    dense = dense_covariance(kernel, points, nodes, model.degree, smoothing).mean()
    assert total.size == pytest.approx(np.ptp(box, axis=1).prod())
    assert total.std / total.size == pytest.approx((variance_of(model) * dense) ** 0.5, rel=0.04)
    assert total.mean == pytest.approx(model(nodes).mean(), abs=0.1 * total.std / total.size)
    low, high = total.interval(0.9)
    assert (low + high) / 2 == pytest.approx(total.value)
    assert high - low == pytest.approx(2 * 1.645 * total.std, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["linear", "cubic"])
def test_a_large_region_gets_the_same_by_conjugate_gradients_and_by_realisations(
    kernel, monkeypatch
):
    model, box = rbfdask.fit(*scattered(2600), kernel), [(0.05, 0.95)] * 2
    monkeypatch.setattr(adding, "_POINTS_PER_TASK", 100)
    monkeypatch.setattr(variance, "TARGETS_PER_TILE", 5000)
    iterated = model.total(box)
    monkeypatch.setattr(variance, "_MOST_DENSE_CENTRES", 3000)
    assert iterated.std == pytest.approx(model.total(box).std, rel=1e-3)
    monkeypatch.setattr(adding, "_MOST_POINTS_FOR_EXACT", 100)
    drawn = model.total(box)
    assert drawn.value == pytest.approx(iterated.value, rel=1e-9)
    assert drawn.std == pytest.approx(iterated.std, rel=0.15)


@pytest.mark.parametrize(
    "area",
    [
        shapely.Point(5, 5).buffer(4).difference(shapely.box(4, 4, 5.3, 6)),
        shapely.Polygon([(0, 0), (9, 0), (9, 1.234), (2.71, 1.234), (2.71, 8), (0, 8)]),
        shapely.LineString([(0, 0), (10, 9)]).buffer(0.002),
        shapely.Polygon([(0, 0), (8, 8), (4, 4 + 2.0**-20)]),
        shapely.box(1, 1, 1.01, 1.01).union(shapely.box(9, 9, 9.01, 9.02)),
    ],
)
def test_a_polygons_size_and_the_total_of_a_plane_are_exact(area):
    total = PLANE.total(area)
    assert total.size == pytest.approx(area.area, rel=1e-9)
    assert total.mean == pytest.approx(3 + 2 * area.centroid.x - area.centroid.y, rel=1e-9)


def test_cut_fill_and_cut_offs_of_a_known_slope():
    total = PLANE.total([(0, 4), (0, 2)], minus=5, cutoffs=[2])  # 2x - y - 2
    assert (total.cut.value, total.fill.value) == pytest.approx((38 / 3, 14 / 3), rel=2e-3)
    assert total.value == pytest.approx(total.cut.value - total.fill.value)
    assert (total.cut.size, total.above[2].size) == pytest.approx((5, 3), rel=0.01)
    assert total.above[2].mean == pytest.approx(2 + 14 / 9, rel=0.01)


def test_two_surveys_err_independently_and_give_the_gain():
    (first, values), (second, others) = scattered(150), scattered(120, seed=1)
    before, after = rbfdask.fit(first, values), rbfdask.fit(second, others + 0.5)
    gain, own = after.total(BOX, minus=before), [each.total(BOX) for each in (after, before)]
    assert gain.value == pytest.approx(own[0].value - own[1].value)
    assert gain.std == pytest.approx(np.hypot(own[0].std, own[1].std), rel=0.01)
    assert gain.cut.std == pytest.approx(gain.std, rel=0.15)
    assert gain.interval()[0] < 0.5 * gain.size < gain.interval()[1]
    with pytest.raises(rbfdask.InputError, match="to_crs"):
        rbfdask.fit(first, values, crs=32633).total(BOX, rbfdask.fit(first, values, crs=32634))


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["none", "log"])
def test_a_local_variance_covariates_and_transforms_count_as_in_realisations(transform):
    points, nodes, axis = scattered(300)[0], lattice(BOX, 40), np.linspace(0, 1, 101)
    ground = xarray.DataArray(np.add.outer(axis, np.cos(9 * axis)), {"y": axis, "x": axis})
    known, wanted = (each[:, 1] + np.cos(9 * each[:, 0]) for each in (points, nodes))
    values = np.exp(0.3 * known + 0.5 * matern_field(0.5, 0.4)(points) * points[:, 0])
    model = rbfdask.fit(points, values, "auto", covariates=known, transform=transform)
    total = model.total(BOX, covariates=[ground], realisations=1000)
    means = model.simulate(nodes, 1000, seed=1, covariates=wanted).mean(axis=1)
    assert total.mean == pytest.approx(means.mean(), abs=0.15 * means.std())
    assert total.std / total.size == pytest.approx(means.std(), rel=0.1)
    with pytest.raises(rbfdask.InputError, match="has no value at"):
        model.total([(0.5, 2), (0, 1)], covariates=[ground])


def test_a_model_of_medians_adds_up_their_means():
    points, nodes = scattered(40)[0], lattice(BOX, 30)
    model = rbfdask.fit(points, np.exp(2 * matern_field(0.5, 0.2)(points)), "linear", log=True)
    medians = model(nodes)
    means = medians * np.exp((model.std(nodes) / medians) ** 2 / 2)
    assert model.total(BOX).mean == pytest.approx(means.mean(), rel=0.05)
    assert means.mean() > 1.2 * medians.mean()


@pytest.mark.slow
def test_by_default_it_is_all_that_the_survey_covers_and_a_region_says_what_is_beyond():
    points, values = scattered(2500)
    is_kept = np.hypot(*(points - 0.5).T) < 0.5
    for kernel in ("thin_plate_spline", "auto"):
        model = rbfdask.fit(points[is_kept], values[is_kept], kernel)
        whole = model.total()
        assert (whole.size, whole.beyond_data) == (pytest.approx(np.pi / 4, rel=0.05), 0)
        assert model.total([(0, 2), (0, 1)]).beyond_data == pytest.approx(1 - np.pi / 8, abs=0.04)
    half = model.total(mask=rbfdask.Mask(exclude=shapely.box(0.5, -1, 2, 2)))
    assert half.size == pytest.approx(whole.size / 2, rel=0.02)


def test_on_the_sphere_sizes_are_in_square_metres_also_across_the_antimeridian_and_a_pole():
    geopandas = pytest.importorskip("geopandas")
    points = cap(500, 180)[0]
    model = rbfdask.fit(points, field(points), geographic=True)
    whole = model.total()
    assert whole.size == pytest.approx(5.1006562e14, rel=1e-6)
    assert whole.mean == pytest.approx(0, abs=max(3 * whole.std / whole.size, 1e-4))

    box = model.total([(170, 190), (-20, -10)])
    drawn = model.total([shapely.box(170, -20, 180, -10), shapely.box(-180, -20, -170, -10)])
    assert (drawn.size, drawn.value) == pytest.approx((box.size, box.value), rel=1e-6)

    slanted = np.array([(170, -20), (-170, -19), (-170, -10), (170, -11)])
    assert model.total(slanted).size == pytest.approx(0.9 * box.size, rel=1e-3)

    disc = geopandas.GeoSeries([shapely.Point(0, 0).buffer(5e5, 64)], crs=6931)  # equal in area
    assert model.total(disc).size == pytest.approx(disc.area[0], rel=1e-4)
    parcel = geopandas.GeoSeries([shapely.box(5e5, 5e6, 501_000, 5_002_000)], crs=32633)
    area = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(parcel.to_crs(4326)[0])[0])
    assert model.total(parcel).size == pytest.approx(area, rel=1e-5)


def two_piles():
    """Each holds 1,718, and they are 20 km apart."""
    points = 40 * scattered(1600)[0] - 20
    heights = np.maximum(9 - np.hypot(*points.T) / 1.5, 0)
    points[::2] += 20_000
    return rbfdask.fit(points, heights, "linear")


@pytest.mark.slow
def test_a_mask_is_found_however_little_of_the_region_it_keeps():
    model, around = two_piles(), shapely.box(-3000, -3000, 23_000, 23_000)
    one = model.total(around, mask=rbfdask.Mask(polygon=shapely.box(-15, -15, 15, 15)))
    assert (one.size, one.value) == pytest.approx((900, 1718), rel=0.02)
    for region in (around, None):
        assert model.total(region, mask=rbfdask.Mask(distance=3)).value == pytest.approx(
            3435, rel=0.02
        )
    cells = rbfdask.Grid([(-20, 60), (-20, 20)], spacing=40, registration="cell")
    means = model.grid(cells, ["std"], cell_means=True).isel(x=0, y=0).compute()
    whole = model.total([(-20, 20)] * 2)
    assert float(means["values"]) == pytest.approx(whole.mean, rel=1e-3)
    assert float(means.values_std) == pytest.approx(whole.std / 1600, rel=0.1)


def test_with_limits_no_part_holds_more_than_the_whole():
    points, values = scattered(40)
    model = rbfdask.fit(points, np.maximum(values - 0.3, 0), "linear", limits=(0, None))
    total = model.total([(0, 1)] * 2, minus=0, cutoffs=[0, 0.05])
    assert (total.cut.value, total.above[0].value) == pytest.approx([total.value] * 2)
    assert total.above[0.05].value < total.value


def test_regions_that_miss_the_data_or_go_twice_round_the_earth_are_noticed():
    with warns_of(findings.RegionsBeyondData):
        PLANE.total([(0, 5000), (10, 5000)])
    with pytest.raises(rbfdask.InputError, match="twice"):
        rbfdask.fit(SQUARE, SQUARE[:, 0], geographic=True).total([(-360, 360), (0, 10)])


def test_in_three_dimensions_a_polygon_is_a_prism():
    points = np.random.default_rng(0).random((60, 3))
    points[:2, 2] = 0, 2
    total = rbfdask.fit(points, points[:, 2], degree=1).total(shapely.box(0.2, 0.2, 0.7, 0.4))
    assert (total.size, total.mean) == pytest.approx((0.2, 1))


def test_the_table_has_a_row_for_each_region_column_and_cut_off():
    geopandas = pytest.importorskip("geopandas")
    points, values = scattered(80)
    model = rbfdask.fit(points, pd.DataFrame({"a": values, "b": 2 * values}), "linear")
    boxes = [shapely.box(0, 0, 0.5, 0.5), None, shapely.box(0.5, 0.5, 1, 0.9)]
    frame = geopandas.GeoDataFrame({"owner": ["p", "q", "r"], "area": 1}, geometry=boxes)
    with warns_of(findings.EmptyRegions, regions=("q",)):
        table = model.totals(frame, cutoffs=[0.4]).set_index(["region", "variable"])
    alone = model.total(boxes[2], cutoffs=[0.4])
    assert table.index.get_level_values(0).tolist() == [*"ppppqqqqrrrr"]
    assert table.loc["q", "total"].isna().all()
    np.testing.assert_allclose(table.loc["r", "total"][::2], alone.value)
    np.testing.assert_allclose(table.loc["r", "size"][1::2], alone.above[0.4].size)
    assert alone.std[1] == pytest.approx(2 * alone.std[0])


@pytest.mark.parametrize(
    ("given", "named"),
    [
        ({"region": (0, 0, 5, 5)}, "X0,X1,Y0,Y1"),
        ({"region": [0, 1, 0]}, "2-D"),
        ({"region": shapely.LineString([(0, 0), (1, 1)])}, "no area"),
        ({"minus": "other.zarr"}, "minus"),
        ({"cutoffs": [np.nan]}, "cutoffs"),
        ({"mask": rbfdask.Mask(polygon=shapely.box(90, 90, 91, 91))}, "leave nothing"),
        ({"region": scattered(40)[0]}, "crosses itself"),
    ],
)
def test_what_is_no_region_or_level_is_refused(given, named):
    with pytest.raises(rbfdask.InputError, match=named):
        PLANE.total(**given)


@pytest.mark.slow
def test_amounts_above_a_cut_off_are_covered_where_the_smooth_map_is_wrong():
    """The truth is a realisation of another seed, so it has fine detail as real ground does."""
    points = scattered(2000)[0]
    values = np.exp(matern_field(0.5, 0.05)(points))
    model = rbfdask.fit(points, values, "sobolev(nu=0.5, scale=0.05)", transform="log")
    nodes = lattice([(0, 1), (0, 1)], 480)
    truth, smooth = (
        np.where(each > 2, each, 0).reshape(12, 40, 12, 40).mean(axis=(1, 3)).ravel() / 144
        for each in (model.simulate(nodes, 1, seed=9)[0], model(nodes))
    )
    boxes = [
        shapely.box(x, y, x + 1 / 12, y + 1 / 12) for x, y in lattice([(0, 1)] * 2, 12) - 1 / 24
    ]
    table = model.totals(boxes, cutoffs=[2], realisations=64).dropna(subset="cutoff")
    assert 0.9 <= np.mean((table.lower <= truth) & (truth <= table.upper)) <= 0.99
    assert abs(table.total.sum() - truth.sum()) < abs(smooth.sum() - truth.sum()) / 2
