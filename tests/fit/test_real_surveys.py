"""Default options on public surveys reach the held-out error of the exact interpolant."""

import warnings

import cases
import files
import pytest

import rbfdask
from rbfdask.findings import ToleranceMissed

needs_surveys = pytest.mark.skipif(
    not (cases.DATA / "surveys").is_dir(),
    reason="the public surveys are absent; set RBFDASK_DATA to their folder",
)
pytestmark = [pytest.mark.slow, needs_surveys]


@pytest.mark.parametrize(
    ("name", "iterations", "residual"),
    [("ship-tracks", 23, 1e-6), ("drill-holes", 17, 1e-6)],
)
def test_held_out_error(name, iterations, residual):
    case = cases.hold_out(name)
    is_flat = case.points.shape[1] == 2
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rbfdask.AccuracyWarning)
        model = rbfdask.fit(case.points, case.values, "thin_plate_spline" if is_flat else "linear")
    assert [each.category for each in caught] == [ToleranceMissed] * (model.report.residual > 1e-6)
    assert model.report.residual <= residual
    assert model.report.iterations <= iterations
    error = case.held_out_error(model(case.held_out_points))
    assert error == pytest.approx(cases.EXACT_HELD_OUT_ERRORS[name], rel=0.01)


def test_sites_millimetres_apart_are_merged():
    data = rbfdask.read_points(
        cases.DATA / "surveys" / "california-gps.csv.xz", values="velocity_up"
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rbfdask.AccuracyWarning)
        report = rbfdask.fit(data.points, data.values).report
    assert 852 <= report.points_used < 900  # of 2,458 rows, at 852 sites
    assert report.residual <= 1e-3


@pytest.mark.parametrize("sample", files.SAMPLES)
def test_each_sample_has_its_known_rows(sample):
    """benchmarks/files.py also grids them."""
    rows, options = files.SAMPLES[sample]
    given = dict(zip(*[iter(options.replace("--", "").split())] * 2, strict=True))
    given |= {"classes": 2} if "classes" in given else {}
    assert len(rbfdask.read_points(cases.DATA / sample.partition(",")[0], **given).points) == rows
