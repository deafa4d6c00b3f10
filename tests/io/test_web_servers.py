"""Files that change, servers that state no length, and buckets that list nothing."""

import gc
import pickle
import tempfile
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pyogrio.raw
import pytest
import shapely
import xarray
import zarr
from commands import run
from oracles import scattered
from sites import site_of
from surveys import DEPTH, EAST, NORTH, assert_rows, depth_at, gridded, write_lines

import rbfdask
from rbfdask import Grid, InputError, RBFDaskError, read_points
from rbfdask._base import visits
from rbfdask._base.locations import locate

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning"),
]

GRID = Grid([(500_000, 501_000), (6_650_000, 6_650_600)], 100)
TABLES = ["a.csv", "a.csv.gz", "a.npy", "a.parquet", "a.shp", "a.zarr"]
GRIDS = ["g.tif", "g.nc", "classic.nc", "g.zarr"]
VALIDATORS = ["", "etag", "dated", "fresh"]
BUCKET = "denies", "ranges", "etag"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("site") / "bucket").mkdir()
    table = pd.DataFrame({"x": EAST, "y": NORTH, "z": DEPTH})
    for name in ("a.csv", "a.csv.gz"):
        table.to_csv(folder / name, index=False)
    table.to_parquet(folder / "a.parquet")
    np.save(folder / "a.npy", table.to_numpy())
    zarr.save_array(folder / "a.zarr", table.to_numpy())
    zarr.save_group(folder / "bare.zarr", x=EAST, y=NORTH, z=DEPTH)
    places = shapely.to_wkb(shapely.points(EAST, NORTH))
    pyogrio.raw.write(
        folder / "a.shp", places, [DEPTH], ["z"], geometry_type="Point", crs="EPSG:32632"
    )
    model = rbfdask.fit(table[["x", "y"]], DEPTH, store=folder / "model.zarr")
    for name in ("g.zarr", "g.nc", "g.tif"):
        model.write_grid(GRID, folder / name)
    model.grid(GRID).drop_attrs().to_netcdf(folder / "classic.nc", engine="scipy")
    return folder


@pytest.fixture
def bucket(folder, monkeypatch):
    """S3 under a policy of GetObject alone."""
    with site_of(folder.parent, *BUCKET) as site:
        # A client that is cached would keep the environment's earlier endpoint.
        monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": site.url})
        yield site


@pytest.fixture
def every_file_is_large(monkeypatch):
    monkeypatch.setattr(visits, "SMALLEST_READ_IN_PLACE", 1)


def write_level(level, name="a.csv"):
    """Every level of one digit gives a file of the same size."""
    write_lines("x,y,z", *(f"{x},{y},{level}" for x in range(3) for y in range(3)), name=name)


def assert_all_are_read(url):
    for name in TABLES:
        assert_rows(read_points(f"{url}/{name}"), EAST, NORTH, DEPTH)
    for name in GRIDS:
        found = read_points(f"{url}/{name}")
        assert len(found.values) == 77
        np.testing.assert_allclose(found.values, depth_at(*found.points.T), atol=1e-6)
    model = rbfdask.load(f"{url}/model.zarr")
    np.testing.assert_allclose(model(np.column_stack([EAST, NORTH])), DEPTH)


@pytest.mark.parametrize("validator", VALIDATORS)
def test_a_change_that_keeps_the_size_is_seen(tmp_path, validator):
    with site_of(tmp_path, validator) as site:
        for level in (1, 2):
            write_level(level)
            np.save("a.npy", pd.read_csv("a.csv").to_numpy())
            for name in ("a.csv", "a.npy"):
                assert set(read_points(f"{site.url}/{name}").values) == {level}


@pytest.mark.parametrize("ranges", ["", "ranges"])
def test_a_changed_side_file_is_seen(tmp_path, ranges):
    write_level(1)
    with site_of(tmp_path, "dated", ranges) as site:
        for east in (1, 2):
            header = f"ncols 2\nnrows 2\nxllcorner {east}\nyllcorner 0\ncellsize 1"
            write_lines(header, "1 2", "3 4", name="like.asc")
            assert gridded(f"a.csv --like {site.url}/like.asc")[0].x[0] == east + 0.5


def test_a_run_downloads_each_of_many_files_once_and_leaves_no_copy(tmp_path, monkeypatch):
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    names = [f"{number}.csv" for number in range(20)]
    for number, name in enumerate(names):
        write_lines("x,y,z", f"{number},{number**2 % 7},1", name=name)
    with site_of(tmp_path) as site:
        gridded(" ".join(f"{site.url}/{name}" for name in names) + " --shape 3,3")
        gridded(f"{site.url}/out.nc")
    assert {name: site.sent[name] for name in names} == {n: Path(n).stat().st_size for n in names}
    assert site.sent["out.nc"] < 1.5 * Path("out.nc").stat().st_size
    gc.collect()
    assert not list(temporary.iterdir())


@pytest.mark.slow
def test_workers_read_the_drivers_copy(tmp_path):
    write_level(4)
    with site_of(tmp_path, "chunked") as site:
        np.testing.assert_allclose(gridded(f"{site.url}/a.csv --shape 3,3 --workers 1")[0].z, 4)
    assert site.sent["a.csv"] == Path("a.csv").stat().st_size


def test_a_worker_elsewhere_reads_the_drivers_version_or_none(tmp_path):
    with site_of(tmp_path) as site:
        write_level(1)
        first = (file := locate(f"{site.url}/a.csv")).read_bytes()
        sent = pickle.dumps(file)
        del file  # the driver's copy is out of the worker's reach
        assert pickle.loads(sent).read_bytes() == first
        pickle.loads(sent).visit.copy_of(f"{site.url}/a.csv").unlink()
        write_level(2)
        with pytest.raises(InputError, match="changed while it was read"):
            pickle.loads(sent).read_bytes()


@pytest.mark.usefixtures("every_file_is_large")
@pytest.mark.parametrize("validator", VALIDATORS)
def test_two_versions_of_a_large_file_are_never_mixed(tmp_path, validator):
    Path("a.bin").write_bytes(b"old old")
    with site_of(tmp_path, "ranges", validator) as site:
        file = locate(f"{site.url}/a.bin")
        assert file.read_bytes(0, 3) == b"old"
        Path("a.bin").write_bytes(b"new new")
        if validator == "dated":
            site.habits.remove("dated")
        if validator in ("etag", "dated"):
            with pytest.raises(InputError, match="changed while it was read"):
                file.read_bytes(4)
        else:
            assert file.read_bytes(4) == b"old"


@pytest.mark.slow
@pytest.mark.usefixtures("every_file_is_large")
@pytest.mark.parametrize(
    "habits", ["chunked headless", "gzip etag", "unmeasured", "ranges etag", "dated", "denies"]
)
def test_every_format_from_every_server(folder, habits):
    with site_of(folder, *habits.split()) as site:
        assert_all_are_read(site.url)
        assert "32N" in run(f"info {site.url}/a.shp").stdout


@pytest.mark.parametrize("habits", ["", "chunked", "gzip unmeasured"])
def test_a_download_that_is_cut_short_is_refused(folder, habits):
    with site_of(folder, *habits.split()) as site:
        assert_rows(read_points(f"{site.url}/a.csv"), EAST, NORTH, DEPTH)
        site.habits.add("cut")
        with pytest.raises(RBFDaskError, match=r"did not send the whole of \S+a\.csv \("):
            read_points(f"{site.url}/a.csv?key=secret")


def test_a_failing_server_is_not_taken_to_lack_a_sidecar(folder):
    with site_of(folder) as site:
        site.statuses["a.prj"] = 503
        with pytest.raises(RBFDaskError, match=r"a\.prj \(it answered 503"):
            read_points(f"{site.url}/a.shp")


@pytest.mark.slow
@pytest.mark.usefixtures("bucket")
def test_every_format_from_a_bucket_that_lists_nothing():
    assert_all_are_read("s3://bucket")
    assert "32N" in run("info s3://bucket/a.shp").stdout
    np.testing.assert_allclose(gridded("s3://bucket/a.zarr --like s3://bucket/g.tif")[0].x[0], 5e5)


@pytest.mark.slow
def test_what_needs_leave_to_list_says_so(bucket):
    for name in ("absent.csv", "*.csv"):
        with pytest.raises(RBFDaskError, match=r"does not exist, or .* leave to list"):
            read_points(f"s3://bucket/{name}")
    with pytest.raises(InputError, match="Consolidate"):
        read_points("s3://bucket/bare.zarr")
    with pytest.raises(RBFDaskError, match="leave to list"):
        rbfdask.fit(*scattered(20), store="s3://bucket/new.zarr")
    assert not bucket.sent["written"]


@pytest.mark.slow
def test_a_denied_chunk_is_empty_only_while_the_store_can_be_read(folder, bucket):
    cells = xarray.DataArray([1.0, np.nan], dims="x", name="z")
    cells.to_zarr(folder / "gap.zarr", encoding={"z": {"chunks": [1]}}, zarr_format=2)
    assert not (folder / "gap.zarr/z/1").exists()
    array = zarr.open_group(**locate("s3://bucket/gap.zarr").for_zarr, mode="r")["z"]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(array))[:], cells)
    bucket.folder = folder / "nothing"
    with pytest.raises(RBFDaskError, match="refused"):
        array[:]


@pytest.mark.slow
@pytest.mark.usefixtures("stored_in_small_chunks")
def test_a_large_model_is_read_where_nothing_is_listed(folder, bucket):
    points, values = scattered(1_500)
    rbfdask.fit(points, values, store=folder / "large.zarr")
    for url in ("s3:/", bucket.url):
        model = rbfdask.load(f"{url}/bucket/large.zarr")
        np.testing.assert_allclose(model(points[:9]), values[:9], atol=1e-5)
