"""The ways in which rasters and clouds say that a cell or a field has no data."""

from pathlib import Path

import laspy
import numpy as np
import pytest
import rasterio
import xarray
from commands import run
from rasterio.enums import ColorInterp

from rbfdask import read_points
from rbfdask._io.covariates import Covariate

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning"),
]

HEIGHTS = 10 + np.arange(6)[:, None] + 2 * np.arange(8)
IS_VALID = np.ones((6, 8), bool)
IS_VALID[1:3, 2:5] = False


def write_masked(form, dtype="float32", nodata=None):
    """With ``nodata``, the first cell is missing too."""
    cells = np.where(IS_VALID, HEIGHTS, 0).astype(dtype)
    cells[0, 0] = nodata or cells[0, 0]
    layout = 8, 6, 1 + (form == "alpha"), "EPSG:32633", rasterio.Affine(1, 0, 100, 0, -1, 206)
    extra = {"alpha": "yes"} if form == "alpha" else {}
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=form == "internal"),
        rasterio.open("a.tif", "w", "GTiff", *layout, dtype, nodata, **extra) as out,
    ):
        out.write(cells, 1)
        if form == "alpha":
            assert out.colorinterp[1] == ColorInterp.alpha
            out.write((100 * IS_VALID).astype(dtype), 2)
        else:
            out.write_mask(IS_VALID)
    assert Path("a.tif.msk").exists() == (form == "external")


@pytest.mark.parametrize("nodata", [None, 99])
@pytest.mark.parametrize("dtype", ["float32", "int16", "uint8"])
@pytest.mark.parametrize("form", ["alpha", "internal", "external"])
def test_masked_cells_are_no_points_and_no_covariates(form, dtype, nodata):
    write_masked(form, dtype, nodata)
    expected = np.where(IS_VALID, HEIGHTS, np.nan)
    expected[0, 0] = np.nan if nodata else expected[0, 0]
    expected = expected[::-1].ravel()
    np.testing.assert_array_equal(read_points("a.tif").values, expected[~np.isnan(expected)])
    nodes = np.stack(np.meshgrid(100.5 + np.arange(8), 200.5 + np.arange(6)), -1).reshape(-1, 2)
    np.testing.assert_array_equal(Covariate.of_raster("h", "a.tif", None, 2).at(nodes), expected)


def test_the_hole_under_an_alpha_band_is_filled():
    write_masked("alpha")
    run("grid a.tif --values band_1 --like a.tif -o a.nc")
    np.testing.assert_allclose(xarray.load_dataset("a.nc").band_1, HEIGHTS[::-1], atol=1e-6)
    assert len(read_points("a.tif", values="band_2").values) == IS_VALID.size


@pytest.mark.parametrize(
    ("line", "cell", "count"),
    [
        ("", "-9999", 3),
        ("", "-9999.000", 3),
        ("NODATA_value -1\n", "-9999", 4),
        ("NODATA_value -999.9\n", "-999.9000244140625", 3),
        ("NODATA_value -3.40282e+38\n", "-3.4028234663852886e+38", 3),
    ],
)
def test_an_esri_grids_marker(line, cell, count):
    header = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n"
    Path("a.asc").write_text(f"{header}{line}{cell} 2\n3 4\n")
    assert len(read_points("a.asc").values) == count


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
def test_extra_bytes_of_every_type_have_their_no_data(name):
    markers = {f"u{size}": 2 ** (8 * size) - 1 for size in (1, 2, 4, 8)}
    markers |= {f"i{size}": -99 for size in (1, 2, 4, 8)} | {"f4": -999.9, "f8": 0.0}
    header = laspy.LasHeader(version="1.4", point_format=6)
    scaling = {"scales": np.array([0.5]), "offsets": np.array([10.0])}
    for kind, marker in markers.items():
        for label, own in ((kind, {}), (f"scaled_{kind}", scaling)):
            field = laspy.ExtraBytesParams(label, kind, no_data=np.array([marker], kind), **own)
            header.add_extra_dim(field)
    header.add_extra_dim(laspy.ExtraBytesParams("unmarked", "u2"))
    cloud = laspy.LasData(header)
    cloud.x = cloud.y = cloud.z = np.arange(3.0)
    for kind, marker in markers.items():
        for label in (kind, f"scaled_{kind}"):
            cloud.points.array[label] = np.array([2, marker, 4], kind)
    cloud.write(name)
    for kind in markers:
        found = read_points(name, values=[kind, f"scaled_{kind}", "unmarked"]).values
        np.testing.assert_array_equal(found.T, [[2, np.nan, 4], [11, np.nan, 12], [0, 0, 0]])


@pytest.mark.parametrize(
    "stated", [{"missing_value": "-9999"}, {"nodatavals": [-9999.0]}, {"NoData": -9999}]
)
def test_a_marker_in_text_or_under_another_name(stated):
    cells = np.array([[1, 0], [-9999, 4]], "float32")
    grid = xarray.Dataset({"t": (("y", "x"), cells, stated)}, {"x": [0.0, 2], "y": [0.0, 2]})
    grid.to_netcdf("a.nc", encoding={"t": {"_FillValue": None}})
    assert sorted(read_points("a.nc").values) == [0, 1, 4]
