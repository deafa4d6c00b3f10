"""Faults, breaklines, gradients, bounds, starts and meshes, against their targets.

Usage: python benchmarks/constraints.py [SECTION...]

The sections: faults, road, start, gradients, torus, bounds, horizons.
RBFDASK_PICTURES names a folder for pictures of the road site and the horizons.
"""

import os
import tempfile
import time
from pathlib import Path

import cases
import numpy as np
import pandas as pd
from matplotlib.colors import LightSource
from matplotlib.figure import Figure
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from targets import Targets, run_sections
from watching import watch

import rbfdask


def table(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(os.environ["RBFDASK_DATA"], "constraints", f"{name}.csv.xz"))


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def save(figure: Figure, name: str) -> None:
    if folder := os.environ.get("RBFDASK_PICTURES"):
        figure.savefig(Path(folder, f"{name}.png"))


def described(label: str, model: rbfdask.Model) -> rbfdask.Report:
    report = model.report
    print(
        f"{label}: {report.points_used:,} points, {report.iterations} iterations, "
        f"{report.seconds:.1f} s, residual {report.residual:.1e}"
    )
    return report


def faults() -> Targets:
    generator, trace = np.random.default_rng(0), cases.curved_fault()
    points, targets = generator.random((3_000, 2)), generator.random((40_000, 2))
    targets = targets[cdist(targets, trace).min(axis=1) < 0.03]
    given, plain = (
        rms(
            rbfdask.fit(points, cases.faulted(points), faults=each)(targets)
            - cases.faulted(targets)
        )
        for each in ([trace], None)
    )
    yield "beside a fault: the error over the plain fit's", given / plain, 0.1

    (points, values), traces = cases.hills(10**6), []
    for centre, angle in zip(
        generator.random((200, 2)), generator.uniform(0, 6.3, 200), strict=True
    ):
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        traces.append(centre + 0.25 * (trace - 0.5) @ turn)
        near = np.flatnonzero(np.abs(points - centre).max(axis=1) < 0.25)
        own = (points[near] - centre) @ turn.T / 0.25 + 0.5
        values[near] += 0.2 * (cases.faulted(own) - np.sin(3 * own[:, 0]) * np.cos(2 * own[:, 1]))
    rbfdask.fit(points[:20_000], values[:20_000], faults=traces)  # loads the compiled loops
    plain = described("plain", rbfdask.fit(points, values))
    given = described("200 faults", rbfdask.fit(points, values, faults=traces))
    yield (
        "200 faults on a million points: time over the plain fit's",
        given.seconds / plain.seconds,
        5,
    )


def road() -> Targets:
    points = np.random.default_rng(0).permutation(table("finland-terrain-points").values)
    lines = [
        own[["x", "y", "z"]].values
        for _, own in table("finland-terrain-breaklines").groupby("line")
    ]
    between = np.vstack(
        [a[:-1] + share * np.diff(a, axis=0) for a in lines for share in (0.13, 0.5, 0.71)]
    )
    held, kept = np.split(points, [len(points) // 5])
    held = held[KDTree(between[:, :2]).query(held[:, :2])[0] < 3]
    models = [rbfdask.fit(kept[:, :2], kept[:, 2], breaklines=each) for each in (None, lines)]
    described("with breaklines", models[1])
    plain, given = (rms(model(held[:, :2]) - held[:, 2]) for model in models)
    print(
        f"at {len(held)} held-out points within 3 m of a line: {plain:.4f} m plain, {given:.4f} m"
    )
    yield (
        "road: the worst miss of a breakline, m",
        np.abs(models[1](between[:, :2]) - between[:, 2]).max(),
        0.01,
    )
    yield "road: the error near the lines, over the plain fit's", given / plain, 1
    figure, (x, y) = Figure((16, 8), layout="constrained"), between[len(between) // 3, :2]
    grid = rbfdask.Grid([(x - 70, x + 70), (y - 70, y + 70)], 0.2)
    for plot, model in zip(figure.subplots(1, 2), models, strict=True):
        heights = model.grid(grid, mask=rbfdask.Mask(distance=8))["values"].values
        shaded = LightSource().hillshade(
            np.nan_to_num(heights, nan=np.nanmean(heights)), 2, 0.2, 0.2
        )
        plot.imshow(np.where(np.isnan(heights), np.nan, shaded), "gray", origin="lower")
    save(figure, "road")


def start() -> Targets:
    points, values = cases.terrain()
    new = len(points) // 100
    earlier = rbfdask.fit(points[new:], values[new:])
    cold, warm = (rbfdask.fit(points, values, start=each) for each in (None, earlier))
    share = described("from a start", warm).iterations / described("afresh", cold).iterations
    yield "1% new points: iterations over those afresh", share, 0.7
    between = points[:10_000] + 0.5
    yield (
        "the two answers' difference over the spread",
        rms(warm(between) - cold(between)) / values.std(),
        1e-5,
    )


def gradients() -> Targets:
    def field(points: np.ndarray) -> np.ndarray:
        x, y = points.T
        return (
            np.sin(7 * x) * np.cos(5 * y) + 0.1 * np.sin(60 * x + 40 * y) + 0.01 * np.cos(400 * y)
        )

    points, places = np.random.default_rng(0).random((2, 500_000, 2))
    slopes = np.column_stack([field(places + 1e-30j * step).imag * 1e30 for step in np.eye(2)])
    model = rbfdask.fit(points, values := field(points), gradients=(places, slopes))
    report = described("500,000 values and 500,000 gradients", model)
    yield "gradients: iterations", report.iterations, 60
    yield "gradients: the residual, checked by direct sums", report.residual, 1e-6
    # So few targets at a time are summed directly.
    rows = np.arange(600).reshape(-1, 20)
    found = np.concatenate([model(points[own]) for own in rows])
    yield "gradients: the values' own residual", rms(found - values[:600]) / values.std(), 1e-6
    found = np.vstack([model.gradient(places[own]) for own in rows])
    yield "gradients: their own residual", rms(found - slopes[:600]) / rms(slopes), 1e-6


def torus() -> Targets:
    points, normals = cases.torus(100_000)
    model = rbfdask.fit(points, np.zeros(len(points)), gradients=(points, normals))
    described("torus", model)
    with tempfile.TemporaryDirectory() as folder:
        model.save(store := Path(folder, "torus.zarr"))
        grid = "--bounds", "-1.5,1.5,-1.5,1.5,-1.5,1.5", "--shape", "1000,1000,1000"
        started = time.perf_counter()
        run = watch("contour", store, "-o", mesh := Path(folder, "torus.ply"), "--levels", 0, *grid)
        header, body = mesh.read_bytes().split(b"end_header\n", 1)
    count = int(header.split(b"element vertex ")[1].split()[0])
    faces = np.frombuffer(body, "u1,3<i4", offset=32 * count)["f1"].astype(np.int64)
    print(f"{count:,} vertices and {len(faces):,} faces in {time.perf_counter() - started:.0f} s")
    edges, backwards = (
        np.sort(count * faces + np.roll(faces, step, 1), axis=None) for step in (1, -1)
    )
    yield (
        "torus: edges without exactly one opposite",
        np.sum(edges != backwards) + np.sum(np.diff(edges) == 0),
        0,
    )
    yield "torus: the size of Euler's number", abs(count - len(faces) / 2), 0
    yield "a 1,000^3 grid's mesh: gigabytes", run.together, 2


def bounds() -> Targets:
    def excess(label: str, points: np.ndarray, values: np.ndarray, *given: np.ndarray) -> float:
        model = rbfdask.fit(points, values, inequalities=given)
        print(f"{described(label, model).active_bounds:,} of {len(given[0]):,} bounds are active")
        return np.abs(np.clip(found := model(given[0]), *given[1:]) - found).max() / values.std()

    wells = table("dubrule-horizon")
    short, whole = wells[wells.censored == 1], wells[wells.censored == 0]
    given = short[["x", "y"]].values, short.lower.values, short.upper.values
    yield (
        "Dubrule: the worst excess, over the spread",
        excess("Dubrule", whole[["x", "y"]].values, whole.depth.values, *given),
        1e-6,
    )
    points, values = cases.hills(40_000)
    floors = values[20_000:] + np.random.default_rng(1).normal(0, 0.02, 20_000)
    given = points[20_000:], floors, np.full(20_000, np.inf)
    yield (
        "20,000 bounds: the same",
        excess("20,000 bounds", points[:20_000], values[:20_000], *given),
        1e-6,
    )


def horizons() -> Targets:
    picks, dips = table("claudius-horizons"), table("claudius-dips")
    points, levels = picks[["X", "Y", "Z"]].values, np.unique(picks.Strati)
    # The dips give directions. The picks give the rate at which the level grows along them.
    rate = abs(np.polyfit(picks.Z, picks.Strati, 1)[0])
    given = dips.values[:, :3], rate * dips.values[:, 3:]
    model = rbfdask.fit(
        points, picks.Strati.values, smoothing=1e5, gradients=given, gradient_smoothing=10
    )
    described("Claudius", model)
    grid = rbfdask.Grid(model.bounds, shape=(120, 160, 100))
    plot, misses = (
        (figure := Figure((12, 9), layout="constrained")).add_subplot(projection="3d"),
        [],
    )
    for level in levels:
        mesh = model.isosurface(grid, level)
        plot.plot_trisurf(*mesh.vertices.T, triangles=mesh.faces, linewidth=0, antialiased=False)
        misses.append(np.median(KDTree(mesh.vertices).query(points[picks.Strati == level])[0]))
    plot.view_init(12, -50)
    save(figure, "horizons")
    yield (
        "Claudius: a pick's median distance from its mesh, in cells",
        max(misses) / max(grid.spacing),
        1,
    )


if __name__ == "__main__":
    run_sections([faults, road, start, gradients, torus, bounds, horizons], __doc__)
