"""The data that the benchmarks and the tests on real surveys run on.

The surveys are not part of the project. They are looked for in the folder that the environment
variable RBFDASK_DATA names, by default ../shared/data beside the checkout.
"""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

DATA = Path(os.environ.get("RBFDASK_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


class Case(NamedTuple):
    points: np.ndarray
    values: np.ndarray
    held_out_points: np.ndarray
    held_out_values: np.ndarray

    def held_out_error(self, predictions: np.ndarray) -> float:
        return float(np.sqrt(np.mean((predictions - self.held_out_values) ** 2)))


def whole(points: np.ndarray, values: np.ndarray) -> Case:
    return Case(points, values, points[:0], values[:0])


def hold_out(name: str) -> Case:
    """A survey with its exact repeats merged, shuffled, and the first 2% set aside."""
    points, values = SURVEYS[name]()
    if name != "terrain":  # its cells are distinct, and its reference error is for their own order
        points, place = np.unique(points, axis=0, return_inverse=True)
        values = np.bincount(place, values) / np.bincount(place)
    held, kept = np.split(np.random.default_rng(0).permutation(len(points)), [len(points) // 50])
    return Case(points[kept], values[kept], points[held], values[held])


def uniform(count: int, dimension: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """Random points in the unit cube, with smooth values and 1% of noise."""
    generator = np.random.default_rng(0)
    points = generator.random((count, dimension))
    smooth = np.sin(9 * points[:, 0]) * np.cos(7 * points[:, -1]) + points.sum(axis=1) ** 2
    return points, smooth + 0.01 * generator.standard_normal(count)


def hills(count: int, dimension: int = 2, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Random points in the unit cube, on waves of every length down to 1/600 of its side."""
    points = np.random.default_rng(seed).random((count, dimension))
    directions = np.random.default_rng(2**31).standard_normal((9, dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return points, sum(np.sin(15 * 2**k * (points @ d)) / 2**k for k, d in enumerate(directions))


def sobolev_field(count: int, nu: float, scale: float, noise: float) -> Case:
    """Random nodes of a 4096^2 lattice on the unit square, drawn by FFT with this covariance.

    The field's variance is 1. The 20,000 values that are held out are without the noise.
    """
    from scipy.special import gamma, kv

    generator, side = np.random.default_rng(0), 4096
    z = np.hypot(*np.ogrid[: side // 2 + 1, : side // 2 + 1]) / (side * scale) + 1e-20
    folded = np.minimum(np.arange(side), side - np.arange(side))
    covariance = (z**nu * kv(nu, z) / (2 ** (nu - 1) * gamma(nu)))[np.ix_(folded, folded)]
    spectrum = np.sqrt(np.maximum(np.fft.rfft2(covariance).real, 0.0))
    field = np.fft.irfft2(spectrum * np.fft.rfft2(generator.standard_normal((side, side)))).ravel()
    nodes = generator.choice(side**2, count + 20_000, replace=False)
    points, values = np.column_stack(np.divmod(nodes, side)) / side, field[nodes]
    noisy = values[:count] + noise * generator.standard_normal(count)
    return Case(points[:count], noisy, points[count:], values[count:])


def write_hills(folder: Path, count: int, dimension: int = 2) -> Path:
    """As Parquet files of a million points, each of which covers the whole cube."""
    import pyarrow.parquet

    folder.mkdir(parents=True)
    for seed, start in enumerate(range(0, count, 10**6)):
        points, values = hills(min(10**6, count - start), dimension, seed)
        table = pyarrow.table([*points.T, values], [*"xyzuv"[:dimension], "value"])
        pyarrow.parquet.write_table(table, folder / f"{seed:03}.parquet", row_group_size=1 << 18)
    return folder


def terrain_heights() -> np.ndarray:
    return np.load(DATA / "surveys" / "globe-high-asia.npz")["z"]


def terrain(count: int = 1_000_000) -> tuple[np.ndarray, np.ndarray]:
    """Random cells of NOAA's GLOBE heights in High Asia, at (column, row)."""
    heights = terrain_heights()
    cells = np.random.default_rng(0).choice(heights.size, count, replace=False)
    rows, columns = np.divmod(cells, heights.shape[1])
    return np.column_stack([columns, rows]).astype(float), heights.ravel()[cells].astype(float)


def lidar_ground() -> tuple[np.ndarray, np.ndarray]:
    """IGN France's ground returns over farmland."""
    import laspy

    cloud = laspy.read(DATA / "surveys" / "ign-farmland.laz")
    table = cloud.xyz[np.asarray(cloud.classification) == 2]
    return table[:, :2], table[:, 2]


def ship_tracks() -> tuple[np.ndarray, np.ndarray]:
    """GMT's soundings off Baja California, with degrees taken as planar."""
    table = _columns("baja-bathymetry.csv.xz", (0, 1, 2))
    return table[:, :2], table[:, 2]


def flight_lines() -> tuple[np.ndarray, np.ndarray]:
    """The British Geological Survey's aeromagnetic survey, in rough metres."""
    table = _columns("britain-magnetic.csv.xz", (2, 3, 5))
    return table[:, :2] * [64_000, 111_000], table[:, 2]


def drill_holes() -> tuple[np.ndarray, np.ndarray]:
    """Maptek's signed distances along drill holes."""
    table = _columns("albatite_SD_points.csv.xz", (0, 1, 2, 3))
    return table[:, :3], table[:, 3]


def _columns(name: str, columns: tuple[int, ...]) -> np.ndarray:
    return np.loadtxt(DATA / "surveys" / name, delimiter=",", skiprows=1, usecols=columns)


SURVEYS = {
    "terrain": terrain,
    "lidar-ground": lidar_ground,
    "ship-tracks": ship_tracks,
    "flight-lines": flight_lines,
    "drill-holes": drill_holes,
}

# Root-mean-square errors of the exact interpolant with the default kernel, from other solvers.
EXACT_HELD_OUT_ERRORS = {
    "terrain": 120.0,
    "lidar-ground": 0.0254,
    "ship-tracks": 128.6,
    "flight-lines": 14.5,
    "drill-holes": 0.0729,
}


def curved_fault() -> np.ndarray:
    y = np.linspace(0.15, 0.85, 40)
    return np.column_stack([0.5 + 0.1 * np.sin(6 * y), y])


def faulted(points: np.ndarray) -> np.ndarray:
    """A smooth surface with a throw across ``curved_fault``, which dies out at its tips."""
    (x, y), trace = points.T, curved_fault()
    across = x - np.interp(y, trace[:, 1], trace[:, 0])
    throw = np.cos(np.pi * np.clip((y - 0.5) / 0.7, -0.5, 0.5)) ** 2
    return np.sin(3 * x) * np.cos(2 * y) + 0.5 * throw * np.sign(across) * np.exp(-8 * across**2)


def torus(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points on a torus with the radii 1 and 0.4, and their outward normals."""
    around, through = np.random.default_rng(0).uniform(0, 2 * np.pi, (2, count))
    ring = np.column_stack([np.cos(around), np.sin(around), 0 * around])
    normals = np.cos(through)[:, None] * ring + np.sin(through)[:, None] * [0, 0, 1]
    return ring + 0.4 * normals, normals
