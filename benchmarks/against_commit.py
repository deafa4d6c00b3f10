"""Fit the million-point terrain with this checkout and with an earlier commit, in turns.

python benchmarks/against_commit.py COMMIT
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import zarr

REPOSITORY = Path(__file__).resolve().parents[1]
FIT = """
import sys, time, cases, rbfdask
rbfdask.fit(*cases.uniform(6_000))  # loads the libraries and the compiled loops
points, values = cases.terrain()
started = time.perf_counter()
model = rbfdask.fit(points, values)
print(time.perf_counter() - started)
model.save(sys.argv[1], overwrite=True)
"""


def seconds_of(checkout: Path, store: Path) -> float:
    environment = os.environ | {"PYTHONPATH": str(REPOSITORY / "benchmarks")}
    line = [sys.executable, "-c", FIT, store]
    return float(subprocess.check_output(line, cwd=checkout, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", options.commit], cwd=REPOSITORY)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        sides = {"then": folder, "now": REPOSITORY}
        times: dict[str, list[float]] = {side: [] for side in sides}
        for _ in range(options.runs):
            for side, checkout in sides.items():
                times[side].append(seconds_of(checkout, folder / f"{side}.zarr"))
        then, now = (zarr.open_group(folder / f"{side}.zarr")["coefficients"][:] for side in sides)
    for side, seconds in times.items():
        print(f"{side}: {', '.join(f'{each:.2f}' for each in seconds)} s")
    ratio = statistics.median(times["now"]) / statistics.median(times["then"])
    gap = np.abs(now - then).max() / np.abs(then).max()
    print(f"{ratio:.2f} times as long; the {len(now):,} coefficients differ by {gap:.1e}")


if __name__ == "__main__":
    main()
