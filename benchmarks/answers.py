"""Totals and realisations: how often their intervals hold the truth, and what they cost.

python benchmarks/answers.py [SECTION...]

The sections: terrain, skewed, earthworks, million; and on request workers, gstools.
"""

import tempfile
import time
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import shapely
from measure import in_own_process, peak_gigabytes, timed
from scipy.spatial.distance import cdist
from targets import Targets, run_sections

import rbfdask
from rbfdask._runtime.dask.clients import local_workers


def sampled(cells: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    chosen = np.random.default_rng(0).choice(cells.size, int(share * cells.size), replace=False)
    rows, columns = np.divmod(chosen, cells.shape[1])
    return np.column_stack([columns, rows]).astype(float), cells.ravel()[chosen].astype(float)


def squares(shape: tuple[int, ...], side: int, most: int = 400) -> list[tuple[int, int]]:
    """List the first column and row of some squares of cells that do not overlap."""
    corners = [
        (x, y)
        for x in range(0, shape[1] - side + 1, side)
        for y in range(0, shape[0] - side + 1, side)
    ]
    return [corners[i] for i in np.random.default_rng(1).permutation(len(corners))[:most]]


def boxes(corners: list[tuple[int, int]], side: int) -> list[shapely.Polygon]:
    return [shapely.box(x - 0.5, y - 0.5, x + side - 0.5, y + side - 0.5) for x, y in corners]


def sums(cells: np.ndarray, corners: list[tuple[int, int]], side: int) -> np.ndarray:
    return np.array([cells[y : y + side, x : x + side].sum(dtype=float) for x, y in corners])


def coverage(label: str, truth: np.ndarray, lower: pd.Series, upper: pd.Series) -> Targets:
    share = np.mean((lower <= truth) & (truth <= upper))
    print(f"{label}: the intervals hold {share:.1%} of {len(truth)}")
    yield f"{label}: the coverage's distance from 94%", abs(share - 0.94), 0.04


def terrain() -> Targets:
    from matplotlib import cbook

    fine = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    for name, heights, sides in [
        ("High Asia", cases.terrain_heights(), (5, 20, 60, 160)),
        ("Jacksboro", fine, (5, 24)),
    ]:
        model = rbfdask.fit(*sampled(heights, 0.01), "auto")
        for side in sides:
            corners = squares(heights.shape, side)
            table, truth = model.totals(boxes(corners, side)), sums(heights, corners, side)
            yield from coverage(f"{name}, {side}² cells", truth, table.lower, table.upper)


def skewed_field(side: int, scale: float) -> np.ndarray:
    """Make a lognormal field with an exponential covariance, by Fourier transforms on a torus."""
    lags = np.minimum(np.arange(2 * side), 2 * side - np.arange(2 * side))
    spectrum = np.fft.rfft2(np.exp(-np.hypot(lags[:, None], lags) / scale)).real.clip(0)
    noise = np.random.default_rng(2).standard_normal((2 * side, 2 * side))
    return np.exp(np.fft.irfft2(np.sqrt(spectrum) * np.fft.rfft2(noise))[:side, :side])


def skewed() -> Targets:
    grades, cutoff = skewed_field(900, 30), 2.0
    model = rbfdask.fit(*sampled(grades, 0.01), "auto")
    smooth = model(np.stack(np.indices(grades.shape)[::-1], axis=-1))
    print(f"The model: {model.report.kernel}, transform {model.report.transform}")
    for side in (20, 60):
        corners = squares(grades.shape, side)
        table = model.totals(boxes(corners, side), cutoffs=[cutoff])
        whole, above = table[::2], table[1::2]
        label = f"Skewed, {side}² cells"
        yield from coverage(f"{label}, all", sums(grades, corners, side), whole.lower, whole.upper)
        for name, low, high, weighed in [
            ("total", above.lower, above.upper, lambda own: own * (own > cutoff)),
            ("size", above.size_lower, above.size_upper, lambda own: own > cutoff),
        ]:
            truth, mapped = (sums(weighed(each), corners, side) for each in (grades, smooth))
            yield from coverage(f"{label}, {name} above {cutoff:g}", truth, low, high)
            for source, found in {"the smooth map": mapped, "realisations": above[name]}.items():
                bias, error = found.sum() / truth.sum() - 1, np.sqrt(np.mean((found - truth) ** 2))
                print(f"  by {source}: {bias:+.1%} in all, {error / truth.mean():.1%} rms a region")


def earthworks() -> Targets:
    before, after = (
        rbfdask.make_map(cases.DATA / f"jobs/pile_{name}.csv").model for name in ("before", "after")
    )
    gain, true = after.total(shapely.Point(500_000, 5_000_000).buffer(16), before), 1208.7
    low, high = gain.interval()
    print(f"The stockpile gains {gain.value:.1f} m³, from {low:.1f} to {high:.1f}")
    yield "the stockpile's gain: its error", abs(gain.value / true - 1), 0.01
    yield "that error over half of its interval", abs(gain.value - true) / (high - gain.value), 1

    points, vertices = (
        pd.read_csv(cases.DATA / f"constraints/finland-terrain-{name}.csv.xz")
        for name in ("points", "breaklines")
    )
    lines = [own[["x", "y", "z"]].values for _, own in vertices.groupby("line")]
    model = rbfdask.fit(points[["x", "y"]], points.z, "auto", breaklines=lines)
    seconds, road = timed(model.total, max(lines, key=len)[:, :2], 18)
    print(
        f"The road against 18 m, in {seconds:.0f} s: cut {road.cut}, fill {road.fill}, net {road}"
    )
    for name, own, by_triangles in [("cut", road.cut, 25_098), ("fill", road.fill, 42_799)]:
        yield f"the road's {name}: from a triangulation's", abs(own.value / by_triangles - 1), 0.03


def _of_a_million(kernel: str | None) -> tuple[float, float, float, float]:
    points, values = cases.terrain()
    warm = rbfdask.fit(points[:9000], values[:9000], kernel)
    warm.simulate(points[:9000], 2), warm.total([(0, 900), (0, 900)])
    fitting, model = timed(rbfdask.fit, points, values, kernel)
    targets = np.random.default_rng(3).random((10**6, 2)) * points.max(axis=0)
    simulating, draws = timed(model.simulate, targets, 32)
    gigabytes = peak_gigabytes()
    scores = (draws[:, :5000] - model(targets[:5000])) / model.std(targets[:5000])
    each = np.mean(scores**2, axis=1)
    print(f"  each one's mean square over the variance: {each.min():.2f} to {each.max():.2f}")
    regions = boxes(squares(cases.terrain_heights().shape, 75, 1000), 75)
    return fitting, simulating, gigabytes, timed(model.totals, regions)[0]


def million() -> Targets:
    for kernel in ("thin_plate_spline", "auto"):
        fitting, simulating, gigabytes, adding = in_own_process(_of_a_million, kernel)
        print(
            f"{kernel}: a fit {fitting:.1f} s, 32 realisations {simulating:.1f} s, "
            f"1,000 totals {adding:.1f} s"
        )
        yield f"{kernel}: 32 realisations at a million targets, in fits", simulating / fitting, 16
        yield f"{kernel}: their gigabytes", gigabytes, 4
        yield f"{kernel}: a thousand regions' totals, in fits", adding / fitting, 10


def _worker_gigabytes() -> float:
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e9


def workers() -> Targets:
    points, values = cases.terrain()
    with tempfile.TemporaryDirectory() as folder, local_workers(2, "2GB") as client:
        model = rbfdask.fit(points, values, store=Path(folder, "model.zarr"), client=client)
        grid, started = rbfdask.Grid(model.bounds, shape=(4000, 4000)), time.perf_counter()
        first = set(client.scheduler_info()["workers"])
        model.write_grid(grid, Path(folder, "a.zarr"), realisations=32, client=client)
        peaks = client.run(_worker_gigabytes)
    print(
        f"32 realisations of 4,000² nodes: {time.perf_counter() - started:.0f} s; "
        f"the fit {model.report.seconds:.0f} s"
    )
    yield "a worker's gigabytes", max(peaks.values()), 2
    yield "workers that died", len(first - set(peaks)), 0


def gstools() -> Targets:
    """Its time grows as the targets times the square of the points, which limits this case."""
    import gstools as gs

    count, scale, step, (points, values) = 32, 0.1, 0.002, cases.hills(2000)
    firsts = 0.05 + 0.9 * np.random.default_rng(3).random((2000, 2))
    targets = np.vstack([firsts, np.add(firsts, [step, 0])])
    model = rbfdask.fit(points, values, f"sobolev(nu=1.5, scale={scale})")
    variance = float((model.std(targets[:1]) / model.power(targets[:1]))[0] ** 2)
    # Its Matérn function is of sqrt(nu) r over its length.
    covariance = gs.Matern(dim=2, var=variance, len_scale=scale * 1.5**0.5, nu=1.5)
    lags = cdist(points[:1], points[:9])[0]
    np.testing.assert_allclose(covariance.covariance(lags), variance * model.kernel(lags))

    # It keeps the kriging of the first field for the others.
    started = time.perf_counter()
    fields = gs.CondSRF(gs.krige.Ordinary(covariance, points.T, values, pseudo_inv=False))
    fields.set_pos(targets.T)
    theirs = np.array([fields(seed=seed) for seed in range(count)])
    their_seconds = time.perf_counter() - started
    fitting, model = timed(rbfdask.fit, points, values, model.kernel)
    simulating, ours = timed(model.simulate, targets, count)
    print(f"{len(points):,} points, {len(targets):,} targets, {count} realisations")

    # The variance of the step between close targets shows whether the covariance is right too.
    right = np.subtract(*np.hsplit(model.kernel(cdist(points, targets)), 2))
    explained = (right * np.linalg.solve(model.kernel(cdist(points, points)), right)).sum(axis=0)
    of_steps, errors = variance * (2 * (1 - model.kernel(step)) - explained), {}
    for name, draws, seconds in [
        ("GSTools", theirs, their_seconds),
        ("rbfdask", ours, fitting + simulating),
    ]:
        misses = draws - model(targets)
        each = np.mean(misses**2 / fields.krige.krige_var, axis=1)
        steps = np.mean(np.subtract(*np.hsplit(misses, 2)) ** 2 / of_steps)
        errors[name] = np.sqrt(np.mean((each - 1) ** 2))
        print(
            f"{name}: {seconds:.1f} s; a realisation's variance is {each.min():.2f} to "
            f"{each.max():.2f} of the exact one, and that of its steps {steps:.3g} on average"
        )
    yield "our time over GSTools'", (fitting + simulating) / their_seconds, 1
    yield "our error in the variance over GSTools'", errors["rbfdask"] / errors["GSTools"], 1


if __name__ == "__main__":
    run_sections([terrain, skewed, earthworks, million], __doc__, [workers, gstools])
