"""Whole commands, from their start to their end, on a million heights and on parts of those.

python benchmarks/whole_runs.py [gmt stack start first gil]

`gmt` needs GMT, `first` needs this repository's history, and `gil` needs py-spy.
"""

import compileall
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import rasterio
from measure import timed
from targets import Targets, run_sections
from watching import COMMAND

REPOSITORY, RELEASE = Path(__file__).resolve().parents[1], "99ee011"
SAMPLES_A_SECOND = 100


@contextmanager
def surveys() -> Iterator[Path]:
    """Yield a folder with the heights: all of them, all but 1%, 5,000, and 300 groups of 100."""
    points, values = cases.terrain()
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": values}).astype(int)
    parts = {"all": table, "most": table[:990_000], "few": table[:5_000]}
    parts["days"] = table[:30_000].assign(day=np.arange(30_000) // 100)
    with tempfile.TemporaryDirectory() as folder:
        for name, part in parts.items():
            part.to_csv(Path(folder, f"{name}.csv"), index=False)
        yield Path(folder)


def run(folder: Path, line: list[str], **variables: str) -> float:
    options = {"cwd": folder, "env": os.environ | variables, "check": True, "capture_output": True}
    return timed(lambda: subprocess.run(line, **options))[0]


def ours(folder: Path, words: str, **variables: str) -> float:
    seconds = run(folder, [*COMMAND, *words.split(), "--overwrite"], **variables)
    print(f"{words}: {seconds:.1f} s")
    return seconds


def gmt() -> Targets:
    if not shutil.which("gmt"):
        sys.exit("gmt is not on PATH. Debian's package of that name has it.")
    (points, _), truth = cases.terrain(), cases.terrain_heights()
    is_unseen = np.ones(truth.shape, dtype=bool)
    is_unseen[tuple(points.astype(int).T[::-1])] = False
    with surveys() as folder:
        line = ["gmt", "surface", "all.csv", "-h1", "-R0/2399/0/2399", "-I1", "-Ggmt.nc"]
        print(f"gmt surface: {(theirs := run(folder, line)):.1f} s")
        grid, plain, with_std = (
            ours(folder, f"{words} all.csv --spacing 1")
            for words in ("grid -o grid.tif", "map -o map.tif", "map -o std.tif --layers std")
        )
        for name in ("gmt.nc", "grid.tif", "map.tif"):
            with rasterio.open(folder / name) as file:
                errors = file.read(1)[::-1] - truth
            print(f"{name} errs by {np.sqrt(np.nanmean(errors[is_unseen] ** 2)):.1f} m rms")
            if name == "grid.tif":
                misfit = np.sqrt(np.mean(errors[~is_unseen] ** 2))
                yield "grid: its misfit over the values' spread", misfit / truth.std(), 1e-6
    yield f"map, {theirs / plain:.2f} times as fast: its time over GMT's", plain / theirs, 1 / 1.5
    yield f"grid, {theirs / grid:.2f} times as fast: its time over GMT's", grid / theirs, 1 / 2.5
    yield "map: its time with std over that without", with_std / plain, 1.5


def stack() -> Targets:
    """By default `map` takes 481 nodes a side here, and `grid` takes far fewer."""
    with surveys() as folder:
        grid = ours(folder, "grid days.csv --by day -o grid.zarr")
        alike = ours(folder, "map days.csv --by day -o map.zarr --like grid.zarr")
        usual = ours(folder, "map days.csv --by day -o map.zarr")
    yield "300 groups: map's time over grid's, on the same nodes", alike / grid, 3
    yield "300 groups: the same, with no options", usual / grid, 3


def start() -> Targets:
    with surveys() as folder:
        ours(folder, "map most.csv -o old.tif --model old.zarr")
        afresh, started = (
            ours(folder, f"map all.csv -o new.tif --model new.zarr {words}")
            for words in ("", "--start old.zarr")
        )
    yield "1% new rows: map's time with a start over that without", started / afresh, 0.5


def first() -> Targets:
    with surveys() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=REPOSITORY)
        (release := folder / "release").mkdir()
        subprocess.run(["tar", "-x"], input=archive, cwd=release, check=True)
        seconds = []
        for checkout in (release, REPOSITORY):
            compileall.compile_dir(checkout / "rbfdask", quiet=1)  # as an installer does
            places = {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)}
            seconds.append([ours(folder, "map few.csv -o few.tif", **places) for _ in range(2)])
    for name, (then, now) in zip(("first", "second"), np.transpose(seconds), strict=True):
        yield f"5,000 points, the {name} run: its time over the release's", now / then, 0.5


def gil() -> Targets:
    def processor_seconds() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    with surveys() as folder:
        before, words = processor_seconds(), "grid all.csv -o grid.tif --spacing 1"
        ours(folder, words)
        whole = processor_seconds() - before
        spy = f"py-spy record --gil --nonblocking -f raw -r {SAMPLES_A_SECOND} -o held --".split()
        run(folder, [*spy, *COMMAND, *words.split(), "--overwrite"])
        stacks = [line.rsplit(" ", 1) for line in (folder / "held").read_text().splitlines()]
    importing, held = (
        sum(int(count) for own, count in stacks if ("_find_and_load" in own) == is_import)
        / SAMPLES_A_SECOND
        for is_import in (True, False)
    )
    yield "grid: the GIL's share of its processor time", held / (whole - importing), 0.03


if __name__ == "__main__":
    run_sections([gmt, stack, start, first, gil], __doc__)
