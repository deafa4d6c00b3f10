"""What a user receives with no options: the maps of real surveys, and the error that they state.

python benchmarks/maps.py [SECTION...]

The sections: layouts, surveys, road, check. RBFDASK_PICTURES names a folder for the maps' pictures.
"""

import os
import time
from pathlib import Path

import cases
import numpy as np
import pandas as pd
from targets import Targets, run_sections

import rbfdask

SIDE = 400
# Each layout's area, and the share of its cells that are sampled.
LAYOUTS = {
    "sparse": (lambda x, y: x >= 0, 0.005),
    "dense": (lambda x, y: x >= 0, 0.2),
    "lines": (lambda x, y: x >= 0, None),
    "corridor": (lambda x, y: np.abs(y - 200 - 130 * np.sin(x / 50)) < 18, 0.15),
    "two sites": (lambda x, y: (np.maximum(x, y) < 80) | (np.minimum(x, y) >= SIDE - 80), 0.15),
}


def mapped(name: str, data: object, **options: object) -> tuple[rbfdask.MapResult, np.ndarray]:
    result = rbfdask.make_map(data, **options)
    [values] = [each.values for each in result.dataset.data_vars.values() if each.ndim > 1]
    if folder := os.environ.get("RBFDASK_PICTURES"):
        result.plot().savefig(Path(folder) / f"{name}.png")
    return result, values


def layouts() -> Targets:
    from matplotlib import cbook

    fine = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    terrains = {
        "High Asia": cases.terrain_heights()[600 : 600 + SIDE, 900 : 900 + SIDE],
        "Jacksboro": np.pad(fine, [(0, SIDE - len(fine)), (0, 0)], "reflect")[:, :SIDE],
    }
    y, x = np.indices((SIDE, SIDE))
    for terrain, heights in terrains.items():
        for layout, (area, share) in LAYOUTS.items():
            draws, is_surveyed = np.random.default_rng(0).random(x.shape), area(x, y)
            is_kept = is_surveyed & (draws < share) if share else y % 12 == 3
            table = pd.DataFrame({"x": x[is_kept], "y": y[is_kept], "z": heights[is_kept]})
            name = f"{terrain}, {layout}"
            result, found = mapped(name, table, bounds=[0, SIDE - 1] * 2, spacing=1)
            true = np.sqrt(np.nanmean((found - heights) ** 2))
            ratio = result.report.validated_error / true
            print(f"{name}: the stated error is {ratio:.2f} of the true {true:.1f} m")
            yield f"{name}: the factor between the two errors", max(ratio, 1 / ratio), 1.25
            yield f"{name}: the share left blank", np.isnan(found[is_surveyed]).mean(), 0.03


def beyond(found: np.ndarray, values: np.ndarray) -> float:
    """Return how far a map leaves its data's range, as a share of that."""
    low, high = np.nanmin(values), np.nanmax(values)
    return max(low - np.nanmin(found), np.nanmax(found) - high, 0) / (high - low)


def surveys() -> Targets:
    baja = cases.DATA / "surveys/baja-bathymetry.csv.xz"
    for name, is_plain in {"Baja by map": False, "Baja by grid": True}.items():
        yield f"{name}: the highest node, m", np.nanmax(mapped(name, baja, plain=is_plain)[1]), 0
    strip, coords = cases.DATA / "formats/geosoft-EastVicTest.xyz", "MGA-X,MGA-Y"
    for column in ("DEM", "B100s-267_GEOID"):
        found = mapped(f"EastVic {column}", strip, coords=coords, values=column)[1]
        values = rbfdask.read_points(strip, coords, column).values
        yield f"EastVic's {column}: beyond its range", beyond(found, values), 0.1


def road() -> Targets:
    points, vertices = (
        pd.read_csv(cases.DATA / f"constraints/finland-terrain-{name}.csv.xz")
        for name in ("points", "breaklines")
    )
    lines, seconds = [own[["x", "y", "z"]].values for _, own in vertices.groupby("line")], []
    for given in (None, None, lines):  # the first loads the compiled loops
        started = time.perf_counter()
        found = mapped("road", points, breaklines=given)[1]
        seconds.append(time.perf_counter() - started)
    yield "the road: beyond its range", beyond(found, np.append(points.z, vertices.z)), 0.1
    yield "the road: its time with breaklines over that without", seconds[2] / seconds[1], 5


def check() -> Targets:
    points, values = cases.terrain()
    named, checked = np.min(
        [
            [rbfdask.fit(points, values, k).report.seconds for k in ("thin_plate_spline", None)]
            for _ in range(3)
        ],
        axis=0,
    )
    yield "the check of the usual kernel, as a share of a fit", checked / named - 1, 0.1


if __name__ == "__main__":
    run_sections([layouts, surveys, road, check], __doc__)
