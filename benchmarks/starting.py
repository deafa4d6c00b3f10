"""A new user's first run, which finds no compiled loops, beside the second.

python benchmarks/starting.py [small main]

Each figure is the median of three. The exit status is 1 if a target is missed.
"""

import compileall
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import cases
import numpy as np
from measure import timed
from targets import Targets, run_sections
from watching import COMMAND

import rbfdask

ROUNDS = 3


def seconds(line: list[object], folder: str) -> float:
    environment = os.environ | {"NUMBA_CACHE_DIR": str(Path(folder, "loops"))}
    options = {"cwd": folder, "env": environment, "check": True, "capture_output": True}
    return timed(lambda: subprocess.run(list(map(str, line)), **options))[0]


def first_and_second(*arguments: object) -> tuple[float, float]:
    line, rounds = [*COMMAND, *arguments, "-o", "out.zarr", "--overwrite"], []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as folder:
            rounds.append([seconds(line, folder) for _ in range(2)])
    first, second = np.median(rounds, axis=0)
    print(f"{arguments[0]} {Path(arguments[1]).name}: first {first:.2f} s, second {second:.2f} s")
    return first, second


def small() -> Targets:
    given = cases.DATA / "surveys" / "texas-wind.csv", "--values", "air_temperature_c"
    given += "--coords", "longitude,latitude"
    importing = [sys.executable, "-c", "import xarray, rasterio, scipy.linalg"]
    for command in ("grid", "map"):
        first, second = first_and_second(command, *given)
        libraries = np.median([seconds(importing, tempfile.gettempdir()) for _ in range(ROUNDS)])
        print(f"importing the libraries: {libraries:.2f} s")
        yield f"{command}, 186 points: the first run over the second", first / second, 1.5
        yield f"{command}, 186 points: the second run over the imports", second / libraries, 2


def main() -> Targets:
    with tempfile.TemporaryDirectory() as folder:
        seconds(
            [sys.executable, Path(__file__).parents[1] / "examples" / "make_terrain.py"], folder
        )
        first, second = first_and_second("grid", Path(folder, "terrain.csv"), "--spacing", 1)
    yield "the README's job: the first run over the second", first / second, 2.5


if __name__ == "__main__":
    compileall.compile_dir(Path(rbfdask.__file__).parent, quiet=1)  # as an installer does
    run_sections([small, main], __doc__)
