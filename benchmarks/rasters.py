"""The time to read a raster's cells, by its size. It should be the same for each cell.

python benchmarks/rasters.py
"""

import os
import tempfile
import time

import numpy as np
import xarray

import rbfdask

SIDES = 1500, 3000, 6000


def write_classic_netcdf(path: str, cells: np.ndarray) -> None:
    nodes = np.arange(len(cells)) * 10.0
    dataset = xarray.Dataset({"z": (("y", "x"), cells)}, {"x": nodes, "y": nodes})
    dataset.to_netcdf(path, engine="scipy")


def write_esri_grid(path: str, cells: np.ndarray) -> None:
    header = f"ncols {len(cells)}\nnrows {len(cells)}\nxllcorner 0\nyllcorner 0\ncellsize 10"
    np.savetxt(path, cells, "%.2f", header=header, comments="")


def main() -> None:
    for name, write in {"a.nc": write_classic_netcdf, "a.asc": write_esri_grid}.items():
        write(name, np.ones((9, 9)))
        rbfdask.read_points(name)  # imports the readers
        rates = []
        for side in SIDES:
            write(name, np.random.default_rng(0).uniform(0, 999, (side, side)))
            started = time.perf_counter()
            count = len(rbfdask.read_points(name).values)
            rates.append((time.perf_counter() - started) / count * 1e9)
        shown = ", ".join(f"{r:.0f} at {side}²" for r, side in zip(rates, SIDES, strict=True))
        print(f"{name}, in ns a cell: {shown}; the last is {rates[-1] / rates[0]:.2f} of the first")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        main()
