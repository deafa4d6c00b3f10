"""The units that inputs state, and the units and history that outputs carry."""

import json
from pathlib import Path
from types import SimpleNamespace

import geopandas
import numpy as np
import pandas
import pandas as pd
import pyarrow.parquet
import pyogrio
import pytest
import rasterio
import rioxarray  # noqa: F401  (it gives xarray its accessor)
import shapely
import trimesh
import xarray
from commands import run

from rbfdask import InputError, read_points
from rbfdask._base.locations import locate
from rbfdask._io.writing.grids import export_grid
from rbfdask._io.writing.meshes import write_contours

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning"),
]
ROWS = "1,2,3\n4,5,6.5\n"
MADE = {"history": "rbfdask map å.csv\nand more", "rbfdask_options": '{"kernel": "auto"}'}


def frame_in(unit, column="v"):
    frame = pandas.DataFrame({"x": [1, 4], "y": [2, 5], "v": [3, 6.5]})
    frame.attrs["units"] = {column: unit}
    return frame


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("depth (m)", "m"),
        ("DEPTH (M)", "m"),
        ("elev_ft", "ft"),
        ("thickness_m", "m"),
        ("head (m a.s.l.)", "m"),
        ("Cd [mg/kg]", "mg/kg"),
        ("NO2 (µg/m³)", "µg/m³"),
        ("flux (W m-2)", "W m-2"),
        ("anomaly (nT)", "nT"),
        ("yield (t/ha)", "t/ha"),
        ("Temp (°C)", "°C"),
        ("Temp (C)", "degC"),
        ("clay (%)", "%"),
        ("NITRATE (MG/L)", "MG/L"),
        ("depth\uff08m\uff09", "m"),
        ("yield (KS)", None),
        ("rain[unit=furlong]", "furlong"),
        ("Cd (total)", None),
        ("temperature (min)", None),
        ("rain (2020)", None),
        ("Cr (VI)", None),
        ("log(Zn)", None),
        ("plot (A)", None),
        ("count_M", None),
        ("price_per_m", None),
        ("depth", None),
    ],
)
def test_a_header_states_a_unit_only_if_it_plainly_is_one(name, unit):
    Path("a.csv").write_text(f"x,y,{name}\n{ROWS}", encoding="utf-8")
    (frame := pandas.read_csv("a.csv")).to_parquet("a.parquet")
    for given in ("a.csv", "a.parquet", frame):
        assert read_points(given).units == (unit,)


@pytest.mark.parametrize(
    ("row", "units"),
    [
        ("km,km,mg/L", ("km", "km", "mg/L")),
        (",,ppm", (None, None, "ppm")),
        ("m,m,-", ("m", "m", None)),
    ],
)
def test_a_row_under_the_header_states_units(row, units):
    Path("a.csv").write_text(f"x,y,v\n{row}\n{ROWS}")
    found = read_points("a.csv")
    assert (*found.coordinate_units, *found.units) == units


def test_an_empty_cell_in_the_row_of_units_leaves_the_names_unit():
    Path("a.csv").write_text(f"x,y,v (ppb)\nm,m,-\n{ROWS}")
    assert read_points("a.csv").units == ("ppb",)


def test_a_geotiffs_vertical_crs_gives_its_unit_to_heights_alone():
    bands = xarray.Dataset({name: (("y", "x"), np.ones((2, 2))) for name in ("height", "cover")})
    bands = bands.assign_coords(x=[1.7e6, 1.8e6], y=[1.7e6, 1.6e6])
    bands.rio.write_crs("EPSG:6529+6360").rio.to_raster("a.tif")
    assert read_points("a.tif", values="height,cover").units == ("US_survey_foot", None)


def test_frames_and_parquet_state_units():
    (frame := frame_in("mGal")).to_parquet("attrs.parquet")
    fields = [
        ("x", "double"),
        ("y", "double"),
        pyarrow.field("v", "double", True, {"units": "mGal"}),
    ]
    table = pyarrow.table(frame.to_dict("list"), pyarrow.schema(fields))
    pyarrow.parquet.write_table(table, "field.parquet")
    placed = geopandas.GeoDataFrame(frame[["v"]], geometry=shapely.points(frame[["x", "y"]]))
    placed.attrs = frame.attrs
    for given in (frame, "attrs.parquet", "field.parquet", placed):
        assert read_points(given).units == ("mGal",)


@pytest.mark.parametrize(
    ("crs", "to_crs", "units"),
    [
        ("EPSG:6529", None, ("US_survey_foot", "US_survey_foot", None)),
        ("EPSG:6529+6360", None, ("US_survey_foot",) * 3),
        ("EPSG:6529+6360", "EPSG:6342+5703", ("m", "m", "m")),
        ("EPSG:6529+6360", "EPSG:6318+5703", ("degrees_east", "degrees_north", "m")),
    ],
)
def test_the_crs_states_the_units_of_places_and_heights(crs, to_crs, units):
    frame = pandas.DataFrame({"x": [1.7e6], "y": [1.69e6], "height": [7e3], "gravity": [1.0]})
    found = read_points(frame, values="height,gravity", crs=crs, to_crs=to_crs)
    assert (*found.coordinate_units, *found.units) == (*units, None)


def test_a_converted_height_loses_the_unit_of_its_header():
    frame = pandas.DataFrame({"x": [1.7e6], "y": [1.69e6], "height (ft)": [7e3]})
    assert read_points(frame, crs="EPSG:6529+6360", to_crs="EPSG:6342+5703").units == ("m",)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("m", "metres"),
        ("mg/kg", "mg kg-1"),
        ("degC", "°C"),
        ("µg/m³", "ug m**-3"),
        ("K", "kelvin"),
        ("m", None),
    ],
)
def test_inputs_may_spell_a_unit_differently(first, second):
    assert read_points([frame_in(None), frame_in(first), frame_in(second)]).units == (first,)


@pytest.mark.parametrize(
    ("column", "first", "second"),
    [("v", "m", "ft"), ("v", "mg/kg", "ug/kg"), ("v", "K", "degC"), ("x", "m", "km")],
)
def test_inputs_in_different_units_are_refused(column, first, second):
    with pytest.raises(InputError, match=f"{column} is in {first} in .*, and in {second} in"):
        read_points([frame_in(first, column), frame_in(second, column)])


def stored_grid(**more_axes):
    cells = xarray.DataArray(np.ones((2, 3)), {"y": [0.0, 1], "x": [0.0, 1, 2]}).expand_dims(
        more_axes
    )
    grid = xarray.Dataset({"Cd": cells.assign_attrs(units="µg/L"), "count": cells})
    grid.attrs = {"registration": "node", "variable_order": "Cd/count", **MADE}
    grid.x.attrs["units"] = "m"
    grid.to_zarr("a.zarr", zarr_format=2)
    return locate("a.zarr")


def test_a_geotiff_carries_units_and_history():
    export_grid(stored_grid(day=[1, 2]), ".tif", locate("a.tif"))
    with rasterio.open("a.tif") as file:
        assert file.units == ("µg/L", "µg/L", None, None)
        assert file.tags().items() >= MADE.items()
    assert read_points("a.tif", values="Cd_2,count_1").units == ("µg/L", None)


def test_netcdf_carries_units_and_history():
    export_grid(stored_grid(), ".nc", locate("a.nc"))
    with xarray.open_dataset("a.nc") as file:
        assert file.Cd.attrs["units"] == "µg/L"
        assert file.attrs.items() >= MADE.items()
    assert read_points("a.nc", values="Cd,count").units == ("µg/L", None)


def test_parquet_carries_units_and_history():
    export_grid(stored_grid(), ".parquet", locate("a.parquet"))
    schema = pyarrow.parquet.read_schema("a.parquet")
    assert schema.field("Cd").metadata == {b"units": "µg/L".encode()}
    assert {key: schema.metadata[key.encode()].decode() for key in MADE} == MADE
    assert pandas.read_parquet("a.parquet").attrs == MADE | {"units": {"x": "m", "Cd": "µg/L"}}


def test_contours_carry_units_and_history():
    triangle = np.eye(3)
    contour = SimpleNamespace(
        level=5.0, lines=[triangle[:, :2]], vertices=triangle, faces=np.array([[0, 1, 2]])
    )
    for suffix in (".gpkg", ".geojson", ".ply", ".obj"):
        write_contours([contour], None, suffix, Path(f"a{suffix}"), "µg/L", MADE)
    expected = MADE | {"units": "µg/L"}
    assert pyogrio.read_info("a.gpkg")["layer_metadata"] == expected
    assert json.loads(Path("a.geojson").read_text()).items() >= expected.items()
    assert pyogrio.read_dataframe("a.geojson")["level"].tolist() == [5]
    assert "# units µg/L\n" in Path("a.obj").read_text(encoding="utf-8")
    assert b"comment history rbfdask map \\xe5.csv and more\n" in Path("a.ply").read_bytes()
    for name in ("a.ply", "a.obj"):
        assert len(trimesh.load_mesh(name).faces) == 1


@pytest.mark.usefixtures("in_a_folder")
def test_a_table_of_targets_carries_units_and_history():
    x, y = np.random.default_rng(0).random((2, 30))
    pd.DataFrame({"x": x, "y": y, "depth (m)": x + y, "salt (g/l)": x * y}).to_csv(
        "a.csv", index=False
    )
    run("fit a.csv -o m.zarr --values depth,salt")
    run("evaluate m.zarr --at a.csv --layers std -o t.parquet")
    attributes = pd.read_parquet("t.parquet").attrs
    assert sorted(attributes["units"].values()) == ["g/l", "g/l", "m", "m"]
    assert attributes["units"]["depth (m)_std"] == "m"
    assert attributes["history"].startswith("rbfdask evaluate m.zarr")
