"""A map for each day of the ozone survey in one command, against a command for each day.

python benchmarks/stacks.py [grid | map]

The target is that one ``grid`` takes at most 0.2 of the time of the separate commands.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import xarray
from watching import COMMAND

SURVEY = cases.DATA / "surveys" / "midwest-ozone.csv.xz"


def timed(command: str, source: Path, output: Path, *options: object) -> float:
    started = time.perf_counter()
    line = [*COMMAND, command, source, "--values", "ozone", "-o", output, "--overwrite", "-q"]
    subprocess.run([*line, *options], check=True, stderr=subprocess.DEVNULL)
    return time.perf_counter() - started


def main(command: str, folder: Path) -> None:
    stack, table, day = folder / "stack.nc", folder / "day.csv", folder / "day.nc"
    days = list(pd.read_csv(SURVEY, dtype=str).groupby("date"))
    days[0][1].to_csv(table, index=False)
    timed(command, table, day)  # compiles the loops
    together, apart, worst = timed(command, SURVEY, stack, "--by", "date"), 0.0, 0.0
    cube = xarray.load_dataset(stack).ozone
    for date, rows in days:
        rows.to_csv(table, index=False)
        apart += timed(command, table, day, "--like", stack)
        own, found = xarray.load_dataset(day).ozone.values, cube.sel(date=date).values
        assert (np.isnan(own) == np.isnan(found)).all(), date
        worst = max(worst, np.nanmax(np.abs(own - found)))
    print(
        f"{command}: {len(cube)} maps of {cube[0].size:,} nodes in {together:.1f} s, and apart in "
        f"{apart:.0f} s: {together / apart:.3f} of the time. They differ by {worst:.1e} at most."
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1] if sys.argv[1:] else "grid", Path(scratch))
