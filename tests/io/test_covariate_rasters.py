"""A covariate's raster in each format: on workers, and in a run's digest."""

import pickle
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import xarray
from commands import run
from served import Served

from rbfdask._io.covariates import Covariate
from rbfdask._model.grid.covariates import identity_of

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    # rasterio's own use of the affine package
    pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning"),
]

X, Y = 500_000 + 10.0 * np.arange(12), 5_000_000 + 10.0 * np.arange(9)
HEIGHTS = np.random.default_rng(0).integers(100, 900, (9, 12)).astype(float)
NODES = np.stack(np.meshgrid(X, Y), axis=-1).reshape(-1, 2)
DRIVERS = {"h.tif": "GTiff", "h.asc": "AAIGrid", "text.grd": "GSAG", "binary.grd": "GS7BG"}
FILES = [*DRIVERS, "h.nc", "classic.nc", "h.zarr", "h.xyz"]


def write(name, heights=HEIGHTS):
    dataset = xarray.Dataset({"h": (("y", "x"), heights)}, {"x": X, "y": Y})
    if name in DRIVERS:
        transform = rasterio.Affine(10, 0, X[0] - 5, 0, -10, Y[-1] + 5)
        with rasterio.open(name, "w", DRIVERS[name], 12, 9, 1, None, transform, "float64") as out:
            out.write(heights[::-1], 1)
    elif name == "h.xyz":
        np.savetxt(name, np.column_stack([NODES, heights.ravel()]))
    elif name == "h.zarr":
        dataset.to_zarr(name, mode="w", consolidated=False)
    else:
        dataset.to_netcdf(name, engine="scipy" if name == "classic.nc" else "h5netcdf")
    return name


@pytest.mark.parametrize("name", FILES)
def test_it_pickles_and_its_digest_follows_its_cells(name):
    covariate = Covariate.of_raster("h", write(name), None, 2)
    copy, identity = pickle.loads(pickle.dumps(covariate)), identity_of(covariate)
    np.testing.assert_array_equal(copy.at(NODES), HEIGHTS.ravel())
    assert identity_of(copy) == identity
    changed = HEIGHTS.copy()
    changed[4, 5] += 1
    assert identity_of(Covariate.of_raster("h", write(name, changed), None, 2)) != identity


def test_its_digest_follows_the_crs_beside_it():
    write("h.asc")
    identities = set()
    for code in (32633, 32634, 32635):
        Path("h.prj").write_text(pyproj.CRS(code).to_wkt("WKT1_ESRI"))
        identities.add(identity_of(Covariate.of_raster("h", "h.asc", "EPSG:32633", 2)))
    assert len(identities) == 3


@pytest.mark.slow
@pytest.mark.parametrize("route", ["workers", "service"])
def test_every_format_serves(route, tmp_path, monkeypatch):
    (root := tmp_path / "root").mkdir()
    monkeypatch.chdir(root)
    tables = np.random.default_rng(1).integers(100, 900, (len(FILES), 9, 12)).astype(float)
    given = ",".join(f"c{i}={write(name, tables[i])}" for i, name in enumerate(FILES))
    values = np.tensordot(np.arange(1, len(FILES) + 1) / 100, tables, 1)
    rows = np.column_stack([NODES, values.ravel()])
    np.savetxt("t.csv", rows[np.arange(108) % 5 > 0], delimiter=",", header="x,y,t", comments="")
    if route == "workers":
        run(f"grid t.csv --covariates {given} --like h.nc --workers 1 -o t.zarr")
    else:
        job = {"kind": "grid", "inputs": ["t.csv"], "covariates": given, "grid": {"like": "h.nc"}}
        with Served(root) as service:
            service.run(job | {"output": "t.zarr"})
    np.testing.assert_allclose(xarray.open_zarr("t.zarr").t, values, atol=1e-6)
