"""A regular table of x, y and z as a covariate's raster."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray
from commands import run

import rbfdask
from rbfdask import InputError
from rbfdask._io.covariates import Covariate
from rbfdask._model.grid.covariates import identity_of

pytestmark = pytest.mark.usefixtures("in_a_folder")

RANDOM = np.random.default_rng(0)
X, Y = 500_000 + np.arange(30) * 100 / 3, 5_000_000 + 25.0 * np.arange(20)
NODES = np.stack(np.meshgrid(X, Y), axis=-1).reshape(-1, 2)
PLACES = RANDOM.uniform(NODES[0], NODES[-1], (80, 2))


def height(places):
    """It is bilinear, and so is read exactly between nodes."""
    east, north = (places - NODES[0]).T
    return 300 + east * north / 1000


FRAME = pd.DataFrame({"x": NODES[:, 0], "y": NODES[:, 1], "z": height(NODES)})
SHUFFLED = FRAME.sample(frac=1, random_state=0)
FORMS = {
    "a.csv": lambda path: FRAME.to_csv(path, index=False),
    "unnamed.xyz": lambda path: SHUFFLED.to_csv(path, sep=" ", index=False, header=False),
    "north first.csv.gz": lambda path: SHUFFLED[["z", "y", "x"]].to_csv(path, index=False),
    "among others.csv": lambda path: FRAME.assign(h=FRAME.z, z=1, v=2).to_csv(path, index=False),
    "twice.csv": lambda path: pd.concat([FRAME, FRAME[:9]]).to_csv(path, index=False),
    "a.parquet": lambda path: SHUFFLED.to_parquet(path, index=False),
    "a.npy": lambda path: np.save(path, SHUFFLED.to_numpy()),
    "a.xlsx": lambda path: FRAME.to_excel(path, index=False),
}


def covariate_of(frame, crs=None, dimension=2):
    frame.to_csv("h.csv", index=False)
    return Covariate.of_raster("h", "h.csv", crs, dimension)


@pytest.mark.parametrize("name", FORMS)
def test_any_format_and_order(name):
    FORMS[name](name)
    covariate = pickle.loads(pickle.dumps(Covariate.of_raster("h", name, None, 2)))
    np.testing.assert_allclose(covariate.at(PLACES), height(PLACES), atol=1e-6)


@pytest.mark.parametrize(
    ("frame", "error"),
    [
        (FRAME.round({"x": 2}), 1e-3),
        (FRAME.round({"x": 0}), 0.05),
        (FRAME.astype({"x": "float32"}), 0.03),
        (FRAME + RANDOM.normal(0, 0.01, FRAME.shape) * [1, 1, 0], 0.01),
    ],
)
def test_rounded_coordinates(frame, error):
    covariate = covariate_of(frame)
    assert covariate.raster.shape == (20, 30)
    np.testing.assert_allclose(covariate.at(PLACES), height(PLACES), atol=error)


def test_lines_may_be_unevenly_spaced():
    nodes = np.stack(np.meshgrid(X, Y[0] + np.array([0, 31, 100, 230, 475])), -1).reshape(-1, 2)
    covariate = covariate_of(pd.DataFrame({"x": nodes[:, 0], "y": nodes[:, 1], "z": height(nodes)}))
    np.testing.assert_allclose(covariate.at(PLACES), height(PLACES), atol=1e-6)


@pytest.mark.parametrize("marker", [None, np.nan, -9999, -3.40282e38, 1.70141e38])
def test_missing_nodes_are_holes(marker):
    is_missing = (RANDOM.random(600) < 0.3) | FRAME.x.isin(X[10:17]).to_numpy()
    frame = (
        FRAME[~is_missing] if marker is None else FRAME.assign(z=FRAME.z.mask(is_missing, marker))
    )
    expected = np.where(is_missing, np.nan, FRAME.z)
    np.testing.assert_allclose(covariate_of(frame).at(NODES), expected, atol=1e-6)


TURN = np.array([[np.cos(0.02), np.sin(0.02)], [-np.sin(0.02), np.cos(0.02)]])


@pytest.mark.parametrize(
    "places",
    [
        PLACES,
        PLACES.round(),
        PLACES.round(-1),
        NODES @ TURN,
        NODES[:30],
        NODES[:1],
        NODES[[*range(600), 7]],
    ],
    ids=["scattered", "whole", "coarse", "turned", "one line", "one row", "two values"],
)
def test_an_irregular_table_is_refused(places):
    frame = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "z": np.arange(len(places))})
    with pytest.raises(InputError, match=r"not the nodes of a regular grid .* Grid them first"):
        covariate_of(frame)


def test_a_table_with_several_values_must_name_the_covariate():
    with pytest.raises(InputError, match="Name them x, y and h"):
        covariate_of(FRAME.rename(columns={"z": "a"}).assign(b=1))


def test_a_table_with_no_values_is_refused():
    with pytest.raises(InputError, match="has no values of h"):
        covariate_of(FRAME.assign(z=np.nan))


def test_degrees_across_the_date_line_serve_a_projected_model():
    lon, lat = (
        each.ravel() for each in np.meshgrid(np.arange(179, 181.1, 0.25), [-17.5, -17, -16.5])
    )
    frame = pd.DataFrame({"lat": lat, "lon": (lon + 180) % 360 - 180, "z": lon + lat})
    places = pyproj.Transformer.from_crs(4326, 32760, always_xy=True).transform([179.9], [-17.2])
    found = covariate_of(frame, "EPSG:32760").at(np.transpose(places))
    np.testing.assert_allclose(found, [179.9 - 17.2])


def test_a_volume():
    volume = pd.concat([FRAME.assign(z=z, value=FRAME.z + z) for z in (0, -5, -10)])
    found = covariate_of(volume, dimension=3).at(np.column_stack([PLACES, np.full(80, -7)]))
    np.testing.assert_allclose(found, height(PLACES) - 7, atol=1e-6)


def test_the_digest_follows_the_nodes_and_not_their_order():
    first = covariate_of(FRAME)
    assert identity_of(covariate_of(SHUFFLED)) == identity_of(first)
    assert identity_of(covariate_of(FRAME.assign(z=FRAME.z[::-1].values))) != identity_of(first)


def test_from_python():
    FRAME.to_csv("h.csv", index=False)
    model = rbfdask.fit(PLACES, 20 - 0.0065 * height(PLACES), covariates={"h": Path("h.csv")})
    assert model.report.covariates == pytest.approx({"h": -0.0065})
    grid = rbfdask.Grid([(X[0], X[-1]), (Y[0], Y[-1])], shape=(30, 20))
    found = model.grid(grid, covariates="h.csv")["values"].values.ravel()
    np.testing.assert_allclose(found, 20 - 0.0065 * height(NODES), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("workers", ["", "--workers 1"])
def test_from_the_command(workers):
    SHUFFLED.to_csv("h.xyz", sep=" ", index=False, header=False)
    stations = {"x": PLACES[:, 0], "y": PLACES[:, 1], "t": 20 - 0.0065 * height(PLACES)}
    pd.DataFrame(stations).to_csv("t.csv", index=False)
    nodes = f"--bounds {X[0]},{X[-1]},{Y[0]},{Y[-1]} --shape 30,20"
    said = run(f"grid t.csv --covariates h=h.xyz {nodes} {workers} -o t.nc").stderr
    assert said.count("30 x 20 nodes in h.xyz") == 1
    found = xarray.load_dataset("t.nc").t.values.ravel()
    np.testing.assert_allclose(found, 20 - 0.0065 * height(NODES), atol=1e-6)


@pytest.mark.parametrize("markers", [(32767, 32767), (65535, -9999), (-9999, -32768)])
def test_the_markers_of_whole_numbers_and_several_at_once(markers):
    frame = FRAME.copy()
    frame.loc[[40, 300], "z"] = markers
    found = covariate_of(frame).at(NODES)
    np.testing.assert_allclose(found, np.where(frame.z == FRAME.z, FRAME.z, np.nan))


@pytest.mark.parametrize("marker", [-9999, -32768, -3.4028235e38, 1e20])
def test_a_marker_that_a_raster_does_not_declare(marker):
    cells = np.array([[1, -999], [marker, -10_500]], "float32")
    xarray.Dataset({"h": (("y", "x"), cells)}, {"x": [0.0, 2], "y": [0.0, 2]}).to_netcdf("h.nc")
    found = Covariate.of_raster("h", "h.nc", None, 2).at(np.array([[0, 0], [2, 0], [0, 2], [2, 2]]))
    np.testing.assert_array_equal(found, [1, -999, np.nan, -10_500])
