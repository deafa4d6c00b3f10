"""What groups, time, shores and centre lines gain, and what they cost.

python benchmarks/knowledge.py [SECTION...]

The sections: groups, time, channels, lines, shore.
"""

import json
from collections.abc import Iterator
from functools import partial
from typing import Any

import cases
import contourpy
import numpy as np
import pandas as pd
import shapely
from measure import timed
from scipy import fft
from targets import Targets, run_sections

import rbfdask

CORNER = np.array([500_000, 5_000_000])


def rms(errors: Any) -> float:
    return float(np.sqrt(np.nanmean(np.square(errors))))


def shapes_of(task: str) -> list[Any]:
    features = json.loads((cases.DATA / f"tasks/{task}.geojson").read_text())["features"]
    return [shapely.geometry.shape(each["geometry"]) for each in features]


def scored(task: str, axes: str, has_groups: bool = False, **options: Any) -> tuple[float, float]:
    """Return the error at a task's test rows, and the share of them that 95% intervals cover."""
    table = pd.read_csv(cases.DATA / f"tasks/{task}.csv.xz")
    known, wanted, columns = table[table.test == 0], table[table.test == 1], axes.split(",")
    ours, theirs = (part.line if has_groups else None for part in (known, wanted))
    model = rbfdask.fit(known[columns], known.value, "auto", groups=ours, **options)
    error = rms(model(wanted[columns], groups=theirs) - wanted.value)
    covered = float(wanted.value.between(*model.interval(wanted[columns], groups=theirs)).mean())
    given = [axes, *["groups"] * has_groups, *options]
    print(f"{task} with {' and '.join(given)}: {error:.4g} rms, {covered:.1%} covered")
    return error, covered


def coverage(task: str, covered: float) -> Iterator[tuple[str, float, float]]:
    yield f"{task}: its coverage's distance from 94%", abs(covered - 0.94), 0.04


def groups() -> Targets:
    for own in ("none", None):
        result = rbfdask.make_map(cases.DATA / "jobs/flights.csv", groups=own)
        x, y = result.dataset.x - CORNER[0], result.dataset.y - CORNER[1]
        hill = 30 * np.exp(-((x - 1800) ** 2 + (y - 1200) ** 2) / 500**2)
        error = float((result.dataset.mag - 40 * np.sin(x / 600) * np.cos(y / 800) - hill).std())
        print(f"flights, groups={own}: {error:.3g} rms, stated {result.report.validated_error:.3g}")
    yield "flights", error, 0.3
    scored("daily-heat", "x,y,z")
    yield "daily-heat", scored("daily-heat", "x,y,z", True)[0], 2.25
    with_passes, without = (scored("corn-yield", "x,y", own)[0] for own in (True, False))
    yield "corn-yield with its passes over without", with_passes / without, 1


def time() -> Targets:
    scored("ocean-wind", "lon,lat")
    error, covered = scored("ocean-wind", "lon,lat,z")
    yield "ocean-wind", error, 2.4
    yield from coverage("ocean-wind", covered)
    for coords in ("x,y", "x,y,time"):
        grid = rbfdask.make_map(
            cases.DATA / "jobs/sensors.csv", coords=coords, values="pm25"
        ).dataset
        times = grid.get(
            "time",
            pd.Series(pd.date_range("2024-05-01 06:00", periods=25, freq="30min")).to_xarray(),
        )
        hours = (times - np.datetime64("2024-05-01T06:00")) / np.timedelta64(1, "h")
        x, y = grid.x - CORNER[0] - 1000 - 250 * hours, grid.y - CORNER[1] - 2500
        error = rms(grid.pm25 - 8 - 40 * np.exp(-(x**2 + y**2) / 900**2))
        print(f"sensors with {coords}: {error:.3g} rms")
    yield "sensors", error, 0.5
    pole = rbfdask.make_map(cases.DATA / "jobs/arctic.csv", values="u,v,temp").dataset.sel(y=90)
    yield (
        "the arctic wind's error at the pole",
        float(abs(np.hypot(pole.u, pole.v) - 10).max()),
        0.5,
    )


def channels() -> Targets:
    scored("horseshoe", "x,y")
    yield "horseshoe", scored("horseshoe", "x,y", within=shapes_of("horseshoe")[0])[0], 0.04
    scored("river-sections", "x,y")
    error, covered = scored("river-sections", "x,y", along=shapes_of("river-sections")[0])
    yield "river-sections", error, 0.32
    yield from coverage("river-sections", covered)
    plain = scored("oise-alluvium", "x,y")[0]
    for name, shape in zip(("within", "along"), shapes_of("oise-alluvium"), strict=True):
        error = scored("oise-alluvium", "x,y", **{name: shape})[0]
        yield f"oise-alluvium with {name} over without", error / plain, 1.02


def waves(points: np.ndarray) -> np.ndarray:
    x, y = points.T
    return 40 * np.sin(5 * x) * np.cos(4 * y) + 10 * np.sin(170 * x + 90 * y)


def over_a_plain_fit(points: np.ndarray, values: np.ndarray, **options: Any) -> float:
    """Both are by the thin plate. A first fit of each loads the compiled loops."""
    some = {key: own[::20] if key == "groups" else own for key, own in options.items()}
    rbfdask.fit(points[::20], values[::20], "thin_plate_spline", **some)
    seconds = []
    for name, own in (("plain", {}), (*options, options)):
        taken, model = timed(partial(rbfdask.fit, **own), points, values, "thin_plate_spline")
        print(f"{len(points):,} points, {name}: {taken:.1f} s, {model.report.iterations} steps")
        seconds.append(taken)
    return seconds[1] / seconds[0]


def lines() -> Targets:
    """A million points on 1,960 lines and 40 ties."""
    generator, along = np.random.default_rng(0), np.tile(np.linspace(0, 1, 500), 2000)
    labels = np.repeat(np.arange(2000), 500)
    across = np.append((np.arange(1960) + 0.5) / 1960, (np.arange(40) + 0.5) / 40)[labels]
    across += generator.normal(0, 1e-5, len(labels))
    points = np.where(labels[:, None] < 1960, np.c_[across, along], np.c_[along, across])
    errors = generator.normal(0, 4, 2000)[labels] + generator.normal(0, 0.3, len(labels))
    yield (
        "2,000 lines, in plain fits",
        over_a_plain_fit(points, waves(points) + errors, groups=labels),
        3,
    )


def ragged_lake(side: int = 3000) -> Any:
    """Trace one level of a fractal ground, which sinks towards its middle."""
    frequencies = np.hypot(*np.meshgrid(*[fft.fftfreq(side)] * 2)) + 3 / side
    noise = np.random.default_rng(0).normal(size=(side, side))
    depth, steps = fft.ifft2(fft.fft2(noise) / frequencies**1.75).real, np.linspace(0, 1, side)
    edge = np.abs(2 * steps - 1)
    depth = depth / depth.std() + 2.5 - 4 * np.maximum(edge[:, None], edge) ** 3
    areas = contourpy.contour_generator(steps, steps, depth, fill_type="OuterOffset").filled(0, 99)
    rings = (np.split(vertices, starts[1:-1]) for vertices, starts in zip(*areas, strict=True))
    return max((shapely.Polygon(own[0], own[1:]) for own in rings), key=shapely.area)


def shore() -> Targets:
    shapely.prepare(water := ragged_lake())
    print(f"{shapely.get_num_coordinates(water):,} vertices, {len(water.interiors):,} islands")
    points = np.random.default_rng(1).random((2_000_000, 2))
    points = points[shapely.contains_xy(water, points)][:1_000_000]
    yield "a ragged shore, in plain fits", over_a_plain_fit(points, waves(points), within=water), 5


if __name__ == "__main__":
    run_sections([groups, time, channels, lines, shore], __doc__)
