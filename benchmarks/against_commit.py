"""Run the same jobs with this checkout and with an earlier commit, in turns, and compare them.

python benchmarks/against_commit.py COMMIT
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cases
import numpy as np
import pandas as pd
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
# Each is run from its start to its end, and so with its imports.
COMMANDS = {
    "grid, a million rows": "grid {}/terrain.parquet --spacing 1",
    "map, 20,000 rows": "map {}/sample.parquet --kernel sobolev --layers std",
    "grid by day, 200 days": "grid {}/sample.parquet --by day --spacing 20",
    "grid, 150 rows": "grid {}/few.parquet",
}


def write_inputs(folder: Path) -> None:
    points, values = cases.terrain()
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": values})
    table.to_parquet(folder / "terrain.parquet")
    sample = table.sample(20_000, random_state=0).reset_index(drop=True)
    sample.assign(day=sample.index % 200).to_parquet(folder / "sample.parquet")
    sample[:150].to_parquet(folder / "few.parquet")


def seconds_of(job: str, checkout: Path, store: Path) -> float:
    environment = os.environ | {"PYTHONPATH": str(REPOSITORY / "benchmarks")}
    if job not in COMMANDS:
        line = [sys.executable, "-c", FIT, str(store)]
        return float(subprocess.check_output(line, cwd=checkout, env=environment))
    words = [word.format(store.parent) for word in COMMANDS[job].split()]
    line = [sys.executable, "-m", "rbfdask", *words, "--coords", "x,y", "--values", "z"]
    started = time.perf_counter()
    subprocess.run(
        [*line, "-o", store, "--overwrite"], cwd=checkout, check=True, capture_output=True
    )
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", options.commit], cwd=REPOSITORY)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        subprocess.run(
            [sys.executable, "-m", "compileall", "-q", folder, REPOSITORY / "rbfdask"], check=True
        )
        write_inputs(folder)
        sides = {"then": folder, "now": REPOSITORY}
        for job in ("fit, a million rows", *COMMANDS):
            times: dict[str, list[float]] = {side: [] for side in sides}
            for _ in range(options.runs + 1):
                for side, checkout in sides.items():
                    times[side].append(seconds_of(job, checkout, folder / f"{side}.zarr"))
            # The first run of each may have compiled its loops.
            before, after = (statistics.median(times[side][1:]) for side in sides)
            array = "z" if job in COMMANDS else "coefficients"
            then, now = (zarr.open_group(folder / f"{side}.zarr")[array][:] for side in sides)
            is_masked_alike = np.array_equal(np.isnan(then), np.isnan(now))
            gap = (
                np.nanmax(np.abs(now - then)) / np.nanmax(np.abs(then))
                if is_masked_alike
                else np.inf
            )
            print(
                f"{job}: {before:.2f} s then, {after:.2f} s now, {after / before:.2f} times as "
                f"long; the {now.size:,} numbers differ by {gap:.1e}",
                flush=True,
            )


if __name__ == "__main__":
    main()
