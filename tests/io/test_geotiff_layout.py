"""The GeoTIFF that tasks pack, as GDAL finds it."""

import struct

import numpy as np
import pytest
import rasterio
import xarray
from rasterio.io import MemoryFile

from rbfdask._io.opening import open_raster
from rbfdask._io.writing import tiff_layout
from rbfdask._io.writing.geotiff import write_geotiff


def written(path, shape, dtype="float32"):
    cells = np.random.default_rng(0).normal(size=(2, *shape)).astype(dtype)
    cells[:, : shape[0] // 3, 1::3] = np.nan
    nodes = {"y": np.arange(float(shape[0])), "x": np.arange(float(shape[1]))}
    dataset = xarray.Dataset({"a": (("y", "x"), cells[0]), "b": (("y", "x"), cells[1])}, nodes)
    write_geotiff(open_raster(dataset), path)
    return cells[:, ::-1]


@pytest.mark.parametrize("is_big", [False, True])
@pytest.mark.parametrize(
    ("shape", "dtype"), [((2, 3), "float64"), ((257, 1025), "float64"), ((4101, 70), "float32")]
)
def test_the_cells_are_exact_and_the_layout_is_cloud_optimised(
    tmp_path, monkeypatch, shape, dtype, is_big
):
    if is_big:
        monkeypatch.setattr(tiff_layout, "_MOST_CLASSIC_BYTES", 0)
    cells = written(path := tmp_path / "a.tif", shape, dtype)
    with rasterio.open(path) as file:
        np.testing.assert_array_equal(file.read(), cells, strict=True)
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        levels = len(file.overviews(1))
    content, spans = path.read_bytes(), []
    assert content[2:3] == (b"+" if is_big else b"*")
    for level in (*reversed(range(levels)), None):
        with rasterio.open(path, overview_level=level) as file:
            assert level != levels - 1 or max(file.shape) <= 256
            spans += [
                [
                    int(file.get_tag_item(f"BLOCK_{key}_{column}_{row}", "TIFF", bidx=band))
                    for key in ("OFFSET", "SIZE")
                ]
                for band in file.indexes
                for (row, column), _ in file.block_windows(1)
            ]
    starts, sizes = np.transpose(spans)
    np.testing.assert_array_equal(starts + sizes + 8, [*starts[1:], len(content) + 4])
    for start, size in spans:
        assert struct.unpack_from("<I", content, start - 4) == (size,)
        assert content[start + size - 4 : start + size] == content[start + size :][:4]


def test_the_overviews_are_those_that_gdal_builds(tmp_path):
    cells = written(tmp_path / "a.tif", (4096, 64))
    with rasterio.open(tmp_path / "a.tif") as file:
        profile, factors = file.profile, file.overviews(1)
    assert factors == [2, 4, 8, 16]
    with MemoryFile() as memory:
        with memory.open(**profile) as other:
            other.write(cells)
            other.build_overviews(factors, rasterio.enums.Resampling.average)
        for level in range(len(factors)):
            with (
                rasterio.open(tmp_path / "a.tif", overview_level=level) as ours,
                memory.open(overview_level=level) as theirs,
            ):
                np.testing.assert_allclose(ours.read(), theirs.read(), atol=1e-6)
