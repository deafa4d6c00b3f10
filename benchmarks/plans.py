"""The time that a plan foretells, against the time from that plan to the finished file.

python benchmarks/plans.py [maps layers constraints]

Each case has a process of its own. Run this twice, as the first run may compile loops.
"""

import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import cases
import numpy as np
import pandas as pd
from measure import in_own_process
from targets import Targets, run_sections

import rbfdask
from rbfdask._base.events import Event, Iteration, Progress, Stage, listening
from rbfdask._runtime.planning import Planned

SIDE = 2399
ACROSS = np.linspace(0, SIDE, 200)


def heights(count: int) -> pd.DataFrame:
    points, values = cases.terrain(count)
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": values})


def timed_map(table: pd.DataFrame, options: dict[str, Any]) -> tuple[float, Counter]:
    """Return the plan's seconds, and the true ones by stage."""
    planned, marks = [], []

    def note(event: Event) -> None:
        if isinstance(event, Planned):
            planned.append(event.plan.seconds)
        if planned and isinstance(event, Progress | Iteration | Planned):
            stage = Stage.SOLVING if isinstance(event, Iteration) else getattr(event, "stage", "")
            marks.append((str(stage), time.perf_counter()))

    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, listening(note):
        output = Path(folder, options.pop("output", "map.tif"))
        rbfdask.make_map(table, output, keep_model=False, **options)
        ends, seconds = [*(end for _, end in marks[1:]), time.perf_counter()], Counter()
    for (stage, start), end in zip(marks, ends, strict=True):
        seconds[stage] += end - start
    return planned[0], seconds


def judged(label: str, table: pd.DataFrame, **options: Any) -> Targets:
    planned, stages = in_own_process(timed_map, table, options)
    true = stages.total()
    longest = ", ".join(f"{stage.lower()} {own:.1f}" for stage, own in stages.most_common(5))
    print(f"{label}: planned {planned:.1f} s, took {true:.1f} s ({longest})")
    yield f"{label}: the factor between the two", max(planned / true, true / planned), 2


def maps() -> Targets:
    for count in (300, 5_000, 50_000):
        yield from judged(f"map, {count:,} points", heights(count))
    yield from judged("map, a million points", heights(10**6), spacing=1)
    yield from judged("grid, a million points", heights(10**6), spacing=1, plain=True)
    table = heights(50_000)
    yield from judged("map, skewed values", table.assign(z=np.exp(table.z / 1000)), spacing=2)
    degrees = pd.DataFrame({"lon": table.x / 7 - 170, "lat": table.y / 15 - 80, "z": table.z})
    yield from judged("map, the globe", degrees)
    points, values = cases.hills(50_000, 3)
    volume = pd.DataFrame(np.column_stack([points, values]), columns=[*"xyz", "value"])
    yield from judged("map, 3-D", volume, coords="x,y,z", output="map.zarr")
    table = heights(3_000)
    yield from judged("map, 30 groups", table.assign(day=table.index // 100), by="day")
    yield from judged("map, robust", heights(300_000), robust=True)


def layers() -> Targets:
    table = heights(50_000)
    yield from judged("std", table, spacing=1.5, layers=["std"])
    yield from judged("std of 1,500 points", heights(1_500), layers=["std"])
    yield from judged(
        "std of a smooth kernel",
        table,
        spacing=3,
        layers=["std"],
        kernel="sobolev",
        smoothing="auto",
    )
    yield from judged("slope and curvature", table, spacing=1.5, layers=["slope", "laplacian"])
    yield from judged("cell means", table, spacing=5, cell_means=True)
    yield from judged("cell means with std", table, spacing=20, cell_means=True, layers=["std"])
    yield from judged("realisations", table, spacing=3, realisations=16, output="map.zarr")


def constraints() -> Targets:
    table, truth = heights(100_000), cases.terrain_heights()
    lines = [np.column_stack([ACROSS, y + 40 * np.sin(ACROSS / 90)]) for y in range(100, SIDE, 300)]
    levels = [np.column_stack([own, truth[*own.astype(int).T[::-1]]]) for own in lines]
    places = np.random.default_rng(1).uniform(0, SIDE, (3_000, 2))
    bounds = places, truth[*places.astype(int).T[::-1]] - 50.0, np.inf
    turns = np.linspace(0, 2 * np.pi, 2_000)
    radii = 1_500 + 300 * np.sin(9 * turns)
    shore = SIDE / 2 + np.column_stack([radii * np.cos(turns), radii * np.sin(turns)])
    yield from judged("faults", table, faults=lines)
    yield from judged("breaklines", table, breaklines=levels)
    yield from judged("breaklines, by grid", table, breaklines=levels, plain=True)
    yield from judged("bounds", table, inequalities=bounds, plain=True)
    yield from judged("gradients", table, gradients=(places, 0 * places), plain=True)
    yield from judged("a shore", table, within=shore, robust=False)
    yield from judged("groups", table.assign(line=table.y // 12), groups="line")


if __name__ == "__main__":
    run_sections([maps, layers, constraints], __doc__)
