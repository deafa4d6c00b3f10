"""A small survey that is far from the origin and anisotropic, with a file for every option.

Its faults, breaklines and bounds pass the points to the west and the south. Each side file has a
second version, whose name ends in 2.
"""

import json

import laspy
import numpy as np
import pandas as pd
import pyproj
import rasterio

CRS, CORNER = "EPSG:32633", np.array([500_000.0, 5_000_000.0])
_COUNT = 160


def ground(x, y):
    return 300 + 0.1 * x + 40 * np.cos(x / 170) * np.sin(y / 130)


def height(x, y):
    return 20 + 3 * np.sin(x / 260) + 2 * np.cos(y / 110) + 0.01 * ground(x, y)


def placed(rows, *columns):
    table = pd.DataFrame(rows, columns=["x", "y", *columns], dtype=float)
    table[["x", "y"]] += CORNER
    return table


def survey():
    generator = np.random.default_rng(0)
    x, y = (generator.random((2, _COUNT)) * [[1000], [500]]).round(2)
    z = (height(x, y) + generator.normal(0, 0.02, _COUNT)).round(3)
    return placed(np.column_stack([x, y, z]), "z").assign(
        east=lambda table: table.x + 7,
        w=(5 + np.cos(x / 300) + y / 400).round(3),
        weight=generator.uniform(0.5, 2, _COUNT).round(2),
        error=generator.uniform(0.5, 2, _COUNT).round(2),
        ground=ground(x, y).round(2),
        bearing=((x / 5 + y / 4 + 300) % 360).round(),
        rock=1 + (x > 400) + (y > 300),
        day=np.arange(_COUNT) % 2 + 1,
        shift=np.arange(_COUNT) // 2 % 2 + 1,
    )


def _across(table):
    return (
        table.y
        - CORNER[1]
        - np.interp(table.x - CORNER[0], [0, 300, 600, 1000], [130, 330, 150, 370])
    )


def write_files(folder):
    _write_surveys(folder, survey())
    for step, ending in enumerate(("", "2")):
        _write_side_files(folder, 25 * step, ending)


def _write_surveys(folder, table):
    def write(name, own, **options):
        own.to_csv(folder / name, index=False, **options)

    def with_cells(column, rows, cell):
        return table.assign(
            **{column: table[column].astype(object).mask(table.index.isin(rows), cell)}
        )

    write("survey.csv", table)
    write("survey2.csv", with_cells("z", [9], 21.5))
    write("repeats.csv", pd.concat([table, table[:8].assign(z=table.z + 0.05)]))
    write("blunders.csv", with_cells("z", [30, 71], 90))
    write("gaps.csv", with_cells("w", range(10, 40), None))
    write("markers.csv", with_cells("z", [4, 5], 22.5))
    write("nondetects.csv", with_cells("y", [4, 5], "<5000200"))
    write(
        "code page.csv",
        table[["x", "y", "z", "day"]].rename(columns={"x": "příčně", "z": "hřbet"}),
        encoding="cp1250",
    )
    crews = np.array(["north", "east", "west", "night"])[table.index // 4 % 4]
    write("crews.csv", table.assign(crew=crews, z=table.z + 0.2 * np.char.str_len(crews)))
    times = np.datetime64("2024-05-01T06:00") + np.arange(_COUNT) % 9 * np.timedelta64(50, "m")
    write("times.csv", table.assign(time=times, z=table.z + np.arange(_COUNT) % 9 / 10))
    write("channel.csv", table.assign(z=table.z + np.sin(_across(table) / 40)))
    write("no ground.csv", table.drop(columns="ground"))
    lon, lat = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(table.x, table.y)
    write("degrees.csv", table.assign(x=200 * (lon - 15) + 179, y=200 * (lat - 45.15) + 60))
    region = table.assign(x=20 * (lon - 15) + 179.9, y=20 * (lat - 45.15) + 60)
    write("region.csv", region.assign(time=times))
    write("globe.csv", table.assign(x=2e4 * (lon - 15), y=2e4 * (lat - 45.15) - 70, time=times))
    with pd.ExcelWriter(folder / "book.xlsx") as book:
        table.to_excel(book, sheet_name="spring", index=False)
        table.assign(z=table.z + 1, x=table.x + 9).to_excel(book, sheet_name="autumn", index=False)
    header = laspy.LasHeader(version="1.4", point_format=6)
    header.offsets, header.scales = [*CORNER, 0], [0.001] * 3
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = table[["x", "y", "z"]].to_numpy().T
    cloud.classification = np.where(table.index % 5, 2, 5)
    cloud.write(folder / "cloud.las")
    _write_raster(folder / "holes.tif", 80, height, lambda x, y: (x + y < 200) | (x > 900))


def _write_side_files(folder, step, ending):
    def write(name, table):
        table.to_csv(folder / f"{name}{ending}.csv", index=False)

    write("faults", placed([(300 + step, -80), (420, 260), (640, 420)]))
    ends = [(-300, -40), (90, 60 + step)]
    write("breaklines", placed([(*end, height(*end)) for end in ends], "z"))
    slopes = [(-90, 100, 0.01, step / 1000), (500, -50, 0, 0.01), (600, 300, -0.01, 0)]
    write("gradients", placed(slopes, "dzdx", "dzdy"))
    bounds = [(-120, 300, 30 + step / 10, None), (500, -150, None, 15)]
    write("inequalities", placed(bounds, "lower", "upper"))
    write("targets", survey()[:20].assign(y=lambda table: table.y + 11 + step))
    ring = np.add(CORNER, [(100, 50), (900 - 9 * step, 100), (500, 480), (100, 50)])
    outline = {"type": "Polygon", "coordinates": [ring.tolist()]}
    crs = {"type": "name", "properties": {"name": CRS}}
    (folder / f"outline{ending}.geojson").write_text(json.dumps(outline | {"crs": crs}))
    spit = [(710 + step, -90), (710 + step, 330), (710.5 + step, 330), (710.5 + step, -90)]
    shore = [(-350, -90), *spit, (1100, -90), (1100, 600), (-350, 600)]
    write("shore", placed(shore))
    write("centre line", placed([(-50, 100 + 9 * step), (300, 330), (600, 150), (1050, 400)]))
    _write_raster(folder / f"ground{ending}.tif", 100, lambda x, y: ground(x, y + step))
    _write_raster(folder / f"like{ending}.tif", 50 + step, ground)


def _write_raster(path, cell, field, is_missing=lambda x, y: False):
    x, y = np.meshgrid(np.arange(-100, 1101, cell), np.arange(600, -101, -cell))
    west, north = np.add(CORNER, [-100 - cell / 2, 600 + cell / 2])
    transform = rasterio.Affine(cell, 0, west, 0, -cell, north)
    with rasterio.open(path, "w", "GTiff", *x.shape[::-1], 1, CRS, transform, "float64") as raster:
        raster.write(np.where(is_missing(x, y), np.nan, field(x, y)), 1)
